"""Collects components from any file format, applies the checks they share, and makes the Sky."""

import logging
import math
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from kalcal_cli.arrays import LIGHT_SPEED
from kalcal_cli.errors import InputError
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.spectra import stokes_i

log = logging.getLogger(__name__)

MAX_COEFFICIENTS = 32
_LINES_SHOWN = 20


class Component(NamedTuple):
    """One source, in the units of Sky."""

    name: str
    radec: tuple[float, float]
    stokes: tuple[float, float, float, float]
    reference_freq: float = 0.0
    spectrum: tuple[float, ...] = ()
    logarithmic: bool = True
    gaussian: bool = False
    shape: tuple[float, float, float] = (0.0, 0.0, 0.0)
    absolute: bool = False
    patch: str = ""
    rotating: tuple[float, float, float] = (0.0, 0.0, 0.0)


def with_rotation(source: Component, measure: float, wavelength: float) -> Component:
    """A source whose Q and U hold at this wavelength (m), and follow I and the rotation measure elsewhere.

    Raises ValueError if that leaves them undefined.
    """
    i, q, u, v = source.stokes
    if not (q or u):
        return source
    if not wavelength > 0 and (measure or any(source.spectrum)):
        raise ValueError("Q and U with a RotationMeasure need a positive ReferenceFrequency. Give one in Hz")
    there = i
    if any(source.spectrum) and source.reference_freq > 0:
        there = float(stokes_i(assemble([source], []), np.array([LIGHT_SPEED / wavelength]))[0, 0])
    if not there:
        raise ValueError("Q and U with a RotationMeasure are a fraction of I, which is 0. Give I")
    angle = math.atan2(u, q) / 2 - measure * wavelength * wavelength
    return source._replace(stokes=(i, 0.0, 0.0, v), rotating=(math.hypot(q, u) / there, angle, measure))


class Catalogue:
    """The components of one file, and the warnings about them: one per cause, with its lines."""

    def __init__(self, origin: str) -> None:
        self.origin = origin
        self._components: list[Component] = []
        self._patches: dict[str, None] = {}  # an ordered set
        self._warnings: dict[str, list[int]] = defaultdict(list)

    @property
    def empty(self) -> bool:
        return not self._components

    def error(self, line: int, message: str) -> InputError:
        return InputError(f"{self.origin}, line {line}: {message}.")

    def warn(self, line: int, message: str) -> None:
        self._warnings[message].append(line)

    def declare_patch(self, name: str) -> None:
        self._patches.setdefault(name)

    def add(self, line: int, source: Component) -> None:
        numbers = (*source.radec, *source.stokes, source.reference_freq, *source.spectrum, *source.shape)
        if not all(map(math.isfinite, (*numbers, *source.rotating))):
            self.warn(line, "sources with NaN or infinite values are skipped")
            return
        self._check(line, source)
        if not source.gaussian:
            source = source._replace(shape=(0.0, 0.0, 0.0))
        if source.patch:
            self.declare_patch(source.patch)
        self._components.append(source)

    def _check(self, line: int, source: Component) -> None:
        if abs(source.radec[1]) > math.pi / 2 + 1e-9:
            raise self.error(line, "Dec lies beyond 90 degrees. Check its unit")
        if source.gaussian and min(source.shape[:2]) < 0:
            raise self.error(line, "MajorAxis or MinorAxis is negative. Give full widths at half maximum")
        if len(source.spectrum) > MAX_COEFFICIENTS:
            raise self.error(line, f"SpectralIndex has more than {MAX_COEFFICIENTS} terms. Use fewer")
        if source.reference_freq < 0 or (any(source.spectrum) and source.reference_freq == 0):
            raise self.error(line, "the spectrum needs a positive ReferenceFrequency. Give one in Hz")
        if any(source.spectrum) and source.reference_freq < 1e6:
            self.warn(line, "ReferenceFrequency is below 1 MHz; check that it is given in Hz")

    def sky(self) -> Sky:
        """Logs the warnings and returns the model. Patches without sources are left out."""
        for message, lines in self._warnings.items():
            log.warning("%s, %s: %s.", self.origin, _listed(lines), message)
        if not self._components:
            raise InputError(f"{self.origin} holds no usable sources. Give a sky model with at least one.")
        used = {source.patch for source in self._components}
        sky = assemble(self._components, [name for name in self._patches if name in used])
        renamed = [new for new, source in zip(sky.names, self._components, strict=True) if new != source.name]
        if renamed:
            message = "%s: %d repeated source names get a number, as in %r."
            log.warning(message, self.origin, len(renamed), renamed[0])
        return sky


def assemble(sources: list[Component], patch_names: list[str]) -> Sky:
    """Turns components into the arrays of a Sky."""
    spectrum = np.zeros((len(sources), max(1, *(len(source.spectrum) for source in sources))))
    for row, source in zip(spectrum, sources, strict=True):
        row[: len(source.spectrum)] = source.spectrum
    patch_index = {name: index for index, name in enumerate(patch_names)}
    return Sky(
        names=distinct([source.name for source in sources]),
        radec=np.array([(source.radec[0] % (2 * math.pi), source.radec[1]) for source in sources], float),
        stokes=np.array([source.stokes for source in sources], float),
        reference_freq=np.array([source.reference_freq for source in sources], float),
        spectrum=spectrum,
        logarithmic=np.array([source.logarithmic for source in sources]),
        gaussian=np.array([source.gaussian for source in sources]),
        shape=np.array([source.shape for source in sources], float),
        absolute=np.array([source.absolute for source in sources]),
        patch=np.array([patch_index.get(source.patch, -1) for source in sources]),
        patch_names=tuple(patch_names),
        rotating=np.array([source.rotating for source in sources], float),
    )


def distinct(names: Iterable[str]) -> tuple[str, ...]:
    """The names, with `_2`, `_3` and so on added to repeats. First occurrences never change."""
    result = list(names)
    taken = set(result)
    count: dict[str, int] = defaultdict(int)
    for index, name in enumerate(result):
        count[name] += 1
        if count[name] > 1:
            while f"{name}_{count[name]}" in taken:
                count[name] += 1
            result[index] = f"{name}_{count[name]}"
            taken.add(result[index])
    return tuple(result)


def _listed(lines: list[int]) -> str:
    shown = ", ".join(map(str, lines[:_LINES_SHOWN]))
    rest = f" and {len(lines) - _LINES_SHOWN} more" if len(lines) > _LINES_SHOWN else ""
    return f"line{'s' * (len(lines) > 1)} {shown}{rest}"
