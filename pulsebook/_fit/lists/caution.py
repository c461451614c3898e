"""A warning about a list of sources."""

from collections.abc import Iterable
from typing import Self

from pulsebook._common.checks import Ints, Shape, place_text

# This many of the worst places are named.
_NAMED = 3


class Caution(str):
    """The text that a user reads, with what a program needs to know of it.

    Attributes
    ----------
    kind : str
        A short name, which all warnings of one cause share.
    places : tuple of tuple of int
        Where to look, the worst place first: indices into the user's file, in NumPy's axis order.
    """

    kind: str
    places: tuple[Shape, ...]

    def __new__(cls, text: str, kind: str = "", places: Iterable[Iterable[int]] = ()) -> Self:
        caution = super().__new__(cls, text)
        caution.kind = kind
        caution.places = tuple(tuple(map(int, place)) for place in places)
        return caution


def near_text(places: Ints) -> str:
    """Name the first few places."""
    more = f" and {len(places) - _NAMED} more" if len(places) > _NAMED else ""
    return f"near {', '.join(map(place_text, places[:_NAMED]))}{more}"
