"""What the workbenches of lessons 6 and 9 share: choose, list, sweep M, and save."""

import html
from contextlib import suppress
from pathlib import Path
from typing import Any

import ipywidgets as widgets
import numpy as np
from matplotlib.figure import Figure

from pulsebook import plots, simulation
from pulsebook._common.checks import Floats
from pulsebook._common.crops import flux_unit
from pulsebook._common.text import printable
from pulsebook.course.widgets._advice import PERCENTAGES, in_controls, problem
from pulsebook.course.widgets._panel import Panel, count_box, row, text_box
from pulsebook.course.widgets._picker import Picker
from pulsebook.course.widgets._sources import SourceList
from pulsebook.recovery import Result
from pulsebook.recovery.columns import FLAG_KEY, flag_names
from pulsebook.recovery.table_text import depth_text

Keywords = dict[str, Any]

_SWEEP_USES = ("pulse_size", "n_spikes", "seed", "zero_point", "by_paper")
# The keywords that say which of a file's data were read.
_CHANNEL = ("hdu", "plane", "column", "rate")


class Bench(Panel):
    """A panel that lists the sources in a picker's data, with the other steps around it.

    The steps are on one page, as tabs often stop working when the page is reloaded. Any change
    of a control takes the list and `result` away, so nothing old can be downloaded or saved.
    """

    children: Any
    kind: str  # what the sources are called
    suffixes: tuple[str, ...]  # of a saved result

    def __init__(self, picker: Picker, own_controls: dict[str, Any], position: str) -> None:
        self.picker = picker
        self.result: Any = None
        self._last_fit: tuple[Keywords, Result] | None = None
        self.sources = SourceList()
        self.warnings, self.code, self.saved = widgets.HTML(), widgets.HTML(), widgets.HTML()
        shares = [*((f"{share}%", share) for share in PERCENTAGES), ("all", 0)]
        controls = {
            "share": widgets.SelectionSlider(options=shares, value=0, description="M / N"),
            "seed": count_box("seed of Φ", 2**31 - 1),
            "pulse_size": count_box("pulse window (0: any)", 999),
            "n_spikes": count_box(f"most {self.kind} (0: all)", 9999),
            "positions": text_box("measure at", f"{position}; {position}; …  Empty: search", 28),
            **own_controls,
        }
        super().__init__(self._recover, controls, button="Recover", failure="Cannot recover")

        self.move_button = widgets.Button(description=f"Move the {picker.part}")
        self.move_button.on_click(self._move)
        self._outside = widgets.HTML()
        self.offer = row(self._outside, self.move_button)

        trials = {"n_trials": widgets.IntSlider(3, min=1, max=9, description="trials at each M")}
        self.sweep = Panel(
            self._sweep, trials, button="Sweep", size=(10, 4), failure="Cannot sweep"
        )
        for name in controls.keys() & _SWEEP_USES:
            controls[name].observe(lambda _: self.sweep.outdate(), "value")

        self.target = text_box("save as", "", 30)
        self.target.continuous_update = True
        self.target.observe(lambda _: setattr(self.saved, "value", ""), "value")
        self.overwrite = widgets.Checkbox(description="replace an existing file", indent=False)
        self.save_button = widgets.Button(description="Save", button_style="primary")
        self.save_button.on_click(self._save)

        settings, button, picture, caption = self.children
        steps = {
            f"1. Choose a {picker.part}": [picker],
            f"2. List the {self.kind}": [
                *(settings, self.offer, button),
                *(caption, self.warnings, picture, self.sources),
            ],
            "3. Sweep M": [self.sweep],
            "4. Save": [row(self.target, self.overwrite), self.save_button, self.saved, self.code],
        }
        self.children = [_step(title, parts) for title, parts in steps.items()]

    # What differs between images and recordings

    def _place(self, text: str) -> list[float]:
        """Read one of the positions under "measure at"."""
        raise NotImplementedError

    def _list(self, result: Result) -> Any:
        """Return the table of sources."""
        raise NotImplementedError

    def _write(self, path: Path, overwrite: bool) -> None:
        """Save `result`."""
        raise NotImplementedError

    def _script(self, path: str, options: Keywords) -> str:
        """Return code that makes `result` again from the file."""
        raise NotImplementedError

    def _n_samples(self) -> int:
        """N, of which M is a share."""
        return int(simulation.known_samples(self._data())[1].sum())

    def _stretch(self) -> str:
        return "asinh"

    def _fit(self, options: Keywords) -> Result:
        is_clicked = bool(self._progress.msg_id)  # otherwise a bar would stay in the notebook
        return simulation.measure_and_recover(self._data(), progress=is_clicked, **options)

    def _survey(self, n_trials: int, **options: Any) -> simulation.Survey:
        options |= self._pulse_options()
        return simulation.survey(self._data(), n_trials=n_trials, progress=True, **options)

    # Reading the controls

    def _data(self) -> Any:
        if self.picker.data is None:
            raise ValueError(f"there is no usable {self.picker.part}; choose one in step 1.")
        return self.picker.data

    def _places(self) -> list[list[float]]:
        texts = self.controls["positions"].value.split(";")
        return [self._place(text) for text in texts if text.strip(" ,")]

    def _pulse_options(self) -> Keywords:
        """The library's keywords that a recovery and a sweep share."""
        most, size, seed = (self.controls[key].value for key in ("n_spikes", "pulse_size", "seed"))
        is_limit = 0 < most < simulation.known_samples(self._data())[1].sum()
        return {"n_spikes": most if is_limit else None, "pulse_size": size or None, "rng": seed}

    def _options(self) -> Keywords:
        """The keywords of `_fit`."""
        share = self.controls["share"].value
        count = max(round(share / 100 * self._n_samples()), 4) if share else None
        positions = self._places() or None
        return {"n_measurements": count, **self._pulse_options(), "positions": positions}

    # Keeping the screen true

    def outdate(self) -> None:
        super().outdate()
        self._forget_result()
        self._offer_to_move()

    def _data_changed(self) -> None:
        self._last_fit = None
        if self.picker.source is None:  # another file is being opened
            self.reset()
            self.target.value, self.overwrite.value = "", False
        elif not self.target.value:
            self.target.value = f"{self.picker.stem}_recovered{self.suffixes[0]}"
        self.outdate()
        self.clear(f"Press “Recover” to list the {self.kind} in the {self.picker.part}.")
        self.sweep.clear("Press “Sweep” to try several M, with the other settings of step 2.")

    def _forget_result(self) -> None:
        self.result = None
        self.warnings.value = self.code.value = self.saved.value = ""
        self.sources.clear()

    def _offer_to_move(self) -> None:
        count = 0
        if self.picker.data is not None:
            with suppress(ValueError):  # a position may be half typed; "Recover" would explain
                count = len(self.picker.outside(self._places_in_file()))
        subject = "1 position is" if count == 1 else f"{count} positions are"
        self._outside.value = f"<strong>{subject} outside the {self.picker.part}.</strong>"
        self.offer.layout.display = None if count else "none"

    def _move(self, _: Any) -> None:
        if self.offer.layout.display is None:  # not for the second half of a double click
            self.picker.cover(self._places_in_file())

    def _places_in_file(self) -> Floats:
        n_axes = len(self.picker.ranges)
        return self.picker.in_file(np.reshape(self._places(), (-1, n_axes)))

    # The three buttons

    def _recover(self, figure: Figure, **_: Any) -> str:
        self._forget_result()
        data, options = self._data(), self._options()
        if self._last_fit is None or self._last_fit[0] != options:  # a zero point needs no new fit
            self._last_fit = options, self._fit(options)
        result, source = self._last_fit[1], self.picker.source
        assert source is not None

        count = getattr(result, "n_measurements", None) or options["n_measurements"]
        how = f"{count} simulated measurements" if options["n_measurements"] else "every sample"
        title = f"{printable(source.name)}: {how}"
        plots.recovery(result, data, title=title, figure=figure, stretch=self._stretch())
        sources, unit = self._list(result), printable(flux_unit(data)[1] or "")
        sources.meta |= {"file": source.name, "measured": how, **self._description(result)}
        self.sources.show(result, data, sources, unit, self._download_stem(), self._stretch())
        self.warnings.value = "<br>".join(
            f"<strong>Warning:</strong> {html.escape(in_controls(warning, self._n_samples()))}"
            for warning in result.warnings
        )
        # An upload is taken to lie in the working folder.
        script = self._script(str(source) if isinstance(source, Path) else source.name, options)
        self.code.value = f"The same in code:<pre>{html.escape(script)}</pre>"
        self.result = result

        sentences = [in_controls(result.message, self._n_samples())]
        if result.depth > 0:  # the paper's methods have none
            sentences.append(depth_text(result, sources, unit))
        if options["n_measurements"]:
            error = simulation.true_error(result.signal, *simulation.known_samples(data))
            sentences.append(f"Compared with the file, the NMSE is {error:.2g}.")
        return " ".join(sentences)

    def _description(self, result: Result) -> Keywords:
        """What a reader of the downloaded list needs to know."""
        keywords = self.picker.keywords
        return {
            self.picker.part: self.picker.ranges,
            **{name: keywords[name] for name in _CHANNEL if keywords.get(name) is not None},
            "flags": {int(flag): f"{flag_names(flag)}: {text}" for flag, text in FLAG_KEY.items()},
            "message": result.message,
            "warnings": [str(warning) for warning in result.warnings],
        }

    def _download_stem(self) -> str:
        ranges = (f"{axis}{first}-{last}" for axis, (first, last) in self.picker.ranges.items())
        return "_".join([self.picker.stem, self.kind, *ranges])

    def _sweep(self, figure: Figure, n_trials: int) -> str:
        survey = self._survey(n_trials)
        ax = plots.error_curve(survey, ax=figure.add_subplot())
        predicted = np.median(survey.error_estimate, axis=1)
        ax.plot(survey.measurements, predicted, "s:", color="C0", mfc="white", label="predicted")
        ax.legend()
        warnings = (f"Warning: {text}" for text in survey.best.warnings)
        return in_controls(" ".join([survey.message, *warnings]), self._n_samples())

    def _save(self, _: Any) -> None:
        name, source = self.target.value.strip(), self.picker.source
        try:
            path = Path(name).expanduser()
            done = html.escape(f"Saved {path.resolve()}.")
            if self.saved.value == done and path.exists() and not self.overwrite.value:
                return  # the second half of a double click
            if self.result is None:
                raise ValueError("there is no result for these settings; press “Recover” first.")
            if not name.lower().endswith(self.suffixes):
                raise ValueError(f"the name must end in {self.suffixes[0]}; got '{name}'.")
            if isinstance(source, Path) and path.exists() and path.samefile(source):
                raise ValueError(f"'{name}' is the file that you opened; choose another name.")
            self.saved.value = "<em>Saving…</em>"
            self._write(path, self.overwrite.value)
        except Exception as error:  # a traceback from a callback would be lost
            self.saved.value = problem("Not saved", error)
        else:
            self.saved.value = done
            self.overwrite.value = False  # it was allowed for this file, and not for the next


def call(function: str, first: str, keywords: Keywords) -> str:
    """Write a call as code, without the keywords that are None."""
    given = (f"{name}={value!r}" for name, value in keywords.items() if value is not None)
    arguments = "".join(f"    {argument},\n" for argument in (first, *given))
    return f"{function}(\n{arguments})"


def _step(title: str, parts: list[Any]) -> Any:
    layout = {"border_top": "1px solid #8888", "margin": "0 0 1em"}
    return widgets.VBox([widgets.HTML(f"<big><b>{title}</b></big>"), *parts], layout=layout)
