"""The way in: the first guess, and then the search of a recording or that of an image."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pulsebook._fit import images, recordings
from pulsebook._fit.blobs import first_sources
from pulsebook._fit.model import Model
from pulsebook._fit.pulse import centered_pulses, sampled_pulse
from pulsebook._fit.samples import Request, Samples
from pulsebook._fit.sources import Sources
from pulsebook.stream import PulseStream

# However small the window, tails are fitted this far out. Otherwise they spoil the background.
_TAILS = 100


def first_model(samples: Samples, request: Request, start: PulseStream | None = None) -> Model:
    """Begin with no source and the pulse that was given, with a `start`, or else with blobs."""
    shape, periodic = samples.shape, samples.periodic
    most_radius = max((max(shape) - 1) // 2, 1)
    widest = max(request.window or [most_radius]) / 2
    if request.window:
        most_radius = min(max(*request.window, _TAILS), most_radius)
    guess = None if request.pulse is None else sampled_pulse(request.pulse, request.pulse_center)
    if guess is not None:
        sources = Sources.points(shape, periodic, guess, np.empty((0, len(shape))), np.empty(0))
        sources = sources.with_pulses([guess, *centered_pulses(request.further_pulses)])
    elif start is not None:
        peak = np.unravel_index(start.pulse.argmax(), start.pulse.shape)
        centers, heights = 1.0 * start.positions + peak, start.amplitudes * start.pulse.max()
        pulse = replace(sampled_pulse(start.pulse), most_radius=most_radius, is_blob=False)
        pulse = replace(pulse, freedom=start.pulse.size)
        if request.pulse_center is not None:
            pulse = replace(pulse, anchor=request.pulse_center - peak)
        sources = Sources.points(shape, periodic, pulse.widened(), centers, heights)
    else:
        sources = first_sources(samples, widest, most_radius)
    return (recordings.started if len(shape) == 1 else images.started)(sources, samples, guess)


def fit(samples: Samples, request: Request, start: PulseStream | None = None) -> Model:
    """The best model that the search finds."""
    search = recordings.fit if len(samples.shape) == 1 else images.fit
    return search(first_model(samples, request, start), samples, request)


def improve(model: Model, samples: Samples, request: Request, is_last: bool = False) -> Model:
    """One round, on samples that may have changed since the last. The last adds no source."""
    one_round = recordings.improve if len(samples.shape) == 1 else images.improve
    return one_round(model, samples, request, is_last)


def other_starts(rival: Model, samples: Samples, request: Request) -> Iterator[Model]:
    """What `fit` would try after this outcome, for a caller that runs the rounds itself."""
    starts = recordings.other_starts if len(samples.shape) == 1 else images.other_starts
    return starts(rival, samples, request)
