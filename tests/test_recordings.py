"""The search in recordings: pulses that overlap, further kinds, and noise with a memory."""

import pickle
from dataclasses import replace

import numpy as np
import overlap
import pytest
from astropy.table import Table
from overlap import drawn, gaussian
from scipy import signal

from pulsebook import SourceFlag, _fit, astro, plots, traces
from pulsebook._fit.recordings import whitened
from pulsebook._fit.recordings.noise import behind
from pulsebook.cli import main
from pulsebook.simulation import measure_and_recover


def noise(sigma, length, seed=0):
    return np.random.default_rng(seed).normal(0, sigma, length)


def listed(data, **options):
    return traces.spikes(measure_and_recover(data, **options))


@pytest.mark.parametrize("make", [overlap.pairs, overlap.train])
@pytest.mark.parametrize("kind", overlap.PULSES)
def test_pulses_that_overlap_are_told_apart(make, kind):
    assert overlap.judged(make, kind, 0)[0]


@pytest.mark.parametrize("kind", ["lopsided", "tone burst"])
def test_pairs_are_told_apart_from_few_measurements(kind):
    assert overlap.judged(overlap.pairs, kind, 0, 250)[0]


@pytest.mark.parametrize("is_given", [False, True])
@pytest.mark.parametrize("kind", overlap.TAILS)
def test_pulses_on_tails_have_their_own_heights(kind, is_given):
    scene, shape = overlap.pile_up(kind, 0), overlap.TAILS[kind][1](np.arange(-30.0, 400))
    result = measure_and_recover(scene.data, pulse=shape if is_given else None)
    np.testing.assert_allclose(
        traces.spikes(result)["height"], shape.max() * scene.sizes, rtol=0.02
    )
    assert result.warnings == ()


def test_three_broad_peaks_are_not_one_pulse():
    times, heights = np.array([500, 640, 820]), np.array([40, 90, 30])
    found = listed(drawn(lambda t: gaussian(t, 45), times, heights, 1300) + noise(0.3, 1300))
    np.testing.assert_allclose(found["sample"], times, atol=2)
    np.testing.assert_allclose(found["height"], heights, rtol=0.03)


def test_a_short_record_that_is_mostly_pulse_is_no_noise():
    time = np.arange(90)
    data = 200 + 300 * gaussian(time - 30, 7) + 150 * gaussian(time - 56, 5) + noise(1, 90)
    found = listed(data, pulse=gaussian(np.arange(-25, 26), 5))
    np.testing.assert_allclose(found["sample"], [30, 56], atol=0.5)
    np.testing.assert_allclose(found["height"], [300, 150], rtol=0.03)
    np.testing.assert_allclose(found["extent"], [2.355 * 24**0.5, 0], atol=0.5)
    assert (found["flags"] & SourceFlag.SHAPE).tolist() == [SourceFlag.SHAPE, 0]


@pytest.mark.parametrize("seed", range(3))
def test_the_level_of_a_short_record_is_not_that_of_its_flat_top(seed):
    times, heights = np.array([28, 48, 72]), np.array([280, 230, 190])
    data = 200 + heights @ gaussian(np.arange(104) - times[:, None], np.array([[7], [9], [10]]))
    found = listed(data + noise(1, 104, seed), pulse=gaussian(np.arange(-25, 26), 6))
    np.testing.assert_allclose(found["height"], heights, rtol=0.1)


def test_a_neuron_that_is_charged_for_a_while_has_that_as_its_baseline():
    steps, times = np.arange(12_000), np.arange(2500.0, 9000, 700)
    charged = 1 - np.exp(-(steps - 2000).clip(0) / 300)
    plateau = 25 * charged * np.exp(-(steps - 10_000).clip(0) / 300)
    data = drawn(overlap.PULSES["lopsided"][1], times, np.full(10, 45), 12_000) + plateau
    result = measure_and_recover(data + noise(0.012, 12_000))
    assert np.median(np.abs(result.explained[:1500])) < 0.1
    assert 10 <= len(result.snr) <= 12  # the two corners of the plateau may be listed


@pytest.mark.parametrize("signs", [(1, 1), (1, -1)])
def test_a_slow_kind_of_both_signs_is_a_baseline_and_no_answer(signs):
    times = np.arange(200.0, 4000, 400)
    data = drawn(lambda t: gaussian(t, 1.5), times + 200, np.full(10, 50), 4200) + noise(1, 4200)
    data += drawn(lambda t: gaussian(t, 25), times, 30 * np.tile(signs, 5), 4200)
    assert len(measure_and_recover(data).pulses) == (2 if signs[0] == signs[1] else 1)


def test_a_step_whose_tail_outlasts_the_record_has_its_height():
    since = np.arange(3000) - 1400
    data = 5000 * np.exp(-since.clip(0) / 6000) / (1 + np.exp(-since.clip(-200) / 8))
    assert listed(data + noise(20, 3000))["height"] == pytest.approx([4950], rel=0.03)


def test_lines_that_widen_along_a_spectrum_are_each_listed_once():
    times, widths = np.arange(300, 6000, 600), np.linspace(2.5, 6, 10)
    heights = np.random.default_rng(1).uniform(200, 1500, 10)
    mean = 20 + heights @ gaussian(np.arange(6000) - times[:, None], widths[:, None])
    found = listed(np.random.default_rng(0).poisson(mean).astype(float))
    np.testing.assert_allclose(found["sample"], times, atol=1)
    np.testing.assert_allclose(found["height"], heights, rtol=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_broad_peaks_with_shoulders_are_not_learnt_as_one_pulse(seed):
    times, heights = np.array([450, 555, 720]), np.array([100, 55, 35])
    data = heights @ gaussian(np.arange(1200) - times[:, None], 42)
    found = listed(data + np.random.default_rng(seed).normal(size=1200))
    np.testing.assert_allclose(found["sample"], times, atol=5)
    np.testing.assert_allclose(found["height"], heights, rtol=0.1)


@pytest.mark.parametrize("seed", range(2))
def test_a_pulse_wave_as_steady_as_hum_has_its_beats_listed(seed):
    rng, steps = np.random.default_rng(seed), np.arange(4000)
    times = np.arange(50, 4000, 100) + rng.normal(0, 1, 40)
    lags = steps - times[:, None]
    beats = gaussian(lags, np.where(lags < 0, 12, 18)) + 0.45 * gaussian(lags - 48, 16)
    heights = 100 + 15 * np.sin(times / 70) + rng.normal(0, 3, 40)
    breathing = 20 * np.sin(steps / 70 + np.sin(steps / 300))
    data = heights @ beats + breathing
    found = listed(data + rng.normal(size=4000))["sample"]
    # With no baseline between the beats, one more may be put before the first sample.
    np.testing.assert_allclose(found[found > 0], times, atol=20)


@pytest.mark.parametrize("n_spikes", [0, 4])
def test_slow_and_strong_hum_is_no_train_of_pulses(n_spikes):
    steps, times = np.arange(4000), np.array([330, 1210, 2040, 3570])[:n_spikes]
    spikes = 20 * gaussian(steps - times[:, None], 2).sum(axis=0)
    found = listed(spikes + 20 * np.sin(steps / 31) + noise(1, 4000))
    np.testing.assert_allclose(found["sample"], times, atol=1)


def test_currents_keep_their_heights_behind_stimulus_artefacts():
    rng, stimuli = np.random.default_rng(0), np.arange(170, 1100, 200)
    heights, since = np.array([-150, -400, -700, -1300, -1200]), np.arange(1500) - stimuli[:, None]
    late = (since - 22).clip(0)
    currents = np.exp(-late / 60) * (1 - np.exp(-late / 6)) ** 2
    artefacts = 250 * gaussian(since, 0.8) - 120 * gaussian(since - 2, 0.8)
    data = heights @ currents / currents.max() + artefacts.sum(axis=0)
    found = listed(data + rng.normal(0, 6, 1500))
    np.testing.assert_allclose(found["height"][found["height"] < -100], heights, rtol=0.15)


@pytest.mark.parametrize("seed", range(4))
def test_currents_that_vary_are_no_part_of_large_artefacts(seed):
    rng, stimuli = np.random.default_rng(seed), np.arange(170, 1500, 200)
    heights, since = -np.linspace(200, 1400, 7), np.arange(1900) - stimuli[:, None]
    late = (since - 22).clip(0)
    currents = np.exp(-late / 60) * (1 - np.exp(-late / rng.uniform(5, 7, (7, 1)))) ** 2
    artefacts = gaussian(since, 0.8) - 0.5 * gaussian(since - 2, 0.8)
    data = (heights / currents.max(axis=1)) @ currents + 1500 * artefacts.sum(axis=0)
    found = listed(data + rng.normal(0, 3, 1900))
    np.testing.assert_allclose(found["height"][found["height"] < -100], heights, rtol=0.2)


def test_spikes_of_two_kinds_on_one_sample_are_both_listed_and_saved(tmp_path):
    first, second = np.arange(100.0, 3000, 200), np.append(np.arange(200.0, 3000, 200), 1500)
    data = drawn(lambda t: gaussian(t, 5), first, np.full(15, 60), 3000)
    data += drawn(lambda t: gaussian(t, 1.5), second, np.full(15, -50), 3000)
    result = measure_and_recover(data + noise(1, 3000))
    found = traces.spikes(result)
    both = np.abs(found["sample"] - 1500) < 0.4
    np.testing.assert_allclose(sorted(found["height"][both]), [-50, 60], atol=3)
    assert len(np.unique(result.stream.positions)) == 30

    traces.write_result(saved := tmp_path / "result.csv", result, None)
    heights, offsets = (
        traces.load_trace(saved, column=name).values for name in ("spike", "offset")
    )
    lines = np.flatnonzero(heights)
    np.testing.assert_allclose(sorted(heights[lines]), sorted(found["height"]), rtol=1e-4)
    np.testing.assert_allclose(sorted(lines + offsets[lines]), sorted(found["sample"]), atol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_two_shapes_that_are_much_alike_are_two_kinds(seed):
    rng, kinds = np.random.default_rng(seed), np.arange(20) % 2
    times, heights = np.arange(50, 2000, 100) + rng.uniform(-20, 20, 20), rng.uniform(40, 90, 20)
    data = noise(1, 2000, seed)
    for kind, name in enumerate(["lopsided", "hyperbolic secant"]):
        data += drawn(overlap.PULSES[name][1], times[kinds == kind], heights[kinds == kind], 2000)
    found = listed(data)
    np.testing.assert_allclose(found["sample"], times, atol=2)
    assert len(set(zip(kinds, found["kind"], strict=True))) == len(set(found["kind"])) == 2


def test_two_neurons_are_sorted_from_few_measurements():
    assert min(overlap.sorted_neurons("brief", 0, 1200)) >= 0.95


def test_a_tile_knows_a_kind_of_which_it_has_a_single_spike():
    rng, shapes = np.random.default_rng(1), [shape for _, shape in overlap.PULSES.values()]
    times = np.arange(100, 15_900, 100) + rng.uniform(-20, 20, 158)
    is_second = (rng.random(158) < 0.4) & (np.abs(times - 8000) > 4000)
    is_second[[60, 100]] = True
    data, heights = rng.normal(size=16_000), rng.uniform(12, 25, 158)
    for shape, which in (shapes[1], ~is_second), (shapes[2], is_second):
        data += overlap.drawn(shape, times[which], heights[which], 16_000)
    result = measure_and_recover(data, tile=4200, n_jobs=1)
    assert np.array_equal(traces.spikes(result)["kind"], is_second)


@pytest.mark.parametrize("kind", overlap.NEURONS)
def test_two_neurons_are_sorted(kind):
    assert min(overlap.sorted_neurons(kind, 0)) >= 0.95


def test_kinds_keep_their_numbers_from_tile_to_tile():
    data, times, neurons = overlap.two_neurons("inverted", 0, length=16_000)
    result = measure_and_recover(data, tile=6000, n_jobs=1)
    assert len(result.pulses) == 2
    assert min(overlap.sorting(traces.spikes(result), times, neurons)) >= 0.97
    assert np.array_equal(result.flags & SourceFlag.SHAPE > 0, result.kinds > 0)


@pytest.fixture(scope="module")
def two_kinds():
    """Twelve Gaussians, and six sharper spikes that point down."""
    times = np.arange(100, 3700, 200) + np.random.default_rng(0).uniform(-40, 40, 18)
    kinds = 1 * (np.arange(18) % 3 == 1)
    data = drawn(lambda t: gaussian(t, 3), times[kinds == 0], np.full(12, 30), 3700)
    data += drawn(overlap.NEURONS["brief"], times[kinds == 1], np.full(6, -40), 3700)
    data += noise(1, 3700)
    return data, times, kinds, measure_and_recover(data)


def test_each_kind_has_its_own_pulse_and_flag(two_kinds):
    _, times, kinds, result = two_kinds
    found, (common, other) = traces.spikes(result), result.pulses
    assert found["kind"].tolist() == kinds.tolist()
    assert found["flags"].tolist() == (SourceFlag.SHAPE * kinds).tolist()
    np.testing.assert_allclose(found["sample"], times, atol=0.6)
    np.testing.assert_allclose(found["height"], np.where(kinds, -38, 30), atol=2.5)
    assert common is result.stream.pulse
    truth = overlap.NEURONS["brief"](np.arange(len(other)) - len(other) // 2 - 0.25)
    assert other @ truth > 0.98 * np.linalg.norm(truth)
    assert len(pickle.loads(pickle.dumps(result)).pulses) == 2


def test_a_pulse_that_is_given_is_kind_0_however_rare(two_kinds):
    data, _, kinds, _ = two_kinds
    found = listed(data, pulse=overlap.NEURONS["brief"](np.arange(-15.0, 16)))
    assert found["kind"].tolist() == (1 - kinds).tolist()


def test_what_is_not_listed_is_left_in_its_own_shape(two_kinds):
    data = two_kinds[0]
    every, few = (measure_and_recover(data, tile=3700, n_spikes=count) for count in (None, 2))
    assert np.std(data - every.explained) < 1.1
    others = np.abs(np.arange(3700) - traces.spikes(few)["sample"][:, None]).min(axis=0) > 30
    assert np.abs(few.explained - np.median(few.explained))[others].max() < 3


def test_kinds_reach_the_files_the_plot_and_the_command(two_kinds, tmp_path, capsys):
    data, _, kinds, result = two_kinds
    traces.write_result(saved := tmp_path / "result.csv", result, None)
    heights, numbers, pulse = (
        traces.load_trace(saved, column=name).values for name in ("spike", "kind", "pulse 1")
    )
    assert numbers[heights != 0].tolist() == kinds.tolist()
    np.testing.assert_allclose(pulse[: len(result.pulses[1])], result.pulses[1], atol=1e-6)

    legend = plots.recovery(result, data).axes[-1].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["kind 0", "kind 1"]

    astro.write_catalog(tmp_path / "list.ecsv", traces.spikes(result))
    assert Table.read(tmp_path / "list.ecsv")["kind"].tolist() == kinds.tolist()

    np.savetxt(tmp_path / "trace.csv", data)
    main(["recover", str(tmp_path / "trace.csv")])
    assert "which of the pulses a spike has" in capsys.readouterr().out


@pytest.mark.parametrize("seed", range(10, 30))
def test_nothing_large_is_left_in_the_residual_of_a_random_stream(seed):
    rng, shapes = np.random.default_rng(seed), [pulse for _, pulse in overlap.PULSES.values()]
    length = rng.integers(600, 2500)
    data = noise(1, length, seed)
    for index in rng.choice(len(shapes), rng.integers(1, 3), replace=False):
        count, sign = rng.integers(3, 20), rng.choice([-1, 1])
        heights = sign * 10 ** rng.uniform(1, 2.3, count)
        data += drawn(shapes[index], rng.uniform(0, length, count), heights, length)
    residual = data - measure_and_recover(data).explained
    for width in 1.5, 6:
        kernel = gaussian(np.arange(-30, 31), width)
        assert np.abs(np.correlate(residual, kernel)).max() < 10 * np.linalg.norm(kernel)


def test_events_that_stay_in_the_residual_are_counted_and_placed():
    times = np.arange(100, 4000, 200.0)
    data = drawn(lambda t: gaussian(t, 3), times, np.full(20, 30), 4000) + noise(1, 4000)
    samples, request = _fit.Samples(data, np.ones(4000, dtype=bool)), _fit.Request()
    model = _fit.fit(samples, request)
    fewer = model.sources.without(np.argsort(model.sources.centers[:, 0])[[3, 11]])
    (warning,) = _fit.list_sources(replace(model, sources=fewer), samples, request)[0].warnings
    assert warning.startswith("2 events stand 10σ or more out of the residual")
    np.testing.assert_allclose(sorted(warning.places), [[700], [2300]], atol=2)


@pytest.mark.parametrize("periodic", [False, True])
def test_the_filter_makes_noise_white_and_commutes_with_the_sources(periodic):
    times = np.arange(150, 3000, 300.0)
    coloured = signal.lfilter([1], [1, -1.5, 0.7], noise(1, 3000))
    data = drawn(lambda t: gaussian(t, 2), times, np.full(10, 80), 3000) + coloured
    samples = _fit.Samples(data, np.ones(3000, dtype=bool), periodic=periodic)
    model = _fit.fit(samples, _fit.Request())
    taps, (white, view) = model.noise.filter, whitened(model, samples)
    left = white.residual(view)[len(taps) :]
    assert len(model.sources) == 10
    assert left.std() == pytest.approx(1, abs=0.07)
    assert abs(np.corrcoef(left[1:], left[:-1])[0, 1]) < 0.07
    expected = signal.lfilter(taps, 1, model.sources.light)
    np.testing.assert_allclose(behind(model.sources, taps).light, expected, atol=0.02)


def test_heights_in_coloured_noise_have_true_errors():
    times, scores = np.arange(100, 4000, 130.0), []
    for seed in range(3):
        coloured = signal.lfilter([1], [1, -0.9], noise(1, 4000, seed))
        found = listed(drawn(lambda t: gaussian(t, 3), times, np.full(30, 40), 4000) + coloured)
        scores += list((found["height"] - found["height"].mean()) / found["height_err_stat"])
    assert len(scores) == 90
    assert np.std(scores) == pytest.approx(1, abs=0.25)


def test_beats_that_vary_are_each_one_event():
    rng = np.random.default_rng(0)
    times = np.arange(150, 6000, 280) + rng.uniform(-20, 20, 21)
    t, change = np.arange(6000) - times[:, None], rng.uniform(-1, 1, (3, 21, 1))
    beats = gaussian(t, 3 + 0.25 * change[0]) - 0.2 * gaussian(t - 9, 3)
    beats += (0.35 + 0.1 * change[1]) * gaussian(t - 90 - 4 * change[2], 14)
    np.testing.assert_allclose(listed(beats.sum(0) + noise(0.01, 6000))["sample"], times, atol=1)


def test_a_small_pulse_on_the_tail_of_one_that_varies_is_an_event():
    rng = np.random.default_rng(0)
    times, heights = np.arange(100, 4000, 400.0), np.ones(10)
    decays = rng.uniform(10, 14, 10)[:, None]
    data = drawn(lambda t: overlap.alpha(t, decays), times, heights, 4200) + noise(0.003, 4200)
    data += 0.25 * overlap.alpha(np.arange(4200) - 945, 12)
    found = listed(data)
    assert len(found["height"]) == 11
    assert found["height"][3] == pytest.approx(0.25, rel=0.3)
