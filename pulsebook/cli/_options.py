"""The commands and their flags."""

import argparse
import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, NoReturn, get_args

from pulsebook import __version__, datasets
from pulsebook._common.text import printable, reworded
from pulsebook.simulation import MAX_DENSE, MAX_SAMPLES, MAX_TILED, Sensing

MAX_GIVEN_PHI = 2**26  # entries

_LIMITS = f"""Limits: {MAX_SAMPLES:,} samples (512×512) in one recovery, and {MAX_TILED:,} in
tiles. A simulated Φ of more than {MAX_DENSE:,} entries is replaced by the fast operator. The Φ of
an .npz file may have {MAX_GIVEN_PHI:,} entries."""

# How the library's messages name an argument, and the flag that stands for it.
_FLAGS = {
    r"mask_flags(=True)?": "--mask-flags",
    r"overwrite=True": "--overwrite",
    r"n_(spikes|measurements)=?": r"--\1 ",
    r"pulse_size": "--pulse-size",
    r"n_trials": "--trials",
    r"try larger ones": "give --sweep larger ones",
    r"min_snr": "--min-snr",
    r"zero_point": "--zero-point",
    r"errors=False": "--ignore-errors",
    r"sensing='(\w+)'": r"--sensing \1",
    r"(?<=Give )the pulse": "--pulse",
    r"(hdu|plane|separation|decimal|saturation)=": r"--\1 ",
    r"(?<=with )column(?=:)": "--column",
    r"(?<=so )plane(?= must)": "--plane",
    r"(?<=give )the rate": "--rate",
    r"rng \(the seed\)": "--seed",
    r"or the whole image": "or --whole",
    r"(?<=crop, )or tiles$": "or --tile 64",
    r"or tiles$": "or --tile 4096",
    r"a shorter window": "--start and --length to choose a window",
}
_SWITCHES = {"--copy-only", "--help", "--no-browser", "--allow-root", "--debug", "--autoreload"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"pulsebook: error: {printable(message, None)} (see {self.prog} --help)\n")


def in_flags(message: str) -> str:
    """Reword a message of the library for someone at the command line."""
    return printable(reworded(message, _FLAGS), None)


def parse(words: Sequence[str]) -> tuple[argparse.Namespace, list[str]]:
    """Return the options, and the arguments that are meant for JupyterLab."""
    parser = _Parser(prog="pulsebook", description="Sampling and recovery of pulse streams.")
    parser.add_argument("--version", action="version", version=f"pulsebook {__version__}")
    commands = parser.add_subparsers(
        dest="command", required=True, metavar="{lab,bound,recover,curves}"
    )
    _add_lab(commands)
    _add_bound(commands)
    _add_recover(commands)
    _add_curves(commands)
    if words and words[0] == "lab":
        return parser.parse_known_args(_with_values_attached(words))
    # argparse would take a declination such as -72:04:50 for a flag, but not after a space.
    words = [re.sub(r"^(?=-\d+[:d])", " ", word) for word in words]
    return parser.parse_args(_with_pulse_size(words)), []


def _with_pulse_size(words: list[str]) -> list[str]:
    """Read ``--pulse 7`` and ``--pul 7`` as short for ``--pulse-size 7``. A file is ``./7``."""
    spelt = list(words)
    for index, (word, following) in enumerate(pairwise([*words, ""])):
        flag, equals, value = word.partition("=")
        is_number = re.fullmatch(r"[-+]?\d+", (value if equals else following).strip())
        if flag in ("--pu", "--pul", "--puls", "--pulse") and is_number:
            spelt[index] = f"--pulse-size{equals}{value}"
    return spelt


def _with_values_attached(words: Sequence[str]) -> list[str]:
    """Write ``--port 9000`` as ``--port=9000``, so that 9000 is not taken for the folder."""
    joined = [""]
    for word in words:
        last = joined[-1]
        if re.fullmatch(r"--[^=]+", last) and last not in _SWITCHES and not word.startswith("-"):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined[1:]


def _add_lab(commands: Any) -> None:
    add = commands.add_parser(
        "lab",
        help="open the course in JupyterLab",
        description="Copy the notebooks into a folder, keeping any that are there, and open them.",
        epilog="Other arguments, such as --no-browser or --port 9000, go to JupyterLab. "
        "Widgets may upload up to 1 GiB, and JupyterLab may run as root if you do.",
        allow_abbrev=False,
    ).add_argument
    default = "pulsebook-course"
    add("folder", nargs="?", type=Path, default=default, metavar="DIR", help=f"default: {default}")
    add("--copy-only", action="store_true", help="do not start JupyterLab")


def _add_bound(commands: Any) -> None:
    text = "how the number of measurements scales, by the paper's bounds and the earlier ones"
    add = commands.add_parser("bound", help=text, description=f"Show {text}.").add_argument
    add("--length", type=int, nargs="+", required=True, metavar="N", help="or an image's two sides")
    add("--spikes", type=int, required=True, metavar="S", help="the number of pulses")
    add("--pulse-size", type=int, required=True, metavar="F", help="the pulse's length or side")
    add("--separation", type=int, metavar="D", help="Δ, the least distance of spikes (default: F)")
    add("--distortion", type=float, default=0.5, metavar="δ", help="in (0, 1) (default: 0.5)")
    add("--t", type=float, default=1.0, help="the chance of failure is exp(-t) (default: 1)")
    add("--constant", type=float, default=1.0, metavar="c", help="hidden by the O(·) (default: 1)")


def _add_recover(commands: Any) -> None:
    parser = commands.add_parser(
        "recover",
        help="recover an image or a recording from few measurements",
        description="Simulate measurements of an image or a recording, or take them from an .npz "
        "file with phi, y, shape and perhaps noise. Recover the sources and their common pulse.",
        epilog=_LIMITS,
    )
    add = parser.add_mutually_exclusive_group(required=True).add_argument
    add("file", nargs="?", type=Path, metavar="FILE", help="FITS, delimited text, NPY, WAV or NPZ")
    add("--example", choices=datasets.NAMES, help="a file that comes with pulsebook")

    add = parser.add_argument_group("recovery").add_argument
    add("--spikes", type=int, metavar="S", help="list the S brightest (default: all it finds)")
    add("--pulse-size", type=int, metavar="F", help="length or side (default: chosen to fit)")
    add("--pulse", type=Path, metavar="PATH", help="a known PSF or pulse, or an earlier --out")
    text = "measure at these places: a table of x and y, or ra and dec; or of sample, or time"
    add("--positions", type=Path, metavar="PATH", help=text)
    add("--min-snr", type=float, default=5.0, metavar="X", help="of a listed source (default: 5)")
    add("--separation", type=int, default=1, metavar="D", help="least distance (default: 1)")
    add(
        "--measurements",
        type=int,
        metavar="M",
        help="for each tile, if any (default: every sample)",
    )
    add("--sensing", choices=get_args(Sensing), help="the kind of Φ (default: auto)")
    add("--seed", type=int, default=0, help="of Φ and the recovery (default: 0)")
    add("--jobs", type=int, metavar="N", help="processes for tiles or a sweep; -1 for all cores")

    add = parser.add_argument_group("output").add_argument
    add("--out", type=Path, metavar="PATH", help="FITS for an image; CSV for a trace or a sweep")
    text = "the list alone: .csv, .ecsv or DS9's .reg; may be given more than once"
    add("--catalog", type=Path, action="append", metavar="PATH", help=text)
    add("--plot", type=Path, metavar="PATH", help="a figure: .png, .pdf or .svg")
    add("--overwrite", action="store_true", help="replace these files if they exist")

    images = parser.add_argument_group("images")
    add = images.add_mutually_exclusive_group().add_argument
    add("--center", type=float, nargs=2, metavar=("X", "Y"), help="from 0 (default: the middle)")
    add("--sky", nargs=2, metavar=("RA", "DEC"), help="ICRS: degrees, or 0:24:07.7 -72:04:50")
    add("--whole", action="store_true", help="the whole image, in tiles")
    add("--w", action="store_true", dest="whole", help=argparse.SUPPRESS)  # and not --wcs
    add = images.add_argument
    add("--size", type=_sides, metavar="N", help="the crop's side, or WIDTHxHEIGHT (default: 64)")
    add("--hdu", type=_hdu, help="an index, a name, or NAME,VERSION (default: the science image)")
    add("--plane", type=_plane, metavar="I[,J]", help="the plane of a cube, from 0")
    text = "leave out pixels with any data-quality flag, or with one of these bits"
    add("--mask-flags", type=int, nargs="?", const=True, metavar="BITS", help=text)
    add("--ignore-errors", action="store_true", help="do not use the file's ERR, VAR or WHT")
    add("--saturation", type=float, metavar="LEVEL", help="inf for none (default: the header's)")
    add("--zero-point", type=float, metavar="MAG", help="the magnitude of a flux of 1")

    add = parser.add_argument_group("tiles").add_argument
    text = "work in tiles of this side or length (default: up to 256 or 32768; with M, 64 or 4096)"
    add("--tile", type=int, metavar="N", help=text)
    text = "the least overlap of the tiles (default: 24 or 1024; with M, 12 or 128)"
    add("--overlap", type=int, metavar="N", help=text)

    add = parser.add_argument_group("recordings").add_argument
    add("--column", help="a name, or an index from 0")
    add("--rate", type=float, metavar="HZ", help="samples per second")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--start", type=int, metavar="I", help="the first sample of a window (default: 0)")
    add("--length", type=int, metavar="N", help="the samples in the window (default: the rest)")

    add = parser.add_argument_group("measurements made elsewhere").add_argument
    add("--periodic", action="store_true", help="pulses wrap around the edges, as in the paper")
    text = "take sky coordinates from this FITS image, which has the shape of the signal"
    add("--wcs", type=Path, metavar="PATH", help=text)

    add = parser.add_argument_group("how few measurements will do").add_argument
    add("--sweep", type=int, nargs="*", metavar="M", help="try these M (default: 1%% to 32%% of N)")
    add("--trials", type=int, metavar="N", help="random Φ for each M (default: 3)")


def _add_curves(commands: Any) -> None:
    parser = commands.add_parser(
        "curves",
        help="measure light curves in a series of frames",
        description="Follow one crop through many frames, and measure the same stars in each.",
    )
    parser.set_defaults(catalog=None, pulse=None, zero_point=None, wcs=None)
    add = parser.add_argument
    add("files", nargs="+", type=Path, metavar="FILE", help="frames, a cube or a target pixel file")
    place = parser.add_mutually_exclusive_group().add_argument
    place("--center", type=float, nargs=2, metavar=("X", "Y"), help="in the first frame, from 0")
    place("--sky", nargs=2, metavar=("RA", "DEC"), help="the same, on the sky (ICRS)")
    add("--size", type=_sides, metavar="N", help="the crop's side, or WIDTHxHEIGHT (default: 64)")
    add("--positions", type=Path, metavar="PATH", help="list only the stars of this table")
    add("--hdu", type=_hdu, help="as for recover")
    add("--mask-flags", type=int, nargs="?", const=True, metavar="BITS", help="as for recover")
    add("--saturation", type=float, metavar="LEVEL", help="as for recover")
    add("--measurements", type=int, metavar="M", help="of each frame (default: every pixel)")
    add("--seed", type=int, default=0, help="of each frame's Φ (default: 0)")
    add("--jobs", type=int, metavar="N", help="processes for the frames; -1 for all cores")
    add("--out", type=Path, metavar="PATH", help="the table: .ecsv or .csv")
    add("--plot", type=Path, metavar="PATH", help="the first six stars: .png, .pdf or .svg")
    add("--overwrite", action="store_true", help="replace these files if they exist")


def _sides(text: str) -> tuple[int, int]:
    """Return (height, width)."""
    if not (match := re.fullmatch(r"([1-9]\d*)(?:[x×]([1-9]\d*))?", text)):
        raise argparse.ArgumentTypeError(f"use a side such as 64, or 80x48; got {text!r}")
    return int(match[2] or match[1]), int(match[1])


def _hdu(text: str) -> int | str | tuple[str, int]:
    name, _, version = text.rpartition(",")
    if not re.fullmatch(r"\s*-?\d+", version):
        return text
    return (name, int(version)) if name else int(version)


def _plane(text: str) -> int | tuple[int, ...]:
    if not re.fullmatch(r"\d+(,\d+)*", text):
        raise argparse.ArgumentTypeError(f"use an index such as 3, or 0,3; got {text!r}")
    return tuple(map(int, text.split(","))) if "," in text else int(text)
