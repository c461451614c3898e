"""The numbers that differ between a recording and an image. Lengths are in σ of the pulse."""

from typing import NamedTuple


class Tuning(NamedTuple):
    # How far a stamp reaches. Further holds more of a tail or of the wings; it takes longer, and
    # may take in the next beat.
    reach: float
    # The background's knots are at least this far apart. Closer knots follow a nebula better, and
    # take more from the wings of the sources.
    knot_spacing: float
    # The side of the boxes whose medians are the background while blobs are sought, and then
    # until the first round.
    blob_box: float
    first_box: float
    # The side of the boxes in which noise is measured. Smaller ones follow a burst of noise
    # better, and mistake more sources for one.
    noise_box: float
    # This many of the strongest blobs vote on the first width, so that no single one decides.
    voters: int
    # Sources closer than this are one. Less splits closer pairs, and more single sources.
    least_gap: float
    # A misfit below this share of a source's light is never flagged, however high its χ².
    least_misfit: float
    # What a group of the pulse's terms must gain, in χ². Less draws a tail better, but lets noise
    # into the wings, and so into each flux.
    term_penalty: float
    # A source that does not fit is uncertain over its whole stamp, at this share of its peak.
    wing_error: float
    # The pulse's envelope is smoothed over this distance. More lets a shape of its own change
    # further in one round, and lets in more noise.
    envelope: float
    # The side, in samples, of the patches of the picture. Larger ones resolve frequencies better,
    # and places worse.
    patch: int
    # The picture keeps a peak with this many times the noise's power, and what a band has beyond
    # so many standard errors. Less keeps more clutter, and more noise.
    peak_power: float
    margin: float
    # A peak in the residual is compared with this quantile of the heights. Less warns more often.
    typical: float


RECORDING = Tuning(
    reach=50,
    knot_spacing=40,
    blob_box=16,
    first_box=80,
    noise_box=200,
    voters=40,
    least_gap=2.0,
    least_misfit=0.1,
    term_penalty=4,
    wing_error=0.1,
    envelope=2,
    patch=64,
    peak_power=12,
    margin=2,
    typical=0.25,
)
IMAGE = Tuning(
    reach=8,
    knot_spacing=16,
    blob_box=10,
    first_box=14,
    noise_box=14,
    voters=12,
    least_gap=1.2,
    least_misfit=0.04,
    term_penalty=8,
    wing_error=0.003,
    envelope=0.35,
    patch=16,
    peak_power=3,
    margin=3.5,
    typical=0.5,
)


def tuning(ndim: int) -> Tuning:
    """A cube is treated as an image, but with small stamps, to save time."""
    if ndim > 2:
        return IMAGE._replace(reach=8 / 2 ** (ndim - 2))
    return RECORDING if ndim == 1 else IMAGE
