"""What does each part of the fit buy? python benchmarks/ablation.py [SEEDS]

One part at a time is switched off. The figures are the shares of right lists among the scenes of
lists.py, the hard ones included, and of shapes.py, from every sample; and the median change of flux
in moved.py. Last, the beam search of stage 1 is switched off, on streams without noise.
"""

import sys
from contextlib import ExitStack
from unittest import mock

import moved
import numpy as np
import shapes
from joblib import Parallel, delayed
from lists import FIRST_SEED, HARD, KINDS, judged

import pulsebook as pb
from pulsebook._fit.images import terms


def nothing(values, *_):
    return np.zeros(np.shape(values), dtype=bool)


def no_hum(values, _):
    return np.zeros(values.shape), 0


def core_only(gram, projections, all_terms, penalty):
    return terms.posterior(gram, projections, all_terms, np.inf)


def no_start(*_):
    return ()


def unchanged(model, *_):
    return model


def each_alone(sources, *_):
    return np.arange(len(sources))


def by_noise_alone(sources, snr, misfits, residual, noise, is_early):
    return noise.weights.ravel()


# What stands in for each part, by its name in pulsebook._fit.
SWITCHES = {
    "nothing": {},
    "The pulse's detail beyond a Gaussian": {"images.learn.posterior": core_only},
    "Less weight for sources that misfit": {"images.learn._weights": by_noise_alone},
    "Photon noise and the pulse's error": {
        "images.noise._gain_and_pulse_error": lambda *_: (0.0, 0.0)
    },
    "The background's spline": {"background._widest_spacing": lambda x, _: (None,) * x.ndim},
    "Hum": {"background.fit_hum": no_hum, "blobs.fit_hum": no_hum},
    "Hot pixels": {
        f"{name}.hot_pixels": nothing for name in ("images.noise", "blobs", "recordings.noise")
    },
    "Correlated noise": {
        "images.noise._scatter": lambda *_: 1.0,
        "recordings.noise._prediction_filter": lambda *_: np.ones(1),
    },
    "The rival of coloured noise": {"images.search.with_coloured_noise": lambda *_: None},
    "Drops, merges, splits and extents": {"images.search.revise_sources": unchanged},
    "Wide newcomers": {"images.peaks._HANDICAP": np.inf},
    "Profiles other than a Gaussian": {"extents._CUSP_STEP": 0},
    "Gathering pieces": {"images.search.gather_pieces": unchanged},
    "The fold": {"images.search.folded": lambda *_: None, "recordings.rounds.folded": no_start},
    "Pieces that join their object": {
        "images.measure.object_numbers": each_alone,
        "recordings.events._hosts": each_alone,
    },
    "The variation of the pulses": {"recordings.noise._variation": lambda *_: 0},
    "Further pulses": {"recordings.search.with_further_pulse": no_start},
    "A start from the rhythm": {"recordings.search.from_rhythm": no_start},
    "A start from the stack": {
        "images.starts.stacked_sources": lambda *_: None,
        "recordings.search.from_stack": no_start,
    },
}


SHAPES = [(shapes.echoes, kind) for kind in shapes.ECHOES]
SHAPES += [(shapes.stars, kind) for kind in shapes.STARS]


def without(part, function, *arguments):
    with ExitStack() as stack:
        for name, instead in SWITCHES[part].items():
            stack.enter_context(mock.patch(f"pulsebook._fit.{name}", instead))
        return function(*arguments)


def row(part, seeds):
    cells = []
    for name in ("Fields", "Recordings"):
        makers = KINDS[name], HARD[name]
        scenes = [(make, kind) for make, kinds, *_ in makers for kind in kinds]
        jobs = (delayed(without)(part, judged, *each, s, None) for each in scenes for s in seeds)
        cells.append(f"{np.mean(Parallel(-1)(jobs), axis=0)[0]:.0%}")
    jobs = (delayed(without)(part, shapes.judged, *each, s, None) for each in SHAPES for s in seeds)
    cells.append(f"{np.mean(Parallel(-1)(jobs), axis=0)[0]:.0%}")
    jobs = (delayed(without)(part, moved.flux_pairs, moved.ours, seed) for seed in seeds)
    return [*cells, f"{moved.score(np.vstack(Parallel(-1)(jobs)))[1]:.1%}"]


def is_exact(has_beam, count, seed):
    model, rng = pb.PulseModel(1024, n_spikes=8, pulse_size=11), np.random.default_rng(seed)
    truth, phi = model.sample(rng).signal, pb.sensing.gaussian(count, 1024, rng=rng)
    with ExitStack() as stack:
        if not has_beam:
            stack.enter_context(mock.patch("pulsebook.recovery.blind._stages._WIDTHS", {}))
        return pb.nmse(pb.recover(phi, phi @ truth, model, rng=seed).signal, truth) < 1e-4


def beam():
    print("\n| M | Exact with the beam search | Exact without it |\n|---|---|---|")
    for count in (45, 55, 66):
        seeds = range(FIRST_SEED, FIRST_SEED + 20)
        jobs = (delayed(is_exact)(has, count, seed) for has in (True, False) for seed in seeds)
        rates = np.reshape(Parallel(-1)(jobs), (2, -1)).mean(axis=1)
        print("| {} | {:.0%} | {:.0%} |".format(count, *rates), flush=True)


if __name__ == "__main__":
    seeds = range(FIRST_SEED, FIRST_SEED + int((sys.argv[1:] or [3])[0]))
    print("| Switched off | Fields | Recordings | Shapes | 47 Tuc, moved |\n|---|---|---|---|---|")
    for part in SWITCHES:
        print(f"| {part} | {' | '.join(row(part, seeds))} |", flush=True)
    beam()
