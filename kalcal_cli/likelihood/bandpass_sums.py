"""Sums over all steps so far, from which each channel's gains follow."""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.likelihood.kernels import bandpass as kernels
from kalcal_cli.likelihood.kernels.lanes import WIDTH, aligned_zeros, pack, unpack, unpack_real
from kalcal_cli.likelihood.kernels.plan import HANDS
from kalcal_cli.model.layout import Model

_LONGEST_STEP = 3.0  # rad: under half a turn, so that no wrap can reverse it


def _by_block(spectra: Array) -> Array:
    """(..., chan) -> packed, with the blocks first and the other axes as one."""
    return np.ascontiguousarray(pack(spectra.reshape(-1, spectra.shape[-1])).swapaxes(0, 1))


class BandpassSums:
    """Weighted data x conj(model) and |model|^2 under the current bandpass.

    They are kept by block of channels, since each block is solved by itself while it is in the cache.
    """

    def __init__(self, model: Model, channels: int) -> None:
        hands = np.array(HANDS[model.planes])
        self._shape, self._node_count = (len(hands), len(model.ends), channels), 2 * model.stations
        self._nodes = (2 * model.ends + hands[:, None]).reshape(-1, 2).astype(np.int64)
        shape = (-(-channels // WIDTH), len(self._nodes))
        self._cross = aligned_zeros((*shape, 2, WIDTH), np.float32)
        self._energy = aligned_zeros((*shape, WIDTH), np.float32)

    @property
    def cross(self) -> Array:
        """(plane, baseline, chan)."""
        return unpack(self._cross.swapaxes(0, 1), self._shape[2]).reshape(self._shape)

    @cross.setter
    def cross(self, value: Array) -> None:
        self._cross = _by_block(value)

    @property
    def energy(self) -> Array:
        """(plane, baseline, chan)."""
        return unpack_real(self._energy.swapaxes(0, 1), self._shape[2]).reshape(self._shape)

    @energy.setter
    def energy(self, value: Array) -> None:
        self._energy = _by_block(value)

    def add(self, vis: Array, predicted: Array, weight: Array, baseline_weight: Array) -> None:
        """Takes packed (plane, baseline, chan) samples, and a (baseline,) factor on their weights."""
        kernels.accumulate(
            vis, predicted, weight, baseline_weight.astype(np.float32), self._cross, self._energy
        )

    def solve(self) -> tuple[Array, Array]:
        """(ant, pol, chan) factors on the current bandpass, and the inverse variance of their logarithms."""
        shape, channels = (len(self._cross), self._node_count), self._shape[2]
        both, weight = np.zeros((2, *shape, 2, WIDTH), np.float32), np.zeros((*shape, WIDTH), np.float32)
        kernels.stefcal(self._cross, self._energy, self._nodes, both[0], weight, both[1])
        gain, correlation = unpack(both.swapaxes(1, 2), channels).reshape(2, -1, 2, channels).astype(complex)
        weight = unpack_real(weight.swapaxes(0, 1), channels).reshape(gain.shape)
        # The damping is undone to first order in the logarithm, so that faint channels average without bias.
        step = np.divide(correlation, weight * gain, out=np.ones_like(gain), where=weight * gain != 0) - 1
        step /= np.maximum(np.abs(step) / _LONGEST_STEP, 1)
        return gain * np.exp(step), weight * np.abs(gain) ** 2

    def rescale(self, factor: Array) -> None:
        """Follows a change of the bandpass by (ant, pol, chan) factors."""
        kernels.rescale(_by_block(factor), self._nodes, self._cross, self._energy)
