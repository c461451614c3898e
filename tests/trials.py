"""Seeded trials for the recovery tests."""

import numpy as np

import pulsebook as pb


def trial(model, n_measurements, seed, sensing=pb.sensing.gaussian, **options):
    """Return a random stream, an operator and the measurements."""
    rng = np.random.default_rng(seed)
    stream = model.sample(rng, **options)
    phi = sensing(n_measurements, model.size, rng=rng)
    return stream, phi, phi @ stream.signal.ravel()


def successes(method, model, n_measurements, n_trials, **options):
    """Count the exact recoveries among seeds 0 to n_trials - 1."""
    count = 0
    for seed in range(n_trials):
        stream, phi, y = trial(model, n_measurements, seed, **options)
        count += pb.nmse(method(phi, y, model).signal, stream.signal) < 1e-4
    return count
