"""Sums over all steps so far, from which each channel's gains follow."""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.likelihood.kernels import bandpass as kernels
from kalcal_cli.rime.jones import ENDS
from kalcal_cli.rime.kernels.packing import aligned_zeros, pack, padded, unpack
from kalcal_cli.rime.model import Model

_LONGEST_STEP = 3.0  # rad: under half a turn, so that no wrap can reverse it
_TILE = 64  # channels that are solved together, and fit in the cache


def _flat(spectra: Array) -> Array:
    """(..., chan) -> packed, with the other axes as one."""
    return pack(spectra.reshape(-1, spectra.shape[-1]))


class BandpassSums:
    """Weighted data x conj(model) and |model|^2 under the current bandpass."""

    def __init__(self, model: Model, channels: int) -> None:
        hands = np.array(ENDS[model.planes])
        self._shape, self._node_count = (len(hands), len(model.ends), channels), 2 * model.stations
        self._nodes = (2 * model.ends + hands[:, None]).reshape(-1, 2).astype(np.int64)
        self._cross = aligned_zeros((len(self._nodes), 2, padded(channels)), np.float32)
        self._energy = aligned_zeros((len(self._nodes), padded(channels)), np.float32)

    @property
    def cross(self) -> Array:
        """(plane, baseline, chan)."""
        return unpack(self._cross, self._shape[2]).reshape(self._shape)

    @cross.setter
    def cross(self, value: Array) -> None:
        self._cross = _flat(value)

    @property
    def energy(self) -> Array:
        """(plane, baseline, chan)."""
        return self._energy[:, : self._shape[2]].reshape(self._shape)

    @energy.setter
    def energy(self, value: Array) -> None:
        self._energy = _flat(value)

    def add(self, vis: Array, predicted: Array, weight: Array, baseline_weight: Array) -> None:
        """Takes packed (plane, baseline, chan) samples, and a (baseline,) factor on their weights."""
        kernels.accumulate(
            vis, predicted, weight, baseline_weight.astype(np.float32), self._cross, self._energy
        )

    def solve(self) -> tuple[Array, Array]:
        """(ant, pol, chan) factors on the current bandpass, and the inverse variance of their logarithms."""
        channels, tiles = self._shape[2], []
        for first in range(0, channels, _TILE):
            cross, energy = (
                np.ascontiguousarray(part[..., first : first + _TILE]) for part in (self._cross, self._energy)
            )
            gain = pack(np.ones((self._node_count, energy.shape[1]), np.complex64))
            sums = np.empty((self._node_count, 3, energy.shape[1]), np.float32)
            kernels.stefcal(cross, energy, self._nodes, gain, sums)
            tiles.append(np.concatenate([gain, sums], axis=1))
        solved = np.concatenate(tiles, axis=-1, dtype=float)[..., :channels].reshape(-1, 2, 5, channels)
        gain, correlation = (solved[:, :, k] + 1j * solved[:, :, k + 1] for k in (0, 2))
        weight = solved[:, :, 4]
        # The damping is undone to first order in the logarithm, so that faint channels average without bias.
        step = np.divide(correlation, weight * gain, out=np.ones_like(gain), where=weight * gain != 0) - 1
        step /= np.maximum(np.abs(step) / _LONGEST_STEP, 1)
        return gain * np.exp(step), weight * np.abs(gain) ** 2

    def rescale(self, factor: Array) -> None:
        """Follows a change of the bandpass by (ant, pol, chan) factors."""
        kernels.rescale(_flat(factor), self._nodes, self._cross, self._energy)
