"""The published spectra of the compact flux calibrators.

The 3C sources are those of Perley and Butler (2017, ApJS 230, 7), with the positions and the digits of CASA's
tables. PKS 1934-638 is from Reynolds (1994, ATNF memo AT/39.3/040), and above 11 GHz as in CASA's
`Stevens-Reynolds 2016`. J0408-6545 has the model of 2016 that MeerKAT's pipelines use. The polarizations are
from Perley and Butler (2013, ApJS 206, 16).
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial

from kalcal_cli.arrays import LIGHT_SPEED, Array
from kalcal_cli.geometry import separation
from kalcal_cli.sky.catalogue import Component, assemble
from kalcal_cli.sky.model import Sky

# Catalogues differ by arcseconds, and a field that points further off is not meant for the calibrator.
_SAME_SOURCE = np.radians(30 / 3600)  # rad
_GHZ = 1e9
_JOINING_DEGREE = 3  # it follows the break to 0.2% across a receiver's band
_PERLEY_BUTLER = "Perley and Butler 2017"
_POLARISED_AT = (1.05, 1.45, 1.64, 1.95, 2.45, 2.95, 4.5, 6.5, 8.1, 12.8, 15.5, 19.0, 22.4, 36.5, 43.5)  # GHz
_POLARISED = {  # percent, and degrees from north through east
    "3C286": (
        (8.6, 9.5, 9.9, 10.1, 10.5, 10.8, 11.3, 11.6, 11.9, 11.9, 12.2, 12.5, 12.6, 13.1, 13.2),
        (33, 33, 33, 33, 33, 33, 33, 33, 34, 34, 34, 35, 35, 36, 36),
    ),
    "3C138": (
        (5.6, 7.5, 8.4, 9.0, 10.4, 10.7, 10.0, 9.8, 10.4, 8.4, 7.4, 6.5, 6.7, 6.6, 6.5),
        (-14, -11, -10, -10, -9, -10, -11, -12, -10, -7, -9, -13, -16, -24, -27),
    ),
}


@dataclass(frozen=True)
class Standard:
    """A flux calibrator: log10(flux / Jy) is a polynomial in log10(freq / GHz)."""

    name: str
    radec: tuple[float, float]  # J2000, rad
    coefficients: tuple[float, ...]  # the constant first
    valid: tuple[float, float]  # GHz
    # Wavelengths: the baseline on which NRAO's image of it, at 1.5 GHz or else 0.3 GHz, has lost 5%.
    resolved_from: float
    origin: str = _PERLEY_BUTLER
    above: tuple[float, tuple[float, ...]] | None = None  # GHz, and the coefficients from there on

    def sky(self, radec: tuple[float, float], freq: Array | None = None) -> Sky:
        """An unpolarised point in the patch `centre`, with the spectrum that holds at (chan,) Hz."""
        reference, (level, *slopes) = self._spectrum(np.zeros(1) if freq is None else freq)
        source = Component(
            self.name, radec, (10**level, 0.0, 0.0, 0.0), reference, tuple(slopes), patch="centre"
        )
        return assemble([source], ["centre"])

    def polarization(self, freq: Array) -> tuple[float, float] | None:
        """Its fraction, and its angle in rad, at the middle of (chan,) Hz. None if it is not known there."""
        middle = (freq.min() + freq.max()) / 2 / _GHZ
        if self.name not in _POLARISED or not 1 <= middle <= self.valid[1]:
            return None
        percent, degrees = (np.interp(middle, _POLARISED_AT, values) for values in _POLARISED[self.name])
        return float(percent / 100), float(np.radians(degrees))

    def _spectrum(self, freq: Array) -> tuple[float, tuple[float, ...]]:
        """A reference in Hz, and coefficients. A band across the break gets one polynomial for both parts."""
        if self.above is None or freq.max() <= (kink := self.above[0] * _GHZ):
            return _GHZ, self.coefficients
        if freq.min() >= kink:
            return _GHZ, self.above[1]
        band = np.geomspace(freq.min(), freq.max())
        low, high = (Polynomial(one)(np.log10(band / _GHZ)) for one in (self.coefficients, self.above[1]))
        joined = Polynomial.fit(np.log10(band / kink), np.where(band < kink, low, high), _JOINING_DEGREE)
        return kink, tuple(map(float, joined.convert().coef))

    def cautions(self, freq: Array, longest: float) -> list[str]:
        """Why a point with this spectrum may mislead at (chan,) Hz, on baselines up to `longest` m."""
        low, high = self.valid
        cautions = []
        if freq.min() < low * _GHZ or freq.max() > high * _GHZ:
            cautions.append(
                f"The spectrum of {self.name} holds from {low:g} to {high:g} GHz, and the data reach beyond. "
                "The flux scale there is an extrapolation."
            )
        if longest * freq.max() / LIGHT_SPEED > self.resolved_from:
            cautions.append(
                f"{self.name} is taken as a point, but baselines beyond {self.resolved_from / 1e3:g} klambda "
                "may resolve it. Give it a `model` or a `column`, or cut them with data.uvrange."
            )
        return cautions


def _from_mhz(*coefficients: float) -> tuple[float, ...]:
    """A polynomial in log10(freq / MHz), as one in log10(freq / GHz)."""
    return tuple(map(float, Polynomial(coefficients)(Polynomial([3, 1])).coef.real))


# For the two southern sources, the limit is a little beyond the arrays that take them as points.
# Those are the ATCA, for PKS 1934-638, and MeerKAT.
STANDARDS = (
    Standard("3C48", (0.4262458, 0.5787463), (1.3253, -0.7553, -0.1914, 0.0498), (0.05, 50), 45e3),
    Standard("3C123", (1.2089587, 0.5178480), (1.8017, -0.7884, -0.1035, -0.0248, 0.009), (0.05, 50), 0.9e3),
    Standard("3C138", (1.4013467, 0.2904131), (1.0088, -0.4981, -0.1552, -0.0102, 0.0223), (0.2, 50), 30e3),
    Standard(
        "3C147", (1.4948818, 0.8700806), (1.4516, -0.6961, -0.2007, 0.064, -0.0464, 0.0289), (0.05, 50), 30e3
    ),
    Standard("3C196", (2.1537363, 0.8415541), (1.2872, -0.853, -0.1534, -0.02, 0.0201), (0.05, 50), 4e3),
    Standard("3C286", (3.5392576, 0.5324850), (1.2481, -0.4507, -0.1798, 0.0357), (0.05, 50), 35e3),
    Standard("3C295", (3.7146788, 0.9111104), (1.4701, -0.7658, -0.278, -0.0347, 0.0399), (0.05, 50), 5e3),
    Standard(
        "3C380", (4.8412367, 0.8507809), (1.232, -0.7909, 0.0947, 0.0976, -0.1794, -0.1566), (0.05, 4), 4e3
    ),
    Standard(
        "PKS1934-638",
        (5.1461760, -1.1119977),
        _from_mhz(-30.7667, 26.4908, -7.0977, 0.605334),
        (0.408, 50),
        200e3,
        "Reynolds 1994, and Partridge et al. 2016 above 11 GHz",
        (11.1496, _from_mhz(5.887, -1.3763)),
    ),
    Standard(
        "J0408-6545",
        (np.radians(15 * (4 + 8 / 60 + 20.38 / 3600)), -np.radians(65 + 45 / 60 + 9.08 / 3600)),
        _from_mhz(-0.9790, 3.3662, -1.1216, 0.0861),
        (0.843, 20),
        60e3,
        "MeerKAT's model of 2016",
    ),
)


def standard_at(radec: tuple[float, float]) -> Standard | None:
    """The flux calibrator at a J2000 position in rad, if there is one."""
    return next((one for one in STANDARDS if separation(one.radec, radec) < _SAME_SOURCE), None)
