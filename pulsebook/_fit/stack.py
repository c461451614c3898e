"""A start for a pulse of any shape: the stack of the strongest events, found by their energy.

Energy has no sign and no lobes. So an echo that rings, or a star that is a ring, is one event.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from pulsebook._common.checks import Floats, Ints
from pulsebook._common.windows import gather, window_indices
from pulsebook._fit.align import alignment
from pulsebook._fit.pulse import Pulse, sampled_pulse
from pulsebook._fit.robust import blurred
from pulsebook._fit.samples import Samples
from pulsebook._fit.sources import Sources

# So many events are stacked, down to this share of the strongest. With fewer, a few large ones of
# another kind could win.
_N_EVENTS, _WEAKEST = 30, 0.1
# An event lasts until its envelope falls to this share of its peak, or so many times the noise's.
_FADED, _ABOVE_NOISE = 0.15, 2.0
# Events that correlate this well are of one shape.
_ALIKE = 0.8
# A stack is worth a fit if the events correlate this much better than the rival pulse explains.
_NEW = 0.05


def stacked_sources(samples: Samples, light: Floats, rival: Pulse) -> Sources | None:
    """The pulse that most events share, with a source on each; unless it is much like `rival`."""
    ndim = light.ndim
    centers, radius = _events(light, rival.lobe_width)
    if not len(centers):
        return None
    radius = min(radius, rival.most_radius, max(2 * rival.tuning.patch, rival.radius))
    window = (2 * radius + 1,) * ndim
    indices = window_indices(centers - radius, window, light.shape, samples.periodic)
    cutouts = gather(light, indices).reshape(-1, *window)

    likenesses = [alignment(each, cutouts, ndim, is_fine=False)[1] for each in cutouts]
    typical = np.square(likenesses).sum(axis=1).argmax()
    shifts, likeness = alignment(cutouts[typical], cutouts, ndim)

    # If the events were the rival's pulse, each with its own noise and neighbours, two of them
    # would correlate as the product of their correlations with that pulse.
    stamp = rival.on_stamp(radius).centered
    to_rival = alignment(stamp, cutouts, ndim)[1]
    excess = np.delete(np.abs(likeness) - np.abs(to_rival * to_rival[typical]), typical)
    # A rival that rings may have some sources half a cycle off, so it is challenged all the same.
    if len(excess) and np.median(excess) < _NEW and not rival.rings:
        return None

    is_alike = np.abs(likeness) > _ALIKE
    stack, amplitudes = _stacked(cutouts[is_alike], shifts[is_alike])
    middle = np.full(ndim, np.abs(stack).argmax() if ndim == 1 else radius)
    pulse = replace(sampled_pulse(stack, middle), most_radius=rival.most_radius, is_blob=False)
    pulse = replace(pulse, freedom=stack.size)  # each of its samples was free
    places = (centers + shifts)[is_alike] + middle - radius
    return Sources.points(samples.shape, samples.periodic, pulse.widened(), places, amplitudes)


def _stacked(cutouts: Floats, shifts: Floats) -> tuple[Floats, Floats]:
    """The one shape that, scaled, comes nearest to all the aligned cutouts; and those scales."""
    pairs = zip(cutouts, shifts, strict=True)
    aligned = [ndimage.shift(cutout, -shift).ravel() for cutout, shift in pairs]
    stack = np.linalg.svd(aligned, full_matrices=False).Vh[0]
    stack /= stack[np.abs(stack).argmax()]
    return stack.reshape(cutouts.shape[1:]), aligned @ stack / (stack @ stack)


def _events(light: Floats, width: float) -> tuple[Ints, int]:
    """The centres of the strongest events, and the radius that holds a typical one."""
    smooth = blurred(light, width / 2)
    envelope = np.sqrt(np.abs(blurred(smooth**2, 2 * width / light.ndim**2)))
    floor = _ABOVE_NOISE * np.median(envelope)
    left, centers, radii = envelope.copy(), list[Floats](), list[float]()
    while len(centers) < _N_EVENTS and left.max() > max(1.5 * floor, _WEAKEST * envelope.max()):
        peak = np.unravel_index(left.argmax(), left.shape)
        labels = ndimage.label(envelope > max(_FADED * left[peak], floor))[0]
        places = np.argwhere(labels == labels[peak])
        is_new = left[*places.T].all()
        left[*places.T] = 0
        if is_new:  # otherwise it is the flank of a stronger event
            center = np.average(places, axis=0, weights=envelope[*places.T])
            centers.append(np.rint(center))
            radii.append(float(np.linalg.norm(places - center, axis=1).max()))
    with_room = round(1.2 * np.median(radii or 0)) + 2
    return np.array(centers, dtype=np.intp).reshape(-1, light.ndim), with_room
