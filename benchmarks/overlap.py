"""Are pulses that overlap told apart, and two neurons? python benchmarks/overlap.py [SEEDS]

A list is right if it has exactly one entry for each source, within a third of the pulse's FWHM and
20% in size. A shift and a factor that all sources share do not count. With M, `pulse_size` is
given; nothing else is.
"""

import sys

import numpy as np
from joblib import Parallel, delayed
from scenes import Scene, spread_out
from scipy import optimize, special

from pulsebook import SourceFlag, simulation, traces

FIRST_SEED = 2000


def gaussian(t, sigma):
    return np.exp(-0.5 * (t / sigma) ** 2)


def alpha(t, time):
    """A synaptic current: it starts with a kink, and fades slowly."""
    since = np.maximum(t / time + 1, 0)
    return since * np.exp(1 - since)


# For each kind: the FWHM of its envelope, and the pulse at times t.
PULSES = {
    "hyperbolic secant": (8.8, lambda t: np.cosh(np.clip(t / 5, -50, 50)) ** -2),
    "lopsided": (8.2, lambda t: gaussian(t, np.where(t < 0, 2.5, 4.5))),
    "undershoot": (6.0, lambda t: gaussian(t, 2.6) - 0.25 * gaussian(t - 9, 5)),
    "tone burst": (13.0, lambda t: gaussian(t, 5.5) * np.sin(0.7 * t + 1)),
}
TAILS = {
    "current": (29.0, lambda t: alpha(t, 12)),
    "scintillator": (35.0, lambda t: special.expit(t / 1.2) * np.exp(-np.maximum(t, 0) / 45)),
}
# The second neuron of each pair. The first is the "undershoot".
NEURONS = {
    "brief": lambda t: gaussian(t, 1.5) - 0.45 * gaussian(t - 4.5, 2.2),
    "three phases": lambda t: gaussian(t, 2) - 0.4 * gaussian(abs(t) - 5.5, 2.2),
    "inverted": lambda t: 0.35 * gaussian(t + 7, 3) - gaussian(t, 2),
}


def drawn(pulse, times, heights, length):
    return heights @ pulse(np.arange(length) - times[:, None])


def scene_of(kinds, kind, times, length, rng):
    """Pulses of heights 0.4 to 1 at these times, in noise of 0.005."""
    (fwhm, pulse), heights = kinds[kind], rng.uniform(0.4, 1, len(times))
    data = drawn(pulse, times, heights, length) + rng.normal(0, 0.005, length)
    return Scene(data, times[:, None], heights, fwhm)


def pairs(kind, seed):
    """Eight events. Three of them are pairs, 0.7 to 1.3 FWHM apart."""
    rng = np.random.default_rng([seed, *kind.encode()])
    times = spread_out(rng, 8, (1024,), 90)[:, 0]
    times = np.append(times, times[:3] + PULSES[kind][0] * rng.uniform(0.7, 1.3, 3))
    return scene_of(PULSES, kind, np.sort(times), 1024, rng)


def train(kind, seed):
    """A pulse in every four FWHM on average, and never two within 0.8."""
    rng = np.random.default_rng([seed, 1, *kind.encode()])
    times = 30 + PULSES[kind][0] * np.cumsum(0.8 + rng.exponential(3.2, 100))
    return scene_of(PULSES, kind, times[times < 990], 1024, rng)


def pile_up(kind, seed):
    """Four bursts of three. Each pulse rises on the tail of the last."""
    rng = np.random.default_rng([seed, 2, *kind.encode()])
    gaps = TAILS[kind][0] * rng.uniform(0.6, 2, (4, 3))
    times = np.arange(100, 3000, 750)[:, None] + rng.uniform(0, 200, (4, 1)) + gaps.cumsum(axis=1)
    return scene_of(TAILS, kind, times.ravel(), 3200, rng)


def judged(make, kind, seed, n_measurements=None):
    """Whether the list is right; and whether it is wrong with no warning and no flag for shape."""
    scene = make(kind, seed)
    window = 45 if n_measurements else None
    result = simulation.measure_and_recover(scene.data, n_measurements, pulse_size=window, rng=seed)
    found = traces.spikes(result)
    is_right = len(found["sample"]) == len(scene.sizes)
    if is_right:
        lags, ratios = found["sample"] - scene.places[:, 0], found["height"] / scene.sizes
        is_right = np.abs(lags - np.median(lags)).max() < scene.fwhm / 3
        is_right &= np.abs(ratios / np.median(ratios) - 1).max() < 0.2
    is_flagged = np.any(found["flags"] & SourceFlag.SHAPE)
    return bool(is_right), not (is_right or result.warnings or is_flagged)


def two_neurons(kind, seed, length=4000):
    """One spike of each neuron in 400 samples, 20σ and 12σ high. A quarter of them collide."""
    rng, count = np.random.default_rng([seed, 3, *kind.encode()]), length // 400
    times = rng.permutation(np.arange(100, length - 50, 200) + rng.uniform(-60, 60, 2 * count))
    times[count : count + count // 4] = times[: count // 4] + rng.uniform(10, 22, count // 4)
    data, neurons = rng.normal(size=length), np.repeat([0, 1], count)
    for neuron, (pulse, height) in enumerate([(PULSES["undershoot"][1], 20), (NEURONS[kind], 12)]):
        data -= drawn(
            pulse, times[neurons == neuron], height * rng.uniform(0.9, 1.1, count), length
        )
    return data, times, neurons


def sorting(found, times, neurons):
    """The share of spikes found, of entries that are true, and of found spikes sorted rightly."""
    distances = np.abs(times[:, None] - found["sample"])
    true, listed = optimize.linear_sum_assignment(np.minimum(distances, 10))
    is_near = distances[true, listed] < 4
    table = np.zeros((2, found["kind"].max(initial=0) + 2))
    np.add.at(table, (neurons[true[is_near]], found["kind"][listed[is_near]]), 1)
    n_sorted, n_found = table[optimize.linear_sum_assignment(-table)].sum(), is_near.sum()
    return n_found / len(times), n_found / max(len(found["kind"]), 1), n_sorted / max(n_found, 1)


def sorted_neurons(kind, seed, n_measurements=None):
    data, times, neurons = two_neurons(kind, seed)
    result = simulation.measure_and_recover(data, n_measurements, rng=seed)
    return sorting(traces.spikes(result), times, neurons)


if __name__ == "__main__":
    seeds = range(FIRST_SEED, FIRST_SEED + int((sys.argv[1:] or [8])[0]))
    print("| Scenes | M | Right | Wrong, without a warning or a flag |\n|---|---|---|---|")
    for name, make, kinds, count in [
        ("Pairs", pairs, PULSES, None),
        ("Pairs", pairs, PULSES, 250),
        ("Dense trains", train, PULSES, None),
        ("Pulses on tails", pile_up, TAILS, None),
    ]:
        jobs = (delayed(judged)(make, kind, seed, count) for kind in kinds for seed in seeds)
        right, silent = np.mean(Parallel(-1)(jobs), axis=0)
        print(f"| {name} | {count or 'all'} | {right:.0%} | {silent:.0%} |", flush=True)

    print("\n| Two neurons, M | Found | True | Sorted rightly |\n|---|---|---|---|")
    for count in None, 1200:
        jobs = (delayed(sorted_neurons)(kind, seed, count) for kind in NEURONS for seed in seeds)
        shares = np.mean(Parallel(-1)(jobs), axis=0)
        print(f"| {count or 'all'} |", " | ".join(f"{share:.1%}" for share in shares), "|")
