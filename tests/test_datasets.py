import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from pulsebook import datasets


def test_image_has_its_three_bright_stars_and_flags():
    with fits.open(datasets.path("47tuc")) as hdus:
        hdus.verify("exception")
        assert hdus["SCI"].shape == hdus["DQ"].shape == (512, 512)
        crop = hdus["SCI"].data[444:508, 388:452]
        for x, y in [(26, 11), (44, 28), (8, 37)]:
            assert crop[y - 1 : y + 2, x - 1 : x + 2].max() > 20 * np.median(crop)


def test_image_wcs_follows_the_section():
    # The frame's reference pixel, (511, 511) from 0, is one row below the section.
    wcs = WCS(fits.getheader(datasets.path("47tuc"), "SCI"), fix=False)
    assert wcs.sip is not None
    sky = wcs.pixel_to_world_values(511, -1)
    np.testing.assert_allclose(sky, [6.027148333333, -72.08351111111], rtol=0, atol=1e-10)


@pytest.mark.parametrize(("name", "length"), [("neuron", 1024), ("neuron-drift", 4096)])
def test_recordings_have_nine_spikes_at_4_khz(name, length):
    time, voltage = np.loadtxt(datasets.path(name), delimiter=",", skiprows=1, unpack=True)
    np.testing.assert_array_equal(time, np.arange(length) / 4)
    assert np.count_nonzero((voltage[:-1] < -20) & (voltage[1:] >= -20)) == 9


def test_unknown_name_lists_the_known_ones():
    with pytest.raises(ValueError, match=r"'47tuc', 'neuron', 'neuron-drift'; got 'm31'"):
        datasets.path("m31")


@pytest.fixture
def package(tmp_path, monkeypatch):
    folder = tmp_path.resolve() / "pulsebook"
    folder.mkdir()
    monkeypatch.setattr(datasets, "__file__", str(folder / "datasets.py"))
    (folder.parent / "notebooks").mkdir()
    return folder


def test_folder_in_a_wheel(package):
    (package / "notebooks").mkdir()
    assert datasets._bundled_folder("notebooks") == package / "notebooks"


def test_folder_in_a_checkout(package):
    (package.parent / "pyproject.toml").touch()
    assert datasets._bundled_folder("notebooks") == package.parent / "notebooks"


def test_another_projects_folder_is_not_taken(package):
    with pytest.raises(FileNotFoundError, match="install pulsebook again"):
        datasets._bundled_folder("notebooks")
