"""A table of positions gives the same places in any form, or a message that says why not."""

import io
import json

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.nddata import NDData
from astropy.table import MaskedColumn, QTable, Table
from astropy.wcs import Sip
from skies import STARS, field, save, sky_wcs

import pulsebook as pb
from pulsebook import astro, simulation, traces
from pulsebook.cli import main

IMAGE = NDData(np.zeros((9, 9)), wcs=sky_wcs())
TRACE = traces.Trace(np.zeros(900), rate=100.0).window(50)
PLACES = [[12.25, 14], [40, 20.5]]
SKY = [[10.5, -0.5], [187.5, 30.25]]


def load(content, data=IMAGE):
    return astro.load_positions(content.encode() if isinstance(content, str) else content, data)


def degrees(targets):
    return np.column_stack([targets.places.ra.degree, targets.places.dec.degree])


@pytest.mark.parametrize(
    "content",
    [
        "x,y\n12.25,14\n40,20.5",
        "Y,X\r\n14,12.25\r\n20.5,40\r\n,\r\n,\r\n",
        ",x,y\n0,12.25,14\n1,40,20.5\n",
        "#,x,y\n1,12.25,14\n2,40,20.5\n",
        "x;y\n12,25;14\n40;20,5\n",
        'x,y\n"12,25",14\n40,"20,5"\n',
        "x\ty\n12.25\t14\n\n40\t20.5\n".encode("utf-16"),
        "My x and y\n2 stars, 2020\nx,y\n12.25,14\n40,20.5\n",
        "# x and y are in pixels\n# x y\n12.25 14\n# the next one\n40 20.5\n",
        "# x, y\n12.25 14\n40 20.5\n",
        "x,y\npix,pix\n12.25,14\nx,y\n40,20.5\n",
        "```\nx,y\n-,-\n12.25,14\n40,20.5\n```\n",
        "| x | y |\n|---|---|\n| 12.25 | 14 |\n| 40 | 20.5 |\n",
        "x,y,Y,J\n12.25,14,18,17\n40,20.5,19,18\n",
        "y,X,Y\n18,12.25,14\n19,40,20.5\n",
        "x (arcsec),y (arcsec),x [pix],y_pix\n1,2,12.25,14\n3,4,40,20.5\n",
        'remark,x,y\n"seen on\n1,2,3 May",12.25,14\n,40,20.5\n',
        'a,b,x,y\n"c,","d\ne",12.25,14\n",f\n","\n",40,20.5\n',
        "name     x    y mag\n---- ----- ---- ---\nM 13 12.25   14\n        40 20.5   3",
        "x y\n--- ---\n12.25 14\n40 20.5",
        "name\tx\ty\tmag\na\t12.25\t14\t\nb c\t40\t20.5\t1",
        "name\t\tx\ty\tmag\nlong_name\t12.25\t14\t3\nb\t\t40\t20.5\t1",
        "name\t\tx\ty\tmag\na\t\t12.25\t14\t3\nlong_name\t40\t20.5\t1",
        "x and y of stars\nx\ty\tremark\tmag\n12.25\t14\t\t3\n40\t20.5\ta b\t1",
        'x y flux\n12.25 14 ""\n40 20.5 3\n',
    ],
)
def test_forms_of_text(content):
    assert load(content).places.tolist() == PLACES


@pytest.mark.parametrize(
    "content",
    [
        "ra,dec\n0:42:00,-0:30:00\n187.5,30.25",
        "RA (h),Dec (deg)\n0.7,-0.5\n12.5,30.25",
        "ra,dec\nhours,degrees\n0.7,-0.5\n12.5,30.25",
        "ra_deg,dec_deg,x,y\n10.5,-0.5,1,2\n187.5,30.25,3,4",
        "RA (decimal degrees),Dec (J2000)\n10.5,-0.5\n187.5,30.25",
        "ra dec\n0h42m00s -0d30m\n187d30m +30°15′",
        "ra;dec\n0:42:00,0;−0:30:00,0\n187,5;30,25",
        '# a catalogue\nRAJ2000\tDEJ2000\n"h:m:s"\t"d:m:s"\n---\t---\n00 42 00\t-00 30 00\n'
        "12 30 00\t+30 15 00",
    ],
)
def test_each_angle_is_read_as_it_is_written(content):
    np.testing.assert_allclose(degrees(load(content)), SKY)


@pytest.mark.parametrize(
    "form",
    ["fits", "votable", "ascii.ecsv", "ascii.ipac", "ascii.rdb", "ascii.latex", "ascii.rst"],
)
def test_astronomys_own_formats(tmp_path, form):
    ra, dec = np.transpose([*SKY, [0, 0]])
    table = Table({"name": ["a", "b", "c"], "ra": ra, "dec": dec})
    if form in ("fits", "votable", "ascii.ecsv", "ascii.ipac"):
        table["ra"] = MaskedColumn(np.radians(ra), unit="rad", mask=[0, 0, 1])
    table.write(tmp_path / "table", format=form)
    targets = load(tmp_path / "table")
    np.testing.assert_allclose(degrees(targets)[:2], SKY)
    assert np.isnan(degrees(targets)[2, 0]) == table.has_masked_values
    assert targets.names == ["a", "b", "c"]


def test_a_column_of_sky_coordinates_beside_one_of_vectors():
    table = QTable({"place": SkyCoord(SKY, unit="deg").galactic, "spectrum": np.ones((2, 3))})
    table.write(text := io.StringIO(), format="ascii.ecsv")
    np.testing.assert_allclose(degrees(load(text.getvalue())), SKY)


@pytest.mark.parametrize(
    ("content", "taken"),
    [
        ("time (ms),label\n1300,a\n3800,b", "'time (ms)', in ms"),
        ("time (s)\n1.3\n3.8", "'time (s)', in s"),
        ("Spike times\ntime\n1,3\n3,8", "'time', in seconds"),
        ("t\nms\n1300\n3800", "'t (ms)', in ms"),
        ("time,sample\n0,130\n0,380", "'sample', in samples"),
    ],
)
def test_times_become_samples_of_the_file(content, taken):
    targets = load(content, TRACE)
    np.testing.assert_allclose(targets.places, [130, 380])
    assert taken in targets.notes[0]


def test_no_target_is_lost_or_moved_without_a_word():
    targets = load("name,x,y\né,1,2\n#2,3,4\n,,\nD,--,\n# E,7,8\n007,9,10\n,,\n".encode("cp1252"))
    assert targets.names == ["é", "#2", "", "D", "007"]
    np.testing.assert_array_equal(targets.places[:, 0], [1, 3, np.nan, np.nan, 9])
    assert targets.notes[-1].endswith("marked as comments: 6.")
    assert np.isnan(degrees(load("ra,dec\n,\n0:42:00,-0:30:00"))[0]).all()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x (arcsec),y (arcsec)\n1,2", "'x' is in 'arcsec'; give it in pixels"),
        ("x,y,y\n1,2,3", "'y' and 'y' could each be y"),
        ("ra (B1950),dec (B1950)\n1,2", "'ra' is in 'b1950'"),
        ("ra_h,ra_m,ra_s,dec_d,dec_m,dec_s\n0,42,0,-30,12,3", "ra is divided among several"),
        ("a title\nx,y\n1,2\n3,north", "Line 4 has 'north' under 'y'"),
        ("x,y\n1,1e999", "Line 2 has '1e999'"),
        ("x,y\n12,3,14,6", "Line 2 has 4 cells"),
        ("name x y\nNGC 104 1 2", "Line 2 has 4 cells"),
        ("x;y\n1.234;5\n7;8", "may mark decimals or thousands"),
        ("ra,dec\n10,95", "at most 90°"),
        ("ra,dec\n25:00:00,5", "Line 2 has '25:00:00'"),
        ("ra (deg),dec\n10:30:00,5", "a plain number of degrees"),
        ("ra;dec\n10,5;1,5\n10.5;1,5", "Line 3 has '10.5'"),
        ("12,14\n40,20", "must have columns named x and y"),
        (b"PK\x03\x04", "save the table as CSV"),
        ("# %ECSV 1.0\nx y\n1 2", "no readable ECSV table"),
    ],
)
def test_what_is_unclear_is_refused_with_its_cause(content, message):
    with pytest.raises(ValueError, match=message):
        load(content)


def test_distortion_cannot_bring_a_distant_position_onto_the_image():
    wcs, terms = sky_wcs(True), np.zeros((3, 3))
    terms[2, 0] = 1e-4
    wcs.sip = Sip(terms, terms.T, None, None, wcs.wcs.crpix)
    near = wcs.pixel_to_world(3, 4)
    angles, distances = np.meshgrid(np.arange(0, 360, 15), [0, *np.geomspace(0.1, 2, 30)])
    places = near.directional_offset_by(angles * units.deg, distances * units.deg)
    pixels = simulation.file_positions(places, NDData(IMAGE.data, wcs=wcs), 2)
    is_placed = np.isfinite(pixels[:, 0])
    np.testing.assert_allclose(pixels[0], [3, 4], atol=0.01)
    back = wcs.pixel_to_world(*pixels[is_placed].T)
    assert back.separation(places.ravel()[is_placed]).max() < wcs.proj_plane_pixel_scales()[0]
    assert not is_placed.all()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_names_reach_every_output_as_text_and_the_middle_may_be_blank(folder, capsys):
    image = np.full((240, 240), np.nan)
    image[:24, :40] = field()
    save("gap.fits", image)
    (x, y, flux), names = STARS[0], ["=1+1", "é};@a", "BD+41"]
    (folder / "t.csv").write_text(f"Name,x,y\n=1+1,{x},{y}\né}};@a,,\nBD+41,3,3\n", "utf-8")
    lists = [f"--catalog=s.{suffix}" for suffix in ("csv", "ecsv", "reg")]
    assert main(["recover", "gap.fits", "--positions=t.csv", "--out=r.fits", *lists]) == 0
    printed = capsys.readouterr().out
    assert "from 'x' and 'y', in pixels counted from 0, and their names from 'Name'" in printed
    assert all(name in printed for name in names)
    for name in "s.csv", "s.ecsv":
        stars = Table.read(name, encoding="utf-8")
        assert stars["name"].tolist() == ["'=1+1", "é};'@a", "BD+41"]
        assert stars["flux"][0] == pytest.approx(flux, rel=0.05)
    assert load(folder / "s.csv").names[0] == "=1+1"
    assert (folder / "s.reg").read_text("utf-8").endswith("text={BD+41}\n")
    assert fits.getdata("r.fits", "CATALOG")["name"].tolist() == ["=1+1", "\\xe9};@a", "BD+41"]
    settings = json.loads(fits.getval("r.fits", "SETTINGS"), parse_constant=pytest.fail)
    assert settings["positions"][1] == [None, None]


def test_positions_for_measurements_made_elsewhere(folder):
    image, phi = field(), pb.sensing.gaussian(300, field().size, rng=1)
    np.savez("given.npz", phi=phi, y=phi @ image.ravel(), shape=image.shape)
    x, y, flux = STARS[1]
    (folder / "t.csv").write_text(f"id;y;x\nb;{y};{x}\n")
    assert main(["recover", "given.npz", "--positions=t.csv", "--catalog=s.csv"]) == 0
    (star,) = Table.read("s.csv")
    assert (star["name"], star["flux"]) == ("b", pytest.approx(flux, rel=0.1))


@pytest.mark.parametrize("unit", ["mV", "a.u.", None])
def test_a_recordings_ecsv_has_its_units_and_depth(folder, unit):
    values = np.random.default_rng(0).normal(0, 0.02, 300)
    values += np.exp(-0.5 * ((np.arange(300) % 100 - 50) / 3) ** 2)
    trace = traces.Trace(values, rate=100.0, unit=unit)
    result = simulation.measure_and_recover(trace)
    astro.write_catalog("s.ecsv", traces.spikes(result, trace))
    text = (folder / "s.ecsv").read_text("utf-8")
    assert "name: time, unit: s," in text
    assert (f"name: height_err, unit: {unit}," in text) == (unit is not None)
    assert f"depth: {result.depth}" in text


@pytest.mark.parametrize(
    ("cards", "unit", "factor"),
    [
        ({"BUNIT": "JY/BEAM", "BMAJ": 4 / 3600, "BMIN": 2 / 3600}, "Jy", 1 / 9.065),
        ({"BUNIT": "MJy/sr"}, "Jy", 1e6 / 4.2545e10),
        ({"BUNIT": "Jy/beam"}, "Jy / beam", 1),
        ({"BUNIT": "erg/s/cm2"}, "erg / (s cm2)", 1),
    ],
)
def test_a_surface_brightness_becomes_a_flux_if_the_header_allows(tmp_path, cards, unit, factor):
    wcs = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 10.0, "CRPIX1": 5.0}
    wcs |= {"CDELT1": -1 / 3600, "CDELT2": 1 / 3600}
    crop = astro.load_crop(fits.PrimaryHDU(field(), fits.Header(wcs | cards)))
    assert ("plain sum" in " ".join(crop.meta["notes"])) == (unit == "Jy / beam")
    result = simulation.measure_and_recover(crop)
    astro.write_result(tmp_path / "a.fits", result, crop, zero_point=8.9)
    stars = QTable.read(tmp_path / "a.fits", "CATALOG")
    assert (
        stars["flux"].unit == stars["flux_err"].unit == unit == units.Unit(stars.meta["FLUXUNIT"])
    )
    for name in "flux", "flux_aper":
        assert stars[name][0].value == pytest.approx(9000 * factor, rel=0.01)
    assert stars["mag"][0].value == pytest.approx(8.9 - 2.5 * np.log10(9000 * factor), abs=0.01)
    assert stars.meta["DEPTH"] == pytest.approx(result.depth * factor, rel=1e-3)
    survey = simulation.survey(crop, [100], n_trials=1, zero_point=8.9)
    assert f"magnitude {stars.meta['MAGLIM']:.2f}" in survey.message


def test_min_snr_must_be_a_number():
    with pytest.raises(ValueError, match="min_snr must be a number"):
        simulation.measure_and_recover(field(), min_snr=None)
