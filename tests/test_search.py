"""The search: one score decides which sources there are, in any number of dimensions."""

from dataclasses import replace

import clusters
import numpy as np
import pytest
import scenes
from lists import judged
from scipy import ndimage
from scipy.spatial.distance import cdist
from skies import FIVE_STARS, SKY, bells, field, listed

from pulsebook import SourceFlag, _fit, astro, datasets
from pulsebook._fit.background import Background
from pulsebook._fit.images.objects import object_numbers
from pulsebook._fit.images.parts import adapted
from pulsebook._fit.images.search import best_of, one_round, search, simplified
from pulsebook._fit.pulse import gaussian_pulse
from pulsebook._fit.robust import median
from pulsebook._fit.score import SOURCE_PENALTY, Score
from pulsebook._fit.sources import Sources
from pulsebook.simulation import measure_and_recover

REQUEST = _fit.Request()


def samples_of(values):
    return _fit.Samples(values, np.ones(values.shape, bool))


def hubble():
    return astro.load_crop(datasets.path("47tuc"), center=(420, 476), size=(64, 56)).data


@pytest.mark.parametrize(
    "make",
    [
        hubble,
        lambda: scenes.cluster(0, 56, 0.8).data,
        lambda: scenes.star_field("galaxy", 0).data,
        lambda: scenes.star_field("saturated", 0).data,
        lambda: scenes.hard_field("diffraction spikes", 0).data,
    ],
)
def test_no_round_raises_the_score(make):
    samples = samples_of(make())
    model, gains = _fit.first_model(samples, REQUEST), []
    for _ in range(7):
        new, score = one_round(model, samples, REQUEST)
        model, gains = new, [*gains, score(model) - score(new)]
    assert min(gains) >= 0
    assert max(gains) > 100


def test_the_score_prefers_the_true_list_to_one_with_less_or_more():
    samples = samples_of(field((48, 48), FIVE_STARS, 2))
    model = _fit.fit(samples, REQUEST)
    true, score = model.sources, Score.of(model, samples, REQUEST)

    def rise(place, amplitude):
        more = true.plus(true.like(np.array([place]), np.array([amplitude])))
        return score(replace(model, sources=more)) - score(model)

    assert rise((24, 5), 1e-3) == pytest.approx(SOURCE_PENALTY, abs=1)
    assert rise((24, 5), -1e-3) > 2 * SOURCE_PENALTY
    assert rise((24, 22), -1e-3) > rise((24, 5), -1e-3) + 100
    # A poor fit must not excuse itself by a large σ.
    loud = replace(model.noise, variance=1e6 * model.noise.variance)
    fewer = replace(model, sources=true.only(np.arange(4)), noise=loud)
    assert best_of([fewer, model], samples, REQUEST) is model


@pytest.mark.parametrize("shape", [(300,), (48, 48), (24, 24, 24)])
def test_a_pair_is_split_and_a_wide_source_gets_an_extent(shape):
    ndim, width = len(shape), 1.2
    corners = {
        1: [[0.1], [0.3], [0.5], [0.7], [0.9]],
        2: [[1, 1], [1, 4], [4, 1], [4, 4], [2.5, 2.5]],
    }
    corners[3] = [[1, 1, 1], [1, 4, 4], [4, 1, 4], [4, 4, 1], [2.5, 2.5, 2.5]]
    *stars, galaxy = np.multiply(corners[ndim], shape) / (1 if ndim == 1 else 5) + 0.2
    stars.append(stars[0] + 2.2 * np.eye(ndim)[0])
    light = bells(shape, stars, [100, 90, 80, 70, 60], width)
    light += bells(shape, [galaxy], [40], np.hypot(width, 1.8))
    samples = samples_of(light + np.random.default_rng(0).normal(0, 0.3, shape))
    request = _fit.Request(pulse=bells((11,) * ndim, [[5] * ndim], [1], width), adapt=False)

    found = search(_fit.first_model(samples, request), samples, request).sources
    assert len(found) == 6
    assert cdist(stars, found.centers[~found.is_extended]).min(axis=1).max() < 0.1
    np.testing.assert_allclose(found.blurs[found.is_extended], [1.8], rtol=0.05)


@pytest.mark.parametrize("cusp", [0, 4 / 3])
def test_the_derivatives_of_an_extended_source_are_true(cusp):
    extents = np.array([[[2.0, 0.7], [0.7, 1.1]]])
    pulse, middle = gaussian_pulse(1.3, 2, 9), np.array([[20, 20]])
    source = Sources(
        (41, 41),
        False,
        pulse,
        middle + 0.3,
        np.ones(1),
        extents,
        np.array([cusp]),
        np.zeros(1, int),
    )
    slopes = source.in_boxes(middle, 12, slopes=True)[0]
    for slope, step in zip(slopes[1:], 0.005 * np.eye(6)[1:], strict=True):
        after, before = (source.stepped(s[None]).in_boxes(middle, 12)[0, 0] for s in (step, -step))
        np.testing.assert_allclose((after - before) / 0.01, slope, atol=1e-4)


@pytest.mark.parametrize("make", [hubble, lambda: scenes.star_field("correlated noise", 0).data])
def test_a_transposed_image_has_the_same_list(make):
    first, second = listed(make()), listed(make().T)
    np.testing.assert_allclose(first["flux"], second["flux"], rtol=1e-3)
    np.testing.assert_allclose(first["x"], second["y"], atol=1e-2)


def test_a_crowd_is_resolved_and_its_errors_and_its_depth_are_true():
    found, true, covered, at_depth = np.mean(
        [clusters.stars(seed, 0.9, 72) for seed in range(3)], 0
    )
    assert found > 0.65
    assert true > 0.8
    assert 0.55 < covered < 0.85
    assert 0.4 < at_depth < 0.75


@pytest.mark.parametrize("seed", range(3))
def test_a_galaxy_among_stars_is_listed_once_with_its_flux(seed):
    shares, counts = np.transpose(clusters.galaxies(seed))
    assert counts.tolist() == [1, 1, 1]
    np.testing.assert_allclose(shares, 1, atol=0.25)
    assert np.median(shares) == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("how", [{}, {"n_measurements": 900}, {"tile": 40, "overlap": 18}])
def test_the_extent_is_the_fwhm_of_the_sources_own_blur(how):
    galaxy = ndimage.gaussian_filter(field((48, 48), [(24, 39, 8e3)], 0) - SKY, 1.7)
    stars = listed(field((48, 48), FIVE_STARS, 1) + galaxy, **how)
    assert stars["flags"].tolist() == [0, SourceFlag.SHAPE, 0, 0, 0, 0]
    np.testing.assert_allclose(stars["extent"], [0, 2.355 * 1.7, 0, 0, 0, 0], rtol=0.05)
    np.testing.assert_allclose(stars["flux"], [9e3, 8e3, 7e3, 6e3, 5e3, 4e3], rtol=0.03)


@pytest.mark.parametrize(("side", "height", "width"), [(64, 4, 6), (64, 15, 8), (112, 4, 8)])
def test_the_background_takes_no_light_from_a_wide_galaxy(side, height, width):
    shape, far = (side, side), side - 6
    galaxy = bells(shape, [(side / 2 + 3, side / 2 - 2)], [height], width)
    light = bells(shape, [(5, 5.3), (far, 6.4), (4.6, far), (far - 1.2, far)], [40] * 4, 1.2)
    stars = listed(galaxy + light + np.random.default_rng(1).normal(0, 1, shape))
    assert (stars["extent"] > 0).tolist() == [True, False, False, False, False]
    assert stars["flux"][0] == pytest.approx(galaxy.sum(), rel=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_a_chain_of_points_becomes_a_line(seed):
    y, x = np.indices((48, 48))
    line = 5 * np.exp(-0.5 * ((y - x) / 1.7) ** 2)
    samples = samples_of(line + np.random.default_rng(seed).normal(0, 1, line.shape))
    places = np.arange(1.0, 48, 2)[:, None] * [1, 1]
    chain = Sources.points(line.shape, False, gaussian_pulse(1.2, 2, 9), places, np.full(24, 4.0))
    request = replace(REQUEST, adapt=False)
    model = replace(_fit.first_model(samples, request), sources=chain)
    for _ in range(3):
        model, score = one_round(model, samples, request, with_moves=False)
    sources = simplified(model, score, request).sources
    assert len(sources) < len(model.sources) / 2
    assert sources.lengths.max() > 8


@pytest.mark.parametrize("cusp", [0, 2 / 3, 2])
def test_the_fwhm_of_any_profile_holds_about_half_of_the_light(cusp):
    pulse, middle = gaussian_pulse(0.6, 2, 9), np.array([[70.0, 70.0]])
    extents, cusps = 36 * np.eye(2)[None], np.array([cusp])
    light = Sources(
        (141, 141), False, pulse, middle, np.ones(1), extents, cusps, np.zeros(1, int)
    ).light
    radii = np.hypot(*(np.indices(light.shape) - 70))
    assert light.sum() == pytest.approx(pulse.centered.sum(), rel=1e-3)
    assert light[radii < 2.355 * 6 / 2].sum() / light.sum() == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("noise", [1, 2, 4])
def test_an_exponential_disc_is_fitted_as_one_source(noise):
    y, x = np.indices((64, 64))
    disc = ndimage.gaussian_filter(150 * np.exp(-np.hypot(x - 44.3, (y - 50.4) / 0.7) / 3), 1.2)
    model = _fit.fit(samples_of(field((64, 64), FIVE_STARS, noise) + disc), REQUEST)
    galaxy = model.sources.only(model.sources.is_extended)
    assert len(model.sources) == 6
    assert galaxy.cusps == pytest.approx([2 / 3])
    assert galaxy.light.sum() == pytest.approx(disc.sum(), rel=0.05)


def test_a_ring_of_points_is_gathered_into_its_galaxy():
    light = bells((40, 40), [(20, 20)], [300], 2.1)
    samples = samples_of(light + np.random.default_rng(0).normal(0, 1, light.shape))
    angles, request = np.arange(7) * 2 * np.pi / 7, replace(REQUEST, adapt=False)
    places = 20 + 2.9 * np.transpose([np.sin(angles), np.cos(angles)])
    ring = Sources.points(light.shape, False, gaussian_pulse(1.2, 2, 9), places, np.full(7, 40.0))
    sources = ring.plus(ring.like(np.full((1, 2), 20), np.array([650.0]), 1.9 * np.eye(2)))
    model = replace(_fit.first_model(samples, request), sources=sources)
    model, score = one_round(model, samples, request, with_moves=False)
    assert simplified(model, score, request).sources.blurs == pytest.approx([1.72], abs=0.05)


def test_slight_points_on_the_flank_of_a_saturated_star_are_a_part_of_it_but_not_in_a_crowd():
    model = _fit.first_model(samples_of(field((48, 48), FIVE_STARS, 1)), REQUEST)
    places = np.array([[24, 24], [24, 27.5], [20.5, 24], [24, 16]])
    sources = model.sources.like(places, np.array([5000.0, 40, 800, 40]))
    sources = replace(sources, pulse=gaussian_pulse(1.2, 2, 9))
    numbers = object_numbers(sources, sources.light, np.arange(4) == 0, model.noise)
    assert (numbers == numbers[0]).tolist() == [True, True, False, False]

    others = 1 + 3 * np.argwhere(np.ones((4, 16)))
    crowd = sources.plus(sources.like(others, np.full(64, 40.0)))
    assert len(set(object_numbers(crowd, crowd.light, np.arange(68) == 0, model.noise))) == 68


def test_sources_across_a_periodic_edge_become_neighbours():
    places, pulse = np.array([[0.4, 20], [31.4, 19], [12, 31.8]]), gaussian_pulse(1.2, 2, 9)
    old = Sources.points((32, 32), True, pulse, places, np.arange(1.0, 4))
    new = old.unwrapped(among=old)
    np.testing.assert_allclose(new.centers[0] - new.centers[1], [1, 1])
    np.testing.assert_allclose(new.light, old.light, atol=1e-12)
    np.testing.assert_allclose(new.wrapped().centers, [[0.4, 20], [31.4, 19], [12, -0.2]])


def test_a_double_star_is_not_tried_as_one_pulse():
    places = [(20, 19), (23.8, 22.5)]
    image = bells((40, 40), places, [200, 60], 1.2) + np.random.default_rng(3).normal(
        0, 1, (40, 40)
    )
    samples = samples_of(image)
    pair = Sources.points(
        image.shape, False, gaussian_pulse(1.2, 2, 19), np.array(places), np.array([200.0, 60])
    )
    model = replace(_fit.first_model(samples, REQUEST), sources=pair)
    assert all(len(start.sources) > 1 for start in _fit.other_starts(model, samples, REQUEST))


def test_no_star_near_an_extended_source_is_taken_off_the_list():
    """Not a faint one on the slope of a bright one, nor one of a close pair."""
    samples = samples_of(field((48, 48), FIVE_STARS, 0))
    model = _fit.first_model(samples, REQUEST)
    places = np.array([[24, 31], [24, 33.5], [15, 24], [15, 25.1], [25, 19], [27.5, 24]])
    stars = model.sources.like(places, np.array([8.0, 80, 30, 25, 10, 10]))
    sources = stars.plus(stars.like(np.array([[24, 24]]), np.array([900.0]), 16 * np.eye(2)))
    numbers = object_numbers(sources, sources.light, np.zeros(7, bool), model.noise)
    assert len(set(numbers)) == 7


@pytest.mark.parametrize("seed", range(4))
def test_a_faint_star_is_not_dropped_for_its_own_photon_noise(seed):
    rng = np.random.default_rng(seed)
    places = 6 + 9 * np.argwhere(np.ones((8, 8))) + rng.uniform(-0.2, 0.2, (64, 2))
    light = bells((76, 76), places, np.where(np.arange(64) % 2, 5.5, 60), 0.6)
    samples = samples_of(light + rng.normal(0, np.sqrt(1 + light / 2)))
    model, counts = _fit.fit(samples, REQUEST), []
    for _ in range(4):
        model = one_round(model, samples, REQUEST)[0]
        counts.append(np.sum(cdist(places, model.sources.centers).min(axis=1) < 1))
    assert min(counts) >= 50
    assert np.ptp(counts) <= 3


def test_a_star_on_a_galaxy_is_listed_too():
    y, x = np.indices((48, 48))
    galaxy = 100 * np.exp(-np.hypot(x - 24, y - 38) / 2.5)
    stars = listed(field((48, 48), [*FIVE_STARS, (28.5, 39, 600)], 1) + galaxy)
    near = stars[np.hypot(stars["x"] - 24, stars["y"] - 38) < 8]
    assert (near["extent"] > 0).tolist() == [True, False]
    assert near["flux"][1] == pytest.approx(600, rel=0.15)


def test_the_lumps_of_a_nebula_are_not_a_crowd():
    verdicts = [judged(scenes.hard_field, "filaments", seed, None)[0] for seed in range(6)]
    assert sum(verdicts) >= 4


def test_noise_as_smooth_as_the_psf_is_not_a_crowd():
    grain = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(48, 48)), 1.2)
    assert len(listed(field((48, 48), FIVE_STARS, 0) + 3 * grain / grain.std())) == 5


def test_a_step_between_amplifiers_spoils_no_star():
    n_false = 0
    for noise in range(4):
        image = field((64, 64), FIVE_STARS, noise)
        image[:, 50:] += 12
        rows = listed(image)
        stars = rows[rows["extent"] == 0]
        np.testing.assert_allclose(stars["flux"], np.array(FIVE_STARS)[:, 2], rtol=0.02)
        n_false += len(rows) - len(stars)
    assert n_false <= 1  # the spline is smooth, so a part of the step may be listed as extended


def test_few_photons_on_a_ridge_give_no_false_star():
    places = np.array([[30.5, 32.7], [27, 13.4], [31.1, 50.9], [12.6, 46]])
    ridge = 0.2 + 2 * np.exp(-0.5 * ((np.arange(64)[:, None] - 30) / 4.5) ** 2)
    rates = ridge + bells((64, 64), places, [50, 14, 14, 8], 1.1)
    for seed in range(3):
        stars = listed(np.random.default_rng(seed).poisson(rates).astype(float))
        distances = cdist(places, np.transpose([stars["y"], stars["x"]]))
        assert distances.shape == (4, 4)
        assert distances.min(axis=1).max() < 1


@pytest.mark.parametrize("seed", range(3))
def test_peaks_of_the_noise_do_not_hold_the_psf_at_a_wrong_width(seed):
    noise, middle = np.random.default_rng(seed).normal(0, 1, (128, 128)), np.array([[64, 64]])
    samples = samples_of(noise + bells(noise.shape, middle, [10], 1.5))
    snr = ndimage.gaussian_filter(noise, 0.8, mode="constant") / 0.35
    peaks = np.argwhere((snr == ndimage.maximum_filter(snr, 5)) & (snr > 2.3) & (snr < 3))
    places = np.vstack([middle, peaks[cdist(middle, peaks)[0] > 10]]) + 0.0
    heights = np.append(10, np.full(len(places) - 1, 2.0))
    sources = Sources.points(noise.shape, False, gaussian_pulse(0.8, 2, 9), places, heights)
    model = replace(_fit.first_model(samples, REQUEST), sources=sources)
    for _ in range(4):
        model = adapted(model, samples)
    assert model.sources.pulse.width == pytest.approx(1.5, rel=0.15)


def test_bad_pixels_do_not_become_the_psf_of_faint_wide_stars():
    rng = np.random.default_rng(0)
    places = scenes.spread_out(rng, 6, (96, 96), 26)
    image = bells((96, 96), places, np.full(len(places), 1.5), 4) + rng.normal(0, 1, (96, 96))
    image[*rng.integers(96, size=(2, 120))] -= rng.uniform(3, 6, 120)
    stars = listed(image)
    assert (stars["flux"] > 0).all()
    assert cdist(np.transpose([stars["y"], stars["x"]]), places).min(axis=1).max() < 3


@pytest.mark.parametrize("seed", range(4))
def test_few_measurements_give_no_negative_star(seed):
    crop = astro.load_crop(datasets.path("47tuc"), center=(420, 476))
    assert listed(crop, 330, rng=seed)["flux"].min() > 0


def test_the_sources_of_a_crowd_do_not_lower_the_noise_that_is_measured():
    rng = np.random.default_rng(0)
    places = 2 + 4 * np.argwhere(np.ones((12, 12))) + rng.uniform(-0.5, 0.5, (144, 2))
    light = bells((48, 48), places, rng.uniform(15, 30, len(places)), 0.7)
    model = _fit.fit(samples_of(light + rng.normal(0, 1, light.shape)), REQUEST)
    assert np.median(model.noise.sky) == pytest.approx(1, abs=0.06)


def test_the_normal_matrix_of_the_background_is_that_of_its_basis():
    weights = np.random.default_rng(0).random((20, 33))
    for spacing in (7.0, 11.0), (None, 5.0), (np.inf, None):
        background = Background(weights, weights, spacing)
        basis = background.basis.toarray()
        expected = basis.T @ (weights.reshape(-1, 1) * basis)
        np.testing.assert_allclose(background.gram(weights).toarray(), expected, atol=1e-12)


@pytest.mark.parametrize("shape", [(1,), (2,), (7,), (6, 9), (5, 5)])
def test_the_quick_median_is_that_of_numpy(shape):
    values = np.random.default_rng(0).normal(size=shape)
    assert median(values) == np.median(values)


def test_the_light_after_an_exchange_is_that_of_the_new_sources():
    centers = np.array([[5.2, 6.1], [12.4, 20.3], [21.0, 9.7]])
    points = Sources.points((30, 30), False, gaussian_pulse(1.3, 2, 9), centers, np.arange(1.0, 4))
    old = points.plus(points.like(centers[:1] + 9, np.ones(1), 4 * np.eye(2)))
    new = old.exchanged(np.array([1, 3]), old.like(centers[:1] + 4, np.ones(1), np.eye(2)))
    assert new.amplitudes.tolist() == [1, 3, 1]
    np.testing.assert_allclose(new.light, replace(new).light, atol=1e-12)


def test_half_of_the_stars_at_the_depth_are_listed_on_a_dark_sky():
    """A star's own photon noise must not count against its detection."""
    places = 8.3 + 18 * np.argwhere(np.ones((6, 6)))
    is_bright = np.arange(len(places)) % 6 == 0
    bright = 20 + bells((108, 108), places[is_bright], np.full(6, 300), 1.1)
    rng = np.random.default_rng(0)
    height = listed(1.0 * rng.poisson(bright)).meta["depth"] / (2 * np.pi * 1.1**2)
    rates = bright + bells((108, 108), places[~is_bright], np.full(30, height), 1.1)
    counts = [len(listed(1.0 * rng.poisson(rates))) - 6 for _ in range(4)]
    assert 0.35 < np.mean(counts) / 30 < 0.7


def test_a_crowd_is_not_taken_for_a_trail():
    assert measure_and_recover(hubble()).warnings == ()


def test_a_star_on_a_trail_is_not_taken_for_its_core():
    y, x = np.indices((64, 64))
    along, across = 0.8 * (x - 30) + 0.6 * (y - 50), 0.8 * (y - 50) - 0.6 * (x - 30)
    trail = 25 * np.exp(-0.5 * (across / 1.2) ** 2 - 0.5 * (along / 7) ** 2)
    rows = listed(field((64, 64), [*FIVE_STARS, (30.8, 50.6, 2e3)], 2) + trail)
    (star,) = rows[(rows["extent"] == 0) & (rows["y"] > 45)]
    assert star["flux"] == pytest.approx(2e3, rel=0.05)
