"""The numbers that recordings and images share, and those in which they differ."""

from typing import NamedTuple

# A search ends when a round gains less than this χ², plus `per_source`; or after so many rounds.
LEAST_GAIN, MOST_ROUNDS = 10.0, 12
# A large move is fitted further only if its score is at most this much worse at first.
HOPELESS = 300.0
# A pulse is learnt only if a source has this S/N. Otherwise it would learn peaks of the noise.
LEAST_SNR = 5.0


class Tuning(NamedTuple):
    """Lengths are in σ of the pulse."""

    # A round must gain this much for each source. Less goes on to draw details that no list shows.
    per_source: float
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
    # The search finds two sources dear if they are closer than this. A flaw of the pulse, such as
    # a kink that no spline can draw, would otherwise split them.
    unresolved: float
    # A trial fits the sources within so many radii of the core again. More is slower.
    members: float
    # A misfit below this share of a source's light is never flagged, however high its χ².
    least_misfit: float
    # The side, in samples, of the patches of the picture. Larger ones resolve frequencies better,
    # and places worse.
    patch: int
    # The picture keeps a peak with this many times the noise's power, and what a band has beyond
    # so many standard errors. Less keeps more clutter, and more noise.
    peak_power: float
    margin: float


RECORDING = Tuning(
    per_source=4,
    reach=50,
    knot_spacing=40,
    blob_box=16,
    first_box=80,
    noise_box=100,
    voters=40,
    least_gap=2.0,
    unresolved=0.5,
    members=1.4,
    least_misfit=0.1,
    patch=64,
    peak_power=12,
    margin=2,
)
IMAGE = Tuning(
    per_source=0.5,
    reach=8,
    knot_spacing=16,
    blob_box=10,
    first_box=14,
    noise_box=14,
    voters=12,
    least_gap=1.2,
    unresolved=0,
    members=1,
    least_misfit=0.04,
    patch=16,
    peak_power=3,
    margin=3.5,
)


def tuning(ndim: int) -> Tuning:
    """A cube is treated as an image, but with small stamps, to save time."""
    if ndim > 2:
        return IMAGE._replace(reach=8 / 2 ** (ndim - 2))
    return RECORDING if ndim == 1 else IMAGE
