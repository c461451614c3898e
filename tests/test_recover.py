"""`recover`: a quick seeded sample of what the benchmarks measure at length."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from skies import field
from threadpoolctl import threadpool_info
from trials import successes, trial

import pulsebook as pb
from pulsebook import astro, datasets, traces
from pulsebook._fit.pulse import gaussian_pulse, tap_weights
from pulsebook.recovery._core import whitening

LINE = pb.PulseModel(1024, n_spikes=8, pulse_size=11)
IMAGE = pb.PulseModel((64, 64), n_spikes=7, pulse_size=5)


def recover(phi, y, model, **options):
    return pb.recover(phi, y, model, rng=0, **options)


def on_real_data(values, model, n_measurements, seed=0):
    phi = pb.sensing.gaussian(n_measurements, values.size, rng=seed)
    result = recover(phi, phi @ values.ravel(), model, background=True)
    return result, pb.nmse(result.signal, values, background=True)


@pytest.fixture(scope="module")
def neuron():
    return traces.load_trace(datasets.path("neuron")).values


@pytest.mark.parametrize(
    ("model", "n_measurements", "pulse"),
    [
        (LINE, 66, "random"),
        (LINE, 90, "smooth"),
        (IMAGE, 120, "random"),
        (IMAGE, 150, "smooth"),
        (pb.PulseModel((12, 12, 12), 4, 3), 120, "random"),
        (pb.PulseModel(128, 6, 11, periodic=False), 60, "random"),
        (pb.PulseModel(200, 8, 11, separation=1), 90, "random"),
    ],
)
def test_exact_from_few_measurements(model, n_measurements, pulse):
    assert successes(recover, model, n_measurements, 5, pulse=pulse) >= 4


@pytest.mark.parametrize("n_spikes", [8, 14, None])
def test_the_stream_itself_is_found_whatever_is_said_of_s(n_spikes):
    stream, phi, y = trial(LINE, 100, 0)
    result = recover(phi, y, pb.PulseModel(1024, n_spikes, 11))
    np.testing.assert_array_equal(result.stream.positions, stream.positions)
    np.testing.assert_allclose(result.stream.amplitudes, stream.amplitudes, atol=1e-5)
    np.testing.assert_allclose(result.stream.pulse, stream.pulse, atol=1e-5)
    assert result.converged is True
    assert result.error_estimate < 1e-9
    assert not result.offsets.any()


def test_pulses_mostly_cut_off_by_the_edges():
    pulse = np.random.default_rng(0).standard_normal(11)
    stream = pb.PulseStream(300, [-7, 90, 200, 296], [1, -2, 1, 1], pulse, periodic=False)
    phi = pb.sensing.gaussian(70, 300, rng=0)
    result = recover(phi, phi @ stream.signal, pb.PulseModel(300, 4, 11, periodic=False))
    assert result.stream.positions.ravel().tolist() == [-7, 90, 200, 296]


def mask(n_rows, size, rng):
    return rng.integers(2, size=(n_rows, size))


OPERATORS = {
    "rademacher": pb.sensing.rademacher,
    "fast": pb.sensing.fast,
    "mask": mask,
    "matrix-free mask": lambda m, n, rng: aslinearoperator(mask(m, n, rng).astype(float)),
    "sparse": lambda m, n, rng: sparse.csr_array(rng.random((m, n)) < 0.1),
    "uneven rows": lambda m, n, rng: np.geomspace(1, 0.01, m)[:, None] * rng.normal(size=(m, n)),
    "identity": lambda m, n, rng: np.eye(n),
}


@pytest.mark.parametrize("sensing", OPERATORS.values(), ids=OPERATORS)
def test_other_operators(sensing):
    assert successes(recover, LINE, 110, 2, sensing=sensing) == 2


def test_a_mask_too_large_to_whiten(monkeypatch):
    monkeypatch.setattr(whitening, "_MOST_WHITENED", 0)
    assert successes(recover, LINE, 130, 3, sensing=mask) == 3


def test_long_signals_need_no_dense_array():
    model = pb.PulseModel(2**15, 2**8, 11)
    stream, phi, y = trial(model, round(0.088 * model.size), 0, pb.sensing.fast)
    tracemalloc.start()
    result = recover(phi, y, model)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert pb.nmse(result.signal, stream.signal) < 1e-4
    assert peak < 8 * model.size * model.n_spikes / 2


def test_the_papers_noisy_setting():
    model, errors = pb.PulseModel(1024, 9, 11), []
    for seed in range(5):
        stream, phi, _ = trial(model, 150, seed)
        result = recover(phi, phi @ pb.add_noise(stream.signal, 13.25, rng=seed), model)
        errors.append(pb.nmse(result.signal, stream.signal))
    assert np.median(errors) < 0.02


@pytest.mark.parametrize("seed", range(4))
def test_it_knows_when_it_has_failed(seed):
    stream, phi, y = trial(LINE, 30, seed)
    result = recover(phi, y, LINE, n_starts=3)
    assert pb.nmse(result.signal, stream.signal) > 0.3
    assert not result.converged
    assert "more measurements" in result.message


@pytest.mark.parametrize("level", [300, 1e6])
def test_a_sky_is_found_without_being_asked_for(level):
    stars = [(9.3, 14.6, 9e3), (27.8, 7.2, 5e3), (20.4, 24.1, 3e3)]
    image = field((32, 36), stars) - 100 + level
    phi = pb.sensing.gaussian(300, image.size, rng=1)
    result = recover(phi, phi @ image.ravel(), pb.PulseModel(image.shape, None, None))
    assert result.background == pytest.approx(level, abs=0.5)
    np.testing.assert_allclose(astro.catalog(result, None)["flux"], [9e3, 5e3, 3e3], rtol=0.02)
    assert result.warnings == ()


def test_noise_is_not_taken_for_stars():
    noise = np.random.default_rng(0).normal(100, 1, (32, 32))
    result, error = on_real_data(noise, pb.PulseModel((32, 32), None, 9, periodic=False), 200)
    assert len(result.stream.amplitudes) <= 1
    assert error < 1.2
    assert not result.converged


def test_the_hubble_crop():
    pixels = astro.load_crop(datasets.path("47tuc"), center=(420, 476)).data
    result, error = on_real_data(pixels, pb.PulseModel((64, 64), 3, 11, periodic=False), 330)
    assert error < 0.02
    assert 1 / 3 < result.error_estimate / error < 3
    peak = np.unravel_index(result.stream.pulse.argmax(), (11, 11))
    found = result.stream.positions + result.offsets + peak
    np.testing.assert_allclose(found, [[11, 26], [28, 44], [37, 8]], atol=1)
    assert result.background == pytest.approx(np.median(pixels), abs=300)


def test_the_neuron_at_any_scale(neuron):
    model = pb.PulseModel(1024, 9, 11, periodic=False)
    result, error = on_real_data(neuron, model, 150)
    assert error < 0.005
    assert len(result.stream.amplitudes) == 9
    for scale in (2.0**-40, 2.0**40):  # these round nothing, so the path is nearly the same
        scaled, _ = on_real_data(scale * neuron, model, 150)
        np.testing.assert_allclose(scaled.signal / scale, result.signal, atol=5e-3)


def test_full_sampling_does_not_split_spikes_in_two(neuron):
    model = pb.PulseModel(1024, None, 11, separation=1, periodic=False)
    heights = recover(sparse.eye_array(1024), neuron, model, background=True).stream.amplitudes
    assert np.sum(np.abs(heights) > 0.05 * heights.max()) == 9


def test_stars_between_pixels_on_a_sloping_sky():
    y, x = np.indices((40, 40))
    centers = np.array([[8.3, 30.6], [20.5, 9.2], [31.8, 25.4]])
    stars = sum(np.exp(-((y - y0) ** 2 + (x - x0) ** 2) / 1.5) for y0, x0 in centers)
    image = stars + 0.02 * x + np.random.default_rng(0).normal(0, 0.002, x.shape)
    result, error = on_real_data(image, pb.PulseModel((40, 40), None, 9, periodic=False), 200)
    assert error < 0.001
    np.testing.assert_allclose(result.stream.positions + result.offsets + 4, centers, atol=0.1)


@pytest.mark.parametrize("seed", range(12))
def test_odd_problems_give_a_finite_answer(seed):
    rng = np.random.default_rng(seed)
    shape = [(30,), (1, 25), (6, 7), (3, 4, 3)][seed % 4]
    sides = [int(rng.integers(1, min(length, 6) + 1)) for length in shape]
    model = pb.PulseModel(shape, [None, 1][seed % 2], sides, periodic=seed % 3 == 0)
    phi = rng.normal(size=([2, 10, 60][seed % 3], model.size))
    result = recover(phi, phi @ rng.standard_cauchy(model.size), model, background=True, n_starts=2)
    assert np.isfinite(result.signal).all()
    assert 0 <= result.error_estimate <= 1
    assert result.offsets.shape == result.stream.positions.shape


def test_progress_is_shown_only_on_request_and_threads_are_restored(capsys):
    _, phi, y = trial(LINE, 120, 0)
    before = threadpool_info()
    recover(phi, y, LINE)
    assert capsys.readouterr().err == ""
    recover(phi, y, LINE, progress=True)
    assert "searching" in capsys.readouterr().err
    assert threadpool_info() == before


@pytest.mark.parametrize("shape", [(40,), (20, 20), (9, 9, 9)])
def test_the_pulse_has_the_right_adjoint_and_slopes(shape):
    rng, pulse = np.random.default_rng(0), gaussian_pulse(1.2, len(shape), min(shape) // 2)
    pulse = replace(pulse, knots=rng.normal(size=pulse.knots.shape))
    offsets = rng.uniform(-0.49, 0.49, (3, len(shape)))
    stamps = pulse.stamps(offsets)
    other = rng.normal(size=stamps.shape)
    assert np.sum(stamps * other) == pytest.approx(
        np.sum(pulse.knots * pulse.adjoint(offsets, other))
    )
    nudged = pulse.stamps(offsets + 1e-6 * np.eye(len(shape))[-1])
    np.testing.assert_allclose(
        (nudged - stamps) / 1e-6, tap_weights(offsets)[-1] @ pulse.taps, atol=1e-4
    )


def test_the_sky_takes_no_flux_from_the_stars():
    stars = [(9.3, 14.6, 9000), (27.8, 7.2, 5000), (20.1, 30.4, 3000), (38.5, 38.2, 6000)]
    model = pb.PulseModel((48, 48), None, 11, periodic=False)
    image = field(model.shape, stars).ravel()
    stream = recover(sparse.eye_array(model.size), image, model, background=True).stream
    fluxes = np.sort(stream.amplitudes * stream.pulse.sum())
    np.testing.assert_allclose(fluxes, [3000, 5000, 6000, 9000], rtol=0.01)
