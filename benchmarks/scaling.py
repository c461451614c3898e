"""Time and memory of `recover` on long signals: python benchmarks/scaling.py

S = N/128, F = 11, M = 0.088 N, and the matrix-free operator. Sizes run in rising order, so the
process's peak memory is that of the latest.
"""

import resource
import time

import numpy as np
from threadpoolctl import threadpool_limits

import pulsebook as pb

# The first is a tenth of the last, rounded to a length that suits the FFT as well as 2²⁰ does.
SIZES = (104_976, 2**20)
N_TRIALS = 3


def main():
    print("| N | S | M | Worst NMSE | Median s | Against the first | Peak memory |")
    print("|---|---|---|---|---|---|---|")
    first = None
    for size in SIZES:
        model, n_measurements = pb.PulseModel(size, size // 128, 11), round(0.088 * size)
        errors, seconds = [], []
        for seed in range(N_TRIALS):
            rng = np.random.default_rng(seed)
            signal, phi = model.sample(rng).signal, pb.sensing.fast(n_measurements, size, rng=rng)
            started = time.process_time()
            result = pb.recover(phi, phi @ signal, model, rng=rng)
            seconds.append(time.process_time() - started)
            errors.append(pb.nmse(result.signal, signal))
        first = first or np.median(seconds)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # Linux counts in kB
        print(
            f"| {size:,} | {model.n_spikes:,} | {n_measurements:,} | {max(errors):.0e} "
            f"| {np.median(seconds):.1f} | {np.median(seconds) / first:.1f} | {peak:.2f} GB |"
        )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
