"""Models, streams and sensing operators."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import linalg, signal, stats

import pulsebook as pb
from pulsebook.support import too_close


@pytest.mark.parametrize("options", [{}, {"separation": 1}, {"contiguous": False}])
def test_signal_is_the_circulant_product_either_way_round(options):
    for seed in range(10):
        stream = pb.PulseModel(24, 3, 5, **options).sample(seed)
        x, h = np.zeros((2, 24))
        x[stream.positions[:, 0]] = stream.amplitudes
        h[: stream.pulse.size] = stream.pulse
        assert np.count_nonzero(h) == 5
        np.testing.assert_allclose(stream.signal, linalg.circulant(h) @ x, atol=1e-12)
        np.testing.assert_allclose(stream.signal, linalg.circulant(x) @ h, atol=1e-12)


@pytest.mark.parametrize(("shape", "side"), [((12, 15), (3, 5)), ((7, 8, 9), (3, 3, 3))])
def test_convolution_in_more_dimensions(shape, side):
    for seed in range(10):
        stream = pb.PulseModel(shape, 3, side, separation=2).sample(seed)
        x = np.zeros(shape)
        x[tuple(stream.positions.T)] = stream.amplitudes
        spectrum = np.fft.fftn(x) * np.fft.fftn(stream.pulse, shape, range(len(shape)))
        np.testing.assert_allclose(stream.signal, np.fft.ifftn(spectrum).real, atol=1e-12)

        stream = pb.PulseModel(shape, 3, side, separation=2, periodic=False).sample(seed)
        x = np.zeros(shape)
        x[tuple((stream.positions + np.array(side) // 2).T)] = stream.amplitudes
        expected = signal.convolve(x, stream.pulse, mode="same")
        np.testing.assert_allclose(stream.signal, expected, atol=1e-12)


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize(("shape", "n_spikes"), [(44, 4), (200, 6), ((22, 33), 6), ((64, 64), 5)])
def test_samples_belong_to_the_model_even_when_tightly_packed(shape, n_spikes, periodic):
    model = pb.PulseModel(shape, n_spikes, 11, periodic=periodic)
    for seed in range(20):
        stream = model.sample(seed)
        places = stream.positions
        assert places.shape == (n_spikes, model.ndim)
        assert too_close(places[:, None], places, model.shape, 11, periodic).sum() == n_spikes
        assert np.linalg.norm(stream.pulse) == pytest.approx(1)
        assert stream.pulse.max() == np.abs(stream.pulse).max()
        np.testing.assert_array_equal(stream.signal, model.sample(seed).signal)


@pytest.mark.parametrize("periodic", [True, False])
def test_supports_are_drawn_uniformly(periodic):
    model, rng = pb.PulseModel(12, 3, 3, periodic=periodic), np.random.default_rng(0)
    draws = [model.sample(rng).positions.ravel() for _ in range(2000)]
    counts = np.unique(draws, axis=0, return_counts=True)[1]
    assert len(counts) == model.n_supports
    assert stats.chisquare(counts).pvalue > 0.001


def test_varied_pulses_satisfy_theorem_3():
    stream = pb.PulseModel(200, 6, 9).sample(0, variation=0.3)
    shapes, heights = stream.pulses, stream.amplitudes
    assert 0.1 < np.linalg.norm(shapes - stream.pulse, axis=1).mean() < 0.5
    windows = stream.signal[(stream.positions + np.arange(9)) % 200]
    np.testing.assert_allclose(windows, heights[:, None] * shapes)

    anchor = pb.anchor_pulse(shapes, heights)
    c = shapes @ anchor
    np.testing.assert_allclose(anchor, (c * heights**2) @ shapes / np.sum((c * heights) ** 2))


def test_noise_has_the_requested_snr():
    clean = pb.PulseModel(256, 4, 7).sample(0).signal
    assert pb.nmse(pb.add_noise(clean, 13.25, rng=1), clean) == pytest.approx(10**-1.325)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: pb.PulseModel(100, 10, 11), "n_spikes=10 cannot fit.*at most 9"),
        (lambda: pb.PulseModel((20, 20), 5, 10), "cannot fit"),
        (lambda: pb.PulseModel(8, 1, 11), "pulse_size 11 does not fit"),
        (lambda: pb.PulseModel((64, 64), 1, (3, 3, 3)), "pulse_size"),
        (lambda: pb.PulseModel(64.5, 1, 3), "shape"),
        (lambda: pb.PulseModel(64, 0, 3), "n_spikes"),
        (lambda: pb.PulseModel(64, 2, 3, separation=0), "separation"),
        (lambda: pb.PulseModel(64, None, 3).sample(0), "n_spikes=None"),
        (lambda: pb.PulseModel(64, 2, 3).sample(0, pulse="square"), "pulse"),
        (lambda: pb.PulseModel(64, 2, 3).sample(0, pulse=[1, 2]), "pulse"),
        (lambda: pb.PulseStream(8, [1.5], [1], [1]), "positions"),
        (lambda: pb.PulseStream(8, [1], [1], [0, 0]), "pulse"),
        (lambda: pb.add_noise([1, 2], np.nan), "snr_db"),
        (lambda: pb.nmse([1, 2], [0, 0]), "no energy"),
        (lambda: pb.sensing.gaussian(0, 8), "n_measurements"),
        (lambda: pb.sensing.fast(9, 8), "at most size=8"),
    ],
)
def test_bad_values_are_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


@pytest.mark.parametrize("make", [pb.sensing.gaussian, pb.sensing.rademacher, pb.sensing.fast])
def test_operators_are_seeded_keep_norms_and_have_the_right_adjoint(make):
    rng = np.random.default_rng(0)
    phi, z, r = make(200, 999, rng=1), rng.standard_normal(999), rng.standard_normal(200)
    assert (phi @ z) @ r == pytest.approx(z @ (phi.T @ r))
    np.testing.assert_array_equal(phi @ z, make(200, 999, rng=1) @ z)
    assert np.sum((phi @ np.eye(999)) ** 2) / 999 == pytest.approx(1, rel=0.02)


def test_import_loads_only_numpy_and_scipy():
    code = "import sys, pulsebook; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "scipy" in loaded.split()
    assert not {"astropy", "matplotlib", "ipywidgets", "joblib", "tqdm"} & set(loaded.split())
