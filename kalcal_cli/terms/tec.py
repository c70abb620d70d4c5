"""The ionosphere's total electron content, station by station."""

from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field, model_validator

from kalcal_cli.arrays import TEC_PHASE, Array
from kalcal_cli.options.base import AnyCase
from kalcal_cli.options.units import Fraction, Metres
from kalcal_cli.terms.base import Defaults
from kalcal_cli.terms.options import StationOptions
from kalcal_cli.terms.station import StationTerm

_UNRELATED = 300e3  # m: stations so far apart differ towards each direction by the whole sigma
SCALE = 10e3  # m: the separation at which turbulence is given its strength


class TecOptions(StationOptions):
    """What `tec` takes beyond a station term's options."""

    screen: Annotated[Literal["none", "legendre", "kolmogorov"], AnyCase] = Field(
        "none", description="`none` is one value for each station."
    )
    height: Metres = Field(250e3, description="The screen's height.")
    degree: int = Field(3, ge=1, le=15, description="`legendre`: the degree on each axis.")
    half_width: Metres | None = Field(
        None, description="`legendre`: where the polynomials' range ends. Default: the last pierce point."
    )
    modes: int | None = Field(
        None, ge=1, description="`kolmogorov`: the number of modes. Default: as many as `tolerance` asks for."
    )
    tolerance: Fraction = Field(
        0.07,
        description="`kolmogorov`: the rms that the dropped modes may hold, as a share of the rms difference "
        "over 10 km. A small screen keeps more modes than that.",
    )

    @model_validator(mode="after")
    def _screen_is_shared(self) -> "TecOptions":
        if self.screen != "none" and (self.per or self.tie or self.directions):
            raise ValueError(
                "all stations and directions share a screen; remove `per` and `tie`, and any `directions`"
            )
        return self


def structure(first: Array, second: Array) -> Array:
    """Kolmogorov's mean square difference between points (n, 3) and (m, 3) in m; 1 at SCALE."""
    origin = first[0]
    first, second = first - origin, second - origin
    squared = (first**2).sum(1)[:, None] + (second**2).sum(1) - 2 * first @ second.T
    return (np.maximum(squared, 0) / SCALE**2) ** (5 / 6)


class Tec(StationTerm):
    """Slant TEC: g = exp(-i 8.448e9 TEC / freq)."""

    title, unit, file_unit = "tec", "TECU", "TECU"
    Options: ClassVar[Any] = TecOptions
    always_has_dir = True
    defaults = Defaults(sigma=1.0, rate=1e-3, process_noise=0.02)

    @staticmethod
    def spectrum(freq: Array) -> Array:
        return -1j * TEC_PHASE / freq

    @classmethod
    def needs_directions(cls, options: Any) -> bool:
        return options.screen != "none" or super().needs_directions(options)

    def _turbulence(self) -> Array | None:
        """The stations' covariance under a turbulent layer, of unit mean variance, where that applies."""
        positions = self.setting.observation.antennas.positions
        if self.options.per or self.options.tie or self.size < 8 or not positions.any(axis=1).all():
            return None
        mutual = structure(positions, positions)
        far = mutual[self.setting.reference]
        free = self.slots[:, 0] >= 0
        covariance = 0.5 * (far[:, None] + far - mutual)[np.ix_(free, free)]
        return covariance / np.diag(covariance).mean() if far.any() else None

    def spread(self) -> Array:
        if self.options.per != ("direction",) or self.options.tie or self.options.directions:
            return super().spread()
        # A station near the reference sees nearly the same difference towards every direction.
        positions = self.setting.observation.antennas.positions
        owner = np.nonzero(self.slots >= 0)[0]
        distance = np.linalg.norm(positions - positions[self.setting.reference], axis=1)[owner]
        own = np.clip(distance / _UNRELATED, 1e-4, 1) ** (5 / 6)
        return np.column_stack([np.diag(own), owner[:, None] == np.unique(owner), -np.ones(self.size)])

    def drivers(self, time: float) -> Array:
        # Neighbours see nearly the same ionosphere, so its modes differ in noise far more than stations do.
        turbulence = self._turbulence()
        if turbulence is None:
            return self.spread()
        power, modes = np.linalg.eigh(turbulence)
        return modes * np.maximum(power, 1e-6) ** 0.125

    def prior_shapes(self) -> list[Array]:
        turbulence = self._turbulence()
        return (
            [] if turbulence is None or self.options.start else [turbulence, self.spread() @ self.spread().T]
        )
