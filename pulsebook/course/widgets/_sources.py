"""The list of a workbench: its warnings, sources to click on, a key, and downloads."""

import base64
import html
import tempfile
from pathlib import Path
from typing import Any

import ipywidgets as widgets
from matplotlib.figure import Figure

from pulsebook import astro, plots
from pulsebook._fit.lists.source_list import CLEAR
from pulsebook.course.widgets._panel import Panel
from pulsebook.recovery import Result
from pulsebook.recovery.table_text import table_key, table_lines

# The heading and the list are two widgets, which one typeface and one margin keep in line.
_STYLE = """<style>
.pulsebook-sources select, .pulsebook-sources pre {font: 12px monospace !important; margin: 0}
.pulsebook-sources option, .pulsebook-sources pre {padding: 1px 4px !important; line-height: 1.4}
</style>"""
_LEGEND = "Errors are 1σ. chi2 is near 1 for a good fit, and fwhm is in samples."
_MOST_LINES = 10_000  # a longer list makes the browser slow


class SourceList(widgets.VBox):  # type: ignore[misc]
    """A table, and a picture of the source that is chosen in it."""

    def __init__(self) -> None:
        self._result: Any = None
        self.heading, self.key, self.downloads = (widgets.HTML() for _ in range(3))
        self.table = widgets.Select(layout={"width": "auto"})
        self.stamp = Panel(self._draw, {"number": self.table}, size=(10.5, 2.9))
        lines = widgets.VBox([self.heading, self.table], layout={"min_width": "max-content"})
        scroller = widgets.Box([lines.add_class("pulsebook-sources")], layout={"overflow": "auto"})
        parts = self.downloads, scroller, self.stamp.picture, self.stamp.caption, self.key
        super().__init__(parts)
        self.clear()

    def clear(self) -> None:
        self.layout.display, self.downloads.value = "none", ""
        with self.stamp.held():
            self.table.options = ()

    def show(
        self, result: Result, data: Any, sources: Any, unit: str, stem: str, stretch: str
    ) -> None:
        """List the `sources` of a result, and offer them as files whose names start with `stem`."""
        if result is not self._result:  # a new stretch keeps the source that was chosen
            self._number = 1
        self._result, self._data, self._stretch = result, data, stretch
        self._sources, self._unit = sources, unit
        count = len(sources["flags"])
        if not count:
            return
        heading, *lines = table_lines(sources, unit, _MOST_LINES)
        self.heading.value = f"{_STYLE}<pre><b>{html.escape(heading)}</b></pre>"
        self.table.rows = min(count + 1, 10)
        with self.stamp.held():
            self.table.options = [(line, number) for number, line in enumerate(lines, 1)]
            self.table.value = self._number
        self.stamp.redraw()

        key = [f"<b>{name}</b>: {meaning}" for name, meaning in table_key(sources).items()]
        self.key.value = f'<div style="line-height: 1.5">{"<br>".join([_LEGEND, *key])}</div>'
        cut = f"The table shows the first {len(lines)}. " if len(lines) < count else ""
        self.downloads.value = (
            f"Download the list of {count}: {_links(sources, stem, result.signal.ndim)}. "
            f"{cut}Click a source to see its fit."
        )
        self.layout.display = None

    def _draw(self, figure: Figure, number: int) -> str:
        self._number = number
        plots.stamp(self._result, self._data, number, figure=figure, stretch=self._stretch)
        if self._result.forced and "height" in {**self._sources}:  # a star's limit is in the table
            return _height_limit(self._sources, number - 1, self._unit)
        return ""


def _height_limit(spikes: Any, index: int, unit: str) -> str:
    """Say how large a spike could hide at a given position. It may point up or down."""
    if abs(spikes["snr"][index]) < CLEAR:
        limit = abs(spikes["height"][index]) + CLEAR * spikes["height_err"][index]
        size = f"{limit:.4g} {unit}".rstrip()
        return f"No spike is seen here. The {CLEAR:g}σ upper limit on its size is {size}."
    return ""


def _links(sources: Any, stem: str, ndim: int) -> str:
    """Links that hold the files, so that they work wherever the kernel runs."""
    kinds = {"csv": "CSV", "ecsv": "ECSV"} | ({"reg": "DS9 regions"} if ndim == 2 else {})
    links = []
    with tempfile.TemporaryDirectory() as folder:
        for suffix, label in kinds.items():
            astro.write_catalog(path := Path(folder, f"list.{suffix}"), sources)
            content = base64.b64encode(path.read_bytes()).decode()
            address = f"data:application/octet-stream;base64,{content}"
            links.append(f'<a download="{stem}.{suffix}" href="{address}"><u>{label}</u></a>')
    return ", ".join(links)
