"""The columns that an astronomer computes with: apertures, limits, errors and widths."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import QTable
from scenes import optics, spread_out, star_field
from scipy.spatial.distance import cdist
from skies import SKY, field, listed

import pulsebook as pb
from pulsebook import SourceFlag, astro
from pulsebook._fit.lists.moments import own_moments
from pulsebook._fit.pulse import gaussian_pulse
from pulsebook._fit.sources import Sources
from pulsebook.simulation import measure_and_recover

STARS = [(10.3, 11.6, 9e3), (36.8, 9.2, 7e3), (9.5, 37.2, 5e3), (42.4, 26.7, 4e3), (15, 12, 3e3)]


@pytest.mark.parametrize("how", [{}, {"n_measurements": 800}, {"tile": 36, "overlap": 14}])
def test_an_aperture_holds_a_stars_light_and_not_its_neighbours(how):
    stars = listed(field((48, 48), STARS), **how)
    np.testing.assert_allclose(stars["flux_aper"], [flux for *_, flux in STARS], rtol=0.02)
    assert 5.6 < stars.meta["aperture_radius"] < 8.5  # 2 to 3 FWHM
    assert np.isnan(stars["flux_limit"]).all()


def test_an_aperture_rests_on_no_psf():
    y, x = np.indices((48, 48))
    galaxy = 200 * np.exp(-np.hypot(x - 28, y - 36) / 2)
    stars = listed(field((48, 48), STARS) + galaxy, positions=[(28, 36), STARS[0][:2]])
    within = np.hypot(x - 28, y - 36) <= stars.meta["aperture_radius"]
    # The smooth background takes a little of a galaxy's outskirts.
    assert stars["flux_aper"][0] == pytest.approx(galaxy[within].sum(), rel=0.2)
    assert stars["flux_aper"][1] == pytest.approx(9e3, rel=0.01)


def test_an_answer_on_the_grid_has_a_true_width_and_an_aperture():
    pulse = field((9, 9), [(4, 4, 1)], noise=0) - SKY
    stream = pb.PulseStream((32, 32), [(3, 4), (18, 15)], [900, 500], pulse)
    phi = pb.sensing.gaussian(400, 1024, rng=0)
    result = pb.recover(phi, phi @ stream.signal.ravel(), pb.PulseModel((32, 32), 2, 9), rng=0)
    stars = astro.catalog(result, None)
    assert not result.offsets.any()
    np.testing.assert_allclose(stars["fwhm"], 2.355 * 1.2, rtol=0.03)
    np.testing.assert_allclose(stars["flux_aper"], stars["flux"], rtol=0.01)


def test_blank_sky_gets_an_upper_limit_which_is_saved(tmp_path):
    image = field((48, 48), [*STARS, (25, 40, -60)], noise=2)
    result = measure_and_recover(image, positions=[(28, 25), (25, 40), STARS[0][:2], (99, 0)])
    stars = astro.catalog(result, None, zero_point=25)
    sigma = 4.25 * 2  # √(4π) times the PSF's σ, times the noise
    assert 2.5 * sigma < stars["flux_limit"][0] < 6 * sigma
    assert stars["flux_limit"][1] == pytest.approx(3 * sigma, rel=0.15)
    assert np.isnan(stars["flux_limit"][2:]).all()
    np.testing.assert_allclose(stars["mag_limit"].value, 25 - 2.5 * np.log10(stars["flux_limit"]))
    astro.write_result(tmp_path / "a.fits", result, None, zero_point=25)
    astro.write_catalog(tmp_path / "a.ecsv", stars)
    for saved in QTable.read(tmp_path / "a.fits", "CATALOG"), QTable.read(tmp_path / "a.ecsv"):
        assert saved.meta["aperture_radius"] == stars.meta["aperture_radius"]
        assert saved["mag_limit"][0] == stars["mag_limit"][0]


def scattered_stars(seed, fwhm, count=16, flux=2e4):
    rng = np.random.default_rng(seed)
    star, places = optics(rng, fwhm, "gaussian"), spread_out(rng, count, (64, 64), 10)
    return rng, places, [flux * star(place) for place in places]


def test_light_that_only_moves_between_pixels_adds_little_to_the_error():
    rng, _, stars = scattered_stars(0, 2.2, flux=1e5)
    image = rng.poisson(100 + sum(stars)).astype(float)
    moved = 0.1 * np.minimum(image, np.roll(image, 1, 0)) * rng.normal(size=image.shape)
    moved *= sum(stars) > 300
    found = listed(image + moved - np.roll(moved, -1, 0))[: len(stars)]
    found = found[found["flags"] == 0]
    assert len(found) > 8
    # Pixels are wrong by a tenth, which would make 4% or more if their errors were independent.
    assert np.std(found["flux"]) < np.median(found["flux_err_stat"]) < 0.02 * 1e5


def test_errors_stay_true_among_a_thousand_positions():
    rng, places, stars = scattered_stars(1, 2.5, count=5)
    positions = rng.uniform(0, 63, (1000, 2))
    found = listed(rng.normal(100, 3, (64, 64)) + sum(stars), positions=positions)
    is_blank = cdist(positions, places[:, ::-1]).min(axis=1) > 8
    assert np.std((found["flux"] / found["flux_err"])[is_blank]) == pytest.approx(1, abs=0.25)


def test_the_width_of_an_undersampled_star_does_not_depend_on_its_place_in_the_pixel():
    rng, _, stars = scattered_stars(2, 1.3)
    widths = listed(rng.poisson(100 + sum(stars)).astype(float))["fwhm"]
    np.testing.assert_allclose(widths, np.hypot(1.3, 0.68), rtol=0.1)  # a pixel adds 0.68


def test_a_source_too_wide_to_measure_has_no_width():
    pulse = gaussian_pulse(1.2, 2, 9)
    source = Sources.points((64, 64), False, pulse, np.array([[32.0, 32.0]]), np.ones(1))
    squares = np.sum((np.indices((64, 64)) - 32) ** 2, axis=0)
    residuals = [np.exp(-squares / (2 * width**2)) - source.light for width in (4, 9)]
    widths = [own_moments(source, residual, 5).widths[0] for residual in residuals]
    np.testing.assert_allclose(widths, [4, np.nan], rtol=0.03)


@pytest.mark.parametrize("n_measurements", [None, 600])
def test_only_the_tiles_about_the_targets_are_measured(n_measurements):
    targets = [(20.3, 24.6, 9e3), (570.8, 561.2, 7e3)]
    result = measure_and_recover(
        field((600, 600), targets), n_measurements, positions=np.array(targets)[:, :2]
    )
    np.testing.assert_allclose(astro.catalog(result, None)["flux"], [9e3, 7e3], rtol=0.02)
    assert result.n_measurements <= 2 * (n_measurements or 256**2)


@pytest.mark.parametrize("kind", ["gaussian", "moffat"])
@pytest.mark.parametrize("sky", [30, 1000])
def test_snr_stays_below_the_photon_limit(kind, sky):
    rng = np.random.default_rng(0)
    star, places = optics(rng, 3, kind), spread_out(rng, 4, (64, 64), 22)
    light = sum(map(star, places, [1e6, 2e4, 1e4, 5e3]))
    stars = listed(rng.poisson(sky + light).astype(float))
    assert len(stars) == len(places)
    assert 300 < stars["snr"][0] < 1000
    np.testing.assert_allclose(stars["snr"], stars["flux"] / stars["flux_err_stat"], rtol=0.05)


def test_errors_cover_the_faint_rings_of_an_airy_pattern():
    pulls = []
    for seed in range(6):
        scene = star_field("plain", seed, "airy")
        stars = listed(scene.data)
        nearest = cdist(scene.places, np.transpose([stars["y"], stars["x"]])).argmin(axis=1)
        pulls.extend((stars["flux"][nearest] - scene.sizes) / stars["flux_err"][nearest])
    assert np.mean(np.abs(pulls) < 1) > 0.55


@pytest.mark.parametrize("kind", ["gaussian", "moffat", "airy"])
@pytest.mark.parametrize("flag", [SourceFlag.SATURATED, SourceFlag.MASKED])
def test_the_error_covers_a_core_that_is_saturated_or_masked(kind, flag):
    rng = np.random.default_rng(0)
    star, places = optics(rng, 3, kind), spread_out(rng, 6, (64, 64), 18)
    fluxes = [2e6 if flag == SourceFlag.SATURATED else 2e5, 5e4, 4e4, 3e4, 2e4, 1e4]
    image = np.minimum(rng.poisson(300 + sum(map(star, places, fluxes))), 3e4)
    if flag == SourceFlag.MASKED:
        image[np.hypot(*(np.indices((64, 64)) - places[0, :, None, None])) < 1.6] = np.nan
    brightest = listed(image)[0]
    assert brightest["flags"] & flag
    assert brightest["flux"] == pytest.approx(fluxes[0], rel=0.3)
    assert abs(brightest["flux"] - fluxes[0]) < 1.5 * brightest["flux_err"]


def test_a_psf_that_is_only_a_guess_gives_no_limit_and_no_depth():
    blank = field((48, 48), [], noise=2)
    guessed = listed(blank, positions=[(20, 20)], zero_point=25)
    assert np.isnan([guessed["flux_limit"][0], guessed["mag_limit"][0].value]).all()
    assert "depth" not in guessed.meta
    psf = field((13, 13), [(6, 6, 1)], noise=0) - SKY
    assert listed(blank, positions=[(20, 20)], pulse=psf)["flux_limit"][0] > 3 * 4.25 * 1.8


@pytest.mark.parametrize("how", [{}, {"n_measurements": 600}, {"tile": 36, "overlap": 14}])
def test_a_star_on_pixels_that_the_file_flags_is_flagged(how):
    flags = np.zeros((48, 48), dtype=np.int16)
    flags[9, 37] = flags[25, 25] = 4
    hdus = [fits.PrimaryHDU(field((48, 48), STARS[:4])), fits.ImageHDU(flags, name="DQ")]
    stars = listed(astro.load_crop(fits.HDUList(hdus)), **how)
    assert stars["flags"].tolist() == [0, SourceFlag.MASKED, 0, 0]
