"""What ``pulsebook recover`` prints."""

from pathlib import Path
from typing import Any

from pulsebook import traces
from pulsebook._common.checks import Shape, shape_text
from pulsebook._common.crops import flux_unit
from pulsebook._common.text import printable
from pulsebook.cli._options import in_flags
from pulsebook.recovery import Result
from pulsebook.recovery.table_text import depth_text, table_key, table_lines
from pulsebook.simulation import Simulation, Survey, known_samples

_MOST_SOURCES = 30


def data(samples: Any) -> str:
    """Say what was read, with the reader's notes. Return the file's name."""
    if isinstance(samples, traces.Trace):
        name, notes = samples.source, samples.notes
        rate = f" at {samples.rate:g} Hz" if samples.rate else ""
        print(f"{name}: {len(samples.values)} samples{rate}, from sample {samples.first}.")
    else:
        name, notes, (x, y) = (samples.meta[key] for key in ("source", "notes", "origin"))
        height, width = samples.data.shape
        print(
            f"{name}, HDU {samples.meta['hdu']}: {width}×{height} pixels, "
            f"x from {x} to {x + width - 1} and y from {y} to {y + height - 1}."
        )
    for note in notes:
        print(f"Note: {in_flags(note)}")
    return str(name)


def given(path: Path, n_measurements: int, shape: Shape) -> str:
    """Say which measurements were read, and return that for a figure's title."""
    text = f"{printable(path.name)}: {n_measurements} measurements of {shape_text(shape)} samples"
    print(f"{text}.")
    return text


def measurements(result: Simulation, samples: Any, is_chosen: bool) -> str:
    """Say how the data were measured, and return that in short for a figure's title."""
    settings, count = result.settings, result.n_measurements
    tiles = f" in tiles of side {settings['tile']}" if "tile" in settings else ""
    if settings["n_measurements"] is None:
        print(f"Used every sample{tiles}: blind estimation of the pulse, without compression.")
        return "every sample"
    share = count / known_samples(samples)[1].sum()
    kind = "Gaussian" if settings["sensing"] == "gaussian" else settings["sensing"]
    print(
        f"Simulated {count} measurements from the file{tiles}: {share:.1%} of the samples"
        f"{', overlap counted' if tiles else ''} ({kind} Φ, seed {settings['rng']})."
    )
    if kind == "fast" and not is_chosen:
        print("Note: A dense Φ would take too much memory, so the fast operator replaced it.")
    return f"{count} simulated measurements ({share:.1%})"


def outcome(result: Result, sources: Any, samples: Any) -> None:
    """List the sources, and say how far the result can be trusted."""
    unit, count = printable(getattr(samples, "unit", None) or ""), len(sources["flags"])
    of_sizes = printable(flux_unit(samples)[1] or "")
    kind = "position" if result.forced else "source" if result.signal.ndim == 2 else "spike"
    verb = "Measured" if result.forced else "Found"
    print(f"\n{verb} {count} {kind}{'' if count == 1 else 's'}{':' if count else '.'}")
    if count:
        for line in table_lines(sources, of_sizes, _MOST_SOURCES):
            print(f"  {line}")
    if count > _MOST_SOURCES:
        print(f"  ... and {count - _MOST_SOURCES} more; --catalog or --out saves them all.")
    for name, meaning in table_key(sources).items():
        print(f"  {name}: {meaning}")

    print(f"\n{in_flags(result.message)}")
    print(depth_text(result, sources, of_sizes))
    print(f"Background: {result.background:.6g} {unit}".rstrip())
    # With every sample in hand, the picture can follow the data whatever the list is worth.
    if not isinstance(result, Simulation) or result.settings["n_measurements"]:
        if isinstance(result, Simulation):
            print(f"Error against the file (NMSE): {result.nmse:.2g}")
        print(f"Error predicted from the measurements alone: {result.error_estimate:.2g}")
    for warning in result.warnings:
        print(f"Warning: {in_flags(warning)}")


def survey(found: Survey, is_chosen: bool) -> None:
    """Show what each M achieves."""
    kind = f"{'Gaussian' if found.sensing == 'gaussian' else found.sensing} Φ"
    if found.sensing == "fast" and not is_chosen:
        kind = "the fast operator, to save memory"
    n_trials = found.nmse.shape[1]
    print(f"Simulated measurements from the file ({kind}). Trials at each M: {n_trials}.")
    print("The table shows their medians, against the list from every sample.\n")
    print(str(found).replace(found.message, in_flags(found.message)))
