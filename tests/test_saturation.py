"""Saturated stars are seen and flagged, from every pixel and from few measurements."""

import numpy as np
import pytest
import scenes
from scipy.spatial.distance import cdist
from skies import bells, listed

from pulsebook import SourceFlag
from pulsebook._fit.lists.moments import aperture_sums
from pulsebook._fit.pulse import gaussian_pulse
from pulsebook._fit.sources import Sources
from pulsebook.course.widgets import lesson10


@pytest.mark.parametrize("seed", range(3))
def test_a_flat_top_is_seen_through_noise(seed):
    places = np.array([[14.2, 15.6], [15.3, 46.8], [45.7, 18.1], [47.4, 44.5]])
    light = bells((64, 64), places, [100, 18, 12, 9], 2.2).clip(max=25)
    stars = listed(light + np.random.default_rng(seed).normal(0, 1, light.shape))
    assert stars["flags"].tolist() == [SourceFlag.SATURATED, 0, 0, 0]
    assert stars["flux"][0] == pytest.approx(100 * 2 * np.pi * 2.2**2, rel=0.15)


def test_a_saturated_star_that_no_move_can_add_is_listed():
    scene = scenes.hard_field("bleed", 9014)
    brightest = listed(scene.data)[0]
    assert brightest["flags"] & SourceFlag.SATURATED
    place = brightest["y"], brightest["x"]
    np.testing.assert_allclose(place, scene.places[scene.sizes.argmax()], atol=1)


def plate(seed):
    """Stars of five magnitudes on a detector whose response bends long before its limit."""
    rng = np.random.default_rng(seed)
    places = scenes.spread_out(rng, 9, (64, 64), 14)
    squares = np.sum((np.indices((64, 64)).T - places[:, None, None]).T ** 2, axis=0)
    light = (1 + squares.T / 6).T ** -2.5 @ np.geomspace(300, 0.3, len(places))
    # In the brightest stars a plate even gets paler again.
    image = 100 * light / (1 + light) * (1 - 0.05 * np.log10(1 + light))
    return places, image, image + rng.normal(0, 1, image.shape)


@pytest.mark.parametrize("seed", range(3))
def test_stars_on_a_plate_are_listed_with_the_light_that_it_recorded(seed):
    places, light, image = plate(seed)
    stars = listed(image)
    distances = cdist(places, np.transpose([stars["y"], stars["x"]]))
    assert distances.min(axis=1).max() < 1.5
    assert stars["flags"][distances[0].argmin()] & SourceFlag.SATURATED
    assert stars["flux"].sum() == pytest.approx(light.sum(), rel=0.25)


def test_a_saturated_neighbour_takes_no_light_from_an_aperture():
    centers, pulse = np.array([[15.0, 12.0], [15.0, 17.0]]), gaussian_pulse(1.5, 2, 9)
    sources = Sources.points((30, 30), False, pulse, centers, np.array([30000.0, 80.0]))
    image, own = sources.light.clip(max=100), sources.only(np.array([1])).light
    sums = aperture_sums(sources, image - sources.light, saturated=image == 100)[1]
    assert 0.4 * own.sum() < np.nanmax(sums) < own.sum()
    assert np.nanmin(sums) > 0


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("level", [2, 3])
def test_from_few_measurements_the_psf_does_not_become_a_flat_top(level, seed):
    scene, result = lesson10.attempt("a saturated star", level, seed)
    order, true = np.argsort(result.stream.amplitudes), scene.stream.amplitudes
    assert (result.flags[order] & SourceFlag.SATURATED > 0).tolist() == [False] * 3 + [True]
    found, errors = result.stream.amplitudes[order], result.amplitude_errors[order]
    np.testing.assert_allclose(found[:3], np.sort(true)[:3], rtol=0.05)
    assert abs(found[3] - true.max()) < errors[3]


@pytest.mark.parametrize("n_measurements", [None, 800])
@pytest.mark.parametrize("height", [30, 60, 300])
def test_stars_out_of_focus_are_not_saturated(height, n_measurements):
    y, x = np.indices((64, 64))
    image = np.random.default_rng(0).normal(0, 1, x.shape)
    for row, column, share in (14.2, 15.6, 1), (15.3, 46.8, 0.7), (45.7, 18.1, 0.4):
        image += share * height / (1 + np.exp((np.hypot(y - row, x - column) - 4.5) / 0.4))
    assert not np.any(listed(image, n_measurements)["flags"] & SourceFlag.SATURATED)
