"""How wide is the pulse? A first guess, from the blobs that stand out in the view."""

import math

import numpy as np
from scipy import ndimage

from pulsebook._checks import Floats
from pulsebook.recovery._core.neighbours import largest_nearby, median_of_three
from pulsebook.recovery.blind._refine.artefacts import find_lines, find_specks
from pulsebook.recovery.blind._refine.hum import fit_hum
from pulsebook.recovery.blind._refine.pulse import gaussian_pulse
from pulsebook.recovery.blind._refine.scene import Scene
from pulsebook.recovery.blind._refine.spectrum import filtered, radial_frequencies
from pulsebook.recovery.blind._refine.view import View, robust_variance, surprise

# The guess is the median over this many of the strongest blobs, so that no single one decides.
_VOTERS = 7
# A blob needs this S/N to have a vote.
_CLEAR = 4.5
_FAINT = 3.5


def first_scene(view: View, periodic: bool) -> Scene:
    """Round Gaussians on the strongest blobs in scale space, with specks and hum taken out."""
    shape, seen = view.shape, view.seen
    values = np.where(seen, view.values, np.median(view.values[seen]))
    values = values - np.median(values)
    # Clipping keeps a regular train of spikes from passing for hum.
    limit = 2 * math.sqrt(robust_variance(values)) or np.inf
    values = (
        values
        - fit_hum(
            values.clip(-limit, limit),
            shape,
            lambda x: seen * (x - x.mean(axis=-1, keepdims=True)),
            np.empty((0, len(shape))),
        )[0]
    )
    if not view.photon:
        values -= np.median(values)
        variance = max(robust_variance(values[seen]), 1e-300)
        values -= find_lines(values, shape, variance)
        specks = find_specks(values, values, shape, variance)
        values = np.where(specks, median_of_three(values, shape), values)

    widest = max(shape) / (40 if len(shape) == 1 else 12)
    widths = 0.6 * 2 ** np.arange(0, math.log2(max(widest / 0.6, 1.1)) + 1, 0.5)
    responses = [_response(values, view, width) for width in widths]

    # Each blob votes for the width at which it is strongest.
    votes, found = np.zeros(len(widths)), []
    for index, width in enumerate(widths[:-1]):
        response = responses[index]
        strengths = np.abs(response)
        box = (2 * math.ceil((8 if len(shape) == 1 else 3) * width) + 1,) * len(shape)
        peaks = np.flatnonzero(
            strengths == largest_nearby(strengths.reshape(shape), box, False).ravel()
        )
        peaks = peaks[np.argsort(-strengths[peaks])]
        noise = values[seen].std() if view.photon else math.sqrt(robust_variance(response[seen]))
        snr = strengths[peaks] / max(noise, 1e-9 * strengths.max(), 1e-300)
        found.append((peaks[snr > _FAINT], snr[snr > _FAINT]))
        beside = np.abs([other[peaks] for other in responses[max(index - 1, 0) : index + 2]])
        is_voter = (strengths[peaks] >= beside.max(axis=0)) & (snr > _FAINT)
        # The cube root lets several ordinary blobs outvote a single bright one.
        weights = np.cbrt(strengths[peaks]) * np.where(snr > _CLEAR, 1, 0.01)
        votes[index] = weights[is_voter][:_VOTERS].sum()
    best = (
        int(np.convolve(np.pad(votes, 1), [0.5, 1, 0.5], "valid")[:-1].argmax())
        if votes.any()
        else min(2, len(found) - 1)
    )

    scene = Scene.empty(shape, periodic, gaussian_pulse(widths[best], shape))
    peaks, snr = found[best]
    if not peaks.size:
        return scene
    voters = responses[best][peaks[snr >= min(_CLEAR, snr[0])][:_VOTERS]]
    strengths = np.sign(np.sum(np.cbrt(voters))) * responses[best][peaks]
    peaks = peaks[strengths > 0.5 * np.median(np.abs(voters))]
    centres = np.transpose(np.unravel_index(peaks, shape))
    return scene.plus(centres, responses[best][peaks] / np.linalg.norm(scene.pulse.centred))


def _response(values: Floats, view: View, width: float) -> Floats:
    """The matched filter for a Gaussian of this width and of unit norm, less the sky."""
    shape = view.shape
    gains = np.exp(-((np.pi * width * radial_frequencies(shape)) ** 2) / 2)
    response = filtered(values, gains / math.sqrt(np.mean(gains**2))).reshape(shape)
    # A running median follows the sky, and leaves no false dips beside the peaks.
    step = max(math.ceil(1.5 * width), 2)
    coarse = response[(slice(None, None, step),) * len(shape)]
    coarse = ndimage.median_filter(coarse, 11 if len(shape) == 1 else 7, mode="mirror")
    sky = ndimage.affine_transform(
        coarse, np.full(len(shape), 1 / step), 0, shape, order=1, mode="nearest"
    )
    response = (response - sky).ravel()
    if view.photon:
        sigma = values[view.seen].std()
        skew = view.photon / sigma / (2.5 * width) ** (len(shape) / 2)
        return np.asarray(sigma * np.sqrt(surprise(np.maximum(response, 0) / sigma, skew)))
    return np.asarray(response)
