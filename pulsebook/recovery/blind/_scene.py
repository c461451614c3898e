"""Stage 3's denoiser: sources, departures from their common shape, specks and a diffuse sky.

Each part gets only as much freedom as the measurements support.
"""

import math

import numpy as np

from pulsebook._checks import Floats
from pulsebook.recovery._core.least_squares import PulseProblem
from pulsebook.recovery._core.neighbours import correlate_centred, largest_nearby
from pulsebook.recovery.blind import _leftovers
from pulsebook.recovery.blind._source_updates import add_sources, move_sources, reshape_pulse
from pulsebook.recovery.blind._sources import Sources


class Scene:
    """A denoiser that keeps its sources and its sky from one view to the next."""

    def __init__(self, problem: PulseProblem, sources: Sources, most_sources: int) -> None:
        self.problem, self.sources, self.most_sources = problem, sources, most_sources
        self.sky, self.deviation = np.zeros((2, problem.model.size))
        self.rounds = 0

    def __call__(self, view: Floats, noise: float) -> tuple[Floats, float]:
        model, seen = self.problem.model, self.problem.seen
        self.rounds += 1
        # The view says nothing about masked samples: only the sources and the sky may fill them.
        view = np.where(seen, view, self.sources.signal + self.sky)
        if self.rounds == 1:  # the sky goes first, or a steep one would be paved with sources
            self.sky = _leftovers.diffuse(view - self.sources.signal, noise, model)[1]
        freedom = self._fit_sources(view - self.sky, noise) if self.most_sources else 0.0
        pulses = self.sources.signal
        view = np.where(seen, view, pulses + self.sky)

        leftover = view - pulses - self.sky
        self.deviation = _leftovers.halo_variance(leftover, pulses, noise, model)
        gains = self.deviation / (self.deviation + noise)
        specks, speck_freedom = _leftovers.specks((1 - gains) * leftover, noise, model)
        compact = pulses + gains * leftover + specks
        diffuse, self.sky, diffuse_freedom = _leftovers.diffuse(view - compact, noise, model)
        # The sources have already used up some of the freedom of the samples under them.
        unused = max(1 - freedom / (1 + int(np.sum(pulses**2 > 0.1 * noise))), 0.5)
        return compact + diffuse, freedom + unused * gains.sum() + speck_freedom + diffuse_freedom

    def _fit_sources(self, target: Floats, noise: float) -> float:
        model, seen, sources = self.problem.model, self.problem.seen, self.sources
        residual = seen * (target - sources.signal)
        match = correlate_centred(
            residual.reshape(model.shape), sources.pulse, model.periodic
        ).ravel()
        if not seen.all():  # a star whose core is masked must still match best at its centre
            lost = correlate_centred(
                (~seen).astype(float).reshape(model.shape), sources.pulse**2, model.periodic
            )
            match /= np.sqrt(np.maximum(1 - lost.ravel(), 0.03))
        # The signal's own noise need not be white, so also judge by the scatter of the matches.
        noise = max(noise, _leftovers.robust_variance(match))

        # Errors in the pulse would pass for a companion beside every source. So a newcomer must
        # be a fair share of the light already there, and all of it until the pulse has settled.
        box = (2 * math.ceil(sources.width) + 1,) * model.ndim
        light = largest_nearby(np.abs(sources.signal).reshape(model.shape), box, model.periodic)
        share = 1.0 if self.rounds <= 7 else 0.12
        match[np.abs(match) * np.abs(sources.pulse).max() < share * light.ravel()] = 0

        sources = add_sources(sources, match, residual, noise + self.deviation, self.most_sources)
        place_freedom = shape_freedom = 0.0
        if sources.amplitudes.size:
            sources, place_freedom = move_sources(sources, target, seen, noise + self.deviation)
        if self.rounds <= 3:
            # The sky still holds light of sources not yet fitted. Free wings would dip to cancel
            # it, the two errors would keep each other alive, and every flux would read low.
            sources = sources.without_wings()
        if sources.amplitudes.any():
            # Real pulses differ. Fitting the shape more finely than that would only make it ragged.
            weights = seen * np.abs(sources.signal)
            noise = max(noise, weights @ (target - sources.signal) ** 2 / (weights.sum() + 1e-30))
            sources, shape_freedom = reshape_pulse(sources, target, seen, noise)
        self.sources = sources
        return place_freedom + shape_freedom
