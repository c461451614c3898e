"""The list that a user reads: its columns and its flags."""

from dataclasses import dataclass, replace
from enum import IntFlag
from typing import Any

import numpy as np

from pulsebook._common.checks import Bools, Floats, Ints
from pulsebook._common.windows import gather, on_own_samples, unit_size, window_indices
from pulsebook._fit.pulse import FWHM, centered_pulses, sampled_pulse
from pulsebook._fit.sources import Sources
from pulsebook.stream import PulseStream
from pulsebook.support import keep_separated

# A source is flagged if this share of its pulse's energy is beyond an edge, or on bad samples.
LOST = 0.02
# It is blended if its neighbours add this share to its matched filter: equals, 1.3 FWHM apart.
_SHARED = 0.1
# Nothing was searched at a given position, so noise seldom reaches this S/N there.
CLEAR = 3

# The fields of `SourceList` that have one entry for each source.
COLUMNS = (
    "offsets",
    "amplitude_errors",
    "statistical_errors",
    "position_errors",
    "snr",
    "flags",
    "chi2",
    "fwhm",
    "extents",
    "kinds",
    "aperture_fluxes",
)


class SourceFlag(IntFlag):
    """Why a source needs care. Its `flags` are a sum of these bits; 0 is a plain source.

    Attributes
    ----------
    EDGE
        An edge cuts off part of its core.
    MASKED
        Part of its core is masked or flagged in its file, or lies on a hot pixel or a bad line.
    SATURATED
        Its top is cut off, so it was measured from its flanks.
    BLENDED
        A neighbour adds a tenth or more to the light in its core, and more than its error.
    SHAPE
        It has an extent, is of another kind, or fails the test of fit: a galaxy, a second neuron.
        Its flux is the sum of its own light, and its height that of its own peak.
    NO_DATA
        A position that was given lies outside the data, or is wholly masked. It has no flux.
    BAD_FRAME
        Only in a light curve: the frame is cloudy, lost, unreadable, or marked as bad in its file.

    Examples
    --------
    >>> SourceFlag(9).name
    'EDGE|BLENDED'
    """

    EDGE = 1
    MASKED = 2
    SATURATED = 4
    BLENDED = 8
    SHAPE = 16
    NO_DATA = 32
    BAD_FRAME = 64


@dataclass(frozen=True, eq=False, kw_only=True)
class SourceList:
    """The fields of `Result` that describe the sources."""

    stream: PulseStream
    offsets: Floats
    amplitude_errors: Floats
    statistical_errors: Floats
    position_errors: Floats
    snr: Floats
    flags: Ints
    chi2: Floats
    fwhm: Floats
    extents: Floats
    kinds: Ints
    aperture_fluxes: Floats
    pulse_center: Floats
    further_pulses: tuple[Floats, ...] = ()
    depth: float = np.nan
    forced: bool = False
    common_offset: Floats | None = None
    warnings: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.snr)

    def only(self, which: Ints | Bools) -> "SourceList":
        stream = _moved(self.stream, self.stream.positions[which], self.stream.amplitudes[which])
        return replace(self, stream=stream, **{name: vars(self)[name][which] for name in COLUMNS})

    @property
    def sizes(self) -> Floats:
        """The fluxes in an image, and the heights in a recording."""
        return self.stream.amplitudes * unit_size(self.stream.pulse, self.pulse_center)

    @property
    def light(self) -> Floats:
        """`stream.signal`, but with each source at its fractional place, and in its own shape."""
        stream, is_common = self.stream, self.kinds == 0
        middle = np.array(np.unravel_index(stream.pulse.argmax(), stream.pulse.shape))
        centers = np.where(is_common[:, None], middle, self.pulse_center)
        centers = centers + stream.positions + self.offsets
        heights = np.where(is_common, stream.amplitudes * stream.pulse.max(), self.sizes)
        pulses = [sampled_pulse(stream.pulse), *centered_pulses(self.further_pulses)]
        extents = np.multiply.outer((self.extents / FWHM) ** 2, np.eye(len(stream.shape)))
        points = Sources.points(stream.shape, stream.periodic, pulses[0], centers, heights)
        sources = replace(points, extents=extents, kinds=self.kinds).with_pulses(pulses)
        factors = sources.peak_factors if len(stream.shape) == 1 else 1
        return replace(sources, amplitudes=heights / factors).light

    def brightest(self, limit: int | None, separation: int) -> tuple["SourceList", Ints]:
        """At most so many that keep this separation, in order of place; and their indices."""
        old, sizes = self.stream, np.abs(self.sizes)
        # A stream has one spike on a sample. If another has to move, its offset makes up for that.
        steps = on_own_samples(old.positions, sizes) - old.positions
        stream = _moved(old, old.positions + steps, old.amplitudes)
        rows = replace(self, stream=stream, offsets=self.offsets - steps)
        ranked = np.argsort(-sizes, kind="stable")
        rules = limit, stream.shape, separation, stream.periodic
        kept = ranked[keep_separated(stream.positions[ranked], *rules)]
        kept = kept[np.lexsort(stream.positions[kept].T[::-1])]
        is_cut_short = len(kept) == limit and len(kept) < len(self)
        depth = max(self.depth, sizes[kept].min()) if is_cut_short else self.depth
        return replace(rows.only(kept), depth=depth), kept

    def at(self, positions: Floats, which: Ints) -> "SourceList":
        """A source at each position: the one with the index `which`, or for −1 one without data."""
        old, columns = self.stream, dict[str, Any]()
        for name in COLUMNS:
            column = vars(self)[name]
            blank = {"flags": SourceFlag.NO_DATA.value, "kinds": 0}.get(name, np.nan)
            columns[name] = np.concatenate([column, np.full((1, *column.shape[1:]), blank)])[which]
        # A position may lie anywhere, or be NaN, as for the far side of the sky.
        exact = positions - self.pulse_center
        corners = np.rint(np.clip(np.nan_to_num(exact), np.negative(old.pulse.shape), old.shape))
        columns["offsets"] = exact - corners
        amplitudes = np.append(old.amplitudes, 0)[which]
        return replace(self, stream=_moved(old, corners, amplitudes), forced=True, **columns)


def _moved(old: PulseStream, positions: Floats | Ints, amplitudes: Floats) -> PulseStream:
    return PulseStream(old.shape, positions, amplitudes, old.pulse, periodic=old.periodic)


def summary(rows: SourceList, values: Floats, explained: Floats) -> str:
    """How many sources there are, and how well they explain these samples."""
    if rows.forced:
        return forced_summary(rows)
    count, n_flagged = len(rows), np.count_nonzero(rows.flags)
    if not count and not rows.warnings:
        return "There is no source: nothing stands out from the noise and the background."
    text = f"Found {count} pulse{'' if count == 1 else 's'}"
    text += f", {n_flagged} with a flag." if n_flagged else "."
    if count:
        misses = values - np.minimum(explained, values.max())  # a saturated top is no miss
        share = 1 - np.sum(misses**2) / np.sum((values - np.median(values)) ** 2)
        text += f" The list and the background explain {share:.1%} of the samples' variance"
        text += f", and the sources' median reduced χ² is {np.median(rows.chi2):.2g}."
    return text


def forced_summary(rows: SourceList) -> str:
    """What there is at the positions that were given."""
    n_clear = np.count_nonzero(np.abs(rows.snr) >= CLEAR)
    text = f"Measured {len(rows)} given position{'' if len(rows) == 1 else 's'}: "
    text += f"{n_clear} with an S/N of {CLEAR} or more"
    if n_empty := np.count_nonzero(rows.flags & SourceFlag.NO_DATA):
        text += f", and {n_empty} outside the data or masked"
    if rows.common_offset is not None:
        steps = ", ".join(f"{step:+.2f}" for step in rows.common_offset[::-1])
        text += f". Bright stars lie ({steps}) pixels from their positions"
        text += ", so all were measured with that offset"
    return f"{text}."


def place_flags(stream: PulseStream, masked: Bools, errors: Floats | float = 0.0) -> Ints:
    """The flags that follow from where the sources lie. `errors` are those of their amplitudes."""
    windows = window_indices(stream.positions, stream.pulse.shape, stream.shape, stream.periodic)
    pulse, energy = stream.pulse.ravel(), stream.pulse.ravel() ** 2
    inside = windows < masked.size
    own = stream.amplitudes * (inside @ energy)
    of_neighbours = gather(stream.signal, windows) @ pulse - own
    return np.asarray(
        SourceFlag.EDGE * (~inside @ energy > LOST)
        | SourceFlag.MASKED * (gather(masked, windows) @ energy > LOST)
        | SourceFlag.BLENDED * (np.abs(of_neighbours) > np.maximum(_SHARED * np.abs(own), errors))
    )
