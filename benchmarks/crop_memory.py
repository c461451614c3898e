"""Measure the peak memory of a 64×64 crop from a 2 GB frame.

    python benchmarks/crop_memory.py

Each crop runs in a fresh process, and is compared with a crop of a tiny file, which costs only
the imports. The uncompressed frames are sparse files, so they take almost no disk; the gzip
frame is unpacked to 2 GB of temporary space. Exits with status 1 above 300 MB. Linux only.
"""

import gzip
import math
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits

LIMIT_MB = 300
FRAME_BYTES = 2**31
# VmHWM starts afresh in a new program, where ru_maxrss would carry over the parent's peak.
CROP = """
import sys
from pulsebook.astro import load_crop
assert load_crop(sys.argv[1], size=64).data.shape == (64, 64)
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def write_sparse(path: Path, bitpix: int, size: int = FRAME_BYTES, **cards: float) -> Path:
    """Write a square frame of zeros with one row of other values through its centre."""
    pixel_bytes = abs(bitpix) // 8
    side = math.isqrt(size // pixel_bytes)
    layout = {"SIMPLE": True, "BITPIX": bitpix, "NAXIS": 2, "NAXIS1": side, "NAXIS2": side}
    with path.open("wb") as file:
        start = file.write(fits.Header(layout | cards).tostring().encode())
        file.seek(start + side // 2 * side * pixel_bytes)
        file.write(b"\x40" * side * pixel_bytes)
        file.truncate(start + 2880 * math.ceil(side**2 * pixel_bytes / 2880))
    return path


def write_tiled(path: Path) -> Path:
    """Write a Rice-compressed frame of noise, one row a tile. This takes about 3 GB of memory."""
    side = math.isqrt(FRAME_BYTES // 4)
    row = np.random.default_rng(0).integers(0, 8, side, dtype=np.int32)
    fits.CompImageHDU(np.broadcast_to(row, (side, side))).writeto(path)
    return path


def write_gzip(path: Path, source: Path) -> Path:
    with source.open("rb") as plain, gzip.open(path, "wb", compresslevel=1) as packed:
        shutil.copyfileobj(plain, packed)
    return path


def peak_mb(path: Path) -> float:
    return int(subprocess.check_output([sys.executable, "-c", CROP, path])) * 1024 / 1e6


def main() -> int:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        frames = {
            "tiny file": write_sparse(folder / "tiny.fits", -32, size=2**16),
            "float32": write_sparse(folder / "float.fits", -32),
            "unsigned 16-bit": write_sparse(folder / "uint.fits", 16, BSCALE=1, BZERO=32768),
            "scaled, BLANK": write_sparse(folder / "int.fits", 32, BSCALE=0.5, BZERO=9, BLANK=-1),
            "Rice tiles": write_tiled(folder / "tiled.fits"),
            "gzip": write_gzip(folder / "float.fits.gz", folder / "float.fits"),
        }
        peaks = {label: peak_mb(path) for label, path in frames.items()}
    for label, peak in peaks.items():
        print(f"{label:16} {peak:5.0f} MB  {peak / peaks['tiny file']:.2f} × the tiny file")
    return int(max(peaks.values()) > LIMIT_MB)


if __name__ == "__main__":
    sys.exit(main())
