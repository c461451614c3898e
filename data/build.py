"""Rebuild the example data from the two packages that it comes from.

    apt-get download python-drizzle-testdata=1.13.4-1
    pip download --no-deps --no-binary bluepyefe bluepyefe==2.3.63
    pip install igor2
    python data/build.py python-drizzle-testdata_1.13.4-1_all.deb bluepyefe-2.3.63.tar.gz

The first package is unpacked with ``dpkg-deb``. Nothing from either is installed.
"""

import argparse
import hashlib
import io
import subprocess
import tarfile
from pathlib import Path

from astropy.io import fits
from igor2 import binarywave

FRAME = "./usr/share/python-drizzle/test_data/input1.fits"
NEURON = "bluepyefe-2.3.63/tests/exp_data/B6/B6_Ch3_IDRest_183.ibw"
DRIFT = "bluepyefe-2.3.63/tests/exp_data/B8/B8_Ch3_IDRest_145.ibw"
FRAME_LICENCE = "./usr/share/doc/python-drizzle-testdata/copyright"
NEURON_LICENCE = "bluepyefe-2.3.63/LICENSE.txt"
SHA256 = {
    FRAME: "51a03d655b88bbbf5621910bfe43ec41ca031c4c88d75df150147b875cdb707a",
    NEURON: "971d4674d88ea8b38089fde4eb6abb2d96d0cdc08f52cc7211b549526c2dc4d4",
    DRIFT: "3f14d62a2b745424958302d847006725820f8cc24a842fce94d940d10d093760",
}

FIRST_ROW, SIDE = 512, 512
OBSERVATION_CARDS = (
    "TELESCOP INSTRUME DETECTOR FILTER1 FILTER2 TARGNAME PROPOSID ROOTNAME "
    "DATE-OBS TIME-OBS EXPTIME EQUINOX"
)
# These describe the whole frame, and would be wrong for a part of it.
STATISTICS_CARDS = "NGOODPIX GOODMIN GOODMAX GOODMEAN SNRMIN SNRMAX SNRMEAN"


def read(archive: tarfile.TarFile, name: str) -> bytes:
    """Return one member of an archive, checked against its checksum where it has one."""
    member = archive.extractfile(name)
    assert member is not None
    content = member.read()
    found = hashlib.sha256(content).hexdigest()
    if found != SHA256.get(name, found):
        raise SystemExit(f"{name} has sha256 {found}, not {SHA256[name]}; check the version.")
    return content


def write_image(frame: bytes, path: Path) -> None:
    """Write the upper left quarter of SCI and DQ, with the WCS shifted to match."""
    with fits.open(io.BytesIO(frame)) as source:
        primary = fits.PrimaryHDU()
        primary.header.extend(source[0].header.cards[key] for key in OBSERVATION_CARDS.split())
        primary.header["CREDIT"] = "NASA/ESA, STScI"
        primary.header["HISTORY"] = "Rows 512-1023, columns 0-511 (from 0) of the frame."
        hdus = fits.HDUList([primary])
        for name in ("SCI", "DQ"):
            header = source[name].header.copy()
            for key in STATISTICS_CARDS.split():
                header.remove(key, ignore_missing=True)
            for key in ("CRPIX2", "CRPIX2O", "LTV2"):
                if key in header:
                    header[key] -= FIRST_ROW
            pixels = source[name].data[FIRST_ROW : FIRST_ROW + SIDE, :SIDE]
            hdus.append(fits.ImageHDU(pixels, header))
        hdus.writeto(path, overwrite=True)


def write_trace(recording: bytes, start: int, length: int, path: Path) -> None:
    """Write an excerpt of an Igor wave, with the digits that give back its float32 values."""
    wave = binarywave.load(io.BytesIO(recording))["wave"]
    step_ms = 1000 * wave["wave_header"]["sfA"][0]
    voltages = wave["wData"][start : start + length]
    rows = [f"{index * step_ms:.2f},{voltage!s}\n" for index, voltage in enumerate(voltages)]
    path.write_text("time (ms),voltage (mV)\n" + "".join(rows), encoding="ascii", newline="\n")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("deb", type=Path, help="the python-drizzle-testdata package")
    parser.add_argument("sdist", type=Path, help="the bluepyefe source distribution")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent, help="folder to fill")
    args = parser.parse_args()

    command = ["dpkg-deb", "--fsys-tarfile", args.deb]
    unpacked = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
    with tarfile.open(fileobj=io.BytesIO(unpacked)) as deb, tarfile.open(args.sdist) as sdist:
        # Read everything first, so that a wrong package changes no file.
        frame, neuron, drift = read(deb, FRAME), read(sdist, NEURON), read(sdist, DRIFT)
        frame_licence, neuron_licence = read(deb, FRAME_LICENCE), read(sdist, NEURON_LICENCE)

    write_image(frame, args.out / "47tuc.fits")
    write_trace(neuron, 4500, 1024, args.out / "neuron.csv")
    write_trace(drift, 5000, 4096, args.out / "neuron-drift.csv")
    (args.out / "LICENSE-47tuc.txt").write_bytes(frame_licence)
    (args.out / "LICENSE-neuron.txt").write_bytes(neuron_licence)


if __name__ == "__main__":
    main()
