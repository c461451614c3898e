"""The whole fit: improve each first guess, and keep the best outcome."""

from dataclasses import replace

from pulsebook._fit import recordings
from pulsebook._fit.model import Model
from pulsebook._fit.parts import adapted
from pulsebook._fit.samples import Request, Samples
from pulsebook._fit.score import best_of
from pulsebook._fit.search import is_first_guess, one_round, search, simplified
from pulsebook._fit.starts import first_model, other_starts
from pulsebook.stream import PulseStream

# Where the samples change from round to round, the search never settles. The large moves are then
# tried after every so many rounds, as they take about as long as two.
_ROUNDS_TO_SIMPLIFY = 5


def fit(samples: Samples, request: Request, start: PulseStream | None = None) -> Model:
    """Run each start to its end, and return the model with the best score."""
    first = first_model(samples, request, start)
    if samples.values.ndim == 1:
        return recordings.fit(first, samples, request)
    models = [search(first, samples, request)]
    others = other_starts(models[0], samples, request)
    models += [search(other, samples, request) for other in others]
    return best_of(models, samples, request)


def improve(model: Model, samples: Samples, request: Request, is_last: bool = False) -> Model:
    """One round. The last adds no source."""
    if samples.values.ndim == 1:
        return recordings.improve(model, samples, request, is_last)
    if is_first_guess(model):
        return adapted(model, samples)
    model, score = one_round(model, samples, request, with_moves=not is_last)
    if not (is_last or model.rounds % _ROUNDS_TO_SIMPLIFY):
        model = simplified(model, score, request)
    return replace(model, sources=model.sources.wrapped())
