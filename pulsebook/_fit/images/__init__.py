"""What the search needs for an image: a PSF, galaxies, photon noise and an uneven sky.

Start reading at `search.py`, and then `moves.py`.
"""

from pulsebook._fit.images.measure import find_objects
from pulsebook._fit.images.noise import fit_noise
from pulsebook._fit.images.objects import in_chains, is_glow
from pulsebook._fit.images.parts import adapted
from pulsebook._fit.images.search import fit, improve
from pulsebook._fit.images.starts import other_starts, started

__all__ = [
    "adapted",
    "find_objects",
    "fit",
    "fit_noise",
    "improve",
    "in_chains",
    "is_glow",
    "other_starts",
    "started",
]
