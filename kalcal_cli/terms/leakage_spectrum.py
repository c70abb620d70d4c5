"""Leakages and the cross-hand phase along the band: constants, far too many for the filter's state.

They are solved beside the filter, as the bandpass is. The other terms then hold the reference's Y against
its X at zero. In that frame a leakage does not depend on the cross-hand phase, so each channel's solve is
linear, and no wrap or delay has to be searched for.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.matrices import IDENTITY, Place
from kalcal_cli.terms.base import Effect, Setting, Table
from kalcal_cli.terms.gaps import bridged
from kalcal_cli.terms.leakage import LeakageOptions, check_four_hands, jones_entries, jones_tables
from kalcal_cli.terms.shrinkage import shrunk
from kalcal_cli.terms.traits import Traits

SHARED = 0.02  # the prior of a leakage that all stations share
_UNTOLD = 0.5  # of that prior: a sigma beyond it means that the data cannot tell
_ANGLE = 0.1  # rad: a cross-hand phase that is less sure moves a tenth of the linear polarization elsewhere
_NOTABLE = 0.1  # of the channels: fewer with an unsure phase lie at the edges, or hold interference
_PADDING = 16  # of the transform in which a window's delay is found: it then leaves under 0.2 rad


class Receptors(NamedTuple):
    """What stands between the gains and the feed's rotation."""

    leakage: Array  # (2, ant, chan) dx, and conj(dy)
    cross_hand: Array  # (chan,) the phasor by which every station's Y is multiplied

    def matrix(self) -> Array:
        """(ant, 1, 2, 2, chan) the leakage, as a factor of the chain."""
        dx, dy = self.leakage[0], self.leakage[1].conj()
        return (IDENTITY + np.array([[0 * dx, dx], [dy, 0 * dy]]).transpose(2, 0, 1, 3))[:, None].astype(
            np.complex64
        )


class Channelwise(NamedTuple):
    """The solve of each channel by itself, in the frame of the reference's receptors."""

    leakage: Array  # (2, ant, chan)
    information: Array  # its inverse variance, if all others were known
    factor: Array  # (chan,) on the known skies' XY: the conjugate of the cross-hand phasor
    factor_information: Array
    shared_variance: Array  # (chan,) of the mean leakage


class ReceptorEstimate(NamedTuple):
    """Sigma is NaN for a leakage without data, and for a cross-hand phase that is only held at zero."""

    receptors: Receptors
    sigma: Array  # (2, ant, chan)
    phase_sigma: Array  # (chan,) rad


def along_the_band(options: Any) -> bool:
    """Whether these options ask for a LeakageSpectrum."""
    return isinstance(options, LeakageOptions) and options.block is not None


def leakage_spectrum(setting: Setting) -> "LeakageSpectrum | None":
    """That of a run, if it has one."""
    found = (
        LeakageSpectrum(name, one, setting) for name, one in setting.process.items() if along_the_band(one)
    )
    return next(found, None)


class LeakageSpectrum(Effect):
    """A `leakage` with `block`."""

    unit = ""
    traits = Traits(place=Place.LEAKAGE)

    def __init__(self, name: str, options: Any, setting: Setting) -> None:
        check_four_hands(name, setting)
        if others := [
            key for key, one in setting.process.items() if one.type == options.type and key != name
        ]:
            raise InputError(f"process.{name} has a `block`, and leaves nothing to {others[0]}; keep one")
        self.name, self.options, self.setting = name, options, setting
        self._channels = setting.observation.channels

    def estimate(self, free: Channelwise) -> ReceptorEstimate:
        """With only the detail that `block` allows, window by window."""
        phasor, leakage = np.ones(len(free.factor), complex), np.zeros(free.leakage.shape, complex)
        phase_variance, variance = np.full(phasor.shape, np.nan), np.zeros(leakage.shape)
        for own in (self._channels.window == index for index in np.unique(self._channels.window)):
            if (weight := free.factor_information[own]).any():
                phasor[own], phase_variance[own] = _smooth_phasor(free.factor[own], weight)
            # Without the cross-hand delay, leakages turn slowly along the band.
            turned = free.leakage[..., own] * phasor[own].conj()
            leakage[..., own], variance[..., own] = self._shaped(turned, free.information[..., own])
        sigma = np.where(np.isfinite(variance), np.sqrt(variance + free.shared_variance), np.nan)
        return ReceptorEstimate(Receptors(leakage, phasor.conj()), sigma, np.sqrt(phase_variance))

    def _shaped(self, values: Array, weight: Array) -> tuple[Array, Array]:
        """The fit to one window's (..., chan) values, and its variance, which is infinite without data."""
        if self.options.block == "auto":
            return _shrunk(values, weight)
        block = np.arange(weight.shape[-1]) // self.options.block
        starts = np.flatnonzero(np.diff(block, prepend=-1))
        total, weight = (
            np.add.reduceat(part, starts, axis=-1)[..., block] for part in (weight * values, weight)
        )
        with np.errstate(divide="ignore"):
            return total / np.where(weight > 0, weight, 1), 1 / weight

    def warnings(self, free: Channelwise, estimate: ReceptorEstimate) -> list[str]:
        """What the calibrators could not tell."""
        used = free.information.any(axis=(0, 1))
        if not used.any():
            return [f"{self.name}: no cross hands could be used, so the leakages are unsolved."]
        warnings = []
        if np.median(free.shared_variance[used]) > (_UNTOLD * SHARED) ** 2:
            warnings.append(
                "The data cannot tell the leakage that all dishes share from the calibrators' polarization, "
                "so Q, U and V may be off by some percent of I. Add an unpolarised calibrator, or more scans."
            )
        unsure = np.mean(~(estimate.phase_sigma[used] < _ANGLE))
        if unsure > _NOTABLE and free.factor_information.any():
            warnings.append(
                f"The calibrators give no sure cross-hand phase in {unsure:.0%} of the channels, so the "
                "angle of polarization may be wrong there. Check that the angle calibrator has data."
            )
        return warnings

    def tables(self) -> list[Table]:
        """Its soltabs: the amplitudes and phases of the matrices, and the cross-hand phase."""
        observation = self.setting.observation
        axes = {"freq": np.unique(self._channels.freq), "ant": observation.antennas.names}
        table = Table(
            f"{self.name}_cross_hand000",
            "phase",
            "rad",
            axes | {"pol": observation.polarizations},
            {"direction_dependent": False},
        )
        return [*jones_tables(self.name, table), table]

    def table_values(self, estimate: ReceptorEstimate, gaps: Array) -> Iterator[tuple[Array, Array]]:
        """For each soltab, val and sigma (1, freq, ant, pol). The (chan,) bool `gaps` are bridged."""
        order, (leakage, phasor) = np.unique(self._channels.freq, return_index=True)[1], estimate.receptors
        whole, sigma = bridged(1 + np.array([leakage[0], leakage[1].conj()]), estimate.sigma, gaps)
        yield from jones_entries(
            *(part[..., order].T[None] for part in (np.where(np.isnan(sigma), np.nan, whole - 1), sigma))
        )
        second = np.ones((1, 1, leakage.shape[1], 1)) * [0, 1]
        yield (
            np.angle(phasor)[order, None, None] * second,
            np.nan_to_num(estimate.phase_sigma, nan=np.pi)[order, None, None] * second,
        )


def _shrunk(values: Array, weight: Array) -> tuple[Array, Array]:
    fit, variance = shrunk(np.array([values.real, values.imag]), np.array([weight, weight]))
    return fit[0] + 1j * fit[1], variance.mean(axis=0)


def _smooth_phasor(factor: Array, weight: Array) -> tuple[Array, Array]:
    """Unit phasors for one window's (chan,) factors, and the variance of their phase."""
    steps = np.arange(len(factor))
    peak = np.argmax(np.abs(np.fft.fft(weight * factor, _PADDING * len(steps))))
    delay = np.exp(2j * np.pi * peak * steps / (_PADDING * len(steps)))
    fit, variance = _shrunk(factor / delay, weight)
    size = np.maximum(np.abs(fit), np.finfo(float).eps)
    # A channel without data has the fit of its neighbours.
    variance = np.where(weight > 0, variance, variance[weight > 0].max())
    return delay * np.exp(1j * np.angle(fit)), variance / size**2
