"""Whole frames in tiles."""

import numpy as np
import pytest
from astropy.nddata import NDData
from scipy.spatial import KDTree
from skies import SKY, field

from pulsebook import astro
from pulsebook.astro._tiles import cover, each_once

# The tiles' own parts meet at x = 27.5, x = 51.5 and y = 27.5.
STARS = [(27.5, 27.5, 9e3), (51.4, 10.2, 7e3), (10.6, 27.6, 6e3), (24.2, 8.3, 5e3), (41, 45, 4e3)]
TILES = {"tile": 32, "overlap": 8, "pulse_size": 7}


@pytest.fixture(scope="module")
def frame():
    return NDData(field((56, 80), STARS))  # the last tile is empty


@pytest.fixture(scope="module")
def result(frame):
    return astro.recover_frame(frame, 200, **TILES)


def test_each_star_once_even_where_four_tiles_meet(frame, result):
    stars = astro.catalog(result, frame)
    assert (np.abs(stars["flux"][5:]) < 50).all()  # a trusted tile may add a bump in the noise
    assert not any((stars["x"] > 56) & (stars["y"] > 32))  # but the empty tile adds none
    stars, (x, y, flux) = stars[:5], np.transpose(STARS)
    np.testing.assert_allclose([stars["x"], stars["y"]], [x, y], atol=0.1)
    np.testing.assert_allclose(stars["flux"], flux, rtol=0.05)
    assert result.n_measurements == 6 * 200
    assert result.converged
    assert result.nmse < 0.002
    assert 0.3 < result.error_estimate / result.nmse < 3


def test_no_seams(result):
    error = result.signal - field((56, 80), STARS, noise=0)
    far = KDTree(np.array(STARS)[:, 1::-1]).query(np.argwhere(np.isfinite(error)))[0] > 7
    error[~far.reshape(error.shape)] = np.nan
    for axis in (0, 1):  # a seam is a step that runs along a whole row or column
        assert np.abs(np.nanmean(np.diff(error, axis=axis), axis=1 - axis)).max() < 0.15


def test_settings_reproduce_it_with_any_number_of_workers(frame):
    frame = NDData(frame.data[:32, :56])
    one = astro.recover_frame(frame, 150, n_spikes=2, **TILES, rng=None)
    two = astro.recover_frame(frame, **one.settings, n_jobs=2)
    np.testing.assert_array_equal(one.signal, two.signal)
    assert len(one.stream.amplitudes) == 2


@pytest.mark.parametrize("n_measurements", [None, 150])
def test_constant_masked_and_almost_masked_tiles(n_measurements):
    image = np.full((32, 104), SKY)
    image[:, 48:] = np.nan
    image[5:7, 100] = SKY
    result = astro.recover_frame(NDData(image), n_measurements, **TILES)
    np.testing.assert_allclose(result.signal, SKY)
    assert len(astro.catalog(result, NDData(image))) == 0
    assert "1 wholly masked" in result.message


@pytest.mark.parametrize("shape", [(512, 512), (65, 200), (20, 64), (117, 97)])
@pytest.mark.parametrize("overlap", [0, 12, 32])
def test_tiles_share_out_every_pixel(shape, overlap):
    weights, owners = np.zeros(shape), np.zeros(shape, int)
    places = np.argwhere(weights == 0) + 0.01
    for tile in cover(shape, 64, overlap):
        weights[tile.pixels] += tile.weights
        owners += (tile.depth(places) > 0).reshape(shape)
    np.testing.assert_allclose(weights, 1)
    assert (owners == 1).all()


def test_star_that_both_tiles_place_beyond_their_border_is_kept_once():
    places = np.array([[5, 27.7], [5, 27.2], [20, 3], [21, 3], [9, 31]])
    depths, tiles = np.array([-0.2, -0.3, 9, 9, -3.5]), np.array([0, 1, 0, 0, 0])
    assert each_once(places, depths, tiles, 2.0).tolist() == [0, 2, 3]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tile": 16}, "overlap must be at most half of tile"),
        ({"tile": 0}, "tile must be"),
        ({"tile": 32, "n_measurements": 2000}, "at most the 1024"),
        ({"n_spikes": 0}, "n_spikes must be"),
    ],
)
def test_bad_settings(frame, options, message):
    with pytest.raises(ValueError, match=message):
        astro.recover_frame(frame, **options)
