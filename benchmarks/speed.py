"""Time `recover` beside its peers, each at an M where it is exact: python benchmarks/speed.py

N=1024, S=8, F=11, Gaussian Φ. The methods take turns on each signal, on one thread, and the time is
processor time, so the ratios hold on a busy machine.
"""

import time

import numpy as np
import pylops
import spgl1
from sklearn.linear_model import OrthogonalMatchingPursuit
from threadpoolctl import threadpool_limits

import pulsebook as pb
from pulsebook import astro, datasets

MODEL = pb.PulseModel(1024, n_spikes=8, pulse_size=11)
SPARSITY = 88
N_TRIALS = 40


def scikit_learn(phi, y):
    # Stop when the residual vanishes: at exactly K atoms, one wrong pick would be fatal.
    omp = OrthogonalMatchingPursuit(tol=1e-10 * (y @ y), fit_intercept=False, precompute=False)
    return omp.fit(phi, y).coef_


def pylops_omp(phi, y):
    stop = 1e-5 * np.linalg.norm(y)
    solve = pylops.optimization.sparsity.omp
    return solve(pylops.MatrixMult(phi), y, niter_outer=2 * SPARSITY, sigma=stop)[0]


METHODS = {
    "recover": (90, lambda phi, y: pb.recover(phi, y, MODEL, rng=0).signal),
    "scikit-learn OMP": (352, scikit_learn),
    "PyLops OMP": (352, pylops_omp),
    "spgl1": (352, lambda phi, y: spgl1.spg_bp(phi, y)[0]),
    "our CoSaMP": (352, lambda phi, y: pb.recovery.cosamp(phi, y, MODEL).signal),
}


def timed(function, *arguments, **options):
    started = time.process_time()
    return function(*arguments, **options), time.process_time() - started


def main():
    seconds, exact = np.zeros((2, len(METHODS), N_TRIALS))
    for trial in range(N_TRIALS):
        rng = np.random.default_rng(trial)
        signal = MODEL.sample(rng).signal
        for row, (n_measurements, method) in enumerate(METHODS.values()):
            phi = pb.sensing.gaussian(n_measurements, MODEL.size, rng=rng)
            estimate, seconds[row, trial] = timed(method, phi, phi @ signal)
            exact[row, trial] = pb.nmse(estimate, signal) < 1e-4
    medians = np.median(seconds, axis=1)
    print("| Method | M | Exact | Median ms | `recover` / this |\n|---|---|---|---|---|")
    for (name, (n_measurements, _)), median, hits in zip(
        METHODS.items(), medians, exact, strict=True
    ):
        print(
            f"| {name} | {n_measurements} | {hits.mean():.0%} "
            f"| {1000 * median:.0f} | {medians[0] / median:.2f} |"
        )

    pixels = astro.load_crop(datasets.path("47tuc"), center=(420, 476)).data
    model, times = pb.PulseModel(pixels.shape, 3, 11, periodic=False), []
    for seed in range(7):
        phi = pb.sensing.gaussian(330, pixels.size, rng=seed)
        times.append(
            timed(pb.recover, phi, phi @ pixels.ravel(), model, background=True, rng=seed)[1]
        )
    print(f"\n47 Tuc crop, M=330: median {np.median(times):.2f} s")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
