"""Images in a unit of surface brightness, whose sum over pixels is not yet a flux."""

import math
from typing import Any

from astropy import units
from astropy.io import fits
from astropy.wcs import WCS


def flux_conversion(unit: Any, header: fits.Header, wcs: WCS | None, notes: list[str]) -> Any:
    """For a unit per beam or per solid angle: the flux of a sum of 1, if the header tells it."""
    if not isinstance(unit, units.UnitBase):
        return None
    areas = [base**-power for base, power in zip(unit.bases, unit.powers, strict=True) if power < 0]
    area = next((each for each in areas if each.is_equivalent((units.beam, units.sr))), None)
    if area is None:
        return None
    size = _beam(header) if area == units.beam else 1 * area
    if size is None or wcs is None:
        notes.append(
            f"The unit is per {area}, but the header does not say how many pixels that is. So a "
            f"flux is a plain sum: divide it by the number of pixels in one {area}."
        )
        return None
    flux = float(wcs.proj_plane_pixel_area() / size) * (unit * area)
    if area != units.beam and flux.unit.is_equivalent(units.Jy):  # no star is measured in MJy
        flux = flux.to(units.Jy)
    notes.append(
        f"The unit is per {area}, so the catalogue's fluxes are converted: a sum of 1 over the "
        f"pixels is {flux:.4g}."
    )
    return flux


def _beam(header: fits.Header) -> units.Quantity | None:
    """The solid angle of a Gaussian beam, whose two FWHM the header gives in degrees."""
    widths = header.get("BMAJ"), header.get("BMIN")
    if not all(isinstance(width, int | float) and width > 0 for width in widths):
        return None
    return math.pi / (4 * math.log(2)) * math.prod(widths) * units.deg**2
