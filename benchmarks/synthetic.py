"""Success rates on synthetic pulse streams: python benchmarks/synthetic.py [TRIALS]

The headline rows get TRIALS trials (200 by default), and the others a quarter of that.
"""

import sys

import numpy as np
from scipy import sparse

import pulsebook as pb
from pulsebook.experiments import Case, sweep

LINE = pb.PulseModel(1024, n_spikes=8, pulse_size=11)
IMAGE = pb.PulseModel((64, 64), n_spikes=7, pulse_size=5)
SEED = 2011  # no method was tuned on these trials


def overlapping_pairs(rng):
    """Four pairs of spikes, those of a pair 1 to 10 samples apart."""
    firsts = pb.PulseModel(1024, 4, 11, separation=32).sample(rng)
    positions = np.concatenate([firsts.positions, firsts.positions + rng.integers(1, 11, (4, 1))])
    return pb.PulseStream(1024, positions, rng.standard_normal(8), firsts.pulse)


def cut_at_both_edges(rng):
    inner = pb.PulseModel(980, 6, 11, periodic=False).sample(rng)
    ends = [[rng.integers(-7, 0)], [rng.integers(1014, 1021)]]
    positions = np.concatenate([inner.positions + 22, ends])
    return pb.PulseStream(1024, positions, rng.standard_normal(8), inner.pulse, periodic=False)


def mask(n_measurements, size, rng):
    return rng.integers(2, size=(n_measurements, size)).astype(float)


def sparse_signs(n_measurements, size, rng):
    signs = rng.choice([-1.0, 0.0, 1.0], (n_measurements, size), p=[0.05, 0.9, 0.05])
    return sparse.csr_array(signs)


def identity(n_measurements, size, rng):
    return sparse.eye_array(size)


def row(label, case, n_measurements, n_trials, method=pb.recover, **options):
    """Run one setting and print its success rate."""
    curve = run(case, n_measurements, n_trials, method, **options).curve("method")
    interval = f"{curve.rate_low[0]:.0%}–{curve.rate_high[0]:.0%}"
    print(
        f"| {label} | {n_measurements} | {curve.rate[0]:.1%} | {interval} | {n_trials} |",
        flush=True,
    )


def run(case, n_measurements, n_trials, method=pb.recover, **options):
    return sweep(
        {"method": method},
        case,
        [n_measurements],
        n_trials=n_trials,
        rng=SEED,
        n_jobs=-1,
        progress=False,
        **options,
    )


def main(many=200):
    few = max(many // 4, 1)
    print("| Setting | M | Exact | 95% interval | Trials |\n|---|---|---|---|---|")
    row(
        "Algorithm 1: N=32, S=2, F=4",
        pb.PulseModel(32, 2, 4),
        16,
        many // 2,
        pb.recovery.exhaustive_search,
    )
    row("Algorithm 2: N=1024, S=8, F=11", LINE, 90, many, pb.recovery.iterative_support)
    row("Algorithm 2: 64×64, S=7, 5×5", IMAGE, 290, many // 2, pb.recovery.iterative_support)
    row("`recover`: N=1024, S=8, F=11", LINE, 66, many)
    for n_measurements in (60, 50):
        row("the same", LINE, n_measurements, few)
    row("smooth pulse", Case(LINE, pulse="smooth"), 90, many)
    row("`n_spikes=None`", Case(pb.PulseModel(1024, None, 11), LINE), 90, many)
    row(
        "four overlapping pairs",
        Case(pb.PulseModel(1024, 8, 11, separation=1), overlapping_pairs),
        110,
        many,
    )
    row(
        "two pulses cut by open edges",
        Case(pb.PulseModel(1024, 8, 11, periodic=False), cut_at_both_edges),
        90,
        few,
    )
    row("told S=14", Case(pb.PulseModel(1024, 14, 11), LINE), 90, few)
    row("told F=17, Δ=11", Case(pb.PulseModel(1024, 8, 17, separation=11), LINE), 90, few)
    row("Rademacher Φ", LINE, 90, few, sensing=pb.sensing.rademacher)
    row("fast Φ", LINE, 90, few, sensing=pb.sensing.fast)
    row("sparse Φ, 10% ±1", LINE, 90, few, sensing=sparse_signs)
    row("0/1 mask", LINE, 90, few, sensing=mask)
    row("identity", LINE, 1024, few, sensing=identity)
    row("`recover`: 64×64, S=7, 5×5", IMAGE, 120, many)
    row("Gaussian blob", Case(IMAGE, pulse="smooth"), 150, many)
    row("`recover`: 16×16×16, S=5, 3×3×3", pb.PulseModel((16, 16, 16), 5, 3), 120, few)

    noisy = run(Case(pb.PulseModel(1024, 9, 11), snr_db=13.25, background=True), 150, few)
    print(f"\nFig. 3's setting: median NMSE {np.median(noisy.nmse):.3f} in {few} trials")
    scarce = run(LINE, 36, few)
    failed = scarce.nmse > 0.3
    unnoticed = failed & (scarce.error_estimate < 0.05)
    print(
        f"M=36: {failed.sum()} of {few} had an NMSE above 0.3; "
        f"{unnoticed.sum()} with an estimate below 0.05"
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
