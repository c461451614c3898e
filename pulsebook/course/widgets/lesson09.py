"""Lesson 9: a workbench that takes a FITS file from a preview to a saved result."""

import html
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import ipywidgets as widgets
import numpy as np
from astropy.nddata import NDData
from astropy.table import QTable
from matplotlib.figure import Figure

from pulsebook import astro, plots, simulation
from pulsebook._centers import as_text
from pulsebook._saving import FilePath
from pulsebook.course.widgets._panel import Panel, in_controls, problem
from pulsebook.course.widgets._picker import Picker

__all__ = ["Workbench"]

_PERCENTAGES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 50)
_SWEPT = (1, 2, 4, 8, 16, 32)
_CLOSE = 0.02  # M is enough if it adds no more than this to the NMSE of using every pixel
_MOST_ROWS = 10
_SUFFIXES = (".fits", ".fit", ".fts", ".fits.gz")


class Workbench(widgets.Tab):  # type: ignore[misc]
    """Four tabs: choose a crop, recover it from simulated measurements, sweep M, and save.

    A new crop clears the result, so what is saved always belongs to the crop in the preview.

    Parameters
    ----------
    path : str or path, optional
        The FITS file to start with. By default the Hubble image of 47 Tucanae.

    Attributes
    ----------
    crop : NDData or None
        What the preview shows.
    result : Simulation or None
        Its last recovery.
    """

    def __init__(self, path: FilePath | None = None) -> None:
        self.result: simulation.Simulation | None = None
        shares = [(f"{share}%", share) for share in _PERCENTAGES] + [("every pixel", 100)]
        controls = {
            "share": widgets.SelectionSlider(options=shares, value=8, description="M / N"),
            "pulse_size": widgets.BoundedIntText(0, max=63, description="PSF window (0: any)"),
            "n_spikes": widgets.BoundedIntText(0, max=99, description="most stars (0: all)"),
            "seed": widgets.BoundedIntText(0, max=2**31 - 1, description="seed of Φ"),
        }
        for name in ("pulse_size", "n_spikes", "seed"):
            controls[name].layout.width = "14em"
        self.recovery = Panel(self._recover, controls, button="Recover")
        self.table, self.code, self.saved = widgets.HTML(), widgets.HTML(), widgets.HTML()
        n_trials = widgets.IntSlider(3, min=1, max=9, description="trials at each M")
        self.sweep = Panel(self._sweep, {"n_trials": n_trials}, button="Sweep", size=(7, 3.8))
        for name in ("pulse_size", "n_spikes", "seed"):
            controls[name].observe(lambda _: self._forget_sweep(), "value")

        self.target = widgets.Text("recovered.fits", description="save as")
        self.overwrite = widgets.Checkbox(description="replace an existing file", indent=False)
        self.save_button = widgets.Button(description="Save", button_style="primary")
        self.save_button.on_click(self._save)
        row = widgets.HBox([self.target, self.overwrite], layout={"flex_flow": "row wrap"})

        self.picker = Picker(self._forget)
        tabs = {
            "1. Choose": self.picker,
            "2. Recover": widgets.VBox([self.recovery, self.table]),
            "3. Sweep M": self.sweep,
            "4. Save": widgets.VBox([row, self.save_button, self.saved, self.code]),
        }
        super().__init__(list(tabs.values()), titles=list(tabs))
        if path:
            self.picker.path.value = str(path)
        else:
            self.picker.load("")

    @property
    def crop(self) -> NDData | None:
        """What the preview shows."""
        return self.picker.crop

    def _forget(self) -> None:
        self._forget_result()
        self._forget_sweep()
        self.recovery.clear("Press “Recover” to rebuild the crop from simulated measurements.")

    def _forget_result(self) -> None:
        self.result = None
        self.table.value = self.code.value = self.saved.value = ""

    def _forget_sweep(self) -> None:
        self.sweep.clear("Press “Sweep” to try several M, with the other settings of tab 2.")

    def _simulate(self, share: int, trial: int = 0) -> simulation.Simulation:
        """Recover the crop from `share` per cent of its usable pixels."""
        if self.crop is None:
            raise ValueError("there is no usable crop; choose one in tab 1.")
        settings = {name: control.value for name, control in self.recovery.controls.items()}
        count = max(round(share / 100 * np.count_nonzero(~self.crop.mask)), 4)
        return simulation.measure_and_recover(
            self.crop,
            None if share == 100 else count,
            n_spikes=settings["n_spikes"] or None,
            pulse_size=settings["pulse_size"] or None,
            rng=settings["seed"] + trial,
        )

    def _recover(self, figure: Figure, share: int, **_: int) -> str:
        self._forget_result()
        result, crop = self._simulate(share), self.crop
        assert crop is not None
        how = "every pixel" if share == 100 else f"{result.n_measurements} simulated measurements"
        plots.recovery(result, crop, title=f"{crop.meta['source']}: {how}", figure=figure)
        figure.set_size_inches(10, 7)
        self.result = result
        self.table.value = _table(astro.catalog(result, crop))
        self.code.value = f"The same in code:<pre>{html.escape(self._script(result))}</pre>"
        warnings = "".join(f"Warning: {warning} " for warning in result.warnings)
        return (
            f"{in_controls(warnings + result.message)} "
            f"Against the file's pixels the NMSE is {result.nmse:.2g}."
        )

    def _sweep(
        self, figure: Figure, n_trials: int, track: Callable[[Iterable[Any]], Iterable[Any]]
    ) -> str:
        jobs = [(100, 0)] + [(share, trial) for share in _SWEPT for trial in range(n_trials)]
        best, *results = (self._simulate(*job) for job in track(jobs))
        counts = np.array([result.n_measurements for result in results[::n_trials]])
        errors = np.reshape([result.nmse for result in results], (-1, n_trials))
        predicted = np.reshape([result.error_estimate for result in results], errors.shape)
        medians = np.median(errors, axis=1)

        ax = figure.add_subplot(xscale="log", yscale="log", xlabel="measurements M", ylabel="NMSE")
        ax.plot(counts, medians, "o-", label="true: median, best and worst")
        ax.fill_between(counts, errors.min(axis=1), errors.max(axis=1), alpha=0.15, lw=0)
        ax.plot(counts, np.median(predicted, axis=1), "s:", label="predicted")
        ax.axhline(max(best.nmse, 1e-12), color="0.4", linestyle="--", label="every pixel")
        ax.set_xticks(counts, [f"{m}\n{share}%" for m, share in zip(counts, _SWEPT, strict=True)])
        ax.set_xticks([], minor=True)
        ax.legend()

        floor = f"With every pixel the NMSE is {best.nmse:.2g}."
        if not best.converged:
            floor += " That much of the crop is noise, or is no star field."
        # An M counts only if no larger one falls short.
        enough = counts[counts > counts[medians > best.nmse + _CLOSE].max(initial=0)]
        if not len(enough):
            return f"{floor} No M here comes within {_CLOSE} of that."
        return (
            f"{floor} From M = {enough[0]} on, the median is within {_CLOSE} of that. "
            "Faint stars need more: they hardly count in the NMSE."
        )

    def _save(self, _: Any) -> None:
        self.saved.value = "<em>Saving…</em>"
        try:
            if self.result is None:
                raise ValueError("there is no result yet; press “Recover” in tab 2.")
            name, source = self.target.value.strip(), self.picker.source
            if not name.lower().endswith(_SUFFIXES):
                raise ValueError(f"the name must end in .fits or .fits.gz; got '{name}'.")
            path = Path(name).expanduser()
            if isinstance(source, Path) and path.exists() and path.samefile(source):
                raise ValueError(f"'{name}' is the file that you opened; choose another name.")
            astro.write_result(path, self.result, self.crop, self.overwrite.value)
        except Exception as error:  # a traceback from a callback would be lost
            self.saved.value = problem("Not saved", error)
        else:
            self.saved.value = html.escape(f"Saved {path.resolve()}.")
            self.overwrite.value = False  # leave is given for one file, not for the next as well

    def _script(self, result: simulation.Simulation) -> str:
        """Code that makes this result again. An upload is taken to lie in the working folder."""
        source = self.picker.source
        assert source is not None
        path = str(source) if isinstance(source, Path) else source.name
        return (
            "from pulsebook import astro, simulation\n\n"
            f"crop = astro.load_crop(\n    {path!r},\n{_lines(self.picker.keywords)})\n"
            f"result = simulation.measure_and_recover(\n    crop,\n{_lines(result.settings)})\n"
            "stars = astro.catalog(result, crop)\n"
        )

    def _repr_mimebundle_(self, **options: Any) -> dict[str, Any]:
        """Add the preview, for readers without a kernel."""
        still = self.picker.preview._repr_mimebundle_(**options)
        return {**still, **super()._repr_mimebundle_(**options), "text/plain": still["text/plain"]}


def _lines(keywords: dict[str, Any]) -> str:
    return "".join(f"    {name}={value!r},\n" for name, value in keywords.items())


def _table(stars: QTable) -> str:
    """The brightest rows as HTML. The unit comes from the file's header, so it is escaped."""
    columns = [
        [f"{name} ({column.unit})" if column.unit else name, *as_text(name, column[:_MOST_ROWS])]
        for name, column in stars.columns.items()
    ]
    cell = '<td style="padding: 0 1em; text-align: right; line-height: 1.5">{}</td>'
    rows = (
        f"<tr>{''.join(cell.format(html.escape(text)) for text in row)}</tr>"
        for row in zip(*columns, strict=True)
    )
    rest = len(stars) - _MOST_ROWS
    more = f"… and {rest} more, which the saved file lists too." if rest > 0 else ""
    return f"<table>{''.join(rows)}</table>{more}" if len(stars) else ""
