"""Whole frames and whole recordings, in tiles."""

import numpy as np
import pytest
import scenes
from astropy.nddata import NDData
from skies import SKY, field
from tiles import spike_train

from pulsebook import SourceFlag, astro, simulation, traces
from pulsebook.simulation._tiles import cover, each_once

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
    assert len(stars) == 5
    assert not stars["flags"].any()
    x, y, flux = np.transpose(STARS)
    np.testing.assert_allclose([stars["x"], stars["y"]], [x, y], atol=0.1)
    np.testing.assert_allclose(stars["flux"], flux, rtol=0.05)
    assert result.n_measurements == 6 * 200
    assert result.converged
    assert result.nmse < 0.002
    assert 0.3 < result.error_estimate / result.nmse < 3


def test_no_seams_where_tiles_disagree():
    """Each tile takes its own level from so few measurements of noise. A hard border shows that."""
    noise = np.random.default_rng(0).normal(size=(32, 104))
    signal = astro.recover_frame(NDData(noise), 40, tile=32, overlap=14, min_snr=50).signal
    levels = np.median(signal, axis=0)
    assert np.ptp(levels) > 0.05
    assert np.abs(np.diff(levels)).max() < 0.2 * np.ptp(levels)


def test_a_tile_with_one_faint_star_borrows_the_psf():
    """Alone, a faint star cannot tell that part of its light is in rings."""
    rng = np.random.default_rng(0)
    star, image = scenes.optics(rng, 3.0, "airy", 116), np.full((116, 116), 300.0)
    bright = [(y + 0.3, x + 0.6) for y in (14, 38, 78, 102) for x in (14, 38)]
    for place in bright:
        star(np.array(place), 2e5, image)
    star(np.array([30.2, 92.4]), 4000, image)
    image = rng.poisson(image).astype(float)
    shared = astro.catalog(result := astro.recover_frame(NDData(image), tile=64), None)
    assert len(shared) == 9
    assert shared["flux"][-1] == pytest.approx(4000, rel=0.04)
    assert "one source" not in [warning.kind for warning in result.warnings]


def test_the_psf_may_widen_across_the_frame():
    y, x = np.indices((48, 200))
    image, columns = np.random.default_rng(0).normal(SKY, 1, x.shape), np.arange(10.3, 195, 12)
    for index, column in enumerate(columns):
        variance = (1.1 + column / 500) ** 2
        squares = (x - column) ** 2 + (y - 10 - 13.2 * (index % 3)) ** 2
        image += 3000 / (2 * np.pi * variance) * np.exp(-squares / 2 / variance)
    stars = astro.catalog(astro.recover_frame(NDData(image), tile=48), None)
    np.testing.assert_allclose(stars["flux"], np.full(len(columns), 3000), rtol=0.06)


def test_a_long_recording_goes_in_tiles_unasked():
    data, places = spike_train(70_000, is_filtered=True)
    result = simulation.measure_and_recover(data)
    spikes = traces.spikes(result)
    assert result.settings["tile"] < len(data)
    np.testing.assert_allclose(spikes["sample"], places, atol=1)
    assert (spikes["height"] < -10).all()
    assert (spikes["height_err"] > 0).all()
    assert result.warnings == ()


def test_each_kind_of_warning_is_said_once_with_its_place():
    frame = scenes.crowd(0, 100, 100).data
    warnings = astro.recover_frame(NDData(frame), 60).warnings
    (few,) = (text for text in warnings if "too few measurements" in text)
    assert few.startswith("In the tile from (0, 0) and 3 more of the 4: ")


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
        owners += (tile.inset(places) > 0).reshape(shape)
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


def test_the_edge_of_a_tile_is_not_that_of_the_frame():
    image = field((56, 80), [*STARS, (68, 0.4, 3e3)])
    rows = astro.catalog(simulation.recover_in_tiles(image, tile=30, overlap=4), None)
    assert (rows["flags"] & SourceFlag.EDGE).tolist() == [0, 0, 0, 0, 0, 1]
