"""Saving a result as one FITS file. docs/catalogue.md gives the layout."""

import io
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.nddata import NDData
from astropy.table import QTable
from astropy.units import UnitScaleError

from pulsebook import __version__
from pulsebook._common.crops import flux_unit, origin
from pulsebook._common.saving import FilePath, saving
from pulsebook._common.text import printable
from pulsebook.recovery import Result, SourceFlag
from pulsebook.recovery.columns import pulse_center
from pulsebook.simulation import Simulation, known_samples

from ._catalog import FLUXES, catalog, crop_of
from ._header import OBSERVATION, astropy_remarks, read_unit, respelled

_FORMAT = 1  # Later releases may add HDUs and cards, but not change what these mean.
_READING = ("hdu", "plane", "mask_flags", "errors", "saturation")  # keywords of `load_crop`
_SPELLED = str.maketrans({"Φ": "Phi", "Δ": "Delta", "‖": "||", "×": "x", "…": "..."})


def write_result(
    path: FilePath,
    result: Result,
    crop: NDData | None,
    overwrite: bool = False,
    *,
    settings: Mapping[str, Any] | None = None,
    zero_point: float | None = None,
    names: Sequence[str] | None = None,
) -> None:
    """Save the recovered image, its residuals, the PSF and the catalogue as one FITS file.

    The file appears whole or not at all.

    Parameters
    ----------
    path : str or path
        Where to save it. A name that ends in ``.gz``, ``.bz2`` or ``.xz`` is compressed.
    result : Result
        A recovery of the crop.
    crop : NDData or None
        From `load_crop`. With None, for measurements made elsewhere, there is no residual.
    overwrite : bool
        Whether an existing file may be replaced. If not, it raises FileExistsError.
    settings : dict, optional
        What else to record, such as ``{"rng": 0}`` for a Φ of your own. A result from
        `simulation.measure_and_recover` or `recover_frame` brings its settings along.
    zero_point : float, optional
        Adds magnitudes to the catalogue, as in `catalog`.
    names : list of str, optional
        One for each of the given positions. They become the catalogue's column ``name``.
    """
    frame = crop_of(result, crop)
    wcs, tables = fits.Header(), []
    if frame.wcs is not None:
        with astropy_remarks():
            first, *tables = frame.wcs.to_fits(relax=True)  # lookup tables have HDUs of their own
        # astropy writes some PV cards twice, which the standard frowns on.
        wcs = fits.Header(list({card.keyword: card for card in first.header.cards}.values()))

    values, known = known_samples(frame)
    data = np.where(known, values, np.nan)
    has_original = crop is not None and known.any()
    images = {
        "RECOVERED": fits.PrimaryHDU(result.signal.copy()),
        "RESIDUAL": fits.ImageHDU(data - result.signal if has_original else None),
        "UNEXPLAINED": fits.ImageHDU(data - result.explained if has_original else None),
    }
    for name, image in images.items():
        image.header["EXTNAME"] = name
        image.header.extend(wcs)
        _add(image.header, _image_cards(frame))
    recovered, residual, unexplained = images.values()
    _add(recovered.header, _provenance(result, frame, settings or {}))
    catalogue = _table(result, frame, zero_point, names)
    hdus = fits.HDUList([recovered, residual, _psf(result), catalogue, *tables, unexplained])

    content = io.BytesIO()
    hdus.writeto(content, output_verify="exception", checksum=True)
    with saving(path, overwrite) as file:
        file.write(content.getbuffer())


def _image_cards(crop: NDData) -> list[tuple[str, Any, str]]:
    parent, (left, bottom) = crop.meta.get("header", {}), origin(crop)
    own = parent.get("BUNIT")
    is_sound = isinstance(own, str) and respelled(own) == own and read_unit(own, []) == crop.unit
    return [
        ("LONGSTRN", "OGIP 1.0", "long strings go on in CONTINUE cards"),
        ("BUNIT", own if is_sound else _bunit(crop), ""),
        ("SRCUNIT", own, ""),
        ("LTV1", -left, "x here = x in the parent image + LTV1"),
        ("LTV2", -bottom, "y here = y in the parent image + LTV2"),
        ("LTM1_1", 1, ""),
        ("LTM2_2", 1, ""),
        *((key, parent.get(key), "") for key in OBSERVATION),
    ]


def _provenance(
    result: Result, crop: NDData, extra: Mapping[str, Any]
) -> list[tuple[str, Any, str]]:
    simulated = result if isinstance(result, Simulation) else None
    settings = (simulated.settings if simulated else {}) | dict(extra)
    (left, bottom), (height, width) = origin(crop), crop.data.shape
    place = {"center": (left + (width - 1) / 2, bottom + (height - 1) / 2), "size": (height, width)}
    place |= {key: crop.meta[key] for key in _READING if key in crop.meta}
    return [
        ("PBFORMAT", _FORMAT, "version of pulsebook's result format"),
        ("CREATOR", f"pulsebook {__version__}", ""),
        ("SRCFILE", crop.meta.get("source"), ""),
        ("CROP", _json(place), ""),
        ("SETTINGS", _json(settings), ""),
        ("SEED", settings.get("rng"), "of the measurements and the recovery"),
        ("NMEAS", simulated and simulated.n_measurements, "measurements, simulated from SRCFILE"),
        ("NMSE", simulated and simulated.nmse, "true error, about the median"),
        ("NMSEEST", result.error_estimate, "error predicted from the measurements"),
        ("BACKGND", result.background, "fitted sky level"),
        ("TRUSTED", bool(result.converged), "whether the recovery converged"),
        ("MESSAGE", result.message, ""),
        ("NWARN", len(result.warnings), "warnings about the catalogue"),
        *((f"WARN{number}", text, "") for number, text in enumerate(result.warnings, 1)),
    ]


def _psf(result: Result) -> fits.ImageHDU:
    if result.stream is None or not len(result.stream.amplitudes):
        return fits.ImageHDU(name="PSF")
    pulse = result.stream.pulse
    total = pulse.sum()
    hdu = fits.ImageHDU(pulse / (total or 1), name="PSF")
    y, x = pulse_center(result)
    hdu.header["XCENTER"] = x, "centroid of the core, counted from 0"
    hdu.header["YCENTER"] = y, "centroid of the core, counted from 0"
    return hdu


def _table(
    result: Result, crop: NDData, zero_point: float | None, names: Sequence[str] | None
) -> fits.BinTableHDU:
    empty = QTable(names=("x", "y", "flux"))
    stars = empty if result.stream is None else QTable(catalog(result, crop, zero_point))
    if names is not None:
        if len(names) != len(stars):
            raise ValueError(f"names has {len(names)} entries, for {len(stars)} sources")
        stars["name"] = np.array([_ascii(name) for name in names], dtype=str)
    # A unit that the standard lacks, such as electron, goes into comments that astropy reads back.
    with astropy_remarks():
        try:
            stars.write(content := io.BytesIO(), format="fits")
        except UnitScaleError:  # such as 2.5 Jy, for which only FLUXUNIT is left
            for name in FLUXES:
                stars[name] = stars[name].value
            stars.write(content := io.BytesIO(), format="fits")
    hdu = fits.HDUList.fromstring(content.getvalue())[1]
    of_fluxes = NDData(crop.data, unit=flux_unit(crop)[1], meta=crop.meta)
    _add(hdu.header, [("EXTNAME", "CATALOG", ""), ("FLUXUNIT", _bunit(of_fluxes), "")])
    hdu.header["PIXORIG"] = 0, "x, y are pixels of the parent image, from 0"
    for flag in SourceFlag:
        hdu.header[f"FLAG{flag.value}"] = flag.name, "what this bit of flags stands for"
    if "ra" in stars.colnames:
        hdu.header["RADESYS"] = "ICRS"
    return hdu


def _bunit(crop: NDData) -> Any:
    """The standard's name for the unit; failing that astropy's, or else the parent's own words."""
    if crop.unit is None:
        return crop.meta.get("header", {}).get("BUNIT")
    try:
        return crop.unit.to_string("fits")
    except ValueError:
        return crop.unit.to_string()


def _add(header: fits.Header, cards: list[tuple[str, Any, str]]) -> None:
    """Add the cards that have a value which FITS can hold."""
    for key, value, comment in cards:
        if isinstance(value, str):
            header[key] = _ascii(value), comment
        elif isinstance(value, int | float | np.number) and math.isfinite(value):
            header[key] = value, comment


def _ascii(text: str) -> str:
    return printable(text, None).translate(_SPELLED).encode("ascii", "backslashreplace").decode()


def _json(values: Mapping[str, Any]) -> str:
    """JSON has no NaN or infinity, so they become null."""
    text = json.dumps(values, default=lambda x: x.tolist() if hasattr(x, "tolist") else str(x))
    return json.dumps(json.loads(text, parse_constant=lambda _: None))
