"""The figures."""

import io
import subprocess
import sys
from dataclasses import replace

import matplotlib as mpl
import numpy as np
import pytest
from astropy.nddata import NDData
from matplotlib import pyplot as plt
from matplotlib.figure import Figure
from skies import bump, field, made_up, save, sky_wcs

import pulsebook as pb
from pulsebook import astro, experiments, plots, traces

NOT_A_FORMULA = r"$\nonsense{$"


@pytest.fixture(autouse=True)
def off_screen():
    mpl.use("agg")
    yield
    plt.close("all")


def titles(figure):
    figure.savefig(io.BytesIO(), dpi=40)
    return [ax.get_title().split()[0] for ax in figure.axes]


def test_settings_are_left_alone():
    code = "import matplotlib as m; a = dict(m.rcParams); import pulsebook.plots; "
    code += "assert dict(m.rcParams) == a"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
    before = dict(mpl.rcParams)
    assert plots.signal([1, 2, 3]).lines[0].get_color() == plots.COLORS["recovery"]
    assert dict(mpl.rcParams) == before


@pytest.mark.parametrize("wcs", [sky_wcs(distorted=True), None])
def test_crop_is_drawn_in_its_own_coordinates(tmp_path, wcs):
    crop = astro.load_crop(save(tmp_path / "a.fits", wcs=wcs, BUNIT="adu"), (12, 14), (12, 16))
    ax = plots.crop(crop, sources={"x": [9.3], "y": [14.6]}, title=NOT_A_FORMULA)
    assert titles(ax.figure) == [NOT_A_FORMULA]
    image, (circle,) = ax.images[0], ax.collections[0].get_offsets()
    left, _, bottom, _ = image.get_extent()
    assert image.get_array()[int(circle[1] - bottom), int(circle[0] - left)] == field().max()
    if wcs is None:
        np.testing.assert_allclose(circle, [9.3, 14.6])
    else:
        drawn = ax.wcs.pixel_to_world(*circle)
        assert drawn.separation(wcs.pixel_to_world(9.3, 14.6)).arcsec < 1e-5
    assert image.colorbar.ax.get_ylabel() == "adu"
    assert image.norm(100 + 0.1 * np.ptp(field())) > 0.5  # asinh brings up the faint parts


def test_panels_for_an_image():
    result = made_up((24, 40), [[4, 1]], [50], bump())
    crop = NDData(field(), mask=np.eye(24, 40, dtype=bool), wcs=sky_wcs())
    figure = plots.recovery(result, crop, title=NOT_A_FORMULA)
    assert titles(figure) == ["Original", "Recovery", "Residual", "Pulse"]
    residual = figure.axes[2].images[0].get_array()
    np.testing.assert_array_equal(residual.mask, crop.mask)
    np.testing.assert_array_equal(residual[~crop.mask], (field() - result.signal)[~crop.mask])
    assert titles(plots.recovery(result, figure=Figure())) == ["Recovery", "Pulse"]
    assert titles(plots.recovery(made_up((9, 9), [], [], bump()))) == ["Recovery"]


def test_panels_for_a_trace():
    result = made_up(40, [20], [2], [1.0, 4.0, 1.0])
    trace = traces.Trace(result.signal + np.sin(np.arange(40)), 10.0, NOT_A_FORMULA, start=5.0)
    figure = plots.recovery(result, trace)
    assert titles(figure) == ["Original", "Recovery", "Residual", "Pulse"]
    assert figure.axes[0].get_xlim() == pytest.approx((5, 8.9))
    assert figure.axes[0].get_ylabel() == NOT_A_FORMULA
    assert figure.axes[1].lines[1].get_xdata() == pytest.approx([7.1])
    assert titles(plots.recovery(result)) == ["Recovery", "Pulse"]
    assert len(titles(plots.recovery(replace(result, stream=None), result.stream))) == 3
    with pytest.raises(ValueError, match="original has shape 3"):
        plots.recovery(result, [1, 2, 3])


def test_signed_image_is_white_at_zero():
    image = plots.signal(pb.PulseModel((20, 20), 3, 4).sample(rng=0)).images[0]
    assert image.norm(0) == 0.5
    with pytest.raises(ValueError, match="1-D or 2-D"):
        plots.signal(np.ones((2, 2, 2)))


def test_error_curve_shows_the_medians():
    methods, model = {"CoSaMP": pb.recovery.cosamp}, pb.PulseModel(64, 2, 3)
    sweep = experiments.sweep(methods, model, [8, 16], n_trials=3, progress=False)
    (line,) = plots.error_curve(sweep).lines
    np.testing.assert_array_equal(line.get_ydata(), np.median(sweep.nmse[0, 0], axis=1))
