"""The catalogue and the result file."""

import bz2
import gzip
import json
import lzma
import os
from dataclasses import replace

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.nddata import CCDData, NDData
from astropy.table import QTable
from astropy.wcs import WCS
from photutils.centroids import centroid_2dg
from photutils.psf import ImagePSF, PSFPhotometry
from skies import SKY, STARS, bump, field, made_up, save, sky_wcs

from pulsebook import astro, datasets, simulation

ADDED = ["id", "x_err", "y_err", "flux_err", "snr", "flags", "flux_err_stat", "chi2", "fwhm"]
ADDED += ["flux_aper", "flux_limit", "extent"]


@pytest.fixture(scope="module")
def crop(tmp_path_factory):
    image = field()
    image[3, 20] = np.nan
    path = tmp_path_factory.mktemp("sky") / "field.fits"
    save(path, image, sky_wcs(distorted=True), BUNIT="ELECTRONS/S", OBJECT="M 1")
    return astro.load_crop(path, center=(20, 12), size=(22, 34))


@pytest.fixture(scope="module")
def result(crop):
    return simulation.measure_and_recover(crop, 200, n_spikes=2, pulse_size=9, rng=3)


@pytest.fixture
def saved(tmp_path, result, crop):
    astro.write_result(tmp_path / "out.fits", result, crop)
    return tmp_path / "out.fits"


def test_catalogue_is_in_the_parents_pixels_and_on_its_sky(result, crop):
    stars = astro.catalog(result, crop)
    x, y, flux = np.transpose(STARS)
    np.testing.assert_allclose([stars["x"], stars["y"]], [x, y], atol=0.05)
    np.testing.assert_allclose(stars["flux"].to_value("electron/s"), flux, rtol=0.03)
    expected = sky_wcs(distorted=True).pixel_to_world_values(stars["x"], stars["y"])
    np.testing.assert_allclose([stars["ra"].value, stars["dec"].value], expected, atol=1e-8, rtol=0)


def test_hubble_centroids_agree_with_photutils():
    crop = astro.load_crop(datasets.path("47tuc"), center=(420, 476))
    stars = astro.catalog(simulation.measure_and_recover(crop, 330, n_spikes=3), crop)
    for x, y in [(26, 11), (44, 28), (8, 37)]:
        core = crop.data[y - 3 : y + 4, x - 3 : x + 4] - np.median(crop.data)
        true_x, true_y = centroid_2dg(core) + np.array([x - 3, y - 3]) + crop.meta["origin"]
        assert np.hypot(stars["x"] - true_x, stars["y"] - true_y).min() < 0.25


def test_center_adds_position_offset_and_core_but_ignores_noisy_wings():
    pulse = bump(x=6.3, y=3.8, shape=(11, 11))
    pulse[10, 0] = 0.4 * pulse.max()  # would move a plain centroid by half a pixel
    offsets = np.array([[0.25, -0.5], [0, 0]])
    result = made_up((30, 40), [[-2, 20], [9, 1]], [-2, 5], pulse, offsets=offsets)
    stars = astro.catalog(result, None)
    assert stars.colnames == ["x", "y", "flux", *ADDED]
    np.testing.assert_allclose([stars["x"], stars["y"]], [[7.3, 25.8], [12.8, 2.05]], atol=0.02)
    np.testing.assert_allclose(stars["flux"], np.array([5, -2]) * pulse.sum())


def test_a_pulse_that_wraps_is_listed_on_the_image():
    stars = astro.catalog(made_up((20, 20), [[18, 4]], [1], bump(), periodic=True), None)
    np.testing.assert_allclose([stars["x"][0], stars["y"][0]], [7, 1])


def test_galactic_image_gets_icrs_columns_and_ccddata_is_its_own_parent():
    wcs = sky_wcs()
    wcs.wcs.ctype, wcs.wcs.crval = ["GLON-TAN", "GLAT-TAN"], [0, 0]
    image = CCDData(field(), unit="adu", wcs=wcs, meta=fits.Header({"ORIGIN": "ESO"}))
    (star,) = astro.catalog(made_up((24, 40), [[4, 1]], [1], bump()), image)
    assert (star["ra"].value, star["dec"].value) == pytest.approx((266.405, -28.936), abs=1e-3)


def test_ecliptic_axes_are_not_listed_as_ra_and_dec():
    wcs = sky_wcs()
    wcs.wcs.ctype = ["ELON-TAN", "ELAT-TAN"]
    stars = astro.catalog(made_up((24, 40), [[4, 1]], [1], bump()), NDData(field(), wcs=wcs))
    assert stars.colnames == ["x", "y", "flux", *ADDED]


def test_wrong_arguments_are_named(result, crop):
    with pytest.raises(ValueError, match="22×34, but crop has shape 24×40"):
        astro.catalog(result, NDData(field()))
    with pytest.raises(ValueError, match="crop must be a 2-D NDData, got ndarray"):
        astro.catalog(result, crop.data)
    with pytest.raises(ValueError, match="no sources"):
        astro.catalog(replace(result, stream=None), crop)


def test_layout_of_format_1(saved, result, crop):
    with fits.open(saved, checksum=True) as hdus:
        hdus.verify("exception")
        assert [hdu.name for hdu in hdus[:4]] == ["RECOVERED", "RESIDUAL", "PSF", "CATALOG"]
        expected = {"PBFORMAT": 1, "SEED": 3, "NMEAS": 200, "SRCFILE": "field.fits", "LTV1": -3}
        expected |= {"LTV2": -1, "BUNIT": "electron / s", "OBJECT": "M 1", "TRUSTED": True}
        header = hdus[0].header
        assert {key: header[key] for key in expected} == expected
        assert [header["NMSE"], header["NMSEEST"], header["BACKGND"]] == pytest.approx(
            [result.nmse, result.error_estimate, result.background]
        )
        np.testing.assert_array_equal(hdus[0].data, result.signal)
        np.testing.assert_array_equal(hdus["RESIDUAL"].data, crop.data - result.signal)
        assert hdus[0].data[2, 17] == pytest.approx(SKY, abs=2)  # the masked pixel is filled
        assert hdus["PSF"].data.sum() == pytest.approx(1)
        assert hdus["CATALOG"].columns.names == ["x", "y", "flux", "ra", "dec", *ADDED]
    stars = QTable.read(saved, hdu="CATALOG", mask_invalid=False)
    np.testing.assert_equal(dict(stars), dict(astro.catalog(result, crop)))


@pytest.mark.parametrize("name", ["RECOVERED", "RESIDUAL"])
def test_written_wcs_keeps_sip_and_lookup_tables(saved, name):
    x, y = np.meshgrid([0.0, 15, 33], [0.0, 21])
    with fits.open(saved) as hdus:
        written = WCS(hdus[name].header, hdus, fix=False).pixel_to_world(x, y)
    assert written.separation(sky_wcs(True).pixel_to_world(x + 3, y + 1)).arcsec.max() < 1e-5
    assert written.separation(sky_wcs(False).pixel_to_world(x + 3, y + 1)).arcsec.max() > 1


def test_header_reproduces_the_result(saved, tmp_path_factory):
    header = fits.getheader(saved)
    (source,) = tmp_path_factory.getbasetemp().glob(f"sky[0-9]*/{header['SRCFILE']}")
    crop = astro.load_crop(source, **json.loads(header["CROP"]))
    again = simulation.measure_and_recover(crop, **json.loads(header["SETTINGS"]))
    np.testing.assert_allclose(again.signal, fits.getdata(saved))


def test_errors_flags_warnings_and_psf_are_saved(tmp_path):
    pulse, path = bump(x=2, y=4), tmp_path / "out.fits"
    result = replace(
        made_up((24, 40), [[4, 1], [12, 20]], [1, 5], pulse),
        position_errors=np.array([[0.1, 0.2], [0.3, 0.4]]),
        amplitude_errors=np.array([0.5, 0.6]) * np.linalg.norm(pulse),  # a stream has ‖h‖ = 1
        flags=np.array([4, 9]),
        warnings=("One.", "Two."),
    )
    astro.write_result(path, result, None)
    stars = QTable.read(path, "CATALOG")
    rows = [list(row) for row in stars["id", "y_err", "x_err", "flux_err", "flags"]]
    np.testing.assert_allclose(rows, [[1, 0.3, 0.4, 0.6, 9], [2, 0.1, 0.2, 0.5, 4]])
    assert (stars.meta["FLAG1"], stars.meta["FLAG4"]) == ("EDGE", "SATURATED")
    assert [fits.getval(path, key) for key in ("NWARN", "WARN1", "WARN2")] == [2, "One.", "Two."]
    center = [fits.getval(path, key, "PSF") for key in ("XCENTER", "YCENTER")]
    assert center == pytest.approx([2, 4], abs=0.05)
    np.testing.assert_allclose(astro.load_psf(path), pulse)


def test_psf_does_photometry_in_photutils(saved):
    psf, header = fits.getdata(saved, "PSF", header=True)
    model = ImagePSF(psf, origin=(header["XCENTER"], header["YCENTER"]))
    x, y, flux = np.transpose(STARS)
    start = QTable({"x": x.round(), "y": y.round(), "flux": flux / 2})
    fitted = PSFPhotometry(model, 7)(field() - SKY, init_params=start)
    np.testing.assert_allclose([fitted["x_fit"], fitted["y_fit"]], [x, y], atol=0.05)
    np.testing.assert_allclose(fitted["flux_fit"], flux, rtol=0.03)


@pytest.mark.parametrize("bunit", ["JY/BEAM", "DN", "2.5 Jy", "mag(AB)", "furlongs"])
def test_every_unit_is_written(tmp_path, bunit):
    crop = astro.load_crop(save(tmp_path / "Ω's.fits", BUNIT=bunit), size=None)
    astro.write_result(tmp_path / "out.fits.gz", made_up((24, 40), [[4, 1]], [1], bump()), crop)
    for hdu, key in [(0, "BUNIT"), ("CATALOG", "FLUXUNIT")]:
        text = fits.getval(tmp_path / "out.fits.gz", key, hdu)
        assert text == "furlongs" if crop.unit is None else units.Unit(text) == crop.unit
    assert (tmp_path / "out.fits.gz").read_bytes().startswith(b"\x1f\x8b")


@pytest.mark.parametrize(
    ("own", "written"), [("Jy/beam.km/s", "Jy/beam.km/s"), ("erg/A", "erg Angstrom-1")]
)
def test_the_sources_cards_reach_the_result(tmp_path, own, written):
    cards = {"OBJECT": "M 1", "FILTER": "V", "EXPTIME": 30.0}
    hdus = [fits.PrimaryHDU(header=fits.Header(cards | {"BUNIT": own})), fits.ImageHDU(field())]
    crop = astro.load_crop(fits.HDUList(hdus))
    astro.write_result(tmp_path / "out.fits", made_up((24, 40), [[4, 1]], [1], bump()), crop)
    header = fits.getheader(tmp_path / "out.fits")
    assert {key: header[key] for key in cards} == cards
    assert (header["SRCUNIT"], header["BUNIT"]) == (own, written)
    assert QTable.read(tmp_path / "out.fits", "CATALOG")["flux"].unit == crop.unit


@pytest.mark.parametrize(("name", "packer"), [("A.FITS.GZ", gzip), ("a.bz2", bz2), ("a.Xz", lzma)])
def test_the_name_chooses_the_compression(tmp_path, result, crop, name, packer):
    astro.write_result(tmp_path / name, result, crop)
    assert packer.decompress((tmp_path / name).read_bytes()).startswith(b"SIMPLE")


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions and links")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_overwriting_keeps_permissions_and_links(saved, result, crop, mode):
    saved.chmod(mode)
    (link := saved.with_name("link.fits")).symlink_to(saved)
    astro.write_result(link, result, crop, overwrite=True)
    assert (saved.stat().st_mode & 0o777, link.is_symlink()) == (mode, True)


@pytest.mark.parametrize("has_stream", [True, False])
def test_result_without_sources(tmp_path, crop, has_stream):
    result = made_up(crop.data.shape, [], [], bump())
    result = result if has_stream else replace(result, stream=None)
    astro.write_result(tmp_path / "out.fits", result, crop, settings={"rng": np.int64(7)})
    with fits.open(tmp_path / "out.fits") as hdus:
        assert (hdus["PSF"].data, len(hdus["CATALOG"].data), hdus[0].header["SEED"]) == (None, 0, 7)


def test_never_overwrites_unless_told(tmp_path, result, crop):
    (path := tmp_path / "mine.fits").write_text("mine")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        astro.write_result(path, result, crop)
    assert path.read_text() == "mine"
    astro.write_result(path, result, crop, overwrite=True)
    assert fits.getval(path, "PBFORMAT") == 1
    assert list(tmp_path.iterdir()) == [path]


def test_a_folder_is_not_replaced(tmp_path, result, crop):
    with pytest.raises(OSError, match="is a folder or a device"):
        astro.write_result(tmp_path, result, crop, overwrite=True)


def refuse(*_):
    raise OSError("refused")


def test_failed_write_leaves_the_old_file(saved, result, crop, monkeypatch):
    saved.write_text("mine")
    monkeypatch.setattr(os, "fsync", refuse)
    with pytest.raises(OSError, match="refused"):
        astro.write_result(saved, result, crop, overwrite=True)
    assert [path.read_text() for path in saved.parent.iterdir()] == ["mine"]


@pytest.mark.parametrize("has_links", [True, False])
def test_file_that_appears_meanwhile_is_kept(tmp_path, result, crop, monkeypatch, has_links):
    if not has_links:
        monkeypatch.setattr(os, "link", refuse)
    astro.write_result(tmp_path / "first.fits", result, crop)
    assert fits.getval(tmp_path / "first.fits", "PBFORMAT") == 1
    monkeypatch.setattr(os, "fsync", lambda _: (tmp_path / "out.fits").write_text("theirs"))
    with pytest.raises(FileExistsError):
        astro.write_result(tmp_path / "out.fits", result, crop)
    assert (tmp_path / "out.fits").read_text() == "theirs"
