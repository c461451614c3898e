"""The example data that comes with pulsebook.

The files stand in for the paper's image of V838 Mon and its neuron recording, which are not
available. The README beside them gives their sources, credits and licences.
"""

from pathlib import Path
from typing import Literal

__all__ = ["NAMES", "path"]

_FILES = {"47tuc": "47tuc.fits", "neuron": "neuron.csv", "neuron-drift": "neuron-drift.csv"}

NAMES = tuple(_FILES)
"""The names that `path` takes."""


def path(name: str) -> Path:
    """Return the path of an example file.

    Parameters
    ----------
    name : {"47tuc", "neuron", "neuron-drift"}
        A Hubble image of 47 Tucanae, for `pulsebook.astro.load_crop`, or one of two
        recordings of a neuron, for `pulsebook.traces.load_trace`.

    Examples
    --------
    >>> path("47tuc").name
    '47tuc.fits'
    """
    if name not in NAMES:
        raise ValueError(f"name must be one of {', '.join(map(repr, NAMES))}; got {name!r}.")
    return _bundled_folder("data") / _FILES[name]


def _bundled_folder(name: Literal["data", "notebooks"]) -> Path:
    """Find a folder that is inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parent
    # Beside an installed package, a folder of that name is some other project's.
    in_checkout = (package.parent / "pyproject.toml").is_file() and not (package / name).is_dir()
    folder = (package.parent if in_checkout else package) / name
    if not folder.is_dir():
        raise FileNotFoundError(f"The folder {folder} is missing; install pulsebook again.")
    return folder
