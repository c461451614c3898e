"""From the fitted sources of a recording to the events that are listed. This never changes the model.

Where the pulses vary, an event may take several sources to draw. There is one rule: a piece of such
an event is not listed, and its light goes to the event. Where they fit, each source is an event.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from pulsebook._common.checks import Bools, Floats, Ints
from pulsebook._fit.judge import judge
from pulsebook._fit.measure import Objects
from pulsebook._fit.model import Model
from pulsebook._fit.recordings.noise import whitened
from pulsebook._fit.robust import along
from pulsebook._fit.samples import Samples
from pulsebook._fit.sources import Sources

_VARIES = 0.25
_SMALL, _NEAR = 0.35, 50
_CLEAR = 12.0
_CORE, _DIP = 5, 20
_SURE = 50
_ABOVE, _AROUND = 1.5, 3
_OTHER, _OTHER_NEAR = 0.5, 10


def find_events(model: Model, samples: Samples) -> Objects:
    (white, view), sources, noise = whitened(model, samples), model.sources, model.noise
    residual = white.residual(view)
    verdict = judge(
        white.sources, residual, replace(noise, variance=noise.variance + noise.allowance)
    )
    plain = judge(white.sources, residual, noise)
    verdict = verdict._replace(snr=plain.snr)
    numbers = np.arange(len(sources))
    if not len(sources):
        return Objects(sources, verdict, sources, numbers)
    varies = sources.at_centers(noise.allowance / noise.variance) > _VARIES
    varies |= plain.chi2 > 3
    hosts = _hosts(sources, varies, plain.snr, np.abs(sources.amplitudes) / verdict.errors[:, 0])
    is_event = hosts == numbers
    events, numbers = sources.only(is_event), (np.cumsum(is_event) - 1)[hosts]
    # An event is as high as all its pieces are together, at its peak.
    radius = int(sources.pulse.width) + 1
    boxes = np.zeros((len(events), 2 * radius + 1))
    np.add.at(
        boxes,
        numbers,
        sources.amplitudes[:, None] * sources.in_boxes(events.nearest[numbers], radius)[:, 0],
    )
    own = np.abs(events.in_boxes(events.nearest, radius)[:, 0]).max(axis=1)
    events = replace(
        events, amplitudes=np.sign(events.amplitudes) * np.abs(boxes).max(axis=1) / own
    )
    return Objects(events, verdict.only(is_event), sources, numbers)


def _hosts(sources: Sources, varies: Bools, snr: Floats, marginal) -> Ints:
    """For each source, the index of the event that it belongs to."""
    own_widths = np.array([pulse.width for pulse in sources.pulses])[sources.kinds]
    widths = np.hypot(own_widths, sources.blurs)
    heights, signs = np.abs(sources.amplitudes) * own_widths / widths, np.sign(sources.amplitudes)
    pieces, hosts = sources.pairs(_NEAR * own_widths.max(), heights)
    gaps = np.abs(sources.centers[pieces] - sources.centers[hosts])[:, 0]
    ratios = heights[pieces] / heights[hosts]
    joint = np.maximum(widths[pieces], widths[hosts])

    in_core = (gaps < _CORE * joint) & ((marginal[pieces] < _DIP) | (signs[pieces] != signs[hosts]))

    # The host's own light about the piece.
    around = np.zeros(len(pieces))
    for kind, pulse in enumerate(sources.pulses):
        envelope = ndimage.maximum_filter1d(
            np.abs(pulse.centered), 2 * int(_AROUND * pulse.width) + 1
        )
        is_own = sources.kinds[hosts] == kind
        lags = (sources.centers[pieces] - sources.centers[hosts])[is_own, 0]
        around[is_own] = np.interp(lags + pulse.radius, np.arange(len(envelope)), envelope)
    is_other = (
        (sources.kinds[pieces] != sources.kinds[hosts])
        | sources.is_extended[pieces]
        | (signs[pieces] != signs[hosts])
    )
    is_slight = (ratios < _SMALL) & (gaps < _NEAR * widths[hosts])
    is_slight &= (snr[pieces] < _CLEAR) | (ratios < _ABOVE * around) | is_other * _USE
    is_slight |= (
        is_other
        & (ratios < _OTHER)
        & (gaps < np.minimum(_OTHER_NEAR * joint, _NEAR * widths[hosts]))
    )

    joins = np.flatnonzero(
        varies[hosts]
        & (in_core | is_slight)
        & (marginal[pieces] < _SURE)
        & (pieces >= sources.n_fixed)
    )
    joins = joins[np.argsort(-gaps[joins])]
    parents = np.arange(len(sources))
    parents[pieces[joins]] = hosts[joins]
    while (parents != parents[parents]).any():
        parents = parents[parents]
    return parents


_USE = False
