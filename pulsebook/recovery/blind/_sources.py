"""Copies of one smooth pulse, centred anywhere: stars on a detector, spikes between samples."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pulsebook._checks import Floats, Ints
from pulsebook._windows import gather, scatter, window_indices
from pulsebook.recovery.blind._profile import Profile


@dataclass(frozen=True, eq=False)
class Layout:
    """Where J stamps lie, and the profile's Gaussians sampled on each."""

    profile: Profile
    centres: Floats

    @cached_property
    def nearest(self) -> Ints:
        return np.asarray(np.rint(self.centres), dtype=np.intp)

    @cached_property
    def indices(self) -> Ints:
        profile, model = self.profile, self.profile.model
        corners = self.nearest - profile.radius
        return window_indices(corners, profile.shape, model.shape, model.periodic)

    @cached_property
    def distances(self) -> Floats:
        """From each centre to the samples of its stamp, of shape (ndim, J, side)."""
        return np.asarray((self.nearest - self.centres).T[:, :, None] + self.profile.steps)

    @cached_property
    def factors(self) -> Floats:
        model = self.profile.model
        factors = self.profile.factors(self.distances)
        if not model.periodic:
            samples = self.nearest.T[:, :, None] + self.profile.steps
            factors[(samples < 0) | (samples >= np.reshape(model.shape, (-1, 1, 1)))] = 0
        return factors


@dataclass(frozen=True, eq=False)
class Sources:
    """J pulses of one shape.

    Attributes
    ----------
    weights, variances : ndarray
        The weight of each of the profile's bumps, and its prior variance. The pulse has unit norm.
    amplitudes, chances : ndarray of shape (J,)
        Each source's expected amplitude, and the probability that it is there at all.
    """

    layout: Layout
    weights: Floats
    variances: Floats
    amplitudes: Floats
    chances: Floats

    @cached_property
    def stamps(self) -> Floats:
        """The pulse as each source shows it, of shape (J, samples in a stamp)."""
        return self.layout.profile.stamps(self.weights, self.layout.factors)

    @cached_property
    def signal(self) -> Floats:
        return self.paint(self.stamps)

    @cached_property
    def pulse(self) -> Floats:
        """The pulse when it is centred on a sample."""
        profile = self.layout.profile
        return profile.stamps(self.weights, profile.centred).reshape(profile.shape)

    @cached_property
    def width(self) -> float:
        """The σ of a Gaussian whose neighbouring samples are as alike as this pulse's."""
        changes = [np.sum(np.diff(self.pulse, axis=axis) ** 2) for axis in range(self.pulse.ndim)]
        correlation = 1 - np.mean(changes) / 2
        return math.sqrt(-0.25 / math.log(np.clip(correlation, 0.05, 0.9999)))

    def paint(self, stamps: Floats) -> Floats:
        """Add up one stamp for each source, times its amplitude."""
        size = self.layout.profile.model.size
        return scatter(self.layout.indices, self.amplitudes[:, None] * stamps, size)

    def cut(self, signal: Floats) -> Floats:
        """Cut each source's stamp out of a signal."""
        return gather(signal, self.layout.indices)

    def moved(self, centres: Floats, amplitudes: Floats, chances: Floats) -> "Sources":
        layout = Layout(self.layout.profile, centres)
        return replace(self, layout=layout, amplitudes=amplitudes, chances=chances)

    def reshaped(self, weights: Floats, variances: Floats) -> "Sources":
        """Give the pulse new weights, and hand its norm over to the amplitudes."""
        norm = math.sqrt(abs(weights @ self.layout.profile.centred_gram @ weights))
        if norm < 1e-6:
            return self
        amplitudes = self.amplitudes * norm
        return replace(
            self, weights=weights / norm, variances=variances / norm**2, amplitudes=amplitudes
        )

    def without_wings(self) -> "Sources":
        """Hold the bumps that are much wider than the core at zero, for the next fit."""
        profile = self.layout.profile
        is_wide = profile.widths[profile.bumps[:, 0]] > 1.6 * self.width + 0.3
        return replace(self, variances=np.where(is_wide, 1e-9, self.variances))

    def log_odds(self, amplitudes: Floats, scores: Floats) -> Floats:
        """The odds that sources are real, from their squared signal-to-noise ratios, `scores`.

        A source is likelier in a crowded field, and if it has the sign of those found so far.
        """
        model = self.layout.profile.model
        count = self.chances.sum()
        negative = (self.chances @ (self.amplitudes < 0) + 0.02) / (count + 0.04)
        signs = np.where(amplitudes < 0, negative, 1 - negative)
        distinct_places = model.size / (2.5 * self.width) ** model.ndim
        density = min(max(count, 1) / distinct_places, 1)
        # The last term pays for the freedom to choose an amplitude.
        return np.asarray(scores / 2 + np.log(signs * density) - 2.5)
