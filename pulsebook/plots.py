"""Figures of signals, crops and recoveries, in one style that suits colour-blind readers.

Every function returns its Axes or Figure. Without `ax=` or `figure=` it makes a pyplot figure,
which a notebook shows by itself. Importing this module changes none of Matplotlib's settings.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import cycle, islice
from typing import Any

import matplotlib as mpl
import numpy as np
from astropy.nddata import NDData
from astropy.visualization import ZScaleInterval
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.colors import FuncNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from pulsebook._common.checks import Floats, shape_text, whole_number
from pulsebook._common.crops import checked_crop, origin
from pulsebook._common.text import printable
from pulsebook._common.windows import unit_size
from pulsebook.experiments import Sweep
from pulsebook.recovery import Result, SourceFlag
from pulsebook.recovery.columns import (
    centers,
    check_pair,
    magnitudes,
    pulse_center,
    qualities,
    row_order,
    sizes,
)
from pulsebook.simulation import Survey, known_samples, medians, true_error
from pulsebook.stream import PulseStream
from pulsebook.traces import Trace

__all__ = [
    "COLORS",
    "STYLE",
    "crop",
    "error_curve",
    "light_curves",
    "recovery",
    "signal",
    "stamp",
    "style",
]

# Okabe and Ito's palette.
_PALETTE = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]

COLORS = {
    "original": "#444444",
    "recovery": _PALETTE[0],
    "residual": _PALETTE[1],
    "pulse": _PALETTE[2],
    "marker": _PALETTE[5],
    "recover": _PALETTE[0],
    "Algorithm 2": _PALETTE[1],
    "Algorithm 2 as printed": _PALETTE[4],
    "CoSaMP": _PALETTE[3],
    "block CoSaMP": _PALETTE[2],
    "Algorithm 1": _PALETTE[5],
    "oracle": _PALETTE[6],
    "yours": "#882255",
}
"""The colour of each kind of thing and of each method, the same in every figure."""

STYLE: dict[Any, Any] = {
    "axes.prop_cycle": plt.cycler(color=_PALETTE),  # type: ignore[attr-defined]
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 11,
    "figure.constrained_layout.use": True,
    "figure.figsize": (8, 3),
    "font.size": 10,
    "image.cmap": "magma",
    "image.origin": "lower",
    "legend.frameon": False,
    "lines.linewidth": 1.3,
}
"""Matplotlib settings. Use them for a while with `style`, or for good with ``plt.style.use``."""

STRETCHES = ("asinh", "zscale", "linear")
# The colour and the mark of each kind of spike.
_KINDS = [(COLORS["pulse"], "v"), (_PALETTE[3], "o"), (_PALETTE[4], "s"), (_PALETTE[6], "D")]
# More numbers than this would hide the sources that they stand by.
_MOST_NUMBERS = 40
# Names and units come from files, so a $ in them must not start a formula.
_AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}


@contextmanager
def style() -> Iterator[None]:
    """Draw in pulsebook's style inside ``with style():``, or in a function under ``@style()``."""
    # Only these keys are restored. rc_context would also undo what a notebook's backend sets up
    # when the first figure is made, and later figures would not show.
    before = {key: mpl.rcParams[key] for key in STYLE}
    mpl.rcParams.update(STYLE)
    try:
        yield
    finally:
        mpl.rcParams.update(before)


@style()
def signal(data: Any, *, ax: Axes | None = None, title: str = "", **options: Any) -> Axes:
    """Draw a 1-D signal as a line, or a 2-D one as an image with a linear colour bar.

    Parameters
    ----------
    data : array_like, PulseStream or Trace
        A trace gets a time axis and its unit. An image with large values of both signs gets a
        colour map that is white at zero.
    ax : Axes, optional
        Where to draw.
    title : str
        Shown as it is, never as a formula.
    **options
        Passed to ``ax.plot`` or ``ax.imshow``: `label`, `color`, `vmax` and so on.
    """
    values = _drawable(data)
    if ax is None:
        ax = plt.figure(figsize=(8, 2.6) if values.ndim == 1 else (4.8, 4)).add_subplot()
    if values.ndim == 1:
        ax.plot(_times(np.arange(len(values)), data), values, **options)
        _label_line(ax, data)
    else:
        if np.nanmin(values) < -0.2 * np.nanmax(values) and "norm" not in options:
            reach = options.get("vmax", np.nanmax(np.abs(values)))
            options = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} | options
        _draw_image(ax, values, None, **options)
    if title:
        ax.set_title(title, **_AS_TEXT)
    return ax


@style()
def crop(
    crop: NDData,
    *,
    sources: Any = None,
    title: str | None = None,
    figure: Figure | None = None,
    subplot: Any = 111,
    stretch: str = "asinh",
) -> Axes:
    """Draw a crop with sky axes and a colour bar. Masked pixels are grey.

    Parameters
    ----------
    crop : NDData
        From `astro.load_crop`. Without a WCS, the axes show pixels of the parent image.
    sources : table, optional
        Circle these: a table from `astro.catalog`, whose sources are numbered, or
        anything with its ``x`` and ``y``.
    title : str, optional
        By default the name of the crop's file.
    figure, subplot : Figure, and int or SubplotSpec, optional
        Where to draw. Sky axes are of a special kind, so they cannot be made beforehand.
    stretch : {"asinh", "zscale", "linear"}
        The first shows both the sky and bright cores, the second the sky, and the third the cores.
    """
    values = _drawable(checked_crop(crop))
    ax = _add_axes(figure or plt.figure(figsize=(5.6, 4.4)), subplot, crop)
    _draw_image(ax, values, crop, norm=color_scale(values, stretch))
    if sources is not None:
        left, bottom = origin(crop)
        x, y = np.subtract(sources["x"], left), np.subtract(sources["y"], bottom)
        _circle(ax, x, y, crop, sources["id"] if "id" in getattr(sources, "colnames", ()) else None)
    ax.set_title((crop.meta.get("source") or "") if title is None else title, **_AS_TEXT)
    return ax


@style()
def recovery(
    result: Result,
    original: Any = None,
    *,
    title: str = "",
    figure: Figure | None = None,
    stretch: str = "asinh",
) -> Figure:
    """Draw the original, the recovery with its sources marked, the residual and the pulse.

    Parameters
    ----------
    result : Result
        From any method. One that fits no pulse gets no panel for it.
    original : NDData, Trace, PulseStream or array_like, optional
        What was measured. The residual is this less `result.explained`, so it shows whatever is
        not listed. Without it, only the recovery and the pulse are drawn.
    title : str
        A line above the panels.
    figure : Figure, optional
        An empty figure to draw in; it is resized.
    stretch : str
        As for `crop`.
    """
    panels, titles = {"recovery": _drawable(result.signal)}, {"recovery": "Recovery"}
    if original is not None:
        truth = _drawable(original)
        check_pair(result, "original", truth.shape)
        panels = {"original": truth, **panels, "residual": truth - result.explained}
        titles |= {"original": "Original", "residual": "Residual: data − model"}
        # With every sample in hand, the picture can follow the data whatever the list is worth.
        if getattr(result, "settings", {}).get("n_measurements", True):
            error = true_error(result.signal, truth, np.isfinite(truth))
            titles["recovery"] += f" (NMSE {error:.2g})"

    figure = figure or plt.figure()
    is_image = result.signal.ndim == 2
    figure.set_layout_engine("compressed" if is_image else "constrained", wspace=0.06)
    if result.stream is not None and len(result.stream.amplitudes):
        panels["pulse"] = result.stream.pulse
        titles["pulse"] = f"Pulse ({'+' if is_image else '⋮'} is its centre)"
        if result.further_pulses:
            titles["pulse"] = "Pulses (⋮ is their centre)"
    if is_image:
        axes = _image_panels(figure, panels, result, original, stretch)
    else:
        axes = _line_panels(figure, panels, result, original)
    for name, ax in axes.items():
        ax.set_title(titles[name], pad=16 if name == "recovery" and not is_image else None)
    if title:
        figure.suptitle(title, **_AS_TEXT)
    return figure


@style()
def stamp(
    result: Result, original: Any, row: int, *, figure: Figure | None = None, stretch: str = "asinh"
) -> Figure:
    """Draw the data, the model and the residual about one source, to judge it by eye.

    `row` is the source's ``id`` in the catalogue. The other arguments are as for `recovery`.
    """
    truth, places = _drawable(original), _places(result)
    check_pair(result, "original", truth.shape)
    if whole_number("row", row) > len(places) or result.stream is None:
        raise ValueError(f"there is no source {row}: the result has {len(places)}")
    place, center = places[row - 1], pulse_center(result)
    reach = np.maximum(center, result.stream.pulse.shape - center).round().clip(7) + 1
    if np.isnan(place).any():
        raise ValueError(f"source {row} lies outside the data, so there is nothing to draw")
    corner = np.maximum(np.rint(place) - reach, 0).astype(int)
    box = tuple(map(slice, corner, np.rint(place + reach + 1).astype(int)))
    data, model = truth[box], result.explained[box]
    if np.isnan(data).all():
        raise ValueError(f"all the data about source {row} are masked, so there is nothing to draw")

    figure = figure or plt.figure(figsize=(10.5, 2.9))
    figure.set_layout_engine("compressed", wspace=0.06)
    panels = {"original": data, "recovery": model, "residual": data - model}
    titles = {"original": f"Source {row}: data", "recovery": "Model", "residual": "Residual"}
    for ax, (name, values) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        if data.ndim == 2:
            like = _in_pixels(original, corner)
            _draw_image(ax, values, like, **_colors(name, values, color_scale(data, stretch)))
            x, y = (place - corner)[::-1] + origin(like)
            ax.plot(x, y, "+", color=COLORS["marker"], ms=12)
        else:
            ax.plot(_times(np.arange(len(truth))[box], original), values, color=COLORS[name])
            ax.axvline(_times(place[0], original), linestyle=":", color=COLORS["marker"])
            _label_line(ax, original)
        ax.set_title(titles[name])
    return figure


@style()
def light_curves(curves: Any, ids: Any = None, *, figure: Figure | None = None) -> Figure:
    """Draw each star's relative flux against time, in a panel of its own.

    Parameters
    ----------
    curves : table
        From `astro.light_curves`, or read from its file. Without times, frames are counted.
        A bad frame is a cross at the foot of each panel.
    ids : int or sequence of int, optional
        The stars to draw. By default the first six.
    figure : Figure, optional
        An empty figure to draw in; it is resized.
    """
    known = np.unique(curves["id"]).tolist()
    ids = known[:6] if ids is None else np.ravel(ids).tolist()
    if not ids or not set(ids) <= set(known):
        raise ValueError(f"ids must be some of the table's {len(known)} stars, got {ids}")
    times, label = np.asarray(curves["frame"], dtype=float), "frame"
    if hasattr(curves["time"], "mjd") and not np.all(curves["time"].mask):
        days = np.where(curves["time"].mask, np.nan, curves["time"].unmasked.mjd)
        start = np.nanmin(days)
        unit, factor = ("hours", 24) if np.nanmax(days) < start + 2 else ("days", 1)
        times = factor * (days - start)
        label = f"{unit} after MJD {start:.4f} ({curves['time'].scale.upper()})"

    figure = figure or plt.figure()
    figure.set_layout_engine("constrained")
    figure.set_size_inches(8, 0.8 + 1.5 * len(ids))
    axes = figure.subplots(len(ids), sharex=True, squeeze=False)[:, 0]
    is_bad = np.asarray(curves["flags"] & SourceFlag.BAD_FRAME > 0)
    for number, ax in zip(ids, axes, strict=True):
        is_star = np.asarray(curves["id"] == number)
        good, bad = curves[is_star & ~is_bad], times[is_star & is_bad]
        ax.errorbar(
            times[is_star & ~is_bad], good["relative"], good["relative_err"], fmt="o", ms=3, lw=0.7
        )
        ax.plot(
            bad,
            np.full(len(bad), 0.05),
            "x",
            color=COLORS["residual"],
            transform=ax.get_xaxis_transform(),
        )
        ax.axhline(1, color="0.7", lw=0.8, zorder=0)
        ax.ticklabel_format(axis="y", useOffset=False)
        note = " (saturated)" if np.any(good["flags"] & SourceFlag.SATURATED) else ""
        ax.set_title(f"Star {number}{note}", loc="left", size=10)
        ax.set_ylabel("relative flux")
    axes[-1].set_xlabel(label)
    axes[-1].locator_params(axis="x", integer=label == "frame")
    return figure


@style()
def error_curve(sweep: Sweep | Survey, *, case: int | None = None, ax: Axes | None = None) -> Axes:
    """Draw each method's median NMSE against M, in a band from its best trial to its worst.

    Parameters
    ----------
    sweep : Sweep or Survey
        From `experiments.sweep` or `simulation.survey`. A method that is named in `COLORS` gets
        that colour. For a survey, a first panel compares its lists with that from every sample,
        and the median depth at each M is written above the NMSE.
    case : int, optional
        Which case to draw, if the sweep has several.
    ax : Axes, optional
        Where to draw. A survey's first panel takes the left half of its place.

    Returns
    -------
    Axes
        That of the NMSE.
    """
    has_lists = isinstance(sweep, Survey) and bool(np.isfinite(sweep.completeness).any())
    if ax is None:
        ax = plt.figure(figsize=(10.5 if has_lists else 6.4, 4), layout="constrained").add_subplot()
    if isinstance(sweep, Survey):
        if has_lists and (place := ax.get_subplotspec()):
            halves = place.subgridspec(1, 2)
            ax.set_subplotspec(halves[1])
            _list_curves(ax.figure.add_subplot(halves[0]), sweep)
        lines = _survey_curves(ax, sweep)
    else:
        taken = [COLORS[method] for method in sweep.methods if method in COLORS]
        spare, lines = cycle([color for color in _PALETTE if color not in taken] or _PALETTE), []
        for index, (method, marker) in enumerate(zip(sweep.methods, cycle("osD^vPX"))):
            counts, errors = sweep.curve(method, case).measurements, sweep.nmse[index, case or 0]
            color = COLORS.get(method) or next(spare)
            lines.append(_band(ax, counts, errors, marker=marker, color=color, label=method))
    ax.set(xlabel="measurements M", ylabel="NMSE", yscale="log")
    # Left to itself, a legend would drop a name that starts with _, and take $ for a formula.
    for text, line in zip(ax.legend(lines, [" "] * len(lines)).texts, lines, strict=True):
        text.set(text=printable(line.get_label()), **_AS_TEXT)
    return ax


def _list_curves(ax: Axes, survey: Survey) -> None:
    """Draw how a survey's lists compare with the list from every sample."""
    n_sources = len(centers(survey.best))
    size = "height" if survey.best.signal.ndim == 1 else "flux"
    shares = {
        "completeness": survey.completeness,
        f"false sources / {n_sources}": survey.false_rows / n_sources,
        f"{size} scatter": survey.flux_scatter,
    }
    for (label, share), marker, color in zip(shares.items(), "osD", _PALETTE, strict=False):
        percent = 100 * np.asarray(share)
        _band(ax, survey.measurements, percent, label, marker=marker, color=color)
    _measurement_ticks(ax, survey)
    ax.set(xlabel="measurements M", ylabel="percent", ylim=(-3, max(103, ax.get_ylim()[1])))
    ax.set_title(f"Against the list from every sample (sources: {n_sources})", fontsize="medium")
    ax.legend()


def _survey_curves(ax: Axes, survey: Survey) -> list[Line2D]:
    """Draw a survey's NMSE, with the depths above it."""
    counts, best = survey.measurements, survey.best
    lines = [_band(ax, counts, survey.nmse, marker="o", label="simulated measurements")]
    lines.append(ax.axhline(best.nmse, color="0.4", linestyle="--", label="every sample"))
    _measurement_ticks(ax, survey)
    depths = np.append(medians(np.broadcast_to(survey.depth, survey.nmse.shape)), best.depth)
    name, form = "depth", ".3g"
    if survey.zero_point is not None:
        depths, name, form = magnitudes(depths, survey.zero_point), "depth in magnitudes", ".2f"
    *labels, deepest = (format(depth, form) for depth in depths)
    top = ax.secondary_xaxis("top", xlabel=f"{name} (with every sample: {deepest})")
    top.set_xticks(counts, labels)
    top.set_xticks([], minor=True)
    return lines


def _measurement_ticks(ax: Axes, survey: Survey) -> None:
    counts, n_samples = survey.measurements, survey.best.n_measurements
    ax.set_xscale("log")
    ax.set_xticks(counts, [f"{count}\n{count / n_samples:.1%}" for count in counts])
    ax.set_xticks([], minor=True)


def _band(ax: Axes, counts: Any, errors: Floats, label: str, **options: Any) -> Line2D:
    """Draw the median of each row of errors, in a band from the least to the largest."""
    (line,) = ax.plot(counts, medians(errors), ms=4, label=label, **options)
    best, worst = np.fmin.reduce(errors, axis=-1), np.fmax.reduce(errors, axis=-1)
    ax.fill_between(counts, best, worst, color=line.get_color(), alpha=0.15, lw=0)
    return line


def _places(result: Result) -> Floats:
    """The centre of each source, in their order; NaN for a given position that is off the data."""
    places = centers(result)[row_order(result)]
    if result.forced:
        is_inside = (places >= -0.5) & (places + 0.5 <= result.signal.shape)
        places[~is_inside.all(axis=1)] = np.nan
    return places


def _line_panels(
    figure: Figure, panels: dict[str, Floats], result: Result, like: Any
) -> dict[str, Axes]:
    """Stack the signals on shared axes, with the pulse beside them."""
    names = [name for name in panels if name != "pulse"]
    figure.set_size_inches(10, 1.2 + 1.5 * len(names))
    grid = figure.add_gridspec(len(names), 4 if "pulse" in panels else 3)
    axes: dict[str, Axes] = {}
    times = _times(_places(result)[:, 0], like)
    kinds = qualities(result)["kinds"][row_order(result)]
    for row, name in enumerate(names):
        first = axes.get("original")
        ax = axes[name] = figure.add_subplot(
            grid[row, :3], sharex=first, sharey=first if name == "recovery" else None
        )
        ax.plot(_times(np.arange(len(panels[name])), like), panels[name], color=COLORS[name])
        _label_line(ax, like)
        ax.label_outer()
        # The original has no marks, so that an event that is not listed stands out there.
        for kind in np.unique(kinds).tolist() if name != "original" else ():
            own, (color, mark) = times[kinds == kind], _KINDS[kind % len(_KINDS)]
            color = color if result.further_pulses else COLORS["marker"]
            ax.plot(own, np.ones(len(own)), mark, transform=ax.get_xaxis_transform(), ms=5,
                    color=color, clip_on=False)  # fmt: skip
    if "residual" in axes:
        # The paper's methods keep the original's span, so that small errors look small. A list
        # is there to be checked, so its residual is magnified until a missed event is plain.
        reach = np.ptp(axes["original"].get_ylim()) / (2 if np.isnan(result.depth) else 40)
        reach = max(reach, 1.1 * np.nanmax(np.abs(panels["residual"])))
        axes["residual"].set_ylim(-reach, reach)
    if "pulse" in panels:
        ax = axes["recovery"]
        room, last = np.ptp(ax.get_xlim()) * (1 + len(str(len(times)))) / 100, -np.inf
        for index in np.argsort(times):
            if times[index] > last + room:  # or it would be written over the one before
                last = times[index]
                ax.annotate(str(index + 1), (last, 1), (0, 4), ax.get_xaxis_transform(),
                            "offset points", ha="center", size=7)  # fmt: skip
        axes["pulse"] = figure.add_subplot(grid[:, 3])
        _draw_pulses(axes["pulse"], result, getattr(like, "rate", None))
    return axes


def _draw_pulses(ax: Axes, result: Result, rate: float | None) -> None:
    """The pulse of each kind, all with one centre, and the way up that most of its spikes are."""
    step, center = 1000 / rate if rate else 1, pulse_center(result)
    heights, kinds = sizes(result), qualities(result)["kinds"]
    for kind, pulse in enumerate(result.pulses):
        own_center = np.array([len(pulse) // 2]) if kind else center
        is_down = np.sign(heights[kinds == kind]).sum() * unit_size(pulse, own_center) < 0
        color, _ = _KINDS[kind % len(_KINDS)]
        ax.plot(
            step * (np.arange(len(pulse)) + center - own_center),
            -pulse if is_down and not result.forced else pulse,
            ".-" if len(pulse) < 80 else "-",
            color=color,
            label=f"kind {kind}",
        )
    ax.axvline(step * center[0], linestyle=":", color="black")
    ax.set(xlabel="time (ms)" if rate else "sample", ylabel="height (unit norm)")
    if result.further_pulses:
        ax.legend(fontsize=8)


def _image_panels(
    figure: Figure, panels: dict[str, Floats], result: Result, like: Any, stretch: str
) -> dict[str, Axes]:
    """Set the images in a grid. The original and the recovery share a stretch."""
    n_rows, n_columns = (2, 2) if len(panels) == 4 else (1, len(panels))
    figure.set_size_inches(5.6 * n_columns, 4 * n_rows)
    grid = figure.add_gridspec(n_rows, n_columns)
    like = checked_crop(like) if isinstance(like, NDData) else None
    frames = {"pulse": None, "residual": _in_pixels(like)}  # warnings name places in pixels
    scale = color_scale(panels.get("original", panels["recovery"]), stretch)
    axes = {}
    for index, (name, values) in enumerate(panels.items()):
        frame = frames.get(name, like)
        axes[name] = _add_axes(figure, grid[index], frame)
        _draw_image(axes[name], values, frame, **_colors(name, values, scale))
    y, x = _places(result).T
    if len(x) <= 100:  # more would hide the image
        _circle(axes["recovery"], x, y, like, range(1, len(x) + 1))
    if "pulse" in axes:
        axes["pulse"].plot(*pulse_center(result)[::-1], "P", color="white", mec="black", ms=8)
    return axes


def _colors(panel: str, values: Floats, scale: Any) -> dict[str, Any]:
    """How to colour a panel, given the colour scale of the data."""
    if panel != "residual":
        return {"norm": color_scale(values, level=0) if panel == "pulse" else scale}
    # A model can rise far above a saturated star, and must not take all the colours for that.
    reach = min(np.nanmax(np.abs(values)), scale.vmax - scale.vmin) or 1
    if not isinstance(scale, _Stretch):
        return {"norm": Normalize(-reach, reach), "cmap": "RdBu_r"}
    reach = max(reach, 3 * scale.linear_width)
    return {"norm": _Stretch(0, scale.linear_width, -reach, reach), "cmap": "RdBu_r"}


class _Stretch(FuncNorm):
    """asinh about the sky level: linear within `linear_width` of it, and logarithmic beyond."""

    def __init__(self, level: float, linear_width: float, low: float, high: float) -> None:
        self.level, self.linear_width = level, linear_width
        super().__init__((self.squeeze, self.expand), low, high)

    def squeeze(self, values: Any) -> Any:
        return np.arcsinh((values - self.level) / self.linear_width)

    def expand(self, shades: Any) -> Any:
        return self.level + self.linear_width * np.sinh(shades)

    def ticks(self) -> list[float]:
        """Round values that are spread evenly along the colour bar."""
        shades = np.linspace(self.squeeze(self.vmin), self.squeeze(self.vmax), 15)
        values = self.expand(shades)
        # Each is rounded as far as it can be without reaching its neighbour on the bar.
        steps = 10 ** np.floor(np.log10(values[2::2] - values[:-2:2]))
        return list(np.unique(np.round(values[1::2] / steps) * steps + 0.0))


def color_scale(values: Floats, stretch: str = "asinh", level: float | None = None) -> Normalize:
    """Fit one of the `STRETCHES` to an image. This serves the widgets, and is not public."""
    if stretch not in STRETCHES:
        raise ValueError(f"stretch must be one of {', '.join(STRETCHES)}; got {stretch!r}")
    low, median, high = np.nanpercentile(values, [0, 50, 100])
    if stretch != "asinh":
        sky = ZScaleInterval().get_limits(values)
        return Normalize(*sky if stretch == "zscale" and sky[0] < sky[1] else (low, high))
    level = median if level is None else level
    noise = 1.48 * np.nanmedian(np.abs(values - median))
    width = max(3 * noise, (high - low) / 1000) or max(abs(level), 1.0)
    # A few cold pixels must not take half of the colours, but negative pulses may.
    floor = low if level - low > 0.2 * (high - level) else max(low, level - width)
    return _Stretch(level, width, floor, max(high, floor + width))


def _drawable(data: Any) -> Floats:
    """Return the samples, with NaN for those that are masked."""
    values, known = known_samples(data.signal if isinstance(data, PulseStream) else data)
    if values.ndim > 2 or not known.any():
        raise ValueError(
            "only a 1-D or 2-D signal with some finite values can be drawn, got shape "
            f"{shape_text(values.shape)} with {known.sum()} of them; draw one slice"
        )
    return np.where(known, values, np.nan)


def _times(samples: Any, like: Any) -> Any:
    if not isinstance(like, Trace):
        return samples
    return like.start + samples / like.rate if like.rate else like.first + samples


def _label_line(ax: Axes, like: Any) -> None:
    ax.margins(x=0)
    ax.set_xlabel("time (s)" if getattr(like, "rate", None) else "sample")
    if unit := getattr(like, "unit", None):
        ax.set_ylabel(str(unit), **_AS_TEXT)


def _add_axes(figure: Figure, subplot: Any, like: NDData | None) -> Axes:
    if like is None or like.wcs is None:
        return figure.add_subplot(subplot)
    ax = figure.add_subplot(subplot, projection=like.wcs)
    for coordinate, kind in zip(ax.coords, like.wcs.wcs.ctype, strict=True):
        name = kind[:4].rstrip("-")
        coordinate.set_axislabel({"DEC": "Dec"}.get(name, name), **_AS_TEXT)
        coordinate.set_ticks(number=4)
        coordinate.set_ticklabel(size=8, exclude_overlapping=True)
    # On a rotated image, ticks alone do not show which way the coordinates run.
    ax.coords.grid(color="0.6", alpha=0.5, linewidth=0.5, linestyle=":")
    return ax  # type: ignore[no-any-return]


def _in_pixels(like: Any, corner: Any = (0, 0)) -> NDData:
    """A frame without sky axes, for the part of a crop that starts at this row and column."""
    left, bottom = origin(like) if isinstance(like, NDData) else (0, 0)
    meta = {"origin": (left + corner[1], bottom + corner[0])}
    return NDData(np.empty((0, 0)), unit=getattr(like, "unit", None), meta=meta)


def _corner(like: NDData | None) -> tuple[int, int]:
    """Where the first pixel is drawn. Sky axes count from the crop, plain ones from its parent."""
    return (0, 0) if like is None or like.wcs is not None else origin(like)


def _draw_image(ax: Axes, values: Floats, like: NDData | None, **options: Any) -> None:
    (left, bottom), (height, width) = np.subtract(_corner(like), 0.5), values.shape
    colors = plt.get_cmap(options.pop("cmap", None)).with_extremes(bad="0.55")
    options.setdefault("extent", (left, left + width, bottom, bottom + height))
    image = ax.imshow(values, cmap=colors, **options)
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.045, 1)))
    if isinstance(image.norm, _Stretch):
        bar.set_ticks(ticks := image.norm.ticks(), labels=[f"{tick:.7g}" for tick in ticks])
    if like is not None and like.unit is not None:
        bar.set_label(str(like.unit), **_AS_TEXT)
    if like is None or like.wcs is None:
        ax.set(xlabel="x (pixel)", ylabel="y (pixel)")
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_locator(MaxNLocator(5, integer=True))


def _circle(ax: Axes, x: Any, y: Any, like: NDData | None, numbers: Any) -> None:
    """Circle sources, and number the first few. A dark rim makes both show on a bright star."""
    left, bottom = _corner(like)
    x, y, rim = x + left, y + bottom, [withStroke(linewidth=2.6, foreground="black")]
    ax.autoscale(False)
    ax.scatter(x, y, s=220, facecolors="none", edgecolors=COLORS["marker"], path_effects=rim)
    middle = np.mean(ax.get_xlim())
    labels = zip(() if numbers is None else numbers, x, y, strict=False)
    for number, across, up in islice(labels, _MOST_NUMBERS):
        side = -1 if across > middle else 1  # towards the middle, so that an edge does not cut it
        text: dict[str, Any] = {"ha": "left" if side > 0 else "right", "size": 7, "color": "white"}
        ax.annotate(str(number), (across, up), (7 * side, 4), textcoords="offset points",
                    path_effects=rim, **text)  # fmt: skip
