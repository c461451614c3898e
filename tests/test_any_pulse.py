"""A pulse of any shape is learnt."""

import pickle

import numpy as np
import pytest
import scenes
import shapes
from lists import judged
from scipy import fft, ndimage, signal
from scipy.sparse.linalg import LinearOperator
from skies import FIVE_STARS, SKY, field, listed

import pulsebook as pb
from pulsebook import SourceFlag, astro, datasets, traces
from pulsebook.simulation import measure_and_recover


def spikes(places, width=2.0, length=4000):
    return np.exp(-0.5 * ((np.arange(length) - np.ravel(places)[:, None]) / width) ** 2).sum(axis=0)


def noise(sigma, shape=4000):
    return np.random.default_rng(0).normal(0, sigma, shape)


def kinds_of(result):
    return [warning.kind for warning in result.warnings]


@pytest.mark.parametrize("kind", shapes.ECHOES)
def test_echoes_of_any_shape_are_listed_rightly(kind):
    assert shapes.judged(shapes.echoes, kind, 0, None) == (True, False)


@pytest.mark.parametrize("kind", shapes.STARS)
def test_stars_of_any_shape_are_listed_rightly(kind):
    assert shapes.judged(shapes.stars, kind, 0, None) == (True, False)


@pytest.mark.parametrize(
    ("make", "kind", "count"), [(shapes.echoes, "tone burst", 150), (shapes.stars, "jump", 600)]
)
def test_so_they_are_from_few_measurements(make, kind, count):
    assert shapes.judged(make, kind, 0, count) == (True, False)


def test_stars_just_above_the_threshold_are_listed():
    rng = np.random.default_rng(0)
    places = scenes.spread_out(rng, 64, (128, 128), 11)
    fluxes = np.where(np.arange(len(places)) < 4, 3000, 5.7 * np.sqrt(4 * np.pi * 1.44))
    stars = np.column_stack([places[:, ::-1], fluxes])
    assert len(listed(field((128, 128), stars, 1))) > 0.65 * len(places)  # at an S/N of 5.7


def test_a_regular_burst_is_not_one_pulse():
    places = np.arange(200, 3800, 450)[:, None] + 16 * np.arange(4)
    found = traces.spikes(measure_and_recover(spikes(places) + noise(0.02)))
    np.testing.assert_allclose(found["sample"], places.ravel(), atol=0.3)


def test_large_ectopic_beats_do_not_become_the_pulse():
    assert judged(scenes.hard_recording, "ectopic beats", 0, None)[0]


def test_many_small_galaxies_do_not_become_the_pulse():
    rng = np.random.default_rng(0)
    places = scenes.spread_out(rng, 44, (128, 128), 13)
    star = scenes.optics(rng, 2.3, "gaussian", 128)
    galaxies = sum(star(place, rng.uniform(600, 2700)) for place in places[4:])
    light = ndimage.gaussian_filter(galaxies, 0.8) + sum(star(place, 6e4) for place in places[:4])
    found = listed(rng.poisson(100 + light).astype(float))
    np.testing.assert_allclose(found["flux"][:4], 6e4, rtol=0.03)
    assert not found["flags"][:4].any()


def test_a_mirror_image_has_the_same_fluxes():
    crop = astro.load_crop(datasets.path("47tuc"), size=None).data[444:508, 388:452]
    fluxes = [np.asarray(listed(image)["flux"][:15]) for image in (crop, crop[:, ::-1])]
    np.testing.assert_allclose(*fluxes, rtol=0.02)


def test_a_sky_that_was_clipped_at_zero_leaves_the_fluxes_right():
    found = listed(np.maximum(field((48, 48), FIVE_STARS, 3) - SKY - 1, 0))
    np.testing.assert_allclose(found["flux"], [flux for *_, flux in FIVE_STARS], rtol=0.03)


def test_a_few_photons_that_are_spread_out_are_a_source():
    y, x = np.indices((64, 64))
    rate = 0.01 + 80 * np.exp(-((x - 30) ** 2 + (y - 34) ** 2) / 50) / (50 * np.pi)
    found = listed(np.random.default_rng(0).poisson(rate).astype(float))
    np.testing.assert_allclose([found["x"], found["y"]], [[30], [34]], atol=2)


def test_clutter_in_the_pulses_band_is_in_the_picture_and_not_in_the_list():
    scene = shapes.echoes("tone burst", 0)
    pulse = shapes.ECHOES["tone burst"][1](np.arange(-16, 17), 0)
    clutter = signal.convolve(noise(0.02, 1024), pulse, "same")
    result = measure_and_recover(scene.data + clutter)
    assert pb.nmse(result.signal - result.explained, clutter) < 0.6
    assert len(result.snr) == len(scene.places)


def test_a_hot_pixel_does_not_spoil_a_list_from_few_measurements():
    assert judged(scenes.star_field, "hot pixels", 0, 600)[0]


@pytest.mark.parametrize("seed", [2002, 2004, 2006])
def test_no_pulse_is_learnt_from_a_blank_sky(seed):
    assert not len(measure_and_recover(scenes.star_field("blank", seed).data, 600).snr)


def test_a_large_chi2_gets_a_flag():
    places = np.arange(200, 3800, 400)
    data = spikes(places) + 0.06 * spikes(places[3] + 3, 1) + noise(0.002)
    found = traces.spikes(measure_and_recover(data))
    assert (found["chi2"] > 5).tolist() == (np.arange(9) == 3).tolist()
    assert found["flags"].tolist() == (SourceFlag.SHAPE * (np.arange(9) == 3)).tolist()


def test_a_crowd_that_collapses_is_short_of_measurements():
    result = measure_and_recover(scenes.crowd(0, 48, 115).data, 230)
    assert len(result.snr) < 50
    assert "too few measurements" in kinds_of(result)


@pytest.mark.parametrize("seed", range(3))
def test_a_crowd_that_cannot_be_resolved_gets_a_warning(seed):
    rng = np.random.default_rng(seed)
    star = scenes.optics(rng, 4.5, "gaussian")
    light = sum(star(place, 10 ** rng.uniform(2.5, 3.7)) for place in rng.uniform(0, 63, (500, 2)))
    kinds = kinds_of(measure_and_recover(light + noise(3, (64, 64))))
    assert {"confusion", "poor fit"} & set(kinds)


def test_a_warning_knows_its_kind_and_its_places_also_after_pickling():
    image = field((48, 48), FIVE_STARS, 2)
    rows, columns = np.indices(image.shape)
    image += 30 * np.exp(-((rows - 0.3 * columns - 10) ** 2) / 4)
    [warning] = pickle.loads(pickle.dumps(measure_and_recover(image))).warnings
    assert warning.kind == "line"
    y, x = warning.places[0]
    assert abs(y - 0.3 * x - 10) < 2
    assert f"({x}, {y})" in warning


def test_tiles_leave_the_whole_of_a_star_that_is_not_listed_in_the_residual():
    image = field((48, 48), FIVE_STARS)
    result = measure_and_recover(image, tile=36, n_spikes=3)
    dropped = field((48, 48), FIVE_STARS[3:], 0) - SKY
    assert np.abs(image - result.explained - dropped).max() < 0.03 * dropped.max()


def partial_fft(size, count, inverse):
    """Some Fourier coefficients, but not that of frequency 0."""
    chosen = np.random.default_rng(0).choice(np.arange(1, size // 2), count, replace=False)

    def rmatvec(values):
        spectrum = np.zeros(size, complex)
        spectrum[chosen] = values
        return inverse(spectrum)

    return LinearOperator((count, size), lambda z: fft.fft(z)[chosen], rmatvec, dtype=complex)


def test_an_adjoint_that_is_off_by_a_factor_is_named_and_mended():
    model = pb.PulseModel(16384, 4, 11)
    truth, phi = model.sample(0).signal, partial_fft(16384, 200, fft.ifft)
    result = pb.recover(phi, phi @ truth, model, rng=0)
    assert pb.nmse(result.signal, truth) < 1e-4
    assert "rmatvec is 6.104e-05 times the adjoint" in result.warnings[0]


def test_an_rmatvec_that_is_no_adjoint_is_refused():
    phi = partial_fft(1024, 100, fft.fft)
    with pytest.raises(ValueError, match="adjoint"):
        pb.recover(phi, np.ones(100), pb.PulseModel(1024, 4, 11))


def test_without_frequency_zero_the_baseline_does_not_sink():
    truth = spikes(np.arange(60.3, 1000, 110.4), 1.5, 1024) + noise(0.002, 1024)
    phi = partial_fft(1024, 150, lambda spectrum: 1024 * fft.ifft(spectrum))
    result = pb.recover(phi, phi @ truth, pb.PulseModel(1024, None, 15, periodic=False), rng=0)
    assert abs(np.median(result.signal)) < 2e-4
    assert pb.nmse(result.signal, truth) < 0.01


def test_a_noisy_stream_on_the_grid_is_listed_rightly_from_every_sample():
    model = pb.PulseModel(1024, 8, 11)
    stream = model.sample(3)
    data = stream.signal + noise(0.002, 1024)
    result = pb.recover(np.eye(1024), data, model, rng=0)
    assert len(result.snr) == 8
    assert pb.nmse(result.explained, stream.signal) < 1e-3
