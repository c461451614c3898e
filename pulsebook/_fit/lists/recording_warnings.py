"""The warnings of a recording: events that are left over, and waves that may be pulses."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage, signal

from pulsebook._common.checks import Floats
from pulsebook._fit.correlation import roughness
from pulsebook._fit.lists.caution import Caution, near_text
from pulsebook._fit.noise import Noise
from pulsebook._fit.recordings import varying
from pulsebook._fit.robust import blurred, local_spread, n_averaged
from pulsebook._fit.samples import Request, Samples
from pulsebook._fit.sources import Sources

# An event matters at this S/N, if it has this share of the height of any source nearby that varies.
_LARGE, _FLAW = 10, 0.15
# Waves matter if they are this many times the white noise, and higher than all sources.
_WAVES = 5


def of_recording(
    sources: Sources,
    residual: Floats,
    noise: Noise,
    samples: Samples,
    hum: Floats,
    request: Request,
) -> Iterator[Caution]:
    yield from _missed_events(sources, residual, noise, request)
    yield from _only_baseline(sources, residual + hum, samples)


def _only_baseline(sources: Sources, waves: Floats, samples: Samples) -> Iterator[Caution]:
    """Pulses with no gap between them may pass for hum, or for noise that is smooth."""
    swing, noise = waves[samples.live].std(), roughness(samples.live * waves, 2)
    if swing > max(_WAVES * noise, samples.least_noise, np.abs(sources.amplitudes).max(initial=0)):
        yield Caution(
            f"Waves with an rms of {swing:.3g} were taken for hum or for the baseline. If they "
            "are a train of pulses, give the pulse.",
            "only baseline",
        )


def _missed_events(
    sources: Sources, residual: Floats, noise: Noise, request: Request
) -> Iterator[Caution]:
    """Events of a recording that stand far out of the residual, and are no flaw of a source."""
    width, residual = sources.pulse.width, residual * noise.exact
    tallest = np.zeros(len(residual))
    heights = sources.heights * varying(sources, noise)
    np.maximum.at(tallest, sources.nearest[:, 0].clip(0, len(tallest) - 1), heights)
    flaws = _FLAW * ndimage.maximum_filter1d(tallest, 2 * sources.pulse.radius + 1)
    snr = np.zeros(len(residual))
    for blur in width, 4 * width:
        smooth = blurred(residual / noise.sky, blur)
        grain = n_averaged(blur, 1)
        sigma = local_spread(smooth, noise.exact, sources.pulse.tuning.noise_box * blur, grain)
        own = np.abs(smooth) / np.maximum(sigma, grain**-0.5)
        snr = np.maximum(snr, own * (np.abs(smooth) * noise.sky > flaws))
    least = max(_LARGE, request.min_snr)
    peaks = signal.find_peaks(snr, least, distance=2 * sources.pulse.core_radius)[0]
    if len(peaks):
        places = peaks[np.argsort(-snr[peaks]), None] + request.origin
        count = "One event stands" if len(peaks) == 1 else f"{len(peaks)} events stand"
        yield Caution(
            f"{count} {least:g}σ or more out of the residual, {near_text(places)}. Sources there "
            "are missing or wrong, so look at the residual.",
            "unexplained",
            places,
        )
