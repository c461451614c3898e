"""The stars of a result, as a table."""

from typing import Any

import numpy as np
from astropy import units
from astropy.nddata import NDData
from astropy.table import QTable

from pulsebook._common.checks import Floats, Ints, number_between
from pulsebook._common.crops import checked_crop, flux_unit, origin
from pulsebook._fit.lists.moments import APERTURE_RADII
from pulsebook._fit.lists.source_list import CLEAR
from pulsebook.recovery import Result
from pulsebook.recovery.columns import (
    centers,
    check_pair,
    flag_names,
    magnitudes,
    qualities,
    row_order,
    sizes,
)

from ._wcs import sky_part

# The columns that are fluxes.
FLUXES = ("flux", "flux_err", "flux_err_stat", "flux_aper", "flux_limit")


class _Catalog(QTable):  # type: ignore[misc]
    """A table that shows its flags by name. It holds them, and writes them, as integers."""

    def _for_display(self) -> QTable:
        shown = QTable(self, copy=False)
        if "flags" in shown.colnames and shown["flags"].dtype.kind in "iu":
            flags = shown["flags"]  # after an outer join, some are masked
            del shown["flags"]  # they go last, as a narrow screen hides the middle columns
            names = np.array([flag_names(bits) for bits in np.ma.filled(flags, 0)], dtype=str)
            shown["flags"] = np.ma.array(names, mask=np.ma.getmaskarray(flags))
        return shown

    def __repr__(self) -> str:
        return repr(self._for_display())

    def __str__(self) -> str:
        return str(self._for_display())

    def _repr_html_(self) -> Any:
        return self._for_display()._repr_html_()

    def pprint(self, *arguments: Any, **options: Any) -> None:
        self._for_display().pprint(*arguments, **options)


def catalog(result: Result, crop: NDData | None, zero_point: float | None = None) -> QTable:
    """List the sources of a result: the brightest first, or in the order of given `positions`.

    Parameters
    ----------
    result : Result
        A recovery of the crop.
    crop : NDData or None
        From `load_crop`. It gives the origin, the unit and the WCS; its pixels are not used.
        None is for measurements made elsewhere.
    zero_point : float, optional
        The magnitude of a flux of 1, in the unit of ``flux``. It is never taken from the header.

    Returns
    -------
    astropy.table.QTable
        ``meta["depth"]`` is the flux at which half of the stars would be listed, and with a zero
        point ``meta["maglim"]`` is its magnitude. ``meta["x_offset"]`` and ``meta["y_offset"]`` are
        the common offset of given positions, if one was found. The columns are:

        - ``x``, ``y``: the centroid of the core, in pixels of the parent image, counted from 0
        - ``flux``: the sum over the pulse's window, less the background, in the crop's unit.
          A unit per beam or per solid angle is converted, if the header allows it
        - ``ra``, ``dec``: ICRS, in degrees, if there is a WCS
        - ``id``: the source's number, from 1, as in the plots
        - ``x_err``, ``y_err``, ``flux_err``: 1σ errors
        - ``snr``: the flux over the error that noise alone gives it, with its own photon noise.
          At a given position it is ``flux / flux_err_stat``
        - ``flags``: a sum of `SourceFlag` bits
        - ``flux_err_stat``: ``flux_err`` without the error of the PSF's sum, which all share
        - ``chi2``: the reduced χ² of the core, near 1 for a good fit
        - ``fwhm``: the source's own, in pixels; NaN if it cannot be measured
        - ``mag``, ``mag_err``: with a zero point; NaN unless the flux is positive
        - ``flux_aper``: the data less the background and the other sources, summed within
          ``meta["aperture_radius"]`` pixels
        - ``flux_limit``, and ``mag_limit`` with a zero point: the 3σ upper limit at a given
          position whose S/N is below 3, and otherwise NaN. It is NaN too if the PSF is only a guess
        - ``extent``: the FWHM of the source's own blur, in pixels; 0 for a star

    Examples
    --------
    >>> from pulsebook import astro, datasets, simulation
    >>> crop = astro.load_crop(datasets.path("47tuc"), center=(420, 476))
    >>> stars = catalog(simulation.measure_and_recover(crop, 330, n_spikes=3), crop)
    >>> len(stars), stars.colnames[:5]
    (3, ['x', 'y', 'flux', 'ra', 'dec'])
    """
    crop = crop_of(result, crop)
    if result.stream is None:
        raise ValueError(
            "result has no sources, as CoSaMP and block CoSaMP fit none; use pulsebook.recover"
        )
    order = row_order(result)
    y, x = centers(result)[order].T
    left, bottom = origin(crop)
    factor, unit = flux_unit(crop)
    table = _Catalog({"x": x + left, "y": y + bottom, "flux": factor * sizes(result)[order]})
    if sky_part(crop.wcs, 2, [])[0] is not None:
        sky = crop.wcs.pixel_to_world(x, y).icrs
        table["ra"], table["dec"] = sky.ra.degree * units.deg, sky.dec.degree * units.deg
    columns = {name: column[order] for name, column in qualities(result).items()}
    table["id"] = np.arange(1, len(order) + 1)
    table["x_err"], table["y_err"] = columns["position_errors"].T[::-1]
    table["flux_err"] = factor * columns["amplitude_errors"]
    table["snr"], table["flags"] = columns["snr"], columns["flags"]
    table["flux_err_stat"] = factor * columns["statistical_errors"]
    table["chi2"], table["fwhm"] = columns["chi2"], columns["fwhm"]
    if np.isfinite(result.depth):
        table.meta["depth"] = factor * float(result.depth)
    if zero_point is not None:
        _add_magnitudes(table, number_between("zero_point", zero_point, -np.inf))
    _add_aperture(table, result, order)
    table["flux_aper"] *= factor
    if result.common_offset is not None:
        table.meta["y_offset"], table.meta["x_offset"] = result.common_offset.tolist()
    # There is no depth if the PSF is only a guess, and then a limit would mean as little.
    is_unseen = result.forced & (table["snr"] < CLEAR) & np.isfinite(result.depth)
    # No source is fainter than nothing, so noise that happens to be negative lowers no limit.
    limits = np.maximum(table["flux"], 0) + CLEAR * table["flux_err"]
    table["flux_limit"] = np.where(is_unseen, limits, np.nan)
    if zero_point is not None:
        table["mag_limit"] = _magnitudes(table["flux_limit"], table.meta["magzero"])
    table["extent"] = columns["extents"]
    if unit is not None:
        for name in FLUXES:
            table[name] = table[name] * unit
    return table


def _add_aperture(table: QTable, result: Result, order: Ints) -> None:
    """Take the widest aperture that all sources have. Those of different tiles may differ."""
    table["flux_aper"] = np.full(len(table), np.nan)
    if result.aperture_fluxes is None:
        return
    counts = np.isfinite(result.aperture_fluxes).sum(axis=1)
    if counts.any():
        widest = counts[counts > 0].min() - 1
        table["flux_aper"] = result.aperture_fluxes[order, widest]
        table.meta["aperture_radius"] = float(APERTURE_RADII[widest])


def _magnitudes(fluxes: Floats, zero_point: float) -> Any:
    return magnitudes(fluxes, zero_point) * units.mag


def _add_magnitudes(table: QTable, zero_point: float) -> None:
    flux = np.where(table["flux"] > 0, table["flux"], np.nan)
    table["mag"] = _magnitudes(flux, zero_point)
    table["mag_err"] = 2.5 / np.log(10) * np.asarray(table["flux_err"]) / flux * units.mag
    table.meta["magzero"] = zero_point
    if table.meta.get("depth"):
        table.meta["maglim"] = float(magnitudes(table.meta["depth"], zero_point))


def crop_of(result: Result, crop: Any) -> NDData:
    """Return `crop` if it goes with `result`, and for None an image without a WCS or a unit."""
    if crop is None and isinstance(result, Result):
        crop = NDData(np.atleast_2d(result.signal))
    check_pair(result, "crop", checked_crop(crop).data.shape)
    return crop
