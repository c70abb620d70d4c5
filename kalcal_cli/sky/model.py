"""A sky model: components, and the patches that group them into directions."""

from dataclasses import dataclass, field

import numpy as np

from kalcal_cli.arrays import Array


@dataclass(frozen=True)
class Sky:
    """Point and Gaussian components. Angles are J2000, in rad."""

    names: tuple[str, ...]
    radec: Array  # (source, 2)
    stokes: Array  # (source, 4) I, Q, U, V in Jy at the reference frequency
    reference_freq: Array  # (source,) Hz; 0 where the spectrum is flat and none was given
    spectrum: Array  # (source, coefficient), padded with zeros
    logarithmic: Array  # (source,) bool
    gaussian: Array  # (source,) bool
    shape: Array  # (source, 3) major and minor FWHM, orientation
    absolute: Array  # (source,) bool: the orientation is in the source's own frame
    patch: Array  # (source,) index into patch_names; -1 for none
    patch_names: tuple[str, ...]
    # (source, 3) linear polarisation that follows Stokes I and turns with wavelength: its fraction, its angle
    # at zero wavelength, and its rotation measure in rad/m^2. Such a source has Q = U = 0 in `stokes`.
    rotating: Array = field(default_factory=lambda: np.zeros((0, 3)))

    def __post_init__(self) -> None:
        if len(self.rotating) != len(self.names) and not self.rotating.any():
            object.__setattr__(self, "rotating", np.zeros((len(self.names), 3)))
