"""Sweeps: what the methods meet, what is recorded, and the statistics."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import sparse

import pulsebook as pb
from pulsebook.experiments import Case, measurements_needed, sweep, told_pulse

MODEL = pb.PulseModel(16, n_spikes=2, pulse_size=3)
run = partial(sweep, n_trials=3, progress=False)
needed = partial(measurements_needed, n_trials=4, progress=False)


def least_squares(phi, y, model):
    return np.linalg.lstsq(phi @ np.eye(model.size), y)[0]


def guess(phi, y, model, rng):
    return rng.standard_normal(model.shape)


def identity(n_measurements, size, rng):
    return np.eye(size)


def sparse_sensing(n_measurements, size, rng):
    return sparse.coo_array(pb.sensing.gaussian(n_measurements, size, rng=rng))


def spy(calls):
    def method(phi, y, model, **options):
        calls.append((phi @ np.eye(model.size), y.copy(), model, options))
        return np.zeros(model.shape)

    return method


def test_error_curve():
    result = run({"ls": least_squares, "zero": spy([])}, MODEL, np.array([16, 4, 16]))
    assert result.measurements.tolist() == [4, 16]
    assert result.nmse.shape == result.seconds.shape == (2, 1, 2, 3)
    assert result.curve("ls").rate.tolist() == [0, 1]
    assert result.curve("ls", threshold=1.0).rate.tolist() == [1, 1]
    assert result.curve("zero").mean.tolist() == [1, 1]
    assert np.isnan(result.error_estimate).all()
    assert (result.seconds >= 0).all()
    rows = [line.split() for line in str(result).splitlines()]
    assert rows[0] == ["N=16,", "S=2,", "F=3"]
    assert rows[3][:6] == ["ls", "16", "3", "0", "100.0%", "44–100%"]


def test_phase_diagram_has_a_row_for_each_model():
    models = [pb.PulseModel(size, 1, 3) for size in (8, 12, 16)]
    result = run({"ls": least_squares}, models, [8, 12])
    assert result.diagram("ls").rate.tolist() == [[1, 1], [0, 1], [0, 0]]
    assert result.curve("ls", 1).rate.tolist() == [0, 1]
    assert result.models == tuple(models)
    with pytest.raises(ValueError, match="case must be an index from 0 to 2"):
        result.curve("ls")
    with pytest.raises(ValueError, match=r"method must be one of \['ls'\]"):
        result.diagram("LS")


def test_results_and_flat_or_shaped_arrays_are_all_scored():
    def full(phi, y, model):
        return replace(pb.recovery.cosamp(phi, y, model), error_estimate=0.25)

    methods = {"result": full, "flat": least_squares, "shaped": lambda p, y, m: y.reshape(m.shape)}
    result = run(methods, pb.PulseModel((4, 6), 1, 2), 24, sensing=identity)
    assert (result.nmse < 1e-8).all()
    assert (result.error_estimate[0] == 0.25).all()


def test_methods_meet_the_same_input_even_if_one_overwrites_it():
    def in_place(phi, y, model, pulse):
        phi[:], y[:], pulse[:] = 0, 0, 0
        return np.zeros(model.shape)

    first, last, stream = [], [], MODEL.sample(0)
    methods = {"a": spy(first), "b": told_pulse(in_place), "c": told_pulse(spy(last))}
    run(methods, Case(MODEL, stream), 5)
    for one, other in zip(first, last, strict=True):
        np.testing.assert_array_equal(one[0], other[0])
        np.testing.assert_array_equal(one[1], other[1])
        np.testing.assert_allclose(one[0] @ stream.signal, one[1])
        np.testing.assert_array_equal(other[3]["pulse"], MODEL.sample(0).pulse)
        assert one[3] == {}
    assert not np.array_equal(first[0][0], first[1][0])


def test_only_a_marked_method_is_told_the_pulse():
    def curious(phi, y, model, pulse=None, signal=None):
        assert pulse is None
        assert signal is None
        return np.zeros(model.shape)

    methods = {"oracle": told_pulse(pb.recovery.oracle), "curious": curious}
    result = run(methods, pb.PulseModel(64, 2, 3), 40)
    assert result.curve("oracle").rate == 1
    assert not result.failures


def test_a_trial_depends_only_on_the_seed_and_its_identity():
    other = pb.PulseModel(12, 1, 2)
    small = run({"guess": guess, "ls": least_squares}, MODEL, 8, n_trials=2)
    large = run({"twin": guess, "ls": least_squares, "guess": guess}, [other, MODEL], [4, 8])
    np.testing.assert_array_equal(small.nmse[:, 0, 0], large.nmse[[2, 1], 1, 1, :2])
    assert len(np.unique(large.nmse)) == large.nmse.size
    assert (run({"guess": guess}, MODEL, 8, n_trials=2, rng=1).nmse != small.nmse[0]).all()


def test_the_seed_repeats_a_sweep_that_had_a_generator():
    first = run({"guess": guess}, MODEL, 8, rng=np.random.default_rng(3))
    np.testing.assert_array_equal(run({"guess": guess}, MODEL, 8, rng=first.seed).nmse, first.nmse)


@pytest.mark.parametrize(("background", "level"), [(False, 0), (True, 1000)])
def test_noise_is_measured_but_the_error_is_against_the_clean_signal(background, level):
    case = Case(MODEL, lambda rng: MODEL.sample(rng).signal + level, snr_db=20)
    result = run({"ls": least_squares}, replace(case, background=background), 16)
    np.testing.assert_allclose(result.nmse, 0.01, rtol=1e-5)


@pytest.mark.parametrize("signal", [MODEL, MODEL.sample])
def test_the_model_handed_over_may_differ_from_the_one_drawn_from(signal):
    calls, unknown = [], pb.PulseModel(16, None, 3)
    run({"spy": spy(calls)}, Case(unknown, signal), 16, sensing=identity)
    assert [(np.count_nonzero(y), model) for _, y, model, _ in calls] == [(6, unknown)] * 3
    assert not np.array_equal(calls[0][1], calls[1][1])


def test_smooth_pulse():
    calls = []
    run({"spy": told_pulse(spy(calls))}, Case(MODEL, pulse="smooth"), 4)
    np.testing.assert_array_equal(calls[0][3]["pulse"], MODEL.sample(0, pulse="smooth").pulse)


@pytest.mark.parametrize("sensing", [pb.sensing.gaussian, pb.sensing.fast, sparse_sensing])
@pytest.mark.parametrize("masked_array", [False, True])
def test_masked_samples_are_left_out_of_phi_and_of_the_error(sensing, masked_array):
    signal = np.full(16, 100.0)
    signal[[2, 5, 9]] = np.nan, 104, 1e9
    mask = np.isin(np.arange(16), [2, 9])
    given = {"signal": np.ma.array(signal, mask=mask)} if masked_array else {"signal": signal}
    case = Case(MODEL, **given, mask=None if masked_array else mask, background=True)
    calls = []
    methods = {"spy": spy(calls), "half": lambda p, y, m: np.where(signal == 104, 102, signal)}
    result = run(methods, case, 6, sensing=sensing)
    assert (result.nmse[1] == 0.25).all()
    phi, y, _, options = calls[0]
    np.testing.assert_array_equal(phi.any(axis=0), ~mask)
    np.testing.assert_allclose(y, phi[:, ~mask] @ signal[~mask])
    assert options == {"background": True}


def test_our_methods_take_a_masked_operator_and_a_background():
    model = pb.PulseModel(64, 1, 3)
    case = Case(model, model.sample(0).signal + 50, background=True, mask=np.arange(64) < 4)
    assert run({"c": pb.recovery.cosamp}, case, 40, sensing=pb.sensing.fast).curve("c").rate == 1


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (lambda phi, y, model: 1 / 0, "ZeroDivisionError: division by zero"),
        (lambda phi, y, model: np.full(16, np.nan), "16 NaN or infinite"),
        (lambda phi, y, model: np.zeros((16, 1)), r"shape \(16,\), got shape \(16, 1\)"),
        (lambda phi, y, model: None, "got NoneType"),
        (lambda phi, y, model: (np.zeros(16), 3), "got tuple"),
        (lambda phi, y, model: np.full(16, 1j), "complex"),
        (lambda phi, y, model: np.full(16, 1e200), "overflows"),
    ],
)
def test_a_failed_trial_is_counted_and_reported(method, message):
    with pytest.warns(RuntimeWarning, match=f"bad failed in 3 trial.*{message}"):
        result = run({"bad": method, "ls": least_squares}, MODEL, 16)
    curve = result.curve("bad")
    assert (curve.n_trials, curve.n_failed, curve.rate, curve.median) == (3, 3, 0, np.inf)
    assert [failure[:4] for failure in result.failures] == [("bad", 0, 16, k) for k in range(3)]
    assert result.failures[0].message in str(result)
    assert result.curve("ls").rate == 1


def test_a_trial_that_cannot_be_set_up_fails_too():
    def picky(n_measurements, size, rng):
        return np.eye(size)

    with pytest.warns(RuntimeWarning, match="No signal or Φ was made"):
        result = run({"ls": least_squares}, MODEL, [4, 16], sensing=picky)
    assert result.curve("ls").n_failed.tolist() == [3, 0]


def test_statistics_match_the_tables():
    result = run({"ls": least_squares}, MODEL, 4, n_trials=20)
    few = run({"ls": least_squares}, MODEL, 4, n_trials=5).curve("ls")
    errors = np.arange(20.0, 0, -1).reshape(1, 1, 1, 20)
    curve = replace(result, nmse=errors).curve("ls", threshold=16)
    assert (curve.rate, curve.median, curve.mean) == (0.75, 10.5, 10.5)
    np.testing.assert_allclose([curve.rate_low, curve.rate_high], [[0.5313], [0.8881]], atol=1e-4)
    assert (curve.median_low, curve.median_high) == (6, 15)
    assert (few.median_low, few.median_high) == (0, np.inf)


def test_the_bar_can_be_switched_off(capsys):
    run({"ls": least_squares}, MODEL, [4, 8])
    assert capsys.readouterr() == ("", "")
    run({"ls": least_squares}, MODEL, [4, 8], progress=True)
    assert "6/6" in capsys.readouterr().err


@pytest.mark.parametrize("target", [1, 3, 5, 11, 16])
def test_the_search_finds_a_sharp_edge(target):
    def edge(phi, y, model):
        return signal * (len(y) >= target)

    signal = MODEL.sample(0).signal
    found = needed(edge, Case(MODEL, signal), rate=1)
    assert found.measurements == target
    assert f"M = {target} gives" in str(found)
    assert len(found.sweep.measurements) <= 6
    assert target <= needed(edge, Case(MODEL, signal), step=3).measurements < target + 3


def test_the_search_agrees_with_a_sweep():
    found = needed(least_squares, MODEL, rate=0.75, threshold=0.3, name="ls")
    around = [found.measurements - 1, found.measurements]
    rates = run({"ls": least_squares}, MODEL, around, n_trials=4, threshold=0.3).curve("ls").rate
    assert rates[0] < 0.75 <= rates[1]


@pytest.mark.parametrize(("snr_db", "at_most", "last"), [(10, None, 16), (None, 12, 12)])
def test_the_search_says_when_no_m_is_enough(snr_db, at_most, last):
    found = needed(least_squares, Case(MODEL, snr_db=snr_db), at_most=at_most)
    assert found.measurements is None
    assert found.message.startswith(f"No M tried, up to {last},")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"methods": least_squares}, "methods must be a dict"),
        ({"methods": {"a": 3}}, "methods must map names to functions"),
        ({"methods": {"a": lambda phi, y: y}}, "'a' cannot be called with"),
        ({"methods": {"a": pb.recovery.oracle}}, "told_pulse"),
        ({"methods": {"a": told_pulse(least_squares)}}, "unexpected keyword argument 'pulse'"),
        (
            {"methods": {"a": told_pulse(spy([]))}, "cases": Case(MODEL, np.arange(16))},
            "plain array",
        ),
        ({"cases": np.ones(16)}, r"use Case\(model, signal\)"),
        ({"cases": pb.PulseModel(16, None, 3)}, "n_spikes=None"),
        ({"cases": Case(MODEL, np.ones(15))}, "model's shape"),
        ({"cases": Case(MODEL, np.full(16, np.nan))}, "outside the mask"),
        ({"cases": Case(MODEL, np.ones(16), background=True)}, "1 everywhere"),
        ({"measurements": []}, "measurements is empty"),
        ({"measurements": [4, 7.5]}, "measurements must be a whole number"),
        ({"measurements": [4, 17], "sensing": pb.sensing.fast}, "at most size=16"),
        ({"sensing": np.eye(16)}, "sensing must be a function"),
        ({"sensing": lambda m, n: np.eye(m, n)}, "sensing must be a function"),
        ({"sensing": identity}, r"shape \(M, N\) = \(4, 16\)"),
        ({"n_trials": 0}, "n_trials"),
        ({"threshold": 0}, "threshold"),
        ({"rng": -1}, "rng"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"store": True}, "store must be the path"),
    ],
)
def test_bad_settings_are_refused_before_a_store_is_made(change, message, tmp_path):
    settings = {"methods": {"ls": least_squares}, "cases": MODEL, "measurements": 4}
    with pytest.raises(ValueError, match=message):
        run(**settings | {"store": tmp_path / "sweep.jsonl"} | change)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Case(np.ones(16)), "model must be a PulseModel"),
        (lambda: Case(MODEL, mask=[2, 9]), "mask must be True or False"),
        (lambda: Case(MODEL, mask=np.ones(16)), "True everywhere"),
        (lambda: Case(MODEL, np.ones(16), pulse="smooth"), "pulse applies only"),
        (lambda: Case(MODEL, snr_db=np.nan), "snr_db"),
        (lambda: needed(least_squares, MODEL, rate=90), "rate must be a share"),
        (lambda: needed(least_squares, [MODEL]), "case must be one"),
        (lambda: needed({"ls": least_squares}, MODEL), "method must be one function"),
    ],
)
def test_bad_cases_and_searches_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
