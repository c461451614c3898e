"""The first guesses of a recording's pulse. The score chooses among their outcomes."""

from dataclasses import replace

import numpy as np
from scipy import signal

from pulsebook._common.checks import Floats
from pulsebook._fit.background import Background
from pulsebook._fit.blobs import first_background, first_hum
from pulsebook._fit.correlation import roughness
from pulsebook._fit.model import Model
from pulsebook._fit.pulse import Pulse, gaussian_pulse, sampled_pulse
from pulsebook._fit.recordings.noise import measured_noise
from pulsebook._fit.recordings.splines import faded
from pulsebook._fit.robust import blurred, mesh_median
from pulsebook._fit.samples import Samples
from pulsebook._fit.sources import Sources
from pulsebook._fit.stack import stacked_sources

# A recording has a rhythm if it correlates this well with itself one period later.
_RHYTHM = 0.35
# Its weak beats must have this share of the height of the strong ones.
_STEADY = 0.1


def started(
    sources: Sources, samples: Samples, guess: Pulse | None = None, level: float | None = None
) -> Model:
    """A model with these sources. A record may be mostly pulse, so its level is the stillest."""
    sources = sources if guess else sources.with_pulses([faded(sources.pulse)])
    activity = blurred(np.gradient(samples.values) ** 2, 2 * sources.pulse.width)[samples.live]
    if level is None:
        level = np.median(samples.values[samples.live][activity <= np.quantile(activity, 0.25)])
    background = Background(np.full(samples.shape, level), np.zeros(samples.shape), (None,))
    noise = measured_noise(samples, sources, background, is_plain=True, is_coloured=False)
    return Model(sources, background, noise, guess)


def stacked(samples: Samples, rival: Sources) -> Sources | None:
    """The shape that most strong events share, unless it is that of the `rival`."""
    light = samples.values - first_background(samples, rival).values
    return stacked_sources(samples, samples.live * light, rival.pulse)


def from_step(samples: Samples) -> Model | None:
    """If the recording jumps and stays there, that is a pulse whose tail outlasts the record."""
    values, (length,) = samples.values, samples.shape
    smooth, lag = blurred(values, length / 400), max(length // 20, 1)
    jumps = smooth[lag:] - smooth[:-lag]
    start = np.abs(jumps).argmax()
    height, lasting = jumps[start], smooth[-1] - smooth[start]
    if (
        samples.periodic
        or abs(height) <= max(np.ptp(smooth) / 2, 10 * roughness(values, 2))
        or lasting / height < 0.25
    ):
        return None
    rise = (smooth[start : start + lag + 1] - smooth[start]) / height
    tail = (lasting / height) ** (np.arange(length) / (length - start))
    tail *= np.linspace(2, 0, length).clip(0, 1)
    pulse = replace(sampled_pulse(np.append(rise, tail), np.array([rise.argmax()])), is_blob=False)
    sources = Sources.points(
        samples.shape, False, pulse, np.array([[start + rise.argmax()]]), np.array([height])
    )
    return started(sources, samples, level=np.median(values[: start + 1]))


def rhythmic(samples: Samples, most_radius: int) -> Sources | None:
    """One source in each cycle, if a recording has a rhythm that is not hum.

    Pulses with no baseline between them, as in a pulse wave, do not stand out from anything.
    """
    period = _period(samples.values - first_hum(samples, np.empty((0, 1))), samples)
    if period < 6:
        return None
    swings = samples.live * (samples.values - blurred(samples.values, period))
    swings = blurred(swings, period / 16)
    low, middle, high = np.quantile(swings, [0.1, 0.5, 0.9])
    sign = 1 if high - middle > 0.8 * (middle - low) else -1
    peaks = signal.find_peaks(sign * swings, 0, distance=0.6 * period)[0]
    weak, strong = np.quantile(swings[peaks], [0.25, 0.9]) if len(peaks) else (0, 0)
    if weak <= _STEADY * strong:  # then the rhythm is that of the lobes of a few echoes
        return None
    pulse = gaussian_pulse(period / 8, 1, min(most_radius, 2 * period))
    return Sources.points(
        samples.shape, samples.periodic, pulse, 1.0 * peaks[:, None], swings[peaks]
    )


def _period(values: Floats, samples: Samples) -> int:
    """The lag of the first strong peak of the autocorrelation, or 0."""
    length = len(values)
    for longest in length // 64, length // 16, length // 4:
        swings = samples.live * (values - mesh_median(values, samples.live, longest + 8))
        swings = np.clip(swings, *np.quantile(swings, [0.05, 0.95]))
        swings -= swings.mean()
        echoes = signal.correlate(swings, swings, method="fft")[length - 1 : length + longest]
        echoes /= echoes[0] or 1
        lags = signal.find_peaks(echoes, prominence=1.5 * _RHYTHM)[0]
        if len(lags):
            lag = lags[np.argmax(echoes[lags] > 0.7 * echoes[lags].max())]
            if echoes[lag] > _RHYTHM:
                return int(lag)
    return 0
