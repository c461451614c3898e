"""From the fitted model to the list of sources, and to what that list explains."""

from dataclasses import replace

import numpy as np

from pulsebook._common.checks import Floats, Ints, Shape
from pulsebook._common.windows import unit_size
from pulsebook._fit import recordings
from pulsebook._fit.images import find_objects, fit_noise
from pulsebook._fit.judge import Objects
from pulsebook._fit.lists.depth import confusion, depth
from pulsebook._fit.lists.forced import common_offset, has_data, with_fixed_sources
from pulsebook._fit.lists.source_list import SourceList
from pulsebook._fit.lists.table import in_window, light_within, tabulate, whole_window
from pulsebook._fit.lists.warnings import all_warnings, is_guess
from pulsebook._fit.model import Model
from pulsebook._fit.noise import Noise
from pulsebook._fit.samples import Request, Samples
from pulsebook._fit.solve import fit_sources

# An object of this S/N is no part of the sky, even if the list leaves it out.
_CLEAR = 5.0
# In a recording the depth is higher by the first factor, as the search asks about as much of a
# source as the list does. benchmarks/planting.py checks it. If most pulses vary, a faint
# source may count as a piece. The second factor is for that, as measured on a neuron and a heart.
_DEEPER, _IF_VARYING = 1.05, 1.7


def list_sources(model: Model, samples: Samples, request: Request) -> tuple[SourceList, Floats]:
    """The list, with errors, flags and warnings; and their light plus the background."""
    noise = model.noise
    if len(samples.shape) > 1:
        noise = fit_noise(samples, model.residual(samples), model.sources, model.is_coloured)
    model = replace(model, noise=noise)
    found = _objects(model, samples)
    if model.sources.further:
        order = _commonest_first(found.only(found.verdict.snr >= request.min_snr), model)
        model = replace(model, sources=model.sources.renumbered(order))
        found = found._replace(sources=found.sources.renumbered(order), pieces=model.sources)
    fitted, light = model.sources, samples.values - model.background.values
    residual = light - fitted.light
    snr = _significance(found, noise)
    # Of a source beyond the edge only a wing shows, which says little about its place or height.
    listed = found.only(found.sources.is_inside & (snr >= request.min_snr))

    whole = whole_window(fitted.pulse.centered, samples.shape)
    window = request.window or whole
    hidden = confusion(listed.sources, noise)
    rows = tabulate(listed, residual, samples, noise, window, hidden)
    # What is wide and does not stand out is a lump of the sky. A hole stays in the residual.
    is_faint = (snr > 0) & (snr < min(request.min_snr, _CLEAR))
    lumps = found.only(found.sources.is_wide & is_faint).pieces.light
    unlisted = light - listed.pieces.light - lumps
    hum = model.background.hum
    warnings = all_warnings(rows, listed, unlisted, noise, samples, hum, request, whole)

    pulse, _, centroid = in_window(fitted.pulse, window)
    white, view = recordings.whitened(model, samples)
    least = depth(white.sources, white.residual(view), noise, hidden, request.min_snr)
    if residual.ndim == 1:
        varies = recordings.varying(listed.sources, noise)
        least *= _IF_VARYING if 2 * varies.sum() > len(varies) else _DEEPER
    elif is_guess(rows, request):
        least = np.nan
    rows = replace(rows, warnings=warnings, depth=least * abs(unit_size(pulse, centroid)))
    if request.positions is not None:
        return _list_positions(model, samples, request, rows, listed, hidden)

    rows, kept = rows.brightest(request.n_spikes, request.separation)
    shown = listed.pieces.only(np.isin(listed.numbers, kept))
    return rows, model.background.values + lumps + light_within(shown, request.window)


def _objects(model: Model, samples: Samples) -> Objects:
    if len(samples.shape) == 1:
        return recordings.find_events(model, samples)
    return find_objects(model.sources, model.residual(samples), samples, model.noise)


def _commonest_first(listed: Objects, model: Model) -> Ints:
    """The kinds by how often they are listed, and then how clearly. A given pulse stays first."""
    kinds, count = listed.sources.kinds, len(model.sources.pulses)
    is_given = (np.arange(count) == 0) & (model.guess is not None)
    keys = np.bincount(kinds, listed.verdict.snr, count), np.bincount(kinds, None, count), is_given
    return np.asarray(np.lexsort(np.negative(keys)))


def _significance(found: Objects, noise: Noise) -> Floats:
    """How many σ each object stands above the noise that there would be without it.

    Its own photon noise lowers a source's S/N, but does not make the source doubtful. This is the
    root of the Poisson likelihood ratio.
    """
    cores = found.sources.cores
    weights = cores.cut(noise.weights)
    information = cores.stamps**2 * weights + 1e-300
    # The source's own share of each sample's variance, and the ratio's gain over χ² there.
    own = np.clip(noise.gain * cores.heights[:, None] * np.abs(cores.stamps) * weights, 1e-4, 0.999)
    gains = -2 * (np.log1p(-own) + own) / own**2
    return np.asarray(found.verdict.snr * np.sqrt(np.average(gains, axis=1, weights=information)))


def _list_positions(
    model: Model,
    samples: Samples,
    request: Request,
    found: SourceList,
    listed: Objects,
    hidden: float,
) -> tuple[SourceList, Floats]:
    """Measure each given position. The list that was `found` lends its warnings and its depth."""
    assert request.positions is not None
    window: Shape = found.stream.pulse.shape
    is_seen = has_data(model.sources, samples, request.positions)
    places, copies = np.unique(request.positions[is_seen], axis=0, return_inverse=True)
    # A position is the centroid of the pulse's core, which lies a little off its stamp's middle.
    _, middle, centroid = in_window(model.sources.pulse, window)
    offset, centers = common_offset(listed, places - (centroid - middle), request.offset)
    noise, (white, view) = model.noise, recordings.whitened(model, samples)
    white, was_found = with_fixed_sources(white, view, noise, centers)
    fitted = fit_sources(white.sources, view.values - white.background.values, noise)
    fitted = fitted.with_pulses(model.sources.pulses)
    background = white.background if view is samples else model.background
    model = replace(model, sources=fitted, background=background)

    residual, objects = model.residual(samples), _objects(model, samples)
    # Only a source that shows has a width, or light of its own shape.
    shows = np.append(was_found, np.ones(len(objects.sources) - len(places), dtype=bool))
    rows = tabulate(objects, residual, samples, noise, window, hidden, shows)
    rows = replace(
        rows,
        snr=rows.stream.amplitudes / rows.statistical_errors,
        position_errors=np.zeros_like(rows.position_errors),
        warnings=found.warnings,
        depth=found.depth,
        common_offset=offset,
    )
    which = np.full(len(is_seen), -1)
    which[is_seen] = copies.ravel()
    shown = light_within(fitted.only(objects.numbers < len(places)), request.window)
    return rows.at(request.positions, which), model.background.values + shown
