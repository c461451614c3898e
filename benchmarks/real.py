"""`recover` against OMP on real and realistic data: python benchmarks/real.py [FITS ...]

Star fields are 64×64 with M=330, and `recover` is always told S=3 and 11×11, whatever they hold.
Crops lie on a fixed grid. OMP is scikit-learn's, with the background projected out for it, and it
is given the sparsity that turns out best against the truth. Name FITS files to add their crops.
"""

import itertools
import sys
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from sklearn.linear_model import orthogonal_mp

import pulsebook as pb
from pulsebook import astro, datasets, traces

FIELD = pb.PulseModel((64, 64), n_spikes=3, pulse_size=11, periodic=False)
N_SEEDS = 9


def best_omp(phi, y, truth):
    flat = phi.sum(axis=1) / np.linalg.norm(phi.sum(axis=1))
    atoms = phi - np.outer(flat, flat @ phi)
    norms = np.linalg.norm(atoms, axis=0)
    path = orthogonal_mp(
        atoms / norms, y - flat * (flat @ y), n_nonzero_coefs=len(y) // 2, return_path=True
    )
    estimates = path.T / norms
    estimates += ((y - estimates @ phi.T) @ flat / (flat @ phi.sum(axis=1)))[:, None]
    return min(pb.nmse(estimate, truth.ravel(), background=True) for estimate in estimates)


def trial(truth, model, n_measurements, seed):
    """Return our NMSE, our estimate of it, and OMP's."""
    phi = pb.sensing.gaussian(n_measurements, truth.size, rng=seed)
    y = phi @ truth.ravel()
    result = pb.recover(phi, y, model, background=True, rng=seed)
    return (
        pb.nmse(result.signal, truth, background=True),
        result.error_estimate,
        best_omp(phi, y, truth),
    )


def row(label, signals, model=FIELD, n_measurements=330):
    jobs = (
        delayed(trial)(signal, model, n_measurements, seed) for seed, signal in enumerate(signals)
    )
    ours, estimated, omp = np.transpose(Parallel(n_jobs=-1)(jobs))
    gain, ratio = omp / ours, estimated / ours
    print(
        f"| {label} | {len(ours)} | {np.median(ours):.2g} | {np.median(omp):.2g} "
        f"| {np.exp(np.log(gain).mean()):.1f} | {gain.min():.2f} "
        f"| {ratio.min():.2f}–{ratio.max():.2f} |",
        flush=True,
    )


def grid_crops(image, per_side):
    starts = (
        np.unique(np.linspace(0, length - 64, per_side).astype(int)) for length in image.shape
    )
    crops = (image[y : y + 64, x : x + 64] for y, x in itertools.product(*starts))
    return [crop for crop in crops if np.isfinite(crop).all() and np.ptp(crop)]


def star_field(seed, n_stars, fwhm, brightest=1.0, trail=0.0, slope=0.0):
    """Moffat stars over 1.3 decades of flux, integrated over the pixels, on a noisy sky."""
    rng = np.random.default_rng(seed)
    y, x = (np.indices((256, 256)) + 0.5) / 4 - 0.5
    core = fwhm / 2 / np.sqrt(2 ** (1 / 3) - 1)
    steps = np.linspace(-0.5, 0.5, 9 if trail else 1)[:, None, None] * trail
    fine = 5 + slope * (x + y / 2) / 64
    for peak in [brightest, *10 ** rng.uniform(-1.3, 0, n_stars - 1)]:
        x0, y0 = rng.uniform(2, 62, 2)
        squares = (x - x0 - 0.8 * steps) ** 2 + (y - y0 - 0.6 * steps) ** 2
        fine += peak * np.mean((1 + squares / core**2) ** -3, axis=0)
    return fine.reshape(64, 4, 64, 4).mean(axis=(1, 3)) + rng.normal(0, 0.003, (64, 64))


def extracellular(seed):
    """Biphasic spikes of either sign, between samples, in noise of 4% of their height."""
    rng = np.random.default_rng(seed)
    times = (
        pb.PulseModel(1024, 10, 30, periodic=False).sample(rng).positions + 15 + rng.random((10, 1))
    )
    lags = np.arange(1024) - times
    shapes = 0.4 * np.exp(-(((lags - 6) / 5) ** 2)) - np.exp(-((lags / 2) ** 2))
    return rng.choice([-1, 1], 10) * rng.uniform(0.7, 1.3, 10) @ shapes + rng.normal(0, 0.04, 1024)


def main(paths):
    print("| Data | Runs | Median NMSE | OMP's | Mean gain | Least gain | Estimate / NMSE |")
    print("|---|---|---|---|---|---|---|")
    frame = astro.load_crop(datasets.path("47tuc"), size=None).data
    row("47 Tuc, the main crop", [frame[444:508, 388:452]] * N_SEEDS)
    row("47 Tuc, a 5×5 grid of crops", grid_crops(frame, 5))
    row(
        "the same binned 2×2 (FWHM 1.2 px)",
        grid_crops(frame.reshape(256, 2, 256, 2).sum(axis=(1, 3)), 4),
    )
    for label, options in {
        "12 stars, FWHM 1.2 px": {"n_stars": 12, "fwhm": 1.2},
        "60 stars, FWHM 1.2 px": {"n_stars": 60, "fwhm": 1.2},
        "50 stars, FWHM 3 px": {"n_stars": 50, "fwhm": 3},
        "one star 100 times brighter": {"n_stars": 10, "fwhm": 2.5, "brightest": 100},
        "trails of 7 px": {"n_stars": 8, "fwhm": 2, "trail": 7},
        "sloping sky": {"n_stars": 6, "fwhm": 2.5, "slope": 0.5},
    }.items():
        row(f"simulated: {label}", [star_field(seed, **options) for seed in range(100, 105)])
    for path in paths:
        row(Path(path).name, grid_crops(astro.load_crop(path, size=None).data, 3))
    neuron = traces.load_trace(datasets.path("neuron")).values
    row(
        "the neuron, S=9, F=11, M=150",
        [neuron] * N_SEEDS,
        pb.PulseModel(1024, 9, 11, periodic=False),
        150,
    )
    recordings = [extracellular(seed) for seed in range(N_SEEDS)]
    row(
        "simulated extracellular, S=10, F=20, M=200",
        recordings,
        pb.PulseModel(1024, 10, 20, periodic=False),
        200,
    )


if __name__ == "__main__":
    main(sys.argv[1:])
