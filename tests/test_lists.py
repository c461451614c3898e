"""The list of sources that a user reads: its rows, errors, flags and warnings."""

import numpy as np
import pytest
import scenes
from astropy.io import fits
from astropy.nddata import CCDData, VarianceUncertainty
from astropy.table import QTable
from lists import grid_of_stars, is_right, misses, table_of
from matplotlib.figure import Figure
from scipy import ndimage
from scipy.spatial.distance import cdist
from skies import FIVE_STARS, SKY, field

import pulsebook as pb
from pulsebook import SourceFlag, astro, datasets, plots, traces
from pulsebook.cli import main
from pulsebook.simulation import measure_and_recover


def sky(stars=FIVE_STARS, noise=2):
    return field((48, 48), stars, noise)


def catalog(data, *arguments, **options):
    result = measure_and_recover(data, *arguments, **options)
    return astro.catalog(result, None), result


def row_near(stars, x, y):
    (row,) = stars[np.hypot(stars["x"] - x, stars["y"] - y) < 4]
    return row


def assert_unspoilt(stars, which=FIVE_STARS, rel=0.03):
    for x, y, flux in which:
        row = row_near(stars, x, y)
        assert (row["flux"], row["flags"]) == (pytest.approx(flux, rel=rel), 0)


CASES = [(scenes.star_field, kind, None) for kind in scenes.FIELDS]
CASES += [(scenes.recording, kind, None) for kind in scenes.RECORDINGS]
CASES += [(scenes.star_field, kind, 600) for kind in ("blank", "hot pixels", "bad line", "galaxy")]
CASES += [(scenes.recording, kind, 400) for kind in ("blank", "wide", "hum", "filtered noise")]


@pytest.mark.parametrize(("make", "kind", "n_measurements"), CASES)
def test_the_list_is_right_without_a_warning(make, kind, n_measurements):
    scene = make(kind, 1)
    places, *_, flags, warnings = table_of(scene, n_measurements)
    assert is_right(scene, places, flags)
    assert warnings == ()


@pytest.mark.parametrize("name", ["neuron", "neuron-drift"])
def test_a_real_neuron_has_one_row_for_each_spike(name):
    trace = traces.load_trace(datasets.path(name))
    assert len(measure_and_recover(trace).snr) == 9
    part = trace.window(len(trace.values) // 3, len(trace.values) // 3)
    assert len(measure_and_recover(part).snr) == 3


def test_some_pulses_at_the_depth_of_a_real_neuron_are_listed():
    values = traces.load_trace(datasets.path("neuron-drift")).values
    result = measure_and_recover(values)
    times, pulse = traces.spikes(result)["sample"], result.stream.pulse
    planted, spikes = ((times[1:] + times[:-1]) / 2).astype(int), np.zeros(len(values))
    spikes[planted - pulse.argmax()] = result.depth / pulse.max()
    values = values + np.convolve(spikes, pulse)[: len(values)]
    found = traces.spikes(measure_and_recover(values))["sample"]
    assert 2 <= np.count_nonzero(np.abs(planted[:, None] - found).min(axis=1) < 5) <= 7


@pytest.mark.parametrize("n_measurements", [None, 600])
def test_errors_are_one_sigma(n_measurements):
    found = np.vstack([misses(grid_of_stars(seed, 50)[0], n_measurements) for seed in range(6)])
    assert len(found) == 54
    np.testing.assert_allclose(
        np.mean((found[:, :2] / found[:, 2:]) ** 2, axis=0) ** 0.5, 1, atol=0.25
    )


def test_a_pulse_of_one_pixel_may_be_an_artefact():
    rng = np.random.default_rng(0)
    dark = rng.normal(SKY, 2, (48, 48))
    dark[*rng.integers(48, size=(2, 300))] += rng.exponential(10, 300)  # too many to be specks
    assert "hot pixels" in " ".join(measure_and_recover(dark).warnings)


def test_wide_events_do_not_pass_for_a_baseline_that_wanders():
    time, rng = np.arange(4000), np.random.default_rng(0)
    beats = np.arange(100, 4000, 200) + rng.uniform(-30, 30, 20)
    widths = np.where(np.arange(20) % 3 == 1, 16, 3)[:, None]
    data = np.exp(-0.5 * ((time - beats[:, None]) / widths) ** 2).sum(axis=0)
    data += ndimage.gaussian_filter1d(rng.normal(0, 0.6, 4000), 15) + rng.normal(0, 0.01, 4000)
    found = traces.spikes(measure_and_recover(data))
    nearest = np.abs(found["sample"] - beats[:, None]).argmin(axis=1)
    np.testing.assert_allclose(found["sample"][nearest], beats, atol=3)
    assert (found["flags"][nearest] > 0).tolist() == (widths > 3).ravel().tolist()
    assert len(found["sample"]) <= 21  # the baseline's own waves are as wide


def test_a_known_pulse_on_a_regular_train_is_not_taken_for_hum():
    pulse = np.exp(-0.5 * (np.arange(-12, 13) / 3) ** 2)
    data = np.convolve(np.arange(2000) % 80 == 40, pulse, "same")
    result = measure_and_recover(data + np.random.default_rng(0).normal(0, 0.01, 2000), pulse=pulse)
    np.testing.assert_allclose(traces.spikes(result)["height"], np.ones(25), atol=0.03)


@pytest.mark.parametrize(("gap", "snr"), [(1, 60), (0.5, 300)])
@pytest.mark.parametrize("seed", range(3))
def test_doubles_are_split_and_flagged(gap, snr, seed):
    scene = grid_of_stars(seed, snr, gap)[0]
    places, *_, flags, _ = table_of(scene)
    assert len(places) == 12
    nearest = cdist(scene.places, places).argmin(axis=1)
    assert len(set(nearest)) == 12
    assert not flags[nearest[6:]].any()
    assert np.mean(flags[nearest[:6]] == SourceFlag.BLENDED) > 0.6


def test_a_flux_holds_the_whole_of_a_wide_psf_unless_the_window_is_too_small():
    y, x = np.indices((64, 64))
    image = np.random.default_rng(0).normal(SKY, 1, x.shape)
    for x0, y0 in [(16, 17), (47, 15), (31, 47)]:
        image += 2e4 / (2 * np.pi * 14.6) * np.exp(-((x - x0) ** 2 + (y - y0) ** 2) / 29.2)
    stars, result = catalog(image)
    np.testing.assert_allclose(stars["flux"], [2e4] * 3, rtol=0.02)
    assert result.warnings == ()
    (warning,) = catalog(image, pulse_size=11)[1].warnings
    assert warning.startswith("The window of 11×11 holds only 7")


def test_the_threshold():
    image = sky([*FIVE_STARS, (24, 9, 68)])  # its S/N is about 8
    assert [len(catalog(image, min_snr=limit)[0]) for limit in (5, 12)] == [6, 5]


@pytest.mark.parametrize("header", [{}, {"SATURATE": 1500}])
def test_a_saturated_star_is_one_flagged_row_with_its_whole_flux(header):
    image = np.minimum(sky([*FIVE_STARS, (24.3, 9.2, 9e4)]), 1500)
    stars = catalog(astro.load_crop(fits.PrimaryHDU(image, fits.Header(header))))[0]
    assert len(stars) == 6
    assert (stars["flags"][0], stars["flux"][0]) == (
        SourceFlag.SATURATED,
        pytest.approx(9e4, rel=0.05),
    )
    assert_unspoilt(stars)


def test_the_header_tells_of_saturation_too_slight_to_look_flat():
    hdu = fits.PrimaryHDU(np.minimum(sky(), 900), fits.Header({"SATURATE": 900}))
    assert catalog(astro.load_crop(hdu))[0]["flags"].tolist() == [SourceFlag.SATURATED, 0, 0, 0, 0]


def test_edges_and_masked_cores():
    image = sky([*FIVE_STARS, (24, 0.3, 3000)])
    image[24, 24] = np.nan
    stars = catalog(image)[0]
    assert stars["flags"].tolist() == [0, 0, SourceFlag.MASKED, 0, 0, SourceFlag.EDGE]
    np.testing.assert_allclose(stars["flux"][[2, 5]], [6000, 3000], rtol=0.03)


def test_a_galaxy_is_one_flagged_row():
    y, x = np.indices((48, 48))
    stars = catalog(sky() + 300 * np.exp(-np.hypot(x - 24, 1.5 * (y - 39)) / 2.5))[0]
    assert len(stars) == 6
    assert row_near(stars, 24, 39)["flags"] == SourceFlag.SHAPE
    assert_unspoilt(stars)


def test_a_second_neuron_is_flagged():
    scene = scenes.recording("second neuron", 1)
    flags = table_of(scene)[4]
    np.testing.assert_array_equal(flags, SourceFlag.SHAPE * (np.arange(len(scene.places)) % 3 == 1))


def test_negative_sources():
    stars = [(x, y, flux * (-1) ** index) for index, (x, y, flux) in enumerate(FIVE_STARS)]
    assert_unspoilt(catalog(sky(stars))[0], stars)


def test_spikes_of_a_single_sample_are_not_specks():
    trace = np.random.default_rng(0).normal(0, 0.02, 400)
    trace[[30, 80, 130, 300]] += 1
    np.testing.assert_allclose(
        traces.spikes(measure_and_recover(trace))["sample"], [30, 80, 130, 300], atol=0.3
    )


def test_blank_sky_and_faint_stars_are_not_called_untrustworthy():
    blank = measure_and_recover(sky([]))
    assert (blank.message[:19], blank.warnings) == ("There is no source:", ())
    faint = measure_and_recover(sky([(x, y, 90) for x, y, _ in FIVE_STARS]))
    assert (len(faint.snr), faint.converged, faint.warnings) == (5, False, ())
    assert "trust" not in faint.message


def test_one_source_gets_a_warning_unless_the_pulse_is_known():
    (warning,) = measure_and_recover(sky(FIVE_STARS[2:3])).warnings
    assert warning.startswith("The pulse rests on one source")
    psf = field((13, 13), [(6, 6, 1)], noise=0) - SKY
    stars, result = catalog(sky(FIVE_STARS[2:3]), pulse=7 * psf)
    assert result.warnings == ()
    np.testing.assert_allclose(result.stream.pulse, psf / np.linalg.norm(psf), atol=1e-6)
    assert_unspoilt(stars, FIVE_STARS[2:3], rel=0.01)


def test_a_satellite_trail_is_warned_of():
    y, x = np.indices((48, 48))
    trail = 1500 * np.exp(-((x + y - 62) ** 2) / 8)
    assert measure_and_recover(sky() + trail).warnings


def test_too_few_measurements():
    assert "too few measurements" in measure_and_recover(sky(), 30).warnings[-1]
    assert measure_and_recover(sky(), 300).warnings == ()


def test_a_known_pulse_needs_fewer_measurements():
    model = pb.PulseModel(1024, 8, 11)
    stream, phi = model.sample(rng=3), pb.sensing.gaussian(44, 1024, rng=4)
    result = pb.recover(phi, phi @ stream.signal, model, stream.pulse, rng=0)
    np.testing.assert_allclose(result.signal, stream.signal, atol=1e-5)


@pytest.mark.parametrize(("name", "power"), [("ERR", 1), ("VAR", 2), ("WHT", -2), ("CCDData", 2)])
def test_an_array_of_errors_keeps_noise_off_the_list(name, power):
    sigmas = np.where(np.arange(48) < 18, 40.0, 2.0) * np.ones((48, 1))
    image = sky(noise=0) + sigmas * np.random.default_rng(0).normal(size=(48, 48))
    source = fits.HDUList([fits.PrimaryHDU(image), fits.ImageHDU(sigmas**power, name=name)])
    if name == "CCDData":
        source = CCDData(image, VarianceUncertainty(sigmas**2), unit="adu")
    crop = astro.load_crop(source)
    np.testing.assert_allclose(crop.uncertainty.array, sigmas)
    stars = catalog(crop)[0]
    assert len(stars) == 5
    # A PSF of σ = 1.2 measures a flux to √(4π σ²) times the noise in a pixel.
    assert row_near(stars, 9.5, 37.2)["snr"] == pytest.approx(5000 / (4.25 * 40), rel=0.2)
    assert row_near(stars, 38.4, 38.7)["snr"] == pytest.approx(4000 / (4.25 * 2), rel=0.2)


def test_pixels_of_zero_weight_are_masked():
    weights = np.ones((48, 48))
    weights[:, :3] = 0
    crop = astro.load_crop(
        fits.HDUList([fits.PrimaryHDU(sky()), fits.ImageHDU(weights, name="WHT")])
    )
    np.testing.assert_array_equal(crop.mask, weights == 0)
    assert crop.meta["notes"][0] == "Masked 144 pixels of zero weight."


@pytest.mark.filterwarnings("ignore:Keyword name 'aperture_radius' is greater than 8")
def test_flags_are_names_on_screen_and_integers_in_files(tmp_path):
    stars = catalog(sky([*FIVE_STARS, (24, 0.3, 3000)]))[0]
    assert all("edge" in text for text in (str(stars), repr(stars[3:]), stars._repr_html_()))
    for name in ("stars.fits", "stars.ecsv", "stars.csv"):
        stars.write(tmp_path / name)
        assert QTable.read(tmp_path / name)["flags"].tolist() == [0, 0, 0, 0, 0, 1]


@pytest.mark.parametrize("is_image", [True, False])
def test_the_command_line_warns_saves_and_takes_a_saved_pulse(
    tmp_path, monkeypatch, capsys, is_image
):
    monkeypatch.chdir(tmp_path)
    source, out = ("one.fits", "out.fits") if is_image else ("one.npy", "out.csv")
    fits.writeto("one.fits", sky(FIVE_STARS[2:3]))
    np.save("one.npy", sky(FIVE_STARS[2:3])[24])
    assert main(["recover", source, "--out", out]) == 0
    assert "Warning: The pulse rests on one source" in (text := capsys.readouterr().out)
    assert "Give --pulse" in text
    if is_image:
        assert fits.getval(out, "WARN1").startswith("The pulse rests")
        assert QTable.read(out)["flux_err"][0] > 0
    else:
        assert "# warning 1: The pulse rests" in (tmp_path / out).read_text(encoding="utf-8")
        assert np.flatnonzero(traces.load_trace(out, "snr").values).tolist() == [24]
    assert main(["recover", source, "--pulse", out]) == 0
    assert "Found 1 " in (text := capsys.readouterr().out)
    assert "Warning" not in text
    assert main(["recover", source, "--min-snr", "1e6"]) == 0
    assert "Found 0 " in capsys.readouterr().out


def test_plots_number_the_rows_and_draw_negative_spikes_downwards():
    stars, result = catalog(sky())
    labels = plots.recovery(result, figure=Figure()).axes[0].texts
    assert [int(label.get_text()) for label in labels] == stars["id"].tolist()
    np.testing.assert_allclose(
        [label.xy for label in labels], np.transpose([stars["x"], stars["y"]])
    )
    down = measure_and_recover(-traces.load_trace(datasets.path("neuron")).values)
    drawn = plots.recovery(down, figure=Figure()).axes[-1].lines[0].get_ydata()
    np.testing.assert_array_equal(drawn, -down.stream.pulse)
