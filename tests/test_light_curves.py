"""Light curves, on nights that are simulated here."""

import joblib
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import QTable
from astropy.timeseries import TimeSeries
from matplotlib.figure import Figure
from nights import FLUXES, PLACES, column, frame, night, scatter
from skies import sky_wcs

from pulsebook import SourceFlag, astro, plots, simulation
from pulsebook.astro._series import Frame, describe
from pulsebook.cli import main

CROP = {"center": (40, 40), "size": 48}
TRANSIT = np.repeat([1, 0.95, 1], 4)
STEPS = np.arange(12)[:, None] * [4.3, 0.7] + np.repeat([[0, 0], [50, 20]], [7, 5], axis=0)


@pytest.fixture(scope="module")
def drifting():
    """The field drifts and jumps, the seeing and the haze change, and star 2 has a transit."""
    return night(STEPS, np.tile([2.2, 3.0, 2.6], 4), np.tile([1, 0.85], 6), TRANSIT)


@pytest.fixture(scope="module")
def curves(drifting):
    return astro.light_curves(drifting, **CROP)


def test_each_star_has_one_row_in_each_frame_at_its_place(curves):
    assert (
        " ".join(curves.colnames) == "frame time id x y flux flux_err flags relative relative_err"
    )
    assert len(curves) == 12 * len(PLACES)
    np.testing.assert_allclose(column(curves, "x"), PLACES[:, 0] + STEPS[:, :1], atol=0.15)
    np.testing.assert_allclose(column(curves, "y"), PLACES[:, 1] + STEPS[:, 1:], atol=0.15)
    np.testing.assert_allclose(column(curves, "flux")[0], FLUXES, rtol=0.05)
    assert not curves["flags"].any()
    assert curves["time"].mask.all()


def test_a_transit_keeps_its_depth_and_stays_out_of_the_comparison(curves):
    relative = column(curves, "relative")
    np.testing.assert_allclose(relative[:, 1], TRANSIT, atol=0.015)
    assert relative[4:8, 0].mean() == pytest.approx(1, abs=0.005)
    assert curves.meta["comparison"] == [1, 3, 4, 5, 6]


@pytest.mark.parametrize("n_measurements", [None, 300])
def test_errors_are_those_from_frame_to_frame(drifting, curves, n_measurements):
    if n_measurements:
        curves = astro.light_curves(drifting, n_measurements, **CROP)
    misses = column(curves, "relative") - np.where(np.arange(6) == 1, TRANSIT[:, None], 1)
    assert np.std(misses / column(curves, "relative_err")) == pytest.approx(1, abs=0.3)
    assert np.median(column(curves, "relative_err")[:, 0]) < 0.015


def test_bad_frames_are_flagged_and_named_and_the_night_goes_on(tmp_path):
    images = [frame(seed, (seed, 0), haze=haze) for seed, haze in enumerate([0, 1, 1, 0.3, 1, 1])]
    images[4] = frame(4, (4, 0))[:, ::-1]
    paths = [tmp_path / f"{index}.fits" for index in range(7)]
    for path, image in zip(paths, [*images, images[-1]], strict=True):
        fits.writeto(path, image)
    paths[5].write_bytes(paths[5].read_bytes()[:4000])
    with pytest.warns(UserWarning, match="rame") as caught:
        curves = astro.light_curves(paths, **CROP)
    lost, cloudy, damaged = (str(warning.message) for warning in caught)
    assert "0 (0.fits), 4 (4.fits) does not show the stars" in lost
    assert "3 (3.fits) is cloudy" in cloudy
    assert "5 (5.fits) cannot be used" in damaged
    gone = SourceFlag.BAD_FRAME | SourceFlag.NO_DATA
    assert column(curves, "flags")[:, 0].tolist() == [
        gone,
        0,
        0,
        SourceFlag.BAD_FRAME,
        gone,
        gone,
        0,
    ]
    expected = [np.nan, 1, 1, 1, np.nan, np.nan, 1]
    np.testing.assert_allclose(column(curves, "relative")[:, 0], expected, atol=0.03)


def test_a_meridian_flip_is_followed_and_said():
    images = [frame(0), frame(1), frame(2)[::-1, ::-1]]
    with pytest.warns(UserWarning, match="flips, from frame 2 on"):
        curves = astro.light_curves(images, **CROP)
    np.testing.assert_allclose(column(curves, "x")[2], 199 - PLACES[:, 0], atol=0.15)
    np.testing.assert_allclose(column(curves, "flux")[2], FLUXES, rtol=0.05)


def test_a_field_that_turns_is_followed_and_said():
    turns = np.exp(1j * np.radians([0, 0, 2, 3, 4.5]))
    arms = np.outer(turns, (PLACES - 40) @ [1, 1j])
    images = [frame(seed, places=40 + np.c_[arm.real, arm.imag]) for seed, arm in enumerate(arms)]
    with pytest.warns(UserWarning, match=r"turns by up to 4\.\d°, from frame 2 on"):
        curves = astro.light_curves(images, **CROP)
    np.testing.assert_allclose(column(curves, "flux")[-1], FLUXES, rtol=0.05)


def test_one_star_that_stays_in_the_crop_is_not_taken_for_the_field():
    curves = astro.light_curves([frame(0), frame(1), frame(2, (36, 0))], **CROP)
    np.testing.assert_allclose(column(curves, "x")[2], PLACES[:, 0] + 36, atol=0.15)


def test_a_wcs_leads_the_way_and_positions_keep_their_order():
    hdus = []
    for seed, step in enumerate([(0, 0), (90.4, 30.2)]):
        wcs = sky_wcs()
        wcs.wcs.crpix += step
        # A twin of the field stays where it was, so the stars alone would mislead.
        image = frame(seed, step) + seed * 0.8 * frame(9)
        hdus.append(fits.PrimaryHDU(image, wcs.to_header()))
    places = np.array([PLACES[2] + 0.4, (41, 24), PLACES[0]])
    curves = astro.light_curves(hdus, positions=sky_wcs().pixel_to_world(*places.T))
    np.testing.assert_allclose(
        column(curves, "x")[1], np.add([PLACES[2, 0], 41, PLACES[0, 0]], 90.4), atol=0.2
    )
    np.testing.assert_allclose(column(curves, "flux")[1], [FLUXES[2], 0, FLUXES[0]], 0.03, 400)


def test_a_star_that_saturates_without_a_card_is_not_compared_with():
    images = [np.minimum(frame(seed, (0.3 * seed, 0)), 7000) for seed in range(4)]
    curves = astro.light_curves(np.array(images), **CROP)
    assert (column(curves, "flags")[:, 0] & SourceFlag.SATURATED).all()
    assert curves.meta["comparison"] == [2, 3, 4, 5, 6]


def test_only_a_flagged_star_takes_its_errors_from_its_own_scatter():
    sigmas, flags = np.array([50, 50, *[10] * 10]), np.zeros((60, 12), int)
    fluxes, stated = np.random.default_rng(0).normal(1000, sigmas, flags.shape), flags + 30.0
    flags[:, 0] = SourceFlag.SATURATED
    compared = simulation.compare(fluxes, stated, stated, flags, np.ones(12, bool))
    np.testing.assert_allclose(compared.errors.mean(axis=0), [50, *[10] * 11], rtol=0.3)
    assert compared.is_steady.tolist() == [False, False, *[True] * 10]


def test_a_bright_star_is_not_compared_with_a_very_faint_one():
    fluxes = np.random.default_rng(0).normal([1e5, 400], [300, 50], (20, 2))
    errors, flags = np.tile([300.0, 50], (20, 1)), np.zeros((20, 2), int)
    compared = simulation.compare(fluxes, errors, errors, flags, np.ones(2, bool))
    assert compared.relative[:, 0].std() < 0.005


def test_a_position_that_just_misses_a_star_gets_a_warning():
    with pytest.warns(UserWarning, match=r"Position 2 misses a star by 2\.\d pixels"):
        astro.light_curves([frame(0), frame(1)], positions=[PLACES[0], PLACES[2] + (0, 2.5)])


def test_a_target_pixel_file_keeps_its_bad_cadences_and_its_time_scale(tmp_path):
    stamps = np.array([frame(seed, fwhm=1.6)[23:34, 22:33] - 200 for seed in range(12)])
    stamps[3] = np.nan
    times, quality = 1700 + np.arange(12) / 720, 32 * (np.arange(12) == 5)
    table = fits.table_to_hdu(QTable({"TIME": times, "FLUX": stamps, "QUALITY": quality}))
    table.header.update(BJDREFI=2457000, TIMESYS="TDB")
    fits.HDUList([fits.PrimaryHDU(), table]).writeto(tmp_path / "pixels.fits")
    with pytest.warns(UserWarning, match="Frame 3 cannot|Frame 5 has a QUALITY|fewer than two"):
        curves = astro.light_curves(tmp_path / "pixels.fits")
    curves = curves[curves["id"] == 1]
    np.testing.assert_allclose([curves["x"][0], curves["y"][0]], PLACES[0] - (22, 23), atol=0.25)
    assert np.flatnonzero(curves["flags"]).tolist() == [3, 5]
    assert np.flatnonzero(np.isnan(curves["flux"])).tolist() == [3]
    assert scatter(np.delete(curves["relative"], 3)) < 2 / np.sqrt(FLUXES[0])
    assert TimeSeries(curves).time.scale == "tdb"
    np.testing.assert_allclose(curves["time"].jd, 2457000 + times, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("cards", "seconds"),
    [
        ({"DATE-OBS": "2020-05-31T00:00:10", "EXPTIME": 60}, 40),
        ({"DATE-OBS": "2020-05-30T17:00:10-0700", "MJD-OBS": 59000.0, "EXPTIME": 60}, 40),
        ({"DATE-OBS": "2020-05-30T17:00:00", "MJD-OBS": 59000.0, "EXPOSURE": 60}, 30),
        ({"DATE-OBS": "2020-05-31", "TIME-OBS": "00:01:00", "EXPTIME": 10}, 65),
        ({"MJD-AVG": 59000.5, "MJD-OBS": 59000.0, "EXPTIME": 60}, 43200),
        ({"EXPSTART": 59000.0, "EXPEND": 59000.5}, 21600),
        ({"DATE-OBS": "2020-05-31", "EXPTIME": 60}, np.nan),
    ],
)
def test_the_time_is_the_middle_of_the_exposure(cards, seconds):
    hdu = fits.PrimaryHDU(np.ones((4, 4)), fits.Header(cards | {"TIMESYS": "TT"}))
    found = describe(Frame(hdu, ""), None)[0]
    np.testing.assert_allclose(86400 * (found.mjd - 59000), seconds, atol=1e-3)
    assert found.scale == "tt"


def test_workers_give_the_same_curves(drifting):
    alone = astro.light_curves(drifting[:2], 400, **CROP)
    with joblib.parallel_config("threading"):
        together = astro.light_curves(drifting[:2], 400, n_jobs=2, **CROP)
    np.testing.assert_array_equal(alone["flux"], together["flux"])


@pytest.mark.parametrize(
    ("frames", "options", "message"),
    [
        ([], {}, "None of the 0 frames"),
        (frame(0), {}, "one cube of images"),
        ([frame(0)], {"center": (500, 3)}, "outside the"),
        ([frame(0)], {"n_measurements": 5000}, "at most the crop's 4096"),
        ([frame(0)], {"positions": [(900, 0)]}, "None of the positions"),
        ([frame(0, haze=0)], {}, "shows a star"),
    ],
)
def test_mistakes_are_named(frames, options, message):
    with pytest.raises(ValueError, match=message):
        astro.light_curves(frames, **options)


def test_the_plot_draws_the_stars_that_are_asked_for(curves):
    axes = plots.light_curves(curves, [2, 1], figure=Figure()).axes
    assert [ax.get_title("left") for ax in axes] == ["Star 2", "Star 1"]
    np.testing.assert_array_equal(axes[0].lines[0].get_ydata(), column(curves, "relative")[:, 1])
    with pytest.raises(ValueError, match="ids must be"):
        plots.light_curves(curves, 99)


def test_the_command(drifting, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for index, image in enumerate(drifting[:3]):
        cards = {"MJD-OBS": 59000 + index / 24, "BUNIT": "adu"}
        fits.writeto(f"{index}.fits", image, fits.Header(cards))
    (tmp_path / "3.fits").write_text("not an image")
    words = [
        "curves",
        "*.fits",
        "--center",
        "40",
        "40",
        "--size=48",
        "--out=c.ecsv",
        "--plot=c.png",
    ]
    assert main(words) == 0
    printed = capsys.readouterr().out
    assert "6 stars in 4 frames. Times are MJD (UTC)." in printed
    assert "Warning: Frame 3 (3.fits) cannot be used" in printed
    saved = QTable.read("c.ecsv")
    assert saved["flux"][0].to_value("adu") == pytest.approx(FLUXES[0], rel=0.03)
    line = plots.light_curves(saved, 1, figure=Figure()).axes[0].lines[0]
    np.testing.assert_allclose(line.get_xdata(), [0, 1, 2], atol=1e-6)
    assert main(words) == 1
    assert "--overwrite" in capsys.readouterr().err


def test_a_surface_brightness_becomes_a_flux(drifting):
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -1 / 3600, "CDELT2": 1 / 3600}
    cards |= {"CRVAL1": 10.0, "CRPIX1": 5.0, "BUNIT": "MJy/sr"}
    frames = [fits.PrimaryHDU(pixels, fits.Header(cards)) for pixels in drifting[:3]]
    first = astro.light_curves(frames, **CROP)[0]
    square_arcsecond = np.radians(1 / 3600) ** 2
    assert first["flux"].to_value("Jy") == pytest.approx(
        1e6 * square_arcsecond * FLUXES[0], rel=0.05
    )
