"""``pulsebook recover``: check the flags, read, recover, report and save."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import pulsebook as pb
from pulsebook import astro, datasets, plots, simulation, traces
from pulsebook._common.saving import saving
from pulsebook._common.text import printable
from pulsebook.cli import _inputs, _report
from pulsebook.cli._checking import check_flags, check_outputs, check_suffix
from pulsebook.cli._positions import around


def recover(options: Namespace) -> None:
    """Run the command."""
    path = datasets.path(options.example) if options.example else options.file.expanduser()
    kind = _inputs.kind_of(path)
    check_flags(options, kind)
    check_outputs(options, path)
    if kind == "measurements":
        _recover_given(path, options)
        return
    is_image = kind == "an image"
    check_suffix(options, is_image)
    data, targets = _read(path, options, is_image)
    name = _report.data(data)
    positions = _places(targets)
    common = {
        "n_spikes": options.spikes,
        "pulse_size": options.pulse_size,
        "pulse": _inputs.read_pulse(options.pulse, is_image),
        "min_snr": options.min_snr,
        "separation": options.separation,
        "rng": options.seed,
        "progress": sys.stderr.isatty(),
    }
    sensing: simulation.Sensing = options.sensing or "auto"
    if options.sweep is not None:
        common |= {"n_trials": 3 if options.trials is None else options.trials}
        common |= {"zero_point": options.zero_point}
        survey = simulation.survey(
            data, options.sweep, sensing=sensing, n_jobs=options.jobs, **common
        )
        _report.survey(survey, is_chosen=sensing != "auto")
        if options.out:
            survey.write(options.out, options.overwrite)
        plot_and_tell(options, lambda figure: _draw_survey(survey, figure, name))
        return
    method: Callable[..., simulation.Simulation] = simulation.measure_and_recover
    if options.whole or any(vars(options)[key] is not None for key in ("tile", "overlap", "jobs")):
        common |= {"tile": options.tile, "overlap": options.overlap, "n_jobs": options.jobs}
        method = simulation.recover_in_tiles
    result = method(data, options.measurements, positions=positions, sensing=sensing, **common)
    how = _report.measurements(result, data, is_chosen=sensing != "auto")
    reading = {key: vars(options)[key] for key in ("column", "rate", "decimal")}
    settings = {key: value for key, value in reading.items() if value}
    _finish(result, data, targets, options, f"{name}: {how}", settings)


def _read(path: Path, options: Namespace, is_image: bool) -> tuple[Any, astro.Positions | None]:
    """Read the data and any positions. Unless the flags choose a crop, the positions do."""
    read = _inputs.read_image if is_image else _inputs.read_recording
    if options.positions is None:
        return read(path, options), None
    if not is_image or any(vars(options)[key] for key in ("center", "sky", "whole", "size")):
        data = read(path, options)
        return data, astro.load_positions(options.positions, data)
    frame = astro.blank_frame(path, options.hdu)
    targets = astro.load_positions(options.positions, frame)
    options.center, options.size = around(targets.places, frame)
    return read(path, options), targets


def _places(targets: astro.Positions | None) -> Any:
    """Say how the positions were read, and return them as ``positions=`` takes them."""
    if targets is None:
        return None
    for note in targets.notes:
        print(f"Note: {note}")
    return targets.places


def _draw_survey(survey: simulation.Survey, figure: Figure, title: str) -> None:
    figure.set_layout_engine("constrained")
    figure.set_size_inches(10.5, 4.4)
    figure.suptitle(title, parse_math=False)
    with plots.style():
        plots.error_curve(survey, ax=figure.add_subplot())


def _recover_given(path: Path, options: Namespace) -> None:
    phi, y, shape, noise = _inputs.read_measurements(path)
    check_suffix(options, is_image=len(shape) == 2)
    settings = {
        "n_spikes": options.spikes,
        "pulse_size": options.pulse_size,
        "separation": options.separation,
    }
    model = simulation.real_model(shape, **settings)
    model, seed = replace(model, periodic=options.periodic), simulation.recorded_seed(options.seed)
    given = {
        "pulse": _inputs.read_pulse(options.pulse, len(shape) == 2),
        "min_snr": options.min_snr,
    }
    frame = _inputs.read_frame(options.wcs, shape) if options.wcs else None
    like = np.empty(shape) if frame is None else frame
    targets = options.positions and astro.load_positions(options.positions, like)
    positions = _places(targets)
    if positions is not None:
        positions = simulation.file_positions(positions, like, len(shape))[:, ::-1]
    result = pb.recover(
        phi,
        y,
        model,
        **given,
        noise=noise,
        positions=positions,
        background=True,
        rng=seed,
        progress=sys.stderr.isatty(),
    )
    title = _report.given(path, len(y), shape)
    settings |= given | {"periodic": options.periodic, "rng": seed, "source": path.name}
    _finish(result, frame, targets, options, title, settings)


def _finish(
    result: pb.Result,
    data: Any,
    targets: astro.Positions | None,
    options: Namespace,
    title: str,
    settings: dict[str, Any],
) -> None:
    is_image = result.signal.ndim == 2
    rows = (
        astro.catalog(result, data, options.zero_point) if is_image else traces.spikes(result, data)
    )
    names = targets.names if targets else None
    if names is not None:
        rows["name"] = np.array(names, dtype=str)
    _report.outcome(result, rows, data)
    if options.out and is_image:
        astro.write_result(
            options.out,
            result,
            data,
            options.overwrite,
            settings=settings,
            zero_point=options.zero_point,
            names=names,
        )
    elif options.out:
        traces.write_result(options.out, result, data, options.overwrite, settings=settings)
    for path in dict.fromkeys(options.catalog or ()):
        astro.write_catalog(path, rows, options.overwrite)
    shown = None if options.wcs else data  # a frame for the WCS has no pixels to show
    plot_and_tell(options, lambda figure: plots.recovery(result, shown, title=title, figure=figure))


def plot_and_tell(options: Namespace, draw: Callable[[Figure], object]) -> None:
    """Save the figure if one was asked for, and name all the files that were saved."""
    if options.plot:
        draw(figure := Figure())
        with saving(options.plot, options.overwrite) as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # of a file's name in the title
            figure.savefig(file, format=options.plot.suffix[1:].lower(), dpi=130)
    outputs = options.out, *(options.catalog or ()), options.plot
    if saved := [printable(path, None) for path in outputs if path]:
        print(f"Saved {' and '.join(saved)}.")
