"""Star fields and recordings with known sources, for benchmarks/lists.py and the tests.

Every scene draws its own instrument: a Gaussian, Moffat or Airy PSF at any angle and any gain, or
one of several spike waveforms. None of them is built from the terms that `recover` fits.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal, special

Array = NDArray[np.float64]
SIDE, LENGTH = 64, 2048
FIELDS = (
    "plain", "faint", "blank", "wide", "undersampled", "hot pixels", "cosmic rays", "bad line",
    "correlated noise", "few photons", "saturated", "galaxy", "nebula", "difference",
)  # fmt: skip
RECORDINGS = (
    "plain", "faint", "blank", "wide", "slow tail", "ringing", "hum", "drift", "filtered noise",
    "second neuron", "changing spikes",
)  # fmt: skip
# Scenes that break the model. The aim is a right list or else a warning.
HARD_FIELDS = ("diffraction spikes", "filaments", "bright trail", "faint trail", "step", "bleed")
HARD_RECORDINGS = ("quantised", "dense", "pulse wave", "dropout", "ectopic beats", "noise burst")


@dataclass
class Scene:
    """`sizes` are fluxes in a field and heights in a recording. `places` are in NumPy's order."""

    data: Array
    places: Array
    sizes: Array
    fwhm: float
    header: dict[str, float] = field(default_factory=dict)


def spread_out(rng: np.random.Generator, count: int, shape: tuple[int, ...], gap: float) -> Array:
    """Up to `count` random places, `gap` from each other and half of that from the edges."""
    places = np.empty((0, len(shape)))
    for place in rng.uniform(gap / 2, np.subtract(shape, gap / 2 + 1), (500, len(shape))):
        if len(places) < count and (np.linalg.norm(places - place, axis=1) > gap).all():
            places = np.vstack([places, place])
    return places


def optics(
    rng: np.random.Generator, fwhm: float, kind: str | None = None, side: int = SIDE
) -> Callable[[Array], Array]:
    """Return a function that draws a star of unit flux, within 3 FWHM, at any place."""
    kind = kind or rng.choice(["gaussian", "moffat", "airy"])
    angle, squeeze = rng.uniform(0, np.pi), rng.uniform(1, 1.12)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    turn *= np.array([[squeeze], [1 / squeeze]]) / fwhm
    reach = int(np.ceil(4 * fwhm)) + 1
    fine = np.indices((3 * (2 * reach + 1),) * 2) / 3 - reach - 1 / 3

    def star(place: Array, flux: float = 1, onto: Array | None = None) -> Array:
        nearest = np.rint(place).astype(int)
        offsets = fine - (place - nearest)[:, None, None]
        r = np.linalg.norm(np.tensordot(turn, offsets, 1), axis=0) + 1e-9
        profile = {
            "gaussian": lambda: 2 ** (-4 * r**2),
            "moffat": lambda: (1 + 4 * (2 ** (1 / 3.5) - 1) * r**2) ** -3.5,
            "airy": lambda: (special.j1(3.233 * r) / r) ** 2,
        }[kind]() * np.clip(3.5 - r, 0, 1)
        stamp = profile.reshape(2 * reach + 1, 3, -1, 3).sum(axis=(1, 3)) / profile.sum()
        image = np.zeros((side, side)) if onto is None else onto
        low, high = np.maximum(nearest - reach, 0), np.minimum(nearest + reach + 1, side)
        part = stamp[tuple(map(slice, low - nearest + reach, high - nearest + reach))]
        image[tuple(map(slice, low, high))] += flux * part
        return image

    return star


def star_field(kind: str, seed: int, psf: str | None = None) -> Scene:
    """The stars have S/N from 40 to 400 against the sky, or from 10 to 15 if they are "faint"."""
    rng = np.random.default_rng([seed, FIELDS.index(kind)])
    fwhm = rng.uniform(*{"wide": (6, 9), "undersampled": (1.3, 1.8)}.get(kind, (2.2, 4)))
    star, sky, gain = optics(rng, fwhm, psf), rng.uniform(50, 2000), rng.uniform(0.5, 4)
    count = {"blank": 0, "wide": 4, "few photons": 3}.get(kind, rng.integers(5, 11))
    other, *places = spread_out(rng, count + 1, (SIDE, SIDE), max(11, 2.4 * fwhm))
    unit = np.sqrt(sky) / np.linalg.norm(star(other))
    fluxes = unit * np.exp(
        rng.uniform(*np.log((10, 15) if kind == "faint" else (40, 400)), len(places))
    )
    if kind == "few photons":
        sky, fluxes, gain = 10 ** rng.uniform(-2, -0.5), rng.uniform(50, 200, len(places)), 1
    if kind == "saturated":
        fluxes[0] = 60_000 * gain * rng.uniform(2, 6) / star(other).max()
    light = sum((flux * star(at) for flux, at in zip(fluxes, places, strict=True)), 0 * star(other))
    peak, sigma = max(light.max(), 30 * np.sqrt(sky)), np.sqrt(sky)

    if kind == "galaxy":
        y, x = np.indices(light.shape) - other[:, None, None]
        disc = np.exp(-np.hypot(0.7 * (x + y), 1.1 * (x - y)) / rng.uniform(1, 1.6) / fwhm)
        disc = ndimage.gaussian_filter(disc, fwhm / 2.355)
        light += rng.uniform(200, 800) * unit * disc / disc.sum()
    if kind == "nebula":
        clouds = ndimage.gaussian_filter(rng.normal(size=light.shape), 3 * fwhm)
        light += 5 * sigma * np.exp(0.7 * clouds / clouds.std())
    data = rng.poisson(sky + light).astype(float)
    if kind == "correlated noise":
        grain = ndimage.gaussian_filter(rng.normal(size=light.shape), rng.uniform(0.5, 1))
        data = sky + light + 0.4 * sigma * grain / grain.std()
    if kind == "difference":
        fluxes[::3] *= -1
        light = sum(flux * star(at) for flux, at in zip(fluxes, places, strict=True))
        data = light + rng.normal(0, sigma, light.shape)
    if kind == "hot pixels":
        data[*rng.integers(SIDE, size=(2, 6))] += peak * 10 ** rng.uniform(-0.5, 1, 6)
    if kind == "cosmic rays":
        for start, heading in zip(rng.uniform(9, 54, (3, 2)), rng.uniform(0, 7, 3), strict=True):
            steps = np.arange(0, rng.uniform(2, 8), 0.5)[:, None] * [
                np.sin(heading),
                np.cos(heading),
            ]
            np.add.at(data, tuple(np.rint(start + steps).astype(int).T), peak * rng.uniform(0.2, 1))
    if kind == "bad line":
        np.moveaxis(data, rng.integers(2), 0)[rng.integers(SIDE)] = rng.choice([0, 2 * sky])
    data, fluxes = data / gain, fluxes / gain
    header = {"SATURATE": 60_000.0} if kind == "saturated" and seed % 2 else {}
    return Scene(
        np.minimum(data, 60_000) if kind == "saturated" else data,
        np.reshape(places, (-1, 2)),
        fluxes,
        fwhm,
        header,
    )


def recording(kind: str, seed: int) -> Scene:
    """Spikes of one sign and of heights 0.6 to 1, in noise of 0.02, or of 0.1 if "faint"."""
    rng = np.random.default_rng([seed, 100 + RECORDINGS.index(kind)])
    fwhm = rng.uniform(16, 32) if kind == "wide" else rng.uniform(3, 8)
    places = spread_out(rng, 0 if kind == "blank" else rng.integers(6, 13), (LENGTH,), 120)
    heights = rng.uniform(0.6, 1, len(places)) * rng.choice([-1, 1])
    time, form = np.arange(LENGTH), rng.integers(3)
    data = np.zeros(LENGTH)
    for index, (place, height) in enumerate(zip(np.sort(places[:, 0]), heights, strict=True)):
        t = (time - place) / fwhm / (0.85 + 0.03 * index if kind == "changing spikes" else 1)
        bump = 2 ** (-4 * t**2)
        spike = [
            bump,
            np.cosh(np.clip(1.76 * t, -50, 50)) ** -2,
            2 ** -((np.where(t < 0, 3, 1.5) * t) ** 2),
        ][form]
        if kind == "slow tail":
            spike = spike - 0.3 * special.expit(4 * t - 4) * np.exp(-np.abs(t) / 4)
        if kind == "ringing":
            spike = 2 ** (-(t**2) / 3) * np.cos(2.6 * t)
        if kind == "second neuron" and index % 3 == 1:
            spike = bump**2 - 0.7 * 2 ** (-3 * (t - 0.9) ** 2)
        data += height * spike
    noise = rng.normal(size=LENGTH)
    if kind == "filtered noise":
        noise = signal.sosfilt(
            signal.butter(4, [0.02, rng.uniform(0.2, 0.5)], "band", output="sos"), noise
        )
    data += {"faint": 0.1, "filtered noise": 0.05}.get(kind, 0.02) * noise / noise.std()
    if kind == "hum":
        phase = time * 2 * np.pi / rng.uniform(15, 200) + rng.uniform(0, 7)
        data += rng.uniform(0.1, 0.5) * (np.sin(phase) + 0.3 * np.cos(3 * phase))
    if kind == "drift":
        walk = ndimage.gaussian_filter1d(rng.normal(size=LENGTH).cumsum(), 40)
        data += walk / walk.std()
    return Scene(data, np.sort(places, axis=0), heights, fwhm * (3 if kind == "ringing" else 1))


def crowd(seed: int, side: int = 256, count: int = 400, psf: str = "gaussian") -> Scene:
    """Stars of FWHM 3 anywhere, with fluxes from 1,500 to 150,000 on a sky of 300."""
    rng = np.random.default_rng([seed, 200])
    star, places = optics(rng, 3.0, psf, side), rng.uniform(2, side - 3, (count, 2))
    fluxes = 1500 * 100 ** rng.random(count)
    light = np.zeros((side, side))
    for flux, place in zip(fluxes, places, strict=True):
        star(place, flux, light)
    return Scene(rng.poisson(300 + light).astype(float), places, fluxes, 3.0)


def cluster(seed: int, side: int = 100, density: float = 0.2, n_galaxies: int = 0) -> Scene:
    """Stars that touch: `density` to a square FWHM, and ever more of them towards faint fluxes.

    The faintest have an S/N of 2. The galaxies are exponential discs, and are the first sources.
    """
    rng = np.random.default_rng([seed, 600])
    fwhm, sky = rng.uniform(2.1, 3.2), 500
    star, count = optics(rng, fwhm, side=side), round(density * (side / fwhm) ** 2)
    unit = np.sqrt(sky) / np.linalg.norm(star(np.full(2, side / 2)))
    places = rng.uniform(-0.5, side - 0.5, (count, 2))
    fluxes = unit * np.minimum(2 * rng.random(count) ** -1.6, 3000)
    light = np.zeros((side, side))
    for flux, place in zip(fluxes, places, strict=True):
        star(place, flux, light)

    middles = spread_out(rng, n_galaxies, (side, side), 30)
    totals = unit * rng.uniform(200, 2000, len(middles))
    for total, middle in zip(totals, middles, strict=True):
        y, x = np.indices(light.shape) - middle[:, None, None]
        turned = (x + 1j * y) * np.exp(2j * np.pi * rng.random()) / (rng.uniform(0.5, 1.2) * fwhm)
        disc = np.exp(-np.hypot(turned.real, turned.imag / rng.uniform(0.4, 1)))
        psf = star(np.full(2, (side - 1) // 2))
        light += total * signal.fftconvolve(disc / disc.sum(), psf, "same")
    data = rng.poisson(sky + light).astype(float)
    return Scene(data, np.vstack([middles, places]), np.append(totals, fluxes), fwhm)


def hard_field(kind: str, seed: int) -> Scene:
    """A plain field, spoilt by something that is neither a star nor a smooth sky."""
    scene, rng = star_field("plain", seed), np.random.default_rng([seed, *kind.encode()])
    sigma = 1.48 * np.median(np.abs(scene.data - np.median(scene.data)))
    angle, width = rng.uniform(0, np.pi), scene.fwhm / 2.355
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    brightest = scene.sizes.argmax()
    middle = rng.uniform(16, 48, 2) if "trail" in kind else scene.places[brightest]
    along, across = np.tensordot(turn, np.indices((SIDE, SIDE)) - middle[:, None, None], 1)
    core = np.exp(-0.5 * (along**2 + across**2) / width**2)

    if kind == "diffraction spikes":
        arms = [
            np.exp(-0.5 * (a / width) ** 2) / (1 + np.abs(b) / 8)
            for a, b in [(along, across), (across, along)]
        ]
        strength = sigma * rng.uniform(4, 25)
        scene.data += strength * (sum(arms) + 100 * core)
        scene.sizes[brightest] += strength * 100 * core.sum()
    if kind == "filaments":
        clouds = ndimage.gaussian_filter(rng.normal(size=core.shape), rng.uniform(4, 7))
        ridges = np.exp(-((2.5 * clouds / clouds.std()) ** 2))
        scene.data += sigma * rng.uniform(2, 8) * ndimage.gaussian_filter(ridges, width)
    if "trail" in kind:
        height = rng.uniform(1, 3) if kind == "faint trail" else rng.uniform(6, 60)
        scene.data += sigma * height * np.exp(-0.5 * (across / width) ** 2)
    if kind == "step":
        scene.data[:, rng.integers(20, 44) :] += sigma * rng.uniform(2, 15)
    if kind == "bleed":
        (row, column), limit = np.rint(middle).astype(int), 2 * scene.data.max()
        scene.data = np.minimum(scene.data + 8 * limit * core, limit)
        scene.data[max(row - 9, 0) : row + 10, column : column + 2] = limit
    return scene


def hard_recording(kind: str, seed: int) -> Scene:
    """Recordings with faults of the instrument, without a baseline, or with two kinds of event."""
    scene, rng = recording("plain", seed), np.random.default_rng([seed, *kind.encode()])
    if kind == "quantised":  # the noise is well below one count
        gain = rng.uniform(8, 20)
        scene.data, scene.sizes = np.rint(scene.data * gain + rng.random()), scene.sizes * gain
    elif kind == "dropout":
        gap = np.full(rng.integers(100, 600), rng.choice([0, -5]))
        scene.data = np.concatenate([scene.data, gap, rng.normal(0, 0.02, 300)])
    elif kind == "noise burst":
        start = rng.integers(1700)
        scene.data[start : start + 300] += rng.normal(0, 0.1, 300)
    else:
        period = rng.uniform(*{"dense": (12, 30), "pulse wave": (50, 110)}.get(kind, (200, 300)))
        gaps = period * rng.uniform(0.85, 1.15, int(4000 / period))
        times, heights = np.cumsum(gaps), rng.uniform(0.75, 1, len(gaps))
        fwhm = period / {"dense": 4, "pulse wave": 3}.get(kind, 35)
        t = (np.arange(round(times[-1] + period)) - times[:, None]) / fwhm
        pulses = 2 ** (-4 * t**2)
        if kind == "ectopic beats":
            pulses += 0.25 * 2 ** (-(((t - 11) / 3) ** 2))
            wide = 2 ** (-((t / 2) ** 2)) - 0.4 * 2 ** (-(((t - 10) / 4) ** 2))
            pulses[1::4] = rng.choice([-1.5, 1.5]) * wide[1::4]
        else:
            pulses += (0.4 if kind == "pulse wave" else -0.3) * 2 ** (-3 * (t - 1.1) ** 2)
        data = heights @ pulses + rng.normal(0, 0.02, t.shape[1])
        scene = Scene(data, times[:, None], heights, fwhm * (3 if kind == "ectopic beats" else 1))
    return scene
