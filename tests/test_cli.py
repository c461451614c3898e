"""The command line, called as a user calls it."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import QTable
from skies import STARS, field, save, sky_wcs

import pulsebook as pb
from pulsebook import datasets, traces
from pulsebook.cli import _inputs, _lab, _options, main
from pulsebook.simulation import _job, _measure


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in a folder with an image and a trace; return its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    save("sky.fits", wcs=sky_wcs())
    np.save("trace.npy", np.sin(np.arange(100.0)))

    def run(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def test_hubble_example(run):
    line = "recover --example 47tuc --center 420 476 --spikes 3 --measurements 330"
    status, out, err = run(f"{line} --plot out.png --out out.fits")
    assert (status, err) == (0, "")
    assert "Simulated 330 measurements from the file" in out
    assert "--mask-flags would mask them" in out
    stars = QTable.read("out.fits")
    assert {(round(x) - 388, round(y) - 444) for x, y in stars["x", "y"]} == {
        (26, 11),
        (44, 28),
        (8, 37),
    }
    assert f"{stars['x'][0]:.2f}  {stars['y'][0]:.2f}" in out
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


def test_window_of_the_neuron(run):
    line = "recover --example neuron --start 240 --length 480 --spikes 4 --measurements 90"
    status, out, _ = run(f"{line} --out out.csv")
    assert status == 0
    assert "Found 4 spikes" in out
    recovered, original = (traces.load_trace("out.csv", name) for name in ("recovered", "original"))
    whole = traces.load_trace(datasets.path("neuron"))
    np.testing.assert_array_equal(original.values, whole.values[240:720])
    assert recovered.start == 0.06
    assert pb.nmse(recovered.values, original.values, background=True) < 0.05


@pytest.mark.parametrize("style", ["decimal", "hmsdms", "colons"])
def test_sky_position_and_every_sample(run, style):
    place = sky_wcs().pixel_to_world(18, 12)
    options = {"style": "hmsdms", "sep": ":"} if style == "colons" else {"style": style}
    sky = place.to_string(precision=6, **options)
    status, out, _ = run(f"recover sky.fits --sky {sky} --size 35x21")
    assert status == 0
    assert "35×21 pixels, x from 1 to 35 and y from 2 to 22" in out
    assert "Used every sample" in out


def test_hdu_plane_and_flags(run):
    flags = np.zeros((24, 40), "i2")
    flags[0, :3] = 4, 4, 8
    cube = np.array([field() * 0, field()])
    images = [("SCI", 1, cube * 0), ("SCI", 2, cube), ("DQ", 2, flags)]
    hdus = [fits.ImageHDU(data, name=name, ver=version) for name, version, data in images]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto("cube")
    line = "recover cube --hdu SCI,2 --plane 1 --mask-flags 4 --size 40x24 --measurements 200"
    assert run(f"{line} --pulse-size 7 --out out.fits")[0] == 0
    assert np.argwhere(np.isnan(fits.getdata("out.fits", "RESIDUAL"))).tolist() == [[0, 0], [0, 1]]
    assert json.loads(fits.getval("out.fits", "CROP"))["plane"] == 1


def test_whole_frame_and_the_fast_operator(run, monkeypatch):
    monkeypatch.setattr(_measure, "MAX_DENSE", 1000)
    line = "recover sky.fits --whole --tile 24 --pulse-size 7 --measurements 150 --spikes 2"
    status, out, _ = run(f"{line} --out out.fits")
    assert status == 0
    assert "300 measurements" in out
    assert "31.2% of the samples, overlap counted" in out
    assert "the fast operator replaced it" in out
    np.testing.assert_allclose(QTable.read("out.fits")["x"], np.array(STARS)[:, 0], atol=0.1)


@pytest.mark.parametrize(("shape", "out"), [((256,), "out.csv"), ((16, 20), "out.fits")])
def test_measurements_made_elsewhere(run, shape, out):
    signal = pb.PulseModel(shape, 3, 3).sample(rng=0).signal
    phi = pb.sensing.gaussian(90, signal.size, rng=1)
    np.savez_compressed("given.npz", phi=phi, y=phi @ signal.ravel(), shape=shape)
    status, text, _ = run(f"recover given.npz --pulse-size 3 --periodic --out {out} --plot a.svg")
    assert status == 0
    assert "imulated" not in text
    found = fits.getdata(out) if len(shape) == 2 else traces.load_trace(out, "recovered").values
    assert pb.nmse(found, signal) < 1e-4


def test_own_measurements_get_sky_coordinates(run):
    phi = pb.sensing.gaussian(300, field().size, rng=1)
    np.savez("given.npz", phi=phi, y=phi @ field().ravel(), shape=field().shape)
    assert run("recover given.npz --wcs sky.fits --out out.fits --plot out.png")[0] == 0
    stars, true = QTable.read("out.fits", "CATALOG"), sky_wcs().pixel_to_world(*STARS[0][:2])
    assert true.separation(SkyCoord(stars["ra"][0], stars["dec"][0])).arcsec < 0.05
    with fits.open("out.fits") as hdus:
        assert (hdus[0].header["CRVAL1"], hdus["RESIDUAL"].data) == (150, None)

    Path("target.csv").write_text(f"ra,dec\n{true.ra.degree},{true.dec.degree}\n")
    assert run("recover given.npz --wcs sky.fits --positions target.csv --catalog a.ecsv")[0] == 0
    assert QTable.read("a.ecsv")["flux"][0] == pytest.approx(STARS[0][2], rel=0.02)

    save("plain.fits")
    save("small.fits", field((20, 20)), sky_wcs())
    assert "has none" in run("recover given.npz --wcs plain.fits")[2]
    assert "20×20 pixels" in run("recover given.npz --wcs small.fits")[2]
    assert "does not go with an image" in run("recover sky.fits --wcs sky.fits")[2]


def test_sweep(run):
    line = "recover --example neuron --length 256 --sweep 6 80 --trials 2"
    status, out, _ = run(f"{line} --out out.csv --plot out.pdf")
    assert status == 0
    assert "From M = 80 on" in out
    lines = Path("out.csv").read_text().splitlines()
    assert lines[0] == "# pulsebook sweep format: 1"
    assert (
        lines[-5]
        == "measurements,trial,nmse,error_estimate,depth,completeness,false_rows,flux_scatter"
    )
    rows = np.loadtxt(lines[-4:], delimiter=",")
    assert rows[:, :2].tolist() == [[6, 0], [6, 1], [80, 0], [80, 1]]
    assert rows[:2, 2].min() > 0.2 > rows[2:, 2].max()


class Tripwire:
    def __reduce__(self):
        return os.mkdir, ("unpickled",)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required"),
        ("recover", "FILE --example is required"),
        ("recover absent.fits", "No such file or directory: 'absent.fits'"),
        ("recover .", "a directory, a pipe or a device"),
        ("recover text.fits", "not a FITS file"),
        ("recover sky.fits --size 64", "larger than the 40×24"),
        ("recover sky.fits --size 0", "a side such as 64"),
        ("recover sky.fits --size 600", "or --tile 64"),
        ("recover sky.fits --size 20 --measurements 401", "--measurements must be at most the 400"),
        ("recover sky.fits --size 20 --spikes 0", "--spikes must be"),
        ("recover sky.fits --size 20 --seed -1", "--seed must be"),
        ("recover sky.fits --size 8 --pulse-size 11", "--pulse-size 11×11 does not fit"),
        ("recover sky.fits --sky north 3", "A sky position must be"),
        ("recover sky.fits --sky 10 95", "A sky position must be"),
        ("recover sky.fits --rate 5", "--rate does not go with an image"),
        ("recover sky.fits --overlap 5", "--overlap needs --tile or --whole"),
        ("recover sky.fits --whole --sweep", "--whole does not go with --sweep"),
        ("recover sky.fits --size 20 --out a.csv", "must end in .fits"),
        ("recover sky.fits --out sky.fits --overwrite", "names the input"),
        (
            "recover sky.fits --out text.fits",
            "already exists; choose another name, or use --overwrite",
        ),
        ("recover sky.fits --out absent/a.fits", "does not exist"),
        ("recover sky.fits --out a.png --plot a.png", "same file"),
        ("recover sky.fits --plot a.doc", "must end in .png"),
        ("recover trace.npy --center 0 0", "--center does not go with a recording"),
        ("recover trace.npy --start 90 --length 20", "past the end of the 100"),
        ("recover trace.npy --sweep 200", "at most the 100"),
        ("recover long.npy --measurements 9", "--start and --length to choose a window, or --tile"),
        ("recover trace.npy --pulse trace.npy --pulse-size 5", "does not go with --pulse"),
        ("recover trace.npy --pulse absent.csv", "absent.csv"),
        ("recover pickled.npz", "never loaded"),
        ("recover partial.npz", "no y or shape"),
        ("recover cut.npz", "truncated"),
        ("recover large.npz", "over the limit of 500"),
        ("recover partial.npz --measurements 3", "does not go with measurements"),
        ("bound --length 100 --spikes 50 --pulse-size 11", "cannot fit"),
        ("bound --length 100 --spikes 2 --pulse-size 3 --distortion 1", "distortion"),
        ("lab sky.fits", "is a file"),
    ],
)
def test_mistakes_get_one_line_before_any_work(run, monkeypatch, line, message):
    Path("text.fits").write_text("mine")
    np.save("long.npy", np.arange(2**18 + 1).astype("i1"))
    np.savez("pickled.npz", phi=np.array([Tripwire()]), y=[1], shape=[1])
    np.savez("partial.npz", phi=np.eye(3))
    np.savez("large.npz", phi=np.eye(30), y=np.ones(30), shape=30)
    Path("cut.npz").write_bytes(Path("large.npz").read_bytes()[:300])
    monkeypatch.setattr(_inputs, "MAX_GIVEN_PHI", 500)
    monkeypatch.setattr(_job.Job, "__call__", pytest.fail)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    status, _, err = run(line)
    assert status in (1, 2)
    assert message in err
    assert err.count("\n") == 1
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_frame_over_the_limit(run, monkeypatch):
    monkeypatch.setattr(_inputs, "MAX_TILED", 900)
    assert "over the limit of 900 pixels" in run("recover sky.fits --whole")[2]


def test_bound(run):
    line = "bound --length 64 48 --spikes 7 --pulse-size 5 --separation 6"
    table = pb.bounds.compare(pb.PulseModel((64, 48), 7, 5, separation=6), 0.25, 2, 3)
    assert run(f"{line} --distortion 0.25 --t 2 --constant 3") == (0, f"{table}\n", "")


def test_module_runs_in_an_ascii_terminal():
    command = ["-m", "pulsebook", "bound", "--length=1024", "--spikes=8", "--pulse-size=11"]
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    said = subprocess.check_output([sys.executable, *command], env=environment).decode("cp1252")
    assert all(text in said for text in ("M = 236", "Delta"))
    assert not {"?", "\\"} & set(said)


@pytest.fixture
def course(tmp_path, monkeypatch):
    folder = tmp_path / "bundled"
    for name in ("01 b.ipynb", "00 a.ipynb", "figures/c.png", ".ipynb_checkpoints/d.ipynb"):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        cell = {"cell_type": "code", "metadata": {"a": 1}, "outputs": [1], "execution_count": 1}
        (folder / name).write_text(json.dumps({"cells": [cell]}) if "ipynb" in name else name)
    monkeypatch.setattr(datasets, "_bundled_folder", lambda _: folder)


def test_lab_copies_and_keeps_edits(run, course):
    assert "3 new" in run("lab --copy-only")[1]
    edited, deleted = Path("pulsebook-course/00 a.ipynb"), Path("pulsebook-course/figures/c.png")
    blank = {"cell_type": "code", "metadata": {"a": 1}, "outputs": [], "execution_count": None}
    assert json.loads(edited.read_text()) == {"cells": [blank]}
    edited.write_text("my work")
    deleted.unlink()
    assert "Kept your version of 1" in run("lab --copy-only pulsebook-course")[1]
    assert (edited.read_text(), deleted.read_text()) == ("my work", "figures/c.png")


@pytest.mark.skipif(os.name != "posix", reason="only there does the process become JupyterLab")
@pytest.mark.parametrize(
    ("line", "folder", "rest"),
    [
        ("lab --port 9000", "pulsebook-course", ["--ServerApp.allow_root=True", "--port=9000"]),
        ("lab --allow-root work --no-browser", "work", ["--allow-root", "--no-browser"]),
    ],
)
def test_lab_starts_this_pythons_jupyterlab(run, course, monkeypatch, line, folder, rest):
    monkeypatch.setattr(os, "geteuid", lambda: 0)
    monkeypatch.setattr(os, "execve", lambda _, command, __: sys.exit(command))
    first = "--LabApp.default_url=/lab/tree/00%20a.ipynb"
    big = "--ServerApp.tornado_settings={'websocket_max_message_size': 1073741824}"
    place = str(Path(folder).resolve())
    assert run(line)[0] == [sys.executable, "-P", "-m", "jupyterlab", place, first, big, *rest]


@pytest.mark.skipif(os.name != "posix", reason="it sends itself a signal")
def test_ctrl_c_leaves_the_server_to_shut_down():
    server = "import os, time; time.sleep(0.5); os.kill(os.getppid(), 2); time.sleep(0.5); exit(7)"
    assert _lab._wait_for([sys.executable, "-c", server], dict(os.environ)) == 7


@pytest.mark.parametrize("name", ["n_spikes_3.fits", "my pulse_size.fits", "a/hdu=2 n_spikes"])
def test_only_our_own_words_become_flags(name):
    said = _options.in_flags(f"The pulse's file {name!r} needs n_spikes=3 or pulse_size.")
    assert said == f"The pulse's file {name!r} needs --spikes 3 or --pulse-size."
    assert _options.in_flags("n_spikes_3.fits is empty") == "n_spikes_3.fits is empty"


def test_a_folders_name_cannot_command_the_terminal(run, course):
    for line in ("lab --copy-only a\x1b[2Jb", "recover a\x1b[2Jb/none.fits", "bound --\x1b"):
        assert "\x1b" not in "".join(run(line)[1:])
