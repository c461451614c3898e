"""Stage 3 of `recover`: message passing, with the fit of real data as its denoiser."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from itertools import islice

import numpy as np
from scipy import ndimage

from pulsebook import _fit
from pulsebook._common.checks import Floats
from pulsebook.recovery._core.least_squares import Fit
from pulsebook.recovery._core.problem import Problem
from pulsebook.recovery.blind._estimate import SCORE_OF_NOISE, Estimate, risk, score
from pulsebook.recovery.blind._messages import Round, pass_messages

# The noise, the gain and ε, which are learnt, use about this many measurements.
_HIDDEN_FREEDOM = 4
# Message passing moves this share of the way in each round. More is quicker, and less stable.
_DAMPING = 0.8
# A later round is preferred even at this many times the least risk: its list has had more work.
_NEAR = 1.15
# It stops after this many rounds, or once so many have lowered the risk by less than 5%.
_MOST_ROUNDS, _PATIENCE = 40, 4
# A start that found next to nothing is made again once the view's noise has fallen to this share.
_CLEANER = 0.25
# Stars are fitted down to this S/N, as each true one makes the view cleaner, and shows the next.
# In a recording that would split events of another shape.
_FAINTEST_STAR = 3.6
# A source has about so many degrees of freedom.
_FREEDOM_OF_A_SOURCE = 4


def refine(problem: Problem, request: _fit.Request, start: Fit | None = None) -> Estimate:
    """Fit the model of real data, from round blobs, from a given pulse or from a fit of stage 2.

    That makes the view cleaner, so that single events show. Then the other starts are tried.
    """
    # A source has an amplitude and a centre. Together they may use half the measurements.
    most = problem.n_measurements // (2 * (problem.model.ndim + 1))
    faintest = _FAINTEST_STAR if problem.model.ndim > 1 else request.faintest
    denoiser = _Denoiser(problem, replace(request, most_fitted=most, faintest=faintest), start)
    rounds = pass_messages(problem, denoiser, _DAMPING, start.signal if start else None)
    best = _best_round(rounds, denoiser)
    for model in _fit.other_starts(denoiser.model, denoiser.samples, denoiser.request):
        denoiser.model, denoiser.noise_at_start = model, 0
        other = _best_round(rounds, denoiser)
        if other.score < min(best.score, SCORE_OF_NOISE):
            best = other
    return _or_saturated(best, rounds, denoiser) if problem.model.ndim > 1 else best


def _or_saturated(best: Estimate, rounds: Iterator[Round], denoiser: "_Denoiser") -> Estimate:
    """A flat top hides in a noisy view, and the pulse takes its shape. So try it as a limit."""
    problem = denoiser.problem
    image = (problem.scale * best.signal + denoiser.level).reshape(problem.model.shape)
    limit = _fit.possible_limit(image)
    if limit >= denoiser.request.saturation:
        return best
    denoiser.request = replace(denoiser.request, saturation=limit)
    denoiser.start = denoiser.noise_at_start = None
    other = _best_round(rounds, denoiser)
    # The limit costs as much as a source, so that a PSF that is flat by nature stays so.
    return other if other.score + _fit.SOURCE_PENALTY < min(best.score, SCORE_OF_NOISE) else best


def _best_round(rounds: Iterator[Round], denoiser: "_Denoiser") -> Estimate:
    """Pass messages until the risk stops falling."""
    problem = denoiser.problem
    signal, freedom, risks = np.zeros(problem.model.size), 0.0, list[float]()
    counts = list[int]()
    for latest in islice(rounds, _MOST_ROUNDS):
        # Marginal sources flicker from round to round, and their average is the better guess.
        weight = 0.5 if len(risks) > 3 else 1.0
        signal = signal + weight * (latest.estimate - signal)
        freedom += weight * (latest.freedom + _HIDDEN_FREEDOM - freedom)
        risks.append(risk(problem, signal, freedom))
        problem.report("refining", risks[-1])
        if risks[-1] <= _NEAR * min(risks):
            best, outcome = copy(denoiser), (signal, freedom, risks[-1])
        counts.append(len(denoiser.model.sources))
        # Once the search of an image finds no more stars, waiting longer does not help.
        has_settled = problem.model.ndim > 1 and counts[-1] <= counts[-3:][0]
        patience = _PATIENCE // 2 if has_settled else _PATIENCE
        if len(risks) > patience + 3 and min(risks) > 0.95 * min(risks[:-patience]):
            break
    best.model = _fit.improve(best.model, best.samples, best.request, is_last=True)
    return best.conclude(*outcome)


def at_positions(problem: Problem, request: _fit.Request, best: Estimate) -> Estimate:
    """List the given positions in place of the sources of the best estimate.

    They are measured on the view of which `best` is the denoised form. Unlike `best` itself, it
    holds all the light of a source that was too faint to find.
    """
    freedom = min(best.freedom, 0.9 * problem.n_measurements)
    gain = (1 - freedom / problem.n_seen) / (1 - freedom / problem.n_measurements)
    view = best.signal + gain * problem.phi.adjoint(problem.y - problem.phi.forward(best.signal))
    denoiser = _Denoiser(problem, request, None)
    denoiser.look_at(view)
    if len(best.rows) and not best.rows.offsets.any():  # a stream on the grid may have any pulse
        as_found = replace(request, pulse=None, pulse_center=best.rows.pulse_center)
        denoiser.model = _fit.first_model(denoiser.samples, as_found, best.rows.stream)
    else:
        denoiser.model = _fit.fit(denoiser.samples, request)
    return denoiser.conclude(best.signal, best.freedom, best.risk)


class _Denoiser:
    """Gives each view to the fit, in the user's units, and keeps the model from one to the next."""

    samples: _fit.Samples
    model: _fit.Model

    def __init__(self, problem: Problem, request: _fit.Request, start: Fit | None) -> None:
        self.problem, self.request = problem, request
        self.start = start.stream() if start else None
        self.noise_at_start: float | None = None
        self.sees_sky = problem.is_complete or _mixes_frequencies(problem)

    def __call__(self, view: Floats, noise: float) -> tuple[Floats, float]:
        self.look_at(view)
        if self.noise_at_start is None or (
            noise < _CLEANER * self.noise_at_start and len(self.model.sources) < 3
        ):
            self.model = _fit.first_model(self.samples, self.request, self.start)
            self.noise_at_start = noise
        # Unless Φ mixes frequencies, the view's own errors are as smooth as a crowd would be.
        model = replace(self.model, is_coloured=not self.sees_sky)
        self.model = _fit.improve(model, self.samples, self.request)
        return self.estimate()

    def look_at(self, view: Floats) -> None:
        problem, shape = self.problem, self.problem.model.shape
        self.level = problem.level(view)
        self.samples = _fit.Samples(
            values=(problem.scale * view + self.level).reshape(shape),
            known=problem.seen.reshape(shape),
            errors=np.sqrt(problem.sample_variance).reshape(shape),
            saturation=self.request.saturation,
            periodic=problem.model.periodic,
        )

    def estimate(self) -> tuple[Floats, float]:
        """The strict model or its picture, whichever should predict new measurements better."""
        model = self.model
        if not self.sees_sky:
            signal = model.sources.light + model.background.values.mean()
            return self._rescaled(signal), model.sources.freedom
        picture, freedom = _fit.denoise(model, self.samples)
        both = (self._strict(), model.freedom), (self._rescaled(picture), freedom)
        return min(both, key=lambda estimate: risk(self.problem, *estimate))

    def conclude(self, signal: Floats, freedom: float, expected: float) -> Estimate:
        rows, explained = _fit.list_sources(self.model, self.samples, self.request)
        own_score = self._score(freedom, expected)
        return Estimate(signal, freedom, expected, rows, self._rescaled(explained), own_score)

    def _score(self, freedom: float, expected: float) -> float:
        """That of the strict model, or of the picture, whose freedom costs as much as sources do.

        The picture plays the part of the robust ρ: a galaxy or a saturated star has a fair price.
        """
        problem, model = self.problem, self.model
        strict_risk = risk(problem, self._strict(), model.freedom)
        n_sources = len(model.sources)
        n_more = max(freedom - model.freedom, 0) / _FREEDOM_OF_A_SOURCE
        return min(
            score(problem, strict_risk, n_sources),
            score(problem, expected, n_sources + n_more),
        )

    def _strict(self) -> Floats:
        """The strict model, as the detector would record it."""
        return self._rescaled(self.samples.as_recorded(self.model.signal))

    def _rescaled(self, signal: Floats) -> Floats:
        return (signal.ravel() - self.level) / self.problem.scale


def _mixes_frequencies(problem: Problem) -> bool:
    """Whether Φ folds a smooth signal into white noise.

    An interferometer folds it into smooth noise. A sky could then fit the frequencies that are
    measured in place of the sources, and would say nothing of the others.
    """
    shape, phi = problem.model.shape, problem.phi
    noise = np.random.default_rng(0).standard_normal(shape)
    smooth = ndimage.gaussian_filter(noise, 3).ravel() * problem.seen
    echo = phi.adjoint(phi.forward(smooth))
    folded = echo - smooth * (echo @ smooth) / (smooth @ smooth)
    smooth_part = ndimage.gaussian_filter(folded.reshape(shape), 1)
    return bool(np.sum(smooth_part**2) < 0.6 * (folded @ folded))
