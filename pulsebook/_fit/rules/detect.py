"""Detection: the matched filter of the residual, over its own local spread.

Dividing by the spread that is measured, and not by the one that white noise would give, allows
for correlated noise and for a crowd of faint sources without a model of either.
"""

import math
from typing import NamedTuple

import numpy as np

from pulsebook._common.checks import Floats
from pulsebook._common.neighbours import correlate_centered, largest_nearby
from pulsebook._fit.noise import Noise
from pulsebook._fit.pulse import Pulse
from pulsebook._fit.robust import blurred, local_spread
from pulsebook._fit.sources import Sources

# The sharp filter ignores what is this many times wider than the pulse.
_HIGH_PASS = 2.0
# Its noise is taken to be at least this share of the sky's. Less would list mere kinks.
_LEAST_SHARP = 0.3
# Of newcomers within this many widths, only the strongest is added in one round.
_APART = 3.5
# A newcomer waits while one within a stamp is this many times as clear, as it may be its tail.
_WAIT_RATIO = 4
# Flaws in a source's model can mimic a neighbour with this share of its height, so many widths off.
_HALO, _HALO_REACH = 0.25, 3


class Match(NamedTuple):
    """A matched filter at every sample.

    Attributes
    ----------
    heights, sigma : ndarray
        The amplitude of the source that would best explain the residual there, and its noise.
    scatter : ndarray
        By what factor that noise exceeds what white noise would give.
    """

    heights: Floats
    sigma: Floats
    scatter: Floats


class Matches(NamedTuple):
    """The pulse's core is the best filter in white noise; its sharp part, on an uneven sky."""

    plain: Match
    sharp: Match


def matched_filters(sources: Sources, residual: Floats, noise: Noise) -> Matches:
    """Filter the residual in both ways."""
    pulse, usable, periodic = sources.pulse, noise.usable, sources.periodic
    core = pulse.trimmed(pulse.core_radius).centered
    plain = np.pad(core, pulse.core_radius)
    sharp = plain - blurred(plain, _HIGH_PASS * pulse.width)
    grain = (3 * pulse.width) ** pulse.ndim  # the samples that make one independent value
    side = pulse.tuning.noise_box * max(pulse.width, 1)
    # An edge or a mask hides part of a pulse.
    seen = np.maximum(
        correlate_centered(usable.astype(float), core**2 / np.sum(core**2), periodic), 0.2
    )
    sky = blurred(noise.sky, pulse.width)

    def match(template: Floats, least_scatter: float) -> Match:
        template = template / np.linalg.norm(template)
        scores = correlate_centered(usable * residual / noise.sky, template, periodic)
        scatter = local_spread(scores, usable, side, grain)
        scatter = np.maximum(scatter, least_scatter)
        to_heights = sky / np.vdot(template, plain) / seen
        return Match(scores * to_heights, scatter * to_heights * np.sqrt(seen), scatter)

    return Matches(match(plain, 1), match(sharp, max(noise.floor, _LEAST_SHARP)))


def halo(pulse: Pulse) -> Floats:
    """On the stamp of a source of amplitude 1: the least that a neighbour there must have."""
    shape = np.sqrt(blurred(pulse.centered**2, _HALO_REACH * pulse.width).clip(0))
    return np.asarray(_HALO * shape / shape.max())


def add_sources(sources: Sources, matches: Matches, min_snr: float, most: int) -> Sources:
    """Add a source at each peak of the matched filter that stands out."""
    pulse, (plain, sharp) = sources.pulse, matches
    is_sharper = np.abs(sharp.heights) / sharp.sigma > np.abs(plain.heights) / plain.sigma
    heights, sigma, _ = np.where(is_sharper, sharp, plain)
    least = sources.paint(np.outer(np.abs(sources.amplitudes), halo(pulse)))
    # Half will do, for the fit of a close pair as one source hides much of the second.
    snr = np.abs(heights) / sigma * (np.abs(heights) > least / 2)

    def largest_within(radius: float) -> Floats:
        return largest_nearby(snr, (2 * math.ceil(radius) + 1,) * pulse.ndim, sources.periodic)

    apart = max(_APART * pulse.width, pulse.core_radius - 1)
    is_new = (snr > min_snr) & (snr == largest_within(apart))
    is_new &= snr * _WAIT_RATIO >= largest_within(pulse.radius)
    order = np.argsort(-snr[is_new])[: max(most - len(sources), 0)]
    return sources.plus(sources.like(np.argwhere(is_new)[order], heights[is_new][order]))
