"""How few measurements do these data need? Simulate several M, and compare with every sample."""

from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

import pulsebook
from pulsebook._common.checks import Bools, Floats, Ints, number_between, whole_number
from pulsebook._common.crops import flux_unit
from pulsebook._common.saving import FilePath, save_csv
from pulsebook._common.text import aligned
from pulsebook._common.workers import WorkerDied, as_finished
from pulsebook.recovery.columns import centers, magnitudes
from pulsebook.simulation._job import Job
from pulsebook.simulation._matching import agreement
from pulsebook.simulation._measure import Sensing
from pulsebook.simulation._recover import measure_and_recover
from pulsebook.simulation._result import Simulation
from pulsebook.simulation._samples import known_samples, true_error

_SHARES = (0.01, 0.02, 0.04, 0.08, 0.16, 0.32)
# M is enough if it adds no more than this to the NMSE of using every sample.
_CLOSE = 0.02
# The share of the list from every sample that a recommended M must find.
_COMPLETE = 0.9
_FORMAT = 1
# What each trial gives, in the order of the columns of the CSV file.
_FIGURES = ("nmse", "error_estimate", "depth", "completeness", "false_rows", "flux_scatter")


@dataclass(frozen=True, eq=False, repr=False)
class Survey:
    """The outcome of `survey`. It prints as a table, and `plots.error_curve` draws it.

    Attributes
    ----------
    measurements : ndarray of int
        The values of M, ascending.
    nmse, error_estimate : ndarray of shape (measurements, trials)
        The true and the predicted errors. They are NaN for a trial that was lost.
    best : Simulation
        The recovery from every sample.
    sensing : str
        The kind of Φ.
    depth : ndarray of shape (measurements, trials)
        The flux, or the height, at which half of the sources would be listed.
    lost : tuple of str
        Why, for each trial whose worker died.
    completeness : ndarray of shape (measurements, trials)
        The share of the sources of `best` that a trial lists too, within half a FWHM or 1.5
        samples, whichever is more. It is NaN if `best` has none.
    false_rows : ndarray of shape (measurements, trials)
        How many sources a trial lists that `best` does not have.
    flux_scatter : ndarray of shape (measurements, trials)
        The typical relative difference of a flux, or a height, from that in `best`: 1.48 times
        the median of the differences' sizes. It is NaN if no source is in both lists.
    zero_point : float or None
        The magnitude of a flux of 1. With it, depths are also shown as magnitudes.
    """

    measurements: Ints
    nmse: Floats
    error_estimate: Floats
    best: Simulation = field(repr=False)
    sensing: Sensing
    depth: Floats | float = np.nan
    lost: tuple[str, ...] = ()
    completeness: Floats | float = np.nan
    false_rows: Floats | float = np.nan
    flux_scatter: Floats | float = np.nan
    zero_point: float | None = None

    @property
    def enough(self) -> int | None:
        """The least M from which on the median NMSE is close to that with every sample.

        It is None if there is no such M, or if the data have no source.
        """
        row = _first_for_good(self._medians("nmse") <= self.best.nmse + _CLOSE)
        return None if row is None or not self._n_sources else int(self.measurements[row])

    @property
    def message(self) -> str:
        """The finding, in words."""
        sentences = ["No source is found even with every sample, so no M is recommended."]
        if self._n_sources:
            sentences = [self._on_the_list(), self._on_the_depth(), self._on_the_signal()]
        if self.lost:
            sentences.append(f"Lost trials: {len(self.lost)}. {self.lost[0]}")
        return " ".join(sentences)

    def __repr__(self) -> str:
        columns = {
            "M": _cells(self.measurements, "d"),
            "share": _cells(self.measurements / self.best.n_measurements, ".1%"),
            "completeness": _cells(self._medians("completeness"), ".0%"),
            "false sources": _cells(self._medians("false_rows"), "g"),
            f"{self._size} scatter": _cells(self._medians("flux_scatter"), ".1%"),
            "median NMSE": _cells(self._medians("nmse"), ".2g"),
            "best": _cells(np.fmin.reduce(self.nmse, axis=1), ".2g"),
            "worst": _cells(np.fmax.reduce(self.nmse, axis=1), ".2g"),
            "depth": _cells(self._medians("depth"), ".3g"),
        }
        if self.zero_point is not None:
            limits = magnitudes(self._medians("depth"), self.zero_point)
            columns["depth (mag)"] = _cells(limits, ".2f")
        rows = [list(columns), *zip(*columns.values(), strict=True)]
        return "\n".join([*aligned(rows), "", self.message])

    def write(self, path: FilePath, overwrite: bool = False) -> None:
        """Save CSV, with the settings above a row for each trial."""
        remarks: dict[str, Any] = {"pulsebook sweep format": _FORMAT}
        remarks |= {"creator": f"pulsebook {pulsebook.__version__}", **self.best.settings}
        remarks |= {"sensing": self.sensing, "samples": self.best.n_measurements}
        remarks["nmse with every sample"] = self.best.nmse
        remarks["depth with every sample"] = self.best.depth
        remarks["sources with every sample"] = self._n_sources
        remarks["pulse"] = None if remarks["pulse"] is None else "given"
        del remarks["n_measurements"]
        rows, trials = np.indices(self.nmse.shape).reshape(2, -1)
        columns: dict[str, Any] = {"measurements": self.measurements[rows], "trial": trials}
        columns |= {name: self._trials(name).ravel() for name in _FIGURES}
        if self.zero_point is not None:
            remarks["zero_point"] = self.zero_point
            columns["maglim"] = magnitudes(columns["depth"], self.zero_point)
        save_csv(path, remarks, columns, overwrite)

    @property
    def _n_sources(self) -> int:
        return len(centers(self.best))

    @property
    def _size(self) -> str:
        return "height" if self.best.signal.ndim == 1 else "flux"

    def _trials(self, name: str) -> Floats:
        """A figure for every trial. One that was left at its default is NaN for all."""
        values = getattr(self, name)
        if not np.ndim(values):
            return np.full(self.nmse.shape, values)
        return np.reshape(values, self.nmse.shape)

    def _medians(self, name: str) -> Floats:
        return medians(self._trials(name))

    def _on_the_list(self) -> str:
        completeness = self._medians("completeness")
        text = f"With every sample, the list has {_sources(self._n_sources)}."
        if np.isnan(completeness).all():
            return text
        row = _first_for_good(completeness >= _COMPLETE)
        if row is None:
            row = int(np.nanargmax(completeness))
            text += f" No M here reliably finds {_COMPLETE:.0%} of that list; try larger ones."
        else:
            text += f" To find {_COMPLETE:.0%} of that list, take M = {self.measurements[row]}."
        text += f" A typical trial at M = {self.measurements[row]} finds {completeness[row]:.0%}"
        text += f" and adds {_sources(self._medians('false_rows')[row], 'false source')}"
        scatter = self._medians("flux_scatter")[row]
        if not np.isnan(scatter):
            text += f", with a {self._size} scatter of {scatter:.1%}"
        return f"{text}."

    def _on_the_depth(self) -> str:
        text = f"The depth is the {self._size} at which half of the sources would be listed;"
        text += f" with every sample it is {self.best.depth:.3g}"
        if self.zero_point is not None:
            text += f", or magnitude {magnitudes(self.best.depth, self.zero_point):.2f}"
        return f"{text}."

    def _on_the_signal(self) -> str:
        text = "The NMSE depends mostly on the brightest sources."
        text += f" With every sample it is {self.best.nmse:.2g}."
        if not self.best.converged:
            text += " That much of the data is noise, or is not a pulse stream."
        if self.enough is None:
            return f"{text} No M here comes within {_CLOSE} of that."
        return f"{text} From M = {self.enough} on, the median is within {_CLOSE} of that."


def medians(trials: Floats) -> Floats:
    """The median at each M, of the trials that have a figure."""
    kept = [row[~np.isnan(row)] for row in trials]
    return np.array([np.median(row) if len(row) else np.nan for row in kept])


def _first_for_good(is_good: Bools) -> int | None:
    """The first index from which on all are good."""
    stays_good = np.logical_and.accumulate(is_good[::-1])[::-1]
    return int(stays_good.argmax()) if stays_good.any() else None


def _cells(values: Any, form: str) -> list[str]:
    return ["-" if np.isnan(value) else format(value, form) for value in values]


def _sources(count: float, noun: str = "source") -> str:
    return f"{count:g} {noun}{'' if count == 1 else 's'}"


def survey(
    data: Any,
    measurements: Any = None,
    *,
    n_trials: int = 3,
    n_spikes: int | None = None,
    pulse_size: int | tuple[int, ...] | None = None,
    pulse: Any = None,
    min_snr: float = 5,
    separation: int = 1,
    sensing: Sensing = "auto",
    rng: int | None = 0,
    tile: int | None = None,
    overlap: int | None = None,
    n_jobs: int | None = None,
    progress: bool = False,
    zero_point: float | None = None,
) -> Survey:
    """Recover a crop or a trace from each M, with `n_trials` random Φ.

    Each list of sources is compared with the list from every sample. Choose M by `completeness`:
    faint sources need more than the M that is `enough` for the NMSE.
    The arguments not listed here are those of `measure_and_recover`.

    Parameters
    ----------
    measurements : list of int, optional
        The values of M. By default 1, 2, 4, 8, 16 and 32% of the samples.
    n_jobs : int, optional
        The number of processes, as in joblib.
    tile, overlap : int, optional
        For the recovery from every sample only.
    zero_point : float, optional
        The magnitude of a flux of 1, to show an image's depths as magnitudes too.

    Examples
    --------
    >>> from pulsebook import datasets, traces
    >>> trace = traces.load_trace(datasets.path("neuron")).window(0, 256)
    >>> survey(trace, [6, 80], n_trials=1).enough
    80
    """
    known = known_samples(data)[1]
    usable, n_trials = int(known.sum()), whole_number("n_trials", n_trials)
    if zero_point is not None:
        zero_point = number_between("zero_point", zero_point, -np.inf)
        if known.ndim == 1:
            raise ValueError("zero_point is for images, as a recording has no magnitudes")
        # The depths here are sums over the pixels, which for a unit per beam are not yet fluxes.
        zero_point = float(magnitudes(flux_unit(data)[0], zero_point))
    if measurements is None or not np.size(measurements):
        measurements = [min(max(round(share * usable), 4), usable) for share in _SHARES]
    counts = sorted(
        {whole_number("n_measurements", count) for count in np.ravel(measurements).tolist()}
    )
    options: dict[str, Any] = {
        "n_spikes": n_spikes,
        "pulse_size": pulse_size,
        "pulse": pulse,
        "min_snr": min_snr,
        "separation": separation,
    }
    job = Job.of(data, counts[-1], sensing=sensing, rng=rng, **options)
    best = measure_and_recover(
        data, rng=job.seed, progress=progress, tile=tile, overlap=overlap, **options
    )
    tasks = [partial(_trial, job, best, *trial) for trial in product(counts, range(n_trials))]
    figures, lost = np.full((len(tasks), len(_FIGURES)), np.nan), []
    for number, outcome in as_finished(tasks, n_jobs, progress, None, "trial"):
        if isinstance(outcome, WorkerDied):
            lost.append(str(outcome))
        else:
            figures[number] = outcome
    named = dict(zip(_FIGURES, figures.T.reshape(-1, len(counts), n_trials), strict=True))
    return Survey(
        np.array(counts),
        best=best,
        sensing=job.sensing,
        lost=tuple(lost),
        zero_point=zero_point,
        **named,
    )


def _trial(job: Job, best: Simulation, count: int, number: int) -> tuple[Any, ...]:
    """The `_FIGURES` of one recovery. It never sees `best`, with which it is then compared."""
    # This is the Φ of the same trial of `experiments.sweep`.
    seed = np.random.SeedSequence(job.seed, spawn_key=(1, number, count))
    result = replace(job, n_measurements=count, seed=seed)().result
    error = true_error(result.signal, job.samples.values, job.samples.known)
    return error, result.error_estimate, result.depth, *agreement(result, best)
