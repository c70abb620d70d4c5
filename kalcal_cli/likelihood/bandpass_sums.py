"""Sums over all steps so far, from which each channel's gains follow."""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.likelihood.kernels.plan import HANDS
from kalcal_cli.model.layout import Model

_ROUNDS, _TOLERANCE = 60, 1e-5


class BandpassSums:
    """Weighted data x conj(model) and |model|^2, (plane, baseline, chan), under the current bandpass."""

    def __init__(self, model: Model, channels: int) -> None:
        from scipy.sparse import csr_array

        hands = np.array(HANDS[model.planes])
        self.cross = np.zeros((len(hands), len(model.ends), channels), np.complex64)
        self.energy = np.zeros(self.cross.shape, np.float32)
        # A node is one polarization of one station.
        self._nodes = [(2 * model.ends[:, end] + hands[:, end, None]).ravel() for end in range(2)]
        links = np.arange(len(self._nodes[0]))
        self._gather = [
            csr_array((np.ones(len(links), np.float32), (nodes, links)), (2 * model.stations, len(links)))
            for nodes in self._nodes
        ]

    def add(self, vis: Array, predicted: Array, weight: Array) -> None:
        self.cross += vis * predicted.conj() * weight
        self.energy += (predicted.real**2 + predicted.imag**2) * weight

    def solve(self) -> tuple[Array, Array]:
        """(ant, pol, chan) factors on the current bandpass, and the inverse variance of their logarithms."""
        channels = self.cross.shape[-1]
        cross, energy = self.cross.reshape(-1, channels), self.energy.reshape(-1, channels)
        (first, second), (to_first, to_second) = self._nodes, self._gather
        gain = np.ones((to_first.shape[0], channels), np.complex64)
        for iteration in range(_ROUNDS):  # StEFCal (Salvini and Wijnholds 2014)
            power = np.abs(gain) ** 2
            pull = to_first @ (cross * gain[second]) + to_second @ (cross.conj() * gain[first])
            weight = to_first @ (energy * power[second]) + to_second @ (energy * power[first])
            new = np.where(weight > 0, pull / np.maximum(weight, 1e-30), 1)
            change = np.abs(new - gain).max()
            gain = (new + gain) / 2 if iteration % 2 else new
            if change < _TOLERANCE:
                break
        return gain.reshape(-1, 2, channels), (weight * np.abs(gain) ** 2).reshape(-1, 2, channels)

    def rescale(self, factor: Array) -> None:
        """Follows a change of the bandpass by (ant, pol, chan) factors."""
        nodes = factor.reshape(-1, factor.shape[-1])
        both = (nodes[self._nodes[0]] * nodes[self._nodes[1]].conj()).reshape(self.cross.shape)
        self.cross *= both.conj()
        self.energy *= np.abs(both) ** 2
