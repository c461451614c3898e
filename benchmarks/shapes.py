"""Is a pulse of any shape learnt? python benchmarks/shapes.py [SEEDS]

The sources lie between samples, in noise. A list is right if it has exactly one entry for each
source, within one sample and 20% in size. A pulse has no one centre or scale, so a shift and a
factor that all sources share do not count. With M, `pulse_size` is given; nothing else is.
"""

import sys

import numpy as np
from joblib import Parallel, delayed
from scenes import SIDE, Scene, spread_out
from scipy import ndimage, special

from pulsebook import simulation

FIRST_SEED, LENGTH = 2000, 1024


def gaussian(distance, sigma):
    return np.exp(-0.5 * (distance / sigma) ** 2)


def window(t, half):
    return np.cos(np.pi * np.clip(t / half, -1, 1) / 2) ** 2


def struck(t, phase):
    """A bell that is struck: it starts at once, and rings down."""
    since = np.maximum(t + 15, 0)
    return np.exp(-since / 9) * np.sin(since * (0.7 + phase / 20))


def coded(t, _):
    """A Barker code of five chips, as a radar sends it, through a receiver's filter."""
    return gaussian(t[..., None] - 4 * np.arange(-2, 3), 1.5) @ [1, 1, 1, -1, 1]


# For each kind: the window that holds the pulse, and the pulse at times t, for a random phase.
ECHOES = {
    "struck": (41, struck),
    "tone burst": (33, lambda t, phase: window(t, 16) * np.cos(0.9 * t + phase)),
    "sinc": (31, lambda t, _: window(t, 20) * np.sinc(t / 3.5)),
    "coded": (27, coded),
    "sweep": (37, lambda t, phase: window(t, 18) * np.cos(0.9 * t - 0.02 * t**2 + phase)),
    "square": (19, lambda t, _: special.erf((t + 6) / 1.5) - special.erf((t - 6) / 1.5)),
    "three phases": (25, lambda t, _: gaussian(t, 1.5) - 0.7 * gaussian(abs(t - 1) - 5, 2)),
}
# The same for stars, at places (u, v) in a frame that is turned at random.
STARS = {
    "out of focus": (17, lambda u, v: gaussian(np.maximum(abs(np.hypot(u, v) - 4) - 0.8, 0), 0.8)),
    "cross": (15, lambda u, v: gaussian(u, 1) * gaussian(v, 3) + gaussian(u, 3) * gaussian(v, 1)),
    "curved trail": (17, lambda u, v: window(u, 9) ** 0.5 * gaussian(v - u**2 / 14 + 1, 1.1)),
    "jump": (15, lambda u, v: gaussian(v, 1.2) * (gaussian(u - 2, 1.2) + gaussian(u + 3, 1.2) / 2)),
    "coma": (15, lambda u, v: gaussian(u + 2 - np.hypot(u + 2, v) / 1.4, 1) * gaussian(v, 2.5)),
    # These have negative lobes, as after sharpening, or in the difference of two frames.
    "moat": (15, lambda u, v: gaussian(np.hypot(u, v), 1.2) - gaussian(np.hypot(u, v), 2.2) / 4),
    "nodded": (
        19,
        lambda u, v: gaussian(v, 1.2) * (gaussian(u, 1.2) - gaussian(abs(u) - 5, 1.2) / 2),
    ),
}


def echoes(kind, seed):
    """Seven pulses of either sign, in noise of 1% of the tallest."""
    rng = np.random.default_rng([seed, 400, list(ECHOES).index(kind)])
    size, pulse = ECHOES[kind]
    places = spread_out(rng, 7, (LENGTH,), 1.3 * size)
    heights = rng.choice([-1, 1], len(places)) * rng.uniform(0.35, 1, len(places))
    clean = heights @ pulse(np.arange(LENGTH) - places, rng.uniform(0, 2 * np.pi))
    return Scene(clean + rng.normal(0, 0.01 * np.abs(clean).max(), LENGTH), places, heights, size)


def stars(kind, seed):
    """Six stars with photon noise, of S/N 50 to 300."""
    rng = np.random.default_rng([seed, 500, list(STARS).index(kind)])
    (size, pulse), sky = STARS[kind], 400
    places, turn = spread_out(rng, 6, (SIDE, SIDE), size), np.exp(2j * np.pi * rng.random())
    fluxes, light = np.exp(rng.uniform(np.log(50), np.log(300), len(places))), 0
    for place, flux in zip(places, fluxes, strict=True):
        y, x = np.indices((SIDE, SIDE)) - place[:, None, None]
        turned = (x + 1j * y) * turn
        star = ndimage.gaussian_filter(pulse(turned.real, turned.imag), 0.5)
        light = light + flux * np.sqrt(sky) * star / np.linalg.norm(star)
    return Scene(
        rng.poisson(np.maximum(sky + light, sky)) + np.minimum(light, 0), places, fluxes, size
    )


def is_right(scene, places, sizes):
    if len(places) != len(scene.places):
        return False
    true, found = (each - each.mean(axis=0) for each in (scene.places, places))
    distances = np.linalg.norm(true[:, None] - found, axis=2)
    ratios = sizes[distances.argmin(axis=1)] / scene.sizes
    return distances.min(axis=1).max() < 1 and np.abs(ratios / np.median(ratios) - 1).max() < 0.2


def judged(make, kind, seed, count):
    """Whether the list is right, and whether it is wrong without a warning."""
    scene = make(kind, seed)
    size = scene.fwhm if count else None
    result = simulation.measure_and_recover(scene.data, count, pulse_size=size, rng=seed)
    right = is_right(scene, result.stream.positions + result.offsets, result.stream.amplitudes)
    return right, not right and not result.warnings


def row(make, kinds, count, seeds):
    jobs = (delayed(judged)(make, kind, seed, count) for kind in kinds for seed in seeds)
    found = np.reshape(Parallel(-1)(jobs), (len(kinds), -1, 2))
    right, silent = found.mean(axis=(0, 1))
    wrong = zip(kinds, (~found[..., 0]).sum(axis=1), strict=True)
    wrong = ", ".join(f"{kind} {n}" for kind, n in wrong if n)
    name = make.__name__.title()
    print(f"| {name} | {count or 'all'} | {right:.0%} | {silent:.0%} | {wrong} |", flush=True)


if __name__ == "__main__":
    seeds = range(FIRST_SEED, FIRST_SEED + int((sys.argv[1:] or [10])[0]))
    print("| Scenes | M | Right | Silently wrong | Wrong lists |\n|---|---|---|---|---|")
    for count in (None, 150, 100):
        row(echoes, ECHOES, count, seeds)
    for count in (None, 600):
        row(stars, STARS, count, seeds)
