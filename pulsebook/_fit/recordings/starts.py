"""The first guesses of a recording, other than blobs. Each yields a model if it has one."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage, signal

from pulsebook._common.checks import Floats
from pulsebook._fit.background import Background
from pulsebook._fit.blobs import first_background
from pulsebook._fit.correlation import roughness
from pulsebook._fit.hum import fit_hum
from pulsebook._fit.model import Model
from pulsebook._fit.pulse import Pulse, gaussian_pulse, sampled_pulse
from pulsebook._fit.recordings.fold import FEW
from pulsebook._fit.recordings.noise import measured_noise
from pulsebook._fit.recordings.splines import faded
from pulsebook._fit.robust import blurred, mesh_median, spread
from pulsebook._fit.samples import Samples
from pulsebook._fit.sources import Sources
from pulsebook._fit.stack import stacked_sources

# The first level is that of this share of the samples. More puts it too high in a short record.
_STILLEST = 0.1
# A top or a shoulder has at least this share of the highest curvature. Less takes more noise.
_FAINT = 0.12
# A Gaussian's curvature is above half of its highest over this many σ.
_BEND = 1.3
# A step rises within this share of the record, and is at least so many σ high.
_SUDDEN, _TALL = 0.05, 10
# A recording has a rhythm if it correlates this well with itself one period later.
_RHYTHM = 0.35
# Its weak beats must have this share of the height of the strong ones.
_STEADY = 0.1
# It is hum unless pure tones leave this share of its swings. More takes a steady heart for hum.
_UNEVEN = 0.12


def started(
    sources: Sources, samples: Samples, guess: Pulse | None = None, level: float | None = None
) -> Model:
    """A model with these sources. A record may be mostly pulse, so its level is the stillest."""
    sources = sources if guess else sources.with_pulses([faded(sources.pulse)])
    if level is None:
        level = _stillest_level(samples, sources.pulse.width)
    background = Background(np.full(samples.shape, level), np.zeros(samples.shape), (None,))
    noise = measured_noise(samples, sources, background, is_plain=True, is_coloured=True)
    return Model(sources, background, noise, guess, is_coloured=True)


def _stillest_level(samples: Samples, width: float) -> float:
    """The level where the record neither slopes nor bends. A pulse's top does not slope either."""
    slopes = np.gradient(blurred(samples.values, max(width / 2, 1)))
    activity = blurred(slopes**2 + (width * np.gradient(slopes)) ** 2, width)[samples.live]
    is_still = activity <= np.quantile(activity, _STILLEST)
    return float(np.median(samples.values[samples.live][is_still]))


def from_stack(samples: Samples, rival: Model) -> Iterator[Model]:
    """The shape that most strong events share, unless it is the pulse of the `rival`."""
    if rival.guess is None:
        light = samples.values - first_background(samples, rival.sources).values
        if sources := stacked_sources(samples, samples.live * light, rival.sources.pulse):
            yield started(sources, samples)


def from_tops(samples: Samples, rival: Model) -> Iterator[Model]:
    """A Gaussian on each top or shoulder. The pulse of a few sources may have learnt several."""
    found = rival.sources
    if not 0 < len(found) <= FEW or found.pulse.rings:
        return
    width, sign = found.pulse.lobe_width, np.sign(found.amplitudes[found.heights.argmax()])
    light = samples.live * (samples.values - rival.background.values)
    bends = -sign * ndimage.gaussian_filter1d(light, max(width / 3, 1), order=2)
    tops = signal.find_peaks(bends, _FAINT * bends.max(), prominence=_FAINT * bends.max())[0]
    if len(found) < len(tops) <= 2 * FEW:
        bases = bends[tops], 0 * tops, 0 * tops + len(bends) - 1
        widths = signal.peak_widths(bends, tops, prominence_data=bases)[0] / _BEND
        pulse = gaussian_pulse(np.median(widths), 1, found.pulse.most_radius)
        sources = Sources.points(found.shape, found.periodic, pulse, tops[:, None], light[tops])
        yield started(sources, samples)


def from_step(samples: Samples, rival: Model) -> Iterator[Model]:
    """If the recording jumps and does not come back, its pulse has a tail that outlasts it."""
    values, (length,) = samples.values, samples.shape
    lag = max(int(_SUDDEN * length), 1)
    smooth = blurred(values, lag / 20)
    jumps = smooth[lag:] - smooth[:-lag]
    start = np.abs(jumps).argmax()
    height, lasting = jumps[start], smooth[-1] - np.median(values[: start + 1])
    is_tall = abs(height) > max(np.ptp(smooth) / 2, _TALL * roughness(values, 2))
    is_open = rival.guess is None and samples.live.all() and not samples.periodic
    if is_open and is_tall and lasting / height > 0.25:
        rise = (smooth[start : start + lag + 1] - smooth[start]) / height
        tail = (lasting / height) ** (np.arange(length) / (length - start))
        tail *= np.linspace(2, 0, length).clip(0, 1)  # it ends beyond the record, without a step
        top = np.array([rise.argmax()])
        pulse = replace(sampled_pulse(np.append(rise, tail), top), is_blob=False)
        sources = Sources.points(samples.shape, False, pulse, start + top[None], np.array([height]))
        yield started(sources, samples, level=float(np.median(values[: start + 1])))


def from_rhythm(samples: Samples, rival: Model) -> Iterator[Model]:
    """One source in each cycle, if a recording has a rhythm that is not hum.

    Pulses with no baseline between them, as in a pulse wave, do not stand out from anything.
    """
    period = _period(samples)
    if period < 6 or rival.guess is not None:
        return
    swings = samples.live * (samples.values - blurred(samples.values, period))
    swings = blurred(swings, period / 16)
    if is_hum(swings):
        return
    low, middle, high = np.quantile(swings, [0.1, 0.5, 0.9])
    sign = 1 if high - middle > 0.8 * (middle - low) else -1
    peaks = signal.find_peaks(sign * swings, 0, distance=0.6 * period)[0]
    weak, strong = np.quantile(np.abs(swings[peaks]), [0.25, 0.9]) if len(peaks) else (0, 0)
    if weak > _STEADY * strong:  # otherwise the rhythm is that of the lobes of a few echoes
        pulse = gaussian_pulse(period / 8, 1, min(rival.sources.pulse.most_radius, 2 * period))
        beats = peaks[:, None], swings[peaks]
        yield started(Sources.points(samples.shape, samples.periodic, pulse, *beats), samples)


def is_hum(swings: Floats) -> bool:
    """Whether these are pure tones. A train of pulses could draw those too."""
    hum, _ = fit_hum(swings, np.empty((0, 1)))
    return spread(swings - hum) < _UNEVEN * spread(swings)


def _period(samples: Samples) -> int:
    """The lag of the first strong peak of the autocorrelation, or 0."""
    values, (length,) = samples.values, samples.shape
    for longest in (length // parts for parts in (64, 32, 16, 8, 4)):
        swings = samples.live * (values - mesh_median(values, samples.live, longest + 8))
        swings = np.clip(swings, *np.quantile(swings, [0.05, 0.95]))
        swings -= swings.mean()
        echoes = signal.correlate(swings, swings, method="fft")[length - 1 : length + longest]
        echoes /= echoes[0] or 1
        lags = signal.find_peaks(echoes, _RHYTHM, prominence=1.5 * _RHYTHM)[0]
        if len(lags):
            return int(lags[np.argmax(echoes[lags] > 0.7 * echoes[lags].max())])
    return 0
