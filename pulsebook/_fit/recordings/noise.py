"""The noise of a recording: what is left of each sample, once the earlier ones have predicted it.

One such *autoregressive* filter stands for drift, hum and an amplifier's band alike. A filter
commutes with a shift, so behind it the samples are again a pulse stream, now in white noise.
"""

from dataclasses import replace

import numpy as np
from scipy import signal, special

from pulsebook._common.checks import Bools, Floats
from pulsebook._fit.background import Background
from pulsebook._fit.correlation import roughness
from pulsebook._fit.model import Model
from pulsebook._fit.noise import BLEED, Noise, hot_pixels, sky_noise
from pulsebook._fit.pulse import Pulse
from pulsebook._fit.robust import blurred, mesh_median, trust
from pulsebook._fit.samples import Samples
from pulsebook._fit.score import FREEDOM_PENALTY, local_mean
from pulsebook._fit.sources import Sources

# In so many rounds, all of the residual counts as noise. More takes longer.
PLAIN_ROUNDS = 4
# In a record shorter than this, less of it does, or even its largest source would not stand out.
_SHORT = 1000
# The filter looks back this many widths of the pulse. Further follows slower waves, and is slower.
_MEMORY = 8
# It uses this many of the last samples singly, and then the means of ever longer runs.
_SINGLY = 8
# Noise forgets itself at least this many times in a record. What lasts longer is signal.
_FORGETS = 12
# The variation of the pulses is measured on this share that fits best, and counts so many times,
# as it is alike in neighbouring samples. Less splits more single events, and more fewer pairs.
_BEST, CAUTION = 0.4, 4.0
# It is at most this share of a source's power. With more, the source would not be missed.
_MOST_VARIATION = 0.2
# Sources within this many widths may be one event that was split.
_SPLIT = 2.0


def is_plain(model: Model) -> bool:
    return model.rounds < PLAIN_ROUNDS


def fit_noise(model: Model, samples: Samples) -> Noise:
    """In the plain rounds it is white, unless the model `is_coloured` from its start."""
    is_coloured = model.is_coloured or not is_plain(model)
    return measured_noise(samples, model.sources, model.background, is_plain(model), is_coloured)


def measured_noise(
    samples: Samples, sources: Sources, background: Background, is_plain: bool, is_coloured: bool
) -> Noise:
    """The filter, the σ behind it, and the variation of the pulses as the `allowance`."""
    light = samples.values - background.values
    residual = light - sources.light
    exact = samples.live & ~samples.saturated & ~_glitches(samples, sources)
    falls_short = samples.saturated & (light * residual > 0)
    residual = bridged(residual, exact | falls_short)

    taps = _prediction_filter(residual, exact, sources.pulse) if is_coloured else np.ones(1)
    left = exact * _filtered(residual, taps, samples.periodic)
    sky = sky_noise(samples, left, exact, sources.pulse.width / 3)
    variation = np.zeros_like(sky)
    if is_plain:
        everything = np.maximum(sky**2, np.mean(left[exact] ** 2)) * min(exact.sum() / _SHORT, 1)
        sky = np.maximum(np.sqrt(everything), max(roughness(left, 2), samples.least_noise))
    else:
        white = behind(sources, taps)
        for kind, pulse in enumerate(white.pulses):
            own = replace(white.only(white.kinds == kind), pulse=pulse, further=())
            variation += _variation(own, left, sky)
    variance = sky**2 + falls_short * (BLEED * light) ** 2
    return Noise(sky, 0, 0, variance, variance, exact | falls_short, exact, 1, variation, taps)


def whitened(model: Model, samples: Samples) -> tuple[Model, Samples]:
    """The model and the samples, behind the filter of the model's noise."""
    if len(model.noise.filter) == 1:
        return model, samples
    residual = bridged(model.residual(samples), model.noise.usable)
    white = behind_filter(model)
    values = white.signal + _filtered(residual, model.noise.filter, samples.periodic)
    return white, Samples(values, samples.known, periodic=samples.periodic)


def behind_filter(model: Model) -> Model:
    """Of the background, only a change of its level matters there."""
    if len(model.noise.filter) == 1:
        return model
    taps, background = model.noise.filter, model.background
    background = background._replace(smooth=taps.sum() * background.smooth)
    return replace(model, sources=behind(model.sources, taps), background=background)


def behind(sources: Sources, taps: Floats) -> Sources:
    """The same sources, with filtered pulses."""
    if len(taps) == 1:
        return sources
    # There are two knots to a sample. The stamps grow on both sides, to keep their centres.
    kernel = np.zeros(4 * len(taps) - 3)
    kernel[2 * len(taps) - 2 :: 2] = taps
    pulses = [replace(each, knots=np.convolve(each.knots, kernel)) for each in sources.pulses]
    return sources.with_pulses(pulses)


def _glitches(samples: Samples, sources: Sources) -> Bools:
    """Single samples that are sharper than any of the pulses."""
    width, values = min(pulse.lobe_width for pulse in sources.pulses), samples.values
    light = values - mesh_median(values, samples.live, sources.pulse.tuning.blob_box * width)
    return hot_pixels(samples.live * light, sky_noise(samples, light, samples.live, width), width)


def bridged(residual: Floats, usable: Bools) -> Floats:
    """With straight lines across the bad samples, so that the filter does not spread them."""
    steps = np.arange(len(residual))
    return residual if usable.all() else np.interp(steps, steps[usable], residual[usable])


def _filtered(residual: Floats, taps: Floats, periodic: bool) -> Floats:
    """Each sample less its prediction. What came before the first is predicted backwards."""
    order = len(taps) - 1
    if not order:
        return residual
    before = residual[-order:]
    if not periodic:
        state = signal.lfiltic([1], taps, residual[:order])
        before = signal.lfilter([1], taps, np.zeros(order), zi=state)[0][::-1]
    return np.convolve(np.append(before, residual), taps, "valid")


def _prediction_filter(residual: Floats, usable: Bools, pulse: Pulse) -> Floats:
    """The filter that leaves least, by robust least squares; or none, if it gains too little."""
    memory = min(max(_MEMORY * pulse.lobe_width, 2 * _SINGLY), len(residual) / 40)
    ends = np.append(np.arange(_SINGLY + 1), _SINGLY + 2 ** np.arange(1, 12))
    ends = ends[ends <= memory]
    order, lengths = ends[-1], np.diff(ends)
    sums, times = np.append(0, np.cumsum(residual)), np.arange(order, len(residual))
    earlier = -np.diff(sums[times - ends[:, None]], axis=0) / lengths[:, None]
    present, left = residual[order:], np.diff(residual, prepend=residual[0])[order:]
    if not order or not present.any():
        return np.ones(1)

    # An event that is not yet fitted must not shape the filter, even if it is slow.
    swings = residual - mesh_median(residual, usable, pulse.tuning.first_box * pulse.width)
    of_swings = (usable * _quietness(blurred(swings**2, 4 * pulse.width)) ** 2)[order:]
    for _ in range(2):
        weights = of_swings * _quietness(local_mean(left**2, pulse))
        weighted = earlier * weights
        sides = np.column_stack([weighted @ present, np.ones(len(earlier))])
        shares, cheapest = np.linalg.lstsq(weighted @ earlier.T, sides, 1e-12)[0].T
        # The filter must let a little of a constant pass.
        shares -= cheapest * max(shares.sum() - 1 + _FORGETS / len(residual), 0) / cheapest.sum()
        left = present - shares @ earlier
    gain = usable.sum() * np.log((weights @ present**2 + 1e-200) / (weights @ left**2 + 1e-200))
    if gain < 2 * FREEDOM_PENALTY * len(shares):
        return np.ones(1)
    return np.append(1, -np.repeat(shares / lengths, lengths))


def _quietness(power: Floats) -> Floats:
    """1 where the power is as usual, and less where it is higher. Events may fill most of it."""
    usual = 4 * np.quantile(power, 0.25) + 1e-12 * power.mean() + 1e-200
    return trust(power, usual)


def _variation(sources: Sources, left: Floats, sky: Floats) -> Floats:
    """Real pulses differ from one to the next. That is noise too, or each would be split."""
    pulse = sources.pulse
    power = local_mean(sources.light**2, pulse)
    powers, variances = sources.at_centers(power), sources.at_centers(sky**2)
    if not powers.any():
        return np.zeros_like(sky)
    # An event that was split or widened counts as one that fits worst, and not as one that fits.
    weaker, stronger = sources.pairs(_SPLIT * pulse.width, powers)
    is_event = powers > np.quantile(powers, 0.9) / 10
    is_event[weaker] = False
    is_lone = is_event & ~sources.is_extended
    is_lone[stronger] = False
    is_lone = is_lone if is_lone.any() else is_event
    rank = min(_BEST * is_event.sum() / max(is_lone.sum(), 1), 1 - _BEST / 2)
    of_noise = variances * (1 + max(special.ndtri(rank), 0) / 4)  # what noise gives at that rank
    excess = sources.at_centers(local_mean(left**2, pulse)) - of_noise
    share = max(np.quantile(excess[is_lone] / powers[is_lone], rank), 0) if is_lone.any() else 0
    return np.asarray(
        min(CAUTION * share, _MOST_VARIATION) * np.abs(blurred(power, pulse.lobe_width))
    )
