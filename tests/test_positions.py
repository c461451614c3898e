"""Forced photometry, the depth of a list, magnitudes and export."""

import json
import re

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import QTable, Table, join
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist
from skies import FIVE_STARS, SKY, field, save, sky_wcs

import pulsebook as pb
from pulsebook import SourceFlag, astro, plots, simulation, traces
from pulsebook.cli import main
from pulsebook.simulation import measure_and_recover

NOISE = 2
# A PSF of σ = 1.2 measures a flux to √(4π σ²) times the noise in a pixel.
SIGMA = 4.25 * NOISE


def sky(more=(), seed=0, shape=(48, 48)):
    noise = np.random.default_rng([seed, 1]).normal(0, NOISE, shape)  # not the draws of Φ
    return field(shape, [*FIVE_STARS, *more], noise=0) + noise


def forced(data, positions, *arguments, **options):
    result = measure_and_recover(data, *arguments, positions=positions, **options)
    return astro.catalog(result, data if hasattr(data, "meta") else None)


def recording(heights, places):
    time = np.arange(1500)
    pulses = np.exp(-0.5 * ((time - np.array(places)[:, None]) / 3) ** 2)
    return np.array(heights) @ pulses + np.random.default_rng(0).normal(0, 0.02, len(time))


@pytest.mark.parametrize("how", [{}, {"n_measurements": 600}, {"tile": 32, "overlap": 12}])
def test_each_position_gets_its_row_in_the_order_given(how):
    image = sky([(24, 9, -150)])
    image[30:42, 18:30] = np.nan
    places = [(24, 9), (9.5, 37.2), (-3, 20), (40, 22), (23.5, 35.5), (np.nan, 1), (9.5, 37.2)]
    rows = forced(image, places, **how)
    np.testing.assert_allclose(np.transpose([rows["x"], rows["y"]]), places)
    z = (rows["flux"] - [-150, 5e3, 0, 0, 0, 0, 5e3]) / rows["flux_err"]
    np.testing.assert_allclose(z, [0, 0, np.nan, 0, np.nan, np.nan, 0], atol=3.5)
    assert (rows["flags"] == SourceFlag.NO_DATA * np.isnan(rows["flux"])).all()
    assert rows["id"].tolist() == [1, 2, 3, 4, 5, 6, 7]
    assert rows["snr"][0] < -5


@pytest.mark.parametrize("n_measurements", [None, 600])
def test_errors_are_one_sigma_for_faint_and_absent_sources(n_measurements):
    places = [(x, y) for x in (4.2, 17.4, 30.6, 43.8) for y in (3.3, 17.5, 31.1, 44.4)]
    fluxes = SIGMA * np.tile([0, 3], 8)
    misses = []
    for seed in range(6):
        image = sky(np.column_stack([places, fluxes]), seed)
        rows = forced(image, places, n_measurements, rng=seed)
        misses.append((rows["flux"] - fluxes) / rows["flux_err"])
    assert np.mean(misses) == pytest.approx(0, abs=0.3)
    assert np.std(misses) == pytest.approx(1, abs=0.2)


def test_a_bright_neighbour_does_not_leak_in():
    rows = forced(sky([(27.6, 24.4, 100)]), [(27.6, 24.4), (10.3, 15.1)])
    assert (abs(rows["flux"] - [100, 0]) < 3 * rows["flux_err"]).all()
    assert (rows["flux_err"] < 3 * SIGMA).all()
    assert rows["flags"].tolist() == [SourceFlag.BLENDED] * 2


def test_positions_are_in_the_parent_image_or_on_the_sky(tmp_path):
    crop = astro.load_crop(save(tmp_path / "a.fits", sky(), sky_wcs(True)), (29.5, 24), (48, 36))
    places = np.array([(38.4, 38.7), (24.1, 24.4)])
    on_sky = sky_wcs(True).pixel_to_world(*places.T).galactic
    for positions in (places, on_sky):
        rows = forced(crop, positions)
        np.testing.assert_allclose(np.transpose([rows["x"], rows["y"]]), places, atol=0.01)
        np.testing.assert_allclose(rows["flux"], [4e3, 6e3], rtol=0.01)
    assert forced(crop, on_sky[0])["flux"] == pytest.approx([4e3], rel=0.01)


def test_a_recording_counts_samples_from_the_start_of_its_file():
    trace = traces.Trace(recording([1, 1, 1, 1, 0.03], [300, 500, 700.5, 1100, 900])).window(
        200, 1200
    )
    result = measure_and_recover(trace, positions=[900, 700.5, 100, 600])
    rows = traces.spikes(result, trace)
    np.testing.assert_allclose(rows["sample"], [900, 700.5, 100, 600])
    np.testing.assert_allclose(rows["height"], [0.03, 1, np.nan, 0], atol=0.025)
    assert result.depth == pytest.approx(5 * 0.02 / (3 * np.pi**0.5) ** 0.5, rel=0.15)


@pytest.mark.parametrize("pulse", ["random", "smooth"])
def test_recover_takes_centers_of_an_exact_stream(pulse):
    model = pb.PulseModel(512, 4, 11)
    stream, phi = model.sample(rng=1, pulse=pulse), pb.sensing.gaussian(90, 512, rng=2)
    blind = pb.recover(phi, phi @ stream.signal, model, rng=0)
    found = traces.spikes(blind)
    places = [*found["sample"][::-1], (found["sample"][0] - 25) % 512]
    rows = traces.spikes(pb.recover(phi, phi @ stream.signal, model, positions=places, rng=0))
    np.testing.assert_allclose(rows["height"], [*found["height"][::-1], 0], atol=0.01)


def test_without_a_source_the_pulse_is_a_guess_and_says_so():
    blank = np.random.default_rng(0).normal(SKY, NOISE, (32, 32))
    result = measure_and_recover(blank, positions=[(16, 16)])
    assert result.warnings[0].startswith("No source is clear enough")
    assert astro.catalog(result, None)["flux_err"][0] == pytest.approx(SIGMA, rel=0.2)
    assert len(forced(sky(), [])) == 0
    assert forced(np.ones((20, 20)), [(5, 5)])["flux"][0] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("positions", "message"),
    [
        ([1, 2, 3], "rows of 2 coordinates"),
        ([("a", "b")], "must be numbers"),
        (SkyCoord(1, 2, unit="deg"), "no WCS"),
        (Table({"x": [1], "y": [2]}), "from a table, take"),
    ],
)
def test_bad_positions(positions, message):
    with pytest.raises(ValueError, match=message):
        measure_and_recover(sky(), positions=positions)


@pytest.mark.parametrize("n_measurements", [None, 600])
def test_the_depth_is_where_half_of_the_stars_are_listed(n_measurements):
    depth = astro.catalog(measure_and_recover(sky(), n_measurements), None).meta["depth"]
    places = np.array([(4.2, 24.3), (24.6, 4.4), (43.1, 24.8), (24.3, 43.5)])
    for factor, least, most in (0.5, 0, 2), (1.6, 10, 12):
        count = 0
        for seed in range(3):
            planted = [(x, y, factor * depth) for x, y in places]
            rows = astro.catalog(measure_and_recover(sky(planted, seed), n_measurements), None)
            count += np.sum(cdist(places, np.transpose([rows["x"], rows["y"]])).min(axis=1) < 2)
        assert least <= count <= most


def test_a_list_that_is_cut_short_is_no_deeper_than_its_last_row():
    assert measure_and_recover(sky(), n_spikes=2).depth == pytest.approx(7e3, rel=0.02)


def test_a_survey_shows_what_depth_compression_costs():
    survey = simulation.survey(sky()[:32], [200, 800], n_trials=1)
    assert survey.depth[0, 0] > 1.5 * survey.depth[1, 0] > 1.5 * survey.best.depth
    assert str(survey).splitlines()[1].endswith(f"{survey.depth[0, 0]:.3g}")


def test_the_columns_that_judge_a_row():
    y, x = np.indices((48, 48))
    image = sky() + 300 * np.exp(-np.hypot(x - 24, 1.5 * (y - 39)) / 2.5)
    rows = astro.catalog(measure_and_recover(image), None)
    stars, (galaxy,) = rows[rows["flags"] == 0], rows[rows["flags"] > 0]
    np.testing.assert_allclose(stars["fwhm"], 2.355 * 1.2, rtol=0.03)
    np.testing.assert_allclose(stars["chi2"], 1, atol=0.7)
    assert galaxy["fwhm"] > 4
    assert galaxy["chi2"] > 10
    assert (rows["flux_err_stat"] < rows["flux_err"]).all()


def test_magnitudes_need_a_zero_point_and_a_positive_flux():
    crop = astro.load_crop(fits.PrimaryHDU(sky([(24, 9, -150)]), fits.Header({"MAGZP": 20})))
    result = measure_and_recover(crop, positions=[(10.3, 11.6), (24, 9)])
    assert "mag" not in astro.catalog(result, crop).colnames
    rows = astro.catalog(result, crop, zero_point=25)
    np.testing.assert_allclose(rows["mag"].value, [25 - 2.5 * np.log10(9e3), np.nan], atol=0.01)
    np.testing.assert_allclose(
        rows["mag_err"].value, [1.0857, np.nan] * rows["flux_err"] / 9e3, 0.01
    )
    assert rows.meta["maglim"] == pytest.approx(25 - 2.5 * np.log10(5 * SIGMA), abs=0.15)
    with pytest.raises(ValueError, match="zero_point must be a number"):
        astro.catalog(result, crop, zero_point=np.nan)


def test_a_catalogue_prints_after_an_outer_join():
    rows = forced(sky(), [(0.2, 24)])
    joined = join(rows, QTable({"id": [1, 2], "name": ["a", "b"]}), join_type="outer")
    assert [line.split()[-1] for line in joined._for_display().pformat(-1, -1)[-2:]] == [
        "edge",
        "--",
    ]
    assert "--" in str(joined)


def test_a_plot_of_positions_keeps_to_the_data():
    trace = recording([1, 1, 1], [300, 500, 700])
    result = measure_and_recover(trace, positions=[500, 9000, 300])
    panel = plots.recovery(result, trace, figure=Figure()).axes[1]
    assert panel.get_xlim() == (0, 1499)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    image = field((130, 200), [(x + 150, y + 80, flux) for x, y, flux in FIVE_STARS], NOISE)
    save("sky.fits", image, sky_wcs(), BUNIT="Jy", PHOTFLAM=2e-19, EXPTIME=30)
    return tmp_path


@pytest.mark.parametrize("form", ["pixels", "degrees", "sexagesimal", "ecsv"])
def test_the_command_line_crops_about_the_positions(folder, capsys, form):
    x, y = np.transpose([(174.1, 104.4), (500, 3), (190, 102)])
    place = sky_wcs().pixel_to_world(x, y)
    table = {
        "pixels": {"X": x, "Y": y},
        "degrees": {"name": ["a", "b", "c"], "RA": place.ra.deg, "Dec": place.dec.deg},
        "sexagesimal": {"ra": place.ra.to_string("hour", sep=":"), "dec": place.dec.to_string()},
        "ecsv": {"ra": place.ra.to("rad"), "dec": place.dec.to("rad"), "x": x + 9, "y": y},
    }[form]
    Table(table).write(name := "targets.ecsv" if form == "ecsv" else "targets.csv")
    words = f"recover sky.fits --positions {name} --zero-point 25 --catalog s.ecsv --out r.fits"
    assert main(words.split()) == 0
    rows = QTable.read("s.ecsv")
    np.testing.assert_allclose(rows["flux"].to_value("Jy"), [6e3, np.nan, 0], atol=40)
    printed = capsys.readouterr().out
    assert f"Depth: {rows.meta['depth']:.3g} Jy, or magnitude {rows.meta['maglim']:.2f}" in printed
    assert "no_data: the position is outside" in printed
    np.testing.assert_array_equal(
        QTable.read("r.fits", "CATALOG", mask_invalid=False)["mag"], rows["mag"]
    )
    assert (fits.getval("r.fits", "PHOTFLAM"), fits.getval("r.fits", "EXPTIME")) == (2e-19, 30)


def test_regions_count_pixels_from_one_and_nothing_is_overwritten(folder, capsys):
    words = ["recover", "sky.fits", "--center", "174", "104", "--size", "48", "--catalog"]
    assert main([*words, "s.reg"]) == main([*words, "s.csv"]) == 0
    first = Table.read("s.csv")[0]
    assert (first["x"], first["y"]) == pytest.approx((160.3, 91.6), abs=0.02)
    lines = (folder / "s.reg").read_text().splitlines()
    assert lines[1] == "image"
    assert lines[2].startswith(f"circle({first['x'] + 1:.3f},{first['y'] + 1:.3f},")
    (folder / "s.csv").write_text("mine")
    assert main([*words, "s.csv"]) == 1
    assert "use --overwrite" in capsys.readouterr().err
    assert (folder / "s.csv").read_text() == "mine"


def test_the_command_line_takes_times_of_a_recording(folder):
    np.save("a.npy", recording([1, 2, 1, 1], [300, 500, 700, 1100]))
    (folder / "t.csv").write_text("time\n5.0\n4.0\n")
    flags = ["--rate=100", "--positions=t.csv", "--catalog=s.csv", "--out=r.csv"]
    assert main(["recover", "a.npy", *flags]) == 0
    np.testing.assert_allclose(Table.read("s.csv")["height"], [2, 0], atol=0.04)


@pytest.mark.parametrize(
    ("text", "more", "message"),
    [
        ("a,b\n1,2", "", "columns named x and y"),
        ("x,y\n1,north", "", "cannot be read"),
        ("x,y\n900,2", "", "None of the positions"),
        ("", "", "The file is empty"),
        ("x,y\n1,2", "--spikes 3", "--spikes does not go with --positions"),
        ("x,y\n1,2", "--catalog t.csv --overwrite", "names the input"),
        ("x,y\n1,2", "--catalog s.txt", "must end in .csv or .ecsv or .reg"),
    ],
)
def test_mistakes_with_positions(folder, capsys, text, more, message):
    (folder / "t.csv").write_text(text)
    assert main(f"recover sky.fits --positions t.csv {more}".split()) == 1
    assert message in capsys.readouterr().err


def test_long_settings_are_saved_whole(tmp_path):
    psf = field((25, 25), [(12, 12, 1)], noise=0) - SKY
    astro.write_result(tmp_path / "r.fits", measure_and_recover(sky(), pulse=psf), None)
    saved = json.loads(fits.getval(tmp_path / "r.fits", "SETTINGS"))
    np.testing.assert_array_equal(saved["pulse"], psf)


@pytest.mark.parametrize("how", [{}, {"n_measurements": 900}, {"tile": 32, "overlap": 12}])
def test_one_common_offset_is_fitted_and_stated(how):
    faint = (24, 9, 10 * SIGMA)
    given = np.array([*FIVE_STARS, faint])[:, :2] - [0.9, -0.4]
    result = measure_and_recover(sky([faint]), positions=given, **how)
    rows = astro.catalog(result, None)
    assert (rows.meta["x_offset"], rows.meta["y_offset"]) == pytest.approx((0.9, -0.4), abs=0.02)
    assert re.search(r"lie \(\+0\.[89]\d, -0\.[34]\d\) pixels", result.message)
    np.testing.assert_allclose(np.transpose([rows["x"], rows["y"]]), given, atol=1e-6)
    np.testing.assert_allclose(rows["flux"][:5], np.array(FIVE_STARS)[:, 2], rtol=0.02)
    assert abs(rows["flux"][5] - faint[2]) < 3 * rows["flux_err"][5]


def test_a_tile_without_a_bright_target_gets_the_offset_of_the_others():
    faint = (90, 24, 9 * SIGMA)
    image, places = sky([faint], shape=(48, 110)), np.array([*FIVE_STARS, faint])[:, :2]
    true, shifted = (forced(image, places + step, tile=48)["flux"][5] for step in (0, 0.9))
    assert shifted == pytest.approx(true, rel=0.03)


def test_small_errors_of_single_positions_cost_no_flux_beside_a_neighbour():
    steps = [[0.15, 0], [-0.1, 0.1], [0, -0.2], [0.1, 0.1], [-0.15, 0]]
    rows = forced(sky([(12.5, 12.5, 2e3)]), np.array(FIVE_STARS)[:, :2] + steps)
    np.testing.assert_allclose(rows["flux"], np.array(FIVE_STARS)[:, 2], rtol=0.015)


def test_a_blank_position_is_not_moved_on_to_a_bright_neighbour():
    rows = forced(sky(), [(26.6, 24.4)])
    assert "x_offset" not in rows.meta
    assert abs(rows["snr"][0]) < 3
