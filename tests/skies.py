"""Star fields with known answers, for the tests of figures, result files and the command line."""

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS, DistortionLookupTable, Sip

import pulsebook as pb
from pulsebook import astro
from pulsebook.simulation import measure_and_recover

SKY = 100.0
STARS = [(9.3, 14.6, 9000.0), (27.8, 7.2, 5000.0)]  # x, y, flux
FIVE_STARS = [  # for a field of 48×48
    (10.3, 11.6, 9e3),
    (36.8, 9.2, 7e3),
    (24.1, 24.4, 6e3),
    (9.5, 37.2, 5e3),
    (38.4, 38.7, 4e3),
]


def field(shape=(24, 40), stars=STARS, noise=0.5):
    y, x = np.indices(shape)
    image = SKY + np.random.default_rng(0).normal(0, noise, shape)
    for star_x, star_y, flux in stars:
        image += flux / (2 * np.pi * 1.44) * np.exp(-((x - star_x) ** 2 + (y - star_y) ** 2) / 2.88)
    return image


def bells(shape, places, heights, width):
    squares = [np.sum((np.indices(shape).T - place).T ** 2, axis=0) for place in places]
    return np.tensordot(heights, np.exp(-np.array(squares) / (2 * width**2)), 1)


def listed(image, *arguments, zero_point=None, **options):
    return astro.catalog(measure_and_recover(image, *arguments, **options), None, zero_point)


def sky_wcs(distorted=False):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = ["RA---TAN-SIP", "DEC--TAN-SIP"] if distorted else ["RA---TAN", "DEC--TAN"]
    wcs.wcs.crval, wcs.wcs.crpix, wcs.wcs.cdelt = [150, -30], [5, 8], [-1 / 3600, 1 / 3600]
    if distorted:
        a, b = np.zeros((2, 3, 3))
        a[2, 0], b[1, 1] = 2e-3, -3e-3
        wcs.sip = Sip(a, b, None, None, wcs.wcs.crpix)
        table = np.random.default_rng(1).normal(size=(2, 6, 6)).astype("f4")
        wcs.cpdis1, wcs.cpdis2 = (DistortionLookupTable(t, (1, 1), (1, 1), (9, 9)) for t in table)
    return wcs


def save(path, image=None, wcs=None, **cards):
    hdus = fits.HDUList([fits.PrimaryHDU()]) if wcs is None else wcs.to_fits(relax=True)
    hdus[0].data = field() if image is None else image
    hdus[0].header.update(cards)
    hdus.writeto(path)
    return path


def made_up(shape, positions, amplitudes, pulse, *, periodic=False, offsets=None):
    """A result with a given stream, so that a test of output need not run a recovery."""
    stream = pb.PulseStream(shape, positions, amplitudes, pulse, periodic=periodic)
    return pb.Result(
        signal=stream.signal + SKY,
        stream=stream,
        offsets=offsets,
        background=SKY,
        residuals=np.zeros(1),
        converged=True,
        message="Φ is 3×4.",
    )


def bump(x=3.0, y=3.0, shape=(7, 7)):
    rows, columns = np.indices(shape)
    pulse = np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / 2)
    return pulse / pulse.sum()
