"""One recovery from simulated measurements: of a whole crop or trace, or of one tile."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from pulsebook._common.checks import Shape
from pulsebook._fit import Request, Samples, SourceFlag, place_flags
from pulsebook.model import PulseModel
from pulsebook.recovery import Result, checked_request, recover_measured, recover_samples
from pulsebook.simulation._measure import (
    Sensing,
    measure,
    real_model,
    recorded_seed,
    sensing_kind,
)
from pulsebook.simulation._positions import as_indices, file_positions
from pulsebook.simulation._samples import first_index, given_pulse, samples_of
from pulsebook.simulation._tiles import Tile


class Finding(NamedTuple):
    """A result, the number of its measurements, and the energy that its NMSE refers to."""

    result: Result
    n_measurements: int
    energy: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Job:
    """Some samples, and all that a worker needs to measure and recover them.

    `settings` are the keywords of `measure_and_recover` that make it again.
    """

    samples: Samples
    model: PulseModel
    request: Request
    n_measurements: int | None
    sensing: Sensing
    seed: Any
    settings: dict[str, Any]

    @classmethod
    def of(
        cls,
        data: Any,
        n_measurements: int | None,
        *,
        tile: Shape | None = None,
        n_spikes: int | None = None,
        pulse_size: int | tuple[int, ...] | None = None,
        pulse: Any = None,
        positions: Any = None,
        min_snr: float = 5,
        separation: int = 1,
        sensing: Sensing = "auto",
        rng: int | None = 0,
    ) -> Self:
        """Check the arguments of `measure_and_recover`, for the whole or for tiles of a shape."""
        samples, pulse, seed = samples_of(data), given_pulse(pulse), recorded_seed(rng)
        model = real_model(tile or samples.shape, n_spikes, pulse_size, separation)
        if n_measurements is not None:
            usable = model.size if tile else int(samples.known.sum())
            sensing = sensing_kind(sensing, n_measurements, model.size, usable)
        request = checked_request(model, pulse=pulse, adapt=False, min_snr=min_snr, saturation=None)
        request = replace(request, saturation=samples.saturation, origin=first_index(data))
        if positions is not None:
            positions = file_positions(positions, data, model.ndim)
            request = replace(request, positions=as_indices(positions, data))
        return cls(
            samples=samples,
            model=model,
            request=request,
            n_measurements=n_measurements,
            sensing=sensing,
            seed=seed,
            settings={
                "n_measurements": n_measurements and int(n_measurements),
                "n_spikes": model.n_spikes,
                "pulse_size": model.pulse_size,
                "pulse": pulse,
                "min_snr": min_snr,
                "separation": model.separation,
                "sensing": sensing,
                "rng": seed,
                **({} if positions is None else {"positions": positions}),
            },
        )

    def __call__(self, progress: bool = False) -> Finding:
        finding, flagged = self._recovered(progress), self.samples.flagged
        result = finding.result
        if flagged is None or result.stream is None or result.flags is None:
            return finding
        is_on_flags = place_flags(result.stream, flagged) & SourceFlag.MASKED
        return finding._replace(result=replace(result, flags=result.flags | is_on_flags))

    def _recovered(self, progress: bool) -> Finding:
        samples, known = self.samples, self.samples.known
        values = samples.values[known]
        # Without noise the data may be an exact stream, which only the search can show.
        if self.n_measurements is None and not samples.is_noise_free:
            result = recover_samples(samples, self.request)
            return Finding(result, len(values), float(np.sum((values - result.background) ** 2)))

        count = self.n_measurements and min(self.n_measurements, len(values))
        masked = np.where(known, samples.values, np.nan)
        phi, y = measure(masked, count, sensing=self.sensing, rng=self.seed)
        result = recover_measured(
            phi,
            y,
            self.model,
            self.request,
            mask=~known,
            background=True,
            is_simulated=True,
            rng=self.seed,
            progress=progress,
        )
        # Φ keeps lengths, so this is the energy of the samples above their sky.
        sky = np.full(self.model.size, np.median(result.signal))
        return Finding(result, len(y), float(np.sum(np.abs(y - phi @ sky) ** 2)))

    def part(self, tile: Tile, seed: int) -> Self:
        """The same job on one tile."""
        old, pixels = self.samples, tile.pixels
        errors = None if old.errors is None else old.errors[pixels]
        flagged = None if old.flagged is None else old.flagged[pixels]
        samples = replace(
            old, values=old.values[pixels], known=old.known[pixels], errors=errors, flagged=flagged
        )
        request = replace(self.request, origin=tuple((self.request.origin + tile.corner).tolist()))
        if (places := request.positions) is not None:
            request = replace(request, positions=places[tile.holds(places)] - tile.corner)
        return replace(self, samples=samples, request=request, seed=seed, settings={})

    def asking(self, **changes: Any) -> Self:
        """The same job with another request."""
        return replace(self, request=replace(self.request, **changes))
