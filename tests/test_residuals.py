"""The fit hides nothing: what is not listed shows in the residual, and a warning says where."""

import re

import numpy as np
import pytest
import scenes
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty
from lists import judged
from scipy import ndimage
from skies import FIVE_STARS, SKY, field

from pulsebook import SourceFlag, astro, traces
from pulsebook.simulation import measure_and_recover


def sky(noise=2):
    return field((48, 48), FIVE_STARS, noise)


def beats(places, width=3.0, length=3000):
    return np.exp(-0.5 * ((np.arange(length) - np.array(places)[:, None]) / width) ** 2).sum(axis=0)


def noise(sigma, length=3000):
    return np.random.default_rng(0).normal(0, sigma, length)


@pytest.mark.parametrize("how", [{}, {"n_measurements": 600}, {"tile": 36}])
def test_a_star_without_a_row_is_in_the_residual(how):
    result = measure_and_recover(sky(), n_spikes=4, **how)
    residual = sky() - result.explained
    assert residual[33:45, 33:45].sum() == pytest.approx(4e3, rel=0.05)
    assert np.std(residual[:30]) == pytest.approx(2, rel=0.15)
    assert np.abs(sky() - result.signal).max() < 0.1 * residual.max()


def test_the_result_file_holds_both_residuals(tmp_path):
    crop = astro.load_crop(sky())
    result = measure_and_recover(crop, n_spikes=4)
    astro.write_result(path := tmp_path / "result.fits", result, crop)
    assert fits.getdata(path, "UNEXPLAINED")[33:45, 33:45].sum() == pytest.approx(4e3, rel=0.05)
    np.testing.assert_array_equal(fits.getdata(path, "RESIDUAL"), sky() - result.signal)


def test_the_summary_of_every_sample_is_of_the_list():
    message = measure_and_recover(sky()).message
    assert message.startswith("Found 5 pulses. The list and the background explain 99.9%")
    assert "NMSE" not in message


def test_a_warning_says_where_in_the_parent_image_and_how_much():
    y, x = np.indices((48, 48))
    hole = -40 * np.exp(-((x - 30) ** 2 + (y - 37) ** 2) / 18)
    frame = np.pad(sky() + hole, [(100, 0), (200, 0)], constant_values=SKY)
    crop = astro.load_crop(frame, center=(223.5, 123.5), size=48)
    (warning,) = measure_and_recover(crop).warnings
    x, y = map(int, re.search(r"near \((\d+), (\d+)\)", warning).groups())
    assert np.hypot(x - 230, y - 137) < 3
    assert re.search(r"\d% of that of the list", warning)


@pytest.mark.parametrize(
    ("make", "kinds"),
    [(scenes.hard_field, scenes.HARD_FIELDS), (scenes.hard_recording, scenes.HARD_RECORDINGS)],
)
def test_hard_scenes_are_mostly_right_and_seldom_silently_wrong(make, kinds):
    verdicts = [judged(make, kind, seed, None) for kind in kinds for seed in range(4)]
    right, silently_wrong, _ = np.mean(verdicts, axis=0)
    assert right > 0.7
    assert silently_wrong < 0.1


def test_a_true_error_array_with_photon_noise_makes_nothing_worse():
    stars = [(x, y, 100 * flux) for x, y, flux in FIVE_STARS]
    expected = field((48, 48), stars, noise=0) - SKY + 5
    image = np.random.default_rng(0).poisson(expected).astype(float)
    with_errors = CCDData(image, StdDevUncertainty(np.sqrt(expected)), unit="adu")
    for data in (image, with_errors):
        rows = astro.catalog(measure_and_recover(data), None)
        np.testing.assert_allclose(rows["flux"], np.array(stars)[:, 2], rtol=0.01)


def test_beats_of_a_second_shape_get_one_flagged_row_each():
    usual, odd = np.arange(150, 3000, 400), np.arange(350, 2900, 400)
    wide = 1.5 * beats(odd, 7) - 0.8 * beats(odd + 25, 10)
    rows = traces.spikes(measure_and_recover(beats(usual) + wide + noise(0.02)))
    np.testing.assert_allclose(rows["sample"], np.sort([*usual, *odd]), atol=6)
    assert (rows["flags"] & SourceFlag.SHAPE > 0).tolist() == [False, True] * 7 + [False]


@pytest.mark.parametrize("level", [0, 5])
def test_a_constant_stretch_is_neither_a_source_nor_an_exact_fit(level):
    data = 5 + beats(places := np.arange(1800, 2900, 130)) + noise(0.05)
    data[:1700] = level
    result = measure_and_recover(data)
    np.testing.assert_allclose(traces.spikes(result)["sample"], places, atol=1)
    assert "exactly" not in result.message


def test_pulse_size_bounds_the_window():
    places = np.arange(150, 3000, 300)
    data = beats(places) + 0.3 * beats(places + 60, 15) + noise(0.02)
    assert measure_and_recover(data).stream.pulse.size > 100
    result = measure_and_recover(data, pulse_size=21)
    assert (result.stream.pulse.shape, len(result.snr)) == ((21,), len(places))
    assert (data - result.explained)[places + 60].min() > 0.2


def test_the_pulse_and_the_baseline_do_not_grow_and_cancel():
    usual = np.arange(170, 4700, 400) + np.random.default_rng(1).uniform(-15, 15, 12)
    data = beats(usual, 3, 5000) + 0.25 * beats(usual + 60, 14, 5000) + noise(0.02, 5000)
    early = usual + np.random.default_rng(2).uniform(130, 150, 12)
    data += 0.3 * beats(early + 60, 20, 5000) - 1.1 * beats(early, 10, 5000)
    rows = traces.spikes(measure_and_recover(data))
    np.testing.assert_allclose(rows["height"][::2], np.ones(12), atol=0.3)
    np.testing.assert_allclose(rows["height"][1::2], np.full(12, -1.1), atol=0.3)
    assert rows["flags"].tolist() in ([0, SourceFlag.SHAPE] * 12, [SourceFlag.SHAPE, 0] * 12)


def test_a_saturated_top_does_not_count_against_the_fit():
    image = np.minimum(field((48, 48), [*FIVE_STARS, (24.3, 9.2, 9e4)], noise=2), 1500)
    assert float(re.search(r"explain (\S+)%", measure_and_recover(image).message)[1]) > 99


def test_a_pulse_that_sums_to_nothing_is_warned_of():
    high_passed = sky() - ndimage.gaussian_filter(sky(0), 2)
    assert "as much negative light" in measure_and_recover(high_passed).warnings[0]


def test_a_wide_saturated_star_with_an_uneven_top_is_one_row():
    y, x = np.indices((48, 48))
    image = np.minimum(sky() + 3e4 * np.exp(-np.hypot(x - 24, y - 8) / 1.5), 1500)
    image[8, image[8] == 1500] = 1440  # a furrow that parts the top in two
    rows = astro.catalog(measure_and_recover(image), None)
    assert rows["flags"][np.hypot(rows["x"] - 24, rows["y"] - 8) < 8].tolist() == [
        SourceFlag.SATURATED
    ]
