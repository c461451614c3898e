"""From the fitted sources of a recording to the events that are listed. No model is changed here.

Where the pulses fit, each source is an event. Where they vary, as real ones do, an event may take
several sources to draw. Such a piece is not listed, and its light goes to its event.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from pulsebook._common.checks import Bools, Floats, Ints
from pulsebook._fit.correlation import filtered
from pulsebook._fit.judge import POOR_CHI2, Objects, judge
from pulsebook._fit.model import Model
from pulsebook._fit.noise import Noise
from pulsebook._fit.pulse import Pulse
from pulsebook._fit.recordings.fold import SLIGHT, companion_reach, n_alike
from pulsebook._fit.recordings.learn import UNLIKE, n_strong
from pulsebook._fit.recordings.noise import whitened
from pulsebook._fit.robust import spread
from pulsebook._fit.samples import Samples
from pulsebook._fit.sources import Sources

# A source varies if that adds this share to the variance of its samples.
_VARIES = 0.25
# A source can be a piece of a stronger one in three ways. More of any number here joins more.
# It lies within so many widths, and has the other sign or is less than so many times its error.
_CORE, _SPLIT = 3.5, 20.0
# It is slight, and may be hidden in a wave of the other's pulse, if it is so many errors lower.
# Below this share of the other it may be a kink of the baseline, and gets twice the doubt.
_DOUBT, _SPECK = 4.0, 0.02
# However slight, it is an event if it is so many times its error.
_SURE = 50.0
# It is slight and wider, and follows this share of the events by one lag: a T wave.
_USUAL = 0.4
# Wider, higher and hidden mean by this factor.
_CLEARLY = 1.5
# No source counts as sharper than this σ, or a kink would outrank the pulse that it mends.
_SHARP = 1.5
# The pulses vary, too, if this share of the events has a hidden piece at one lag.
_OFTEN = 0.15
# All but 1% of a matched filter's values lie within this many σ, if the noise is Gaussian.
_TAIL = 2.8


def find_events(model: Model, samples: Samples) -> Objects:
    """Test the fit, and join the pieces of each event."""
    white, view = whitened(model, samples)
    sources, noise, residual = model.sources, model.noise, white.residual(view)
    # Errors and flags allow for the variation of the pulses. The S/N of a detection does not.
    lenient = replace(noise, variance=noise.variance + noise.allowance)
    verdict, strict = (judge(white.sources, residual, each) for each in (lenient, noise))
    if not len(sources):
        return Objects(sources, verdict, sources, np.arange(0))

    # Real noise has more large peaks than Gaussian noise, and a source must stand out from those.
    scores = filtered(white.sources, residual * np.sqrt(lenient.weights))[noise.usable]
    tails = np.quantile(np.abs(scores), 0.99) / _TAIL / max(spread(scores), 1)
    verdict = verdict._replace(snr=strict.snr / max(tails, 1))

    varies = varying(sources, noise) | (strict.chi2 > POOR_CHI2)
    hosts = _hosts(sources, varies, verdict.errors[:, 0])
    is_event = hosts == np.arange(len(sources))
    numbers = (np.cumsum(is_event) - 1)[hosts]
    return Objects(_as_events(sources, is_event, numbers), verdict.only(is_event), sources, numbers)


def varying(sources: Sources, noise: Noise) -> Bools:
    """Whether the variation of the pulses matters at each source."""
    return sources.at_centers(noise.allowance / noise.variance) > _VARIES


def _hosts(sources: Sources, varies: Bools, errors: Floats) -> Ints:
    """For each source, the index of the strongest one of its event. Fixed sources are events."""
    own_widths = np.array([pulse.width for pulse in sources.pulses])[sources.kinds]
    widths, sizes = np.hypot(own_widths, sources.blurs), np.abs(sources.amplitudes)
    heights = sizes * own_widths / widths
    # Of two as high, the sharper marks the event.
    strengths = heights / np.sqrt(widths.clip(_SHARP))
    pieces, hosts = sources.pairs(companion_reach(sources, own_widths.max()), strengths)
    lags = (sources.centers[pieces] - sources.centers[hosts])[:, 0]
    gaps, ratios = np.abs(lags), strengths[pieces] / (strengths[hosts] + 1e-200)

    cancels = sources.amplitudes[pieces] * sources.amplitudes[hosts] < 0
    spans = gaps / np.maximum(widths[pieces], widths[hosts])
    in_core = (spans < _CORE) & (cancels | (sizes < _SPLIT * errors)[pieces])

    on_pulses = [sources.kinds[hosts], lags + sources.pulse.radius]
    waves = ndimage.map_coordinates([_waves(each) for each in sources.pulses], on_pulses, order=1)
    is_slight = ratios < SLIGHT
    doubts = _DOUBT * errors[pieces] * np.where(ratios < _SPECK, 2, 1)
    at_least = heights[pieces] * (1 - doubts / (sizes[pieces] + 1e-200))
    is_hidden = is_slight & (at_least < _CLEARLY * heights[hosts] * waves)
    is_hidden &= (sizes < _SURE * errors)[pieces]

    def recurs(is_one: Bools, share: float) -> Bools:
        """Those of some pairs whose lag is found beside this share of the strong sources."""
        counts = np.zeros(len(lags))
        counts[is_one] = n_alike(lags[is_one], 2 * widths[pieces[is_one]])
        return counts > max(share * n_strong(sources), 3)

    is_wider = widths[pieces] > _CLEARLY * widths[hosts]
    is_wave = recurs(is_slight & is_wider, _USUAL)
    # Pieces may have taken up all that varies. Then they show it themselves.
    varies = varies | recurs(is_hidden, _OFTEN).any()
    is_piece = varies[hosts] & (in_core | is_hidden | is_wave) & (pieces >= sources.n_fixed)
    is_piece &= heights[pieces] < _CLEARLY * heights[hosts]
    # Pulses of unlike widths are two things, unless the sharp one lies right on the slow one.
    are_alike = np.abs(np.log(own_widths[pieces] / own_widths[hosts])) < np.log(UNLIKE)
    is_piece &= are_alike | ((spans < _CLEARLY) & (widths[pieces] < widths[hosts]))

    # Each piece joins its nearest host, which may itself be a piece.
    joins = np.flatnonzero(is_piece)[np.argsort(-gaps[is_piece])]
    parents = np.arange(len(sources))
    parents[pieces[joins]] = hosts[joins]
    while np.any(parents != parents[parents]):
        parents = parents[parents]
    return parents


def _waves(pulse: Pulse) -> Floats:
    """At each lag, how high the pulse's other waves are nearby. A falling tail hides far less."""
    sizes, middle = np.abs(pulse.centered), pulse.radius
    before, after = (np.minimum.accumulate(sizes[middle::side]) for side in (-1, 1))
    waves = sizes - np.append(before[::-1], after[1:])
    return np.asarray(ndimage.maximum_filter1d(waves, int(5 * pulse.width) + 2) + sizes / 4)


def _as_events(sources: Sources, is_event: Bools, numbers: Ints) -> Sources:
    """Each event has the top that all of its pieces have together, about its strongest one."""
    events, radius = sources.only(is_event), int(sources.pulse.width) + 1
    of_pieces = sources.in_boxes(events.nearest[numbers], radius)[:, 0]
    light = np.zeros((len(events), of_pieces.shape[1]))
    np.add.at(light, numbers, sources.amplitudes[:, None] * of_pieces)
    (height, place), (of_one, of_own) = _tops(light), _tops(of_pieces[is_event])
    amplitudes = np.copysign(height / of_one, events.amplitudes)
    shifts = (place - of_own) * (np.arange(len(events)) >= events.n_fixed)
    return replace(events, centers=events.centers + shifts[:, None], amplitudes=amplitudes)


def _tops(boxes: Floats) -> tuple[Floats, Floats]:
    """The height of each row's peak, and its place between the samples."""
    sizes = np.abs(boxes) + 1e-200
    heights = sizes.max(axis=1)
    weights = (sizes / heights[:, None]) ** 8
    return heights, weights @ np.arange(boxes.shape[1]) / weights.sum(axis=1)
