"""A sky model: components, and the patches that group them into directions."""

from dataclasses import dataclass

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
