"""Sums over all steps so far, from which each channel's leakages and cross-hand phase follow.

Given the gains, the cross hands are linear in the leakages and in a complex factor on the sky's own part. For
the known skies, that factor holds the cross-hand phase. A field whose polarization is solved has free factors
on its Q and its U instead, so it tells the leakages only what its turning feeds can.
"""

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.likelihood.frames import Frame
from kalcal_cli.likelihood.kernels import leakage as kernels
from kalcal_cli.rime.chain import Chain
from kalcal_cli.sky.predict import CORRELATIONS
from kalcal_cli.terms.leakage_spectrum import SHARED, Channelwise, Receptors

_TURNED = 0.005  # the prior of a turn that all feeds share, which an unpolarised source cannot show at all
_SOLVED = 0.1  # the prior of a solved field's fraction of polarization
_POLARISED = 0.003  # of the signal, over all steps: the cross hands of the known skies tell nothing below it
_RIDGE = 1e-6  # of each diagonal element: more than single precision loses of the links
_VALUES = 1 << 21  # of the normal matrices that are solved at once


class LeakageSums:
    """They hold for the chain's present `receptors`."""

    def __init__(self, chain: Chain) -> None:
        self._chain, model, count = chain, chain.model, len(chain.channels.freq)
        schedule = model.observation.schedule
        self._solved = schedule.polarised if schedule else ()
        groups = 1 + len(self._solved)  # the known skies together, and each solved field
        self.links = np.zeros((model.stations, model.stations, count), np.complex64)
        self.nodes = np.zeros((groups, 2, model.stations, 4, count), complex)
        self.skies = np.zeros((groups, 2, 3, count), complex)

    def add(self, frame: Frame, predicted: Array, weight: Array, baseline_weight: Array) -> None:
        """Takes the chain's latest prediction, its packed weights, and a (baseline,) factor on those."""
        chain, model = self._chain, self._chain.model
        schedule, found = model.observation.schedule, chain.receptors or self._blank()
        field = schedule.field_at(frame.time) if schedule else -1
        group = self._solved.index(field) + 1 if field in self._solved else 0
        gain = np.ascontiguousarray(chain.latest_gains[:, np.argmax(model.flux[chain.lead])].swapaxes(0, 1))
        kernels.accumulate(
            (frame.vis, predicted, weight),
            model.ends,
            baseline_weight.astype(np.float32),
            chain.receptors is None,
            (gain, gain[0] / gain[1], found.leakage.astype(np.complex64)),
            self._turned(frame.time) if group else np.zeros((0, 0, 0), np.complex64),
            (self.links, self.nodes[group], self.skies[group]),
        )

    def _blank(self) -> Receptors:
        return Receptors(np.zeros(self.nodes.shape[1:3] + self.links.shape[2:]), np.ones(self.links.shape[2]))

    def _turned(self, time: float) -> Array:
        """(2, ant, ant) XY of a unit Q and U in the feeds' frames."""
        model, turn = self._chain.model, np.eye(2)
        if response := model.setting.response:
            turn = response.jones(time, self._chain.channels.freq[:1])[:, 0, ..., 0]
        turn = np.broadcast_to(turn, (model.stations, 2, 2))
        units = CORRELATIONS[model.observation.feeds][:2].reshape(2, 2, 2)
        return np.ascontiguousarray(turn[:, 0] @ units @ turn[:, 1].conj().T, np.complex64)

    def solve(self) -> Channelwise:
        """Each channel by itself."""
        count, size = self.links.shape[2], 2 * len(self.links) + 2 * len(self.skies)
        found, step = self._chain.receptors or self._blank(), max(1, _VALUES // size**2)
        now = found.leakage.reshape(-1, count)
        parts = [self._solve(slice(c, c + step), now[:, c : c + step].T) for c in range(0, count, step)]
        leakage, factor, variance, shared = (np.concatenate(part).T for part in zip(*parts, strict=True))
        information = self.nodes[:, :, :, 0].real.sum(axis=0)
        seen = self.skies[0, 0, 1].real > _POLARISED**2 * self.nodes[0, 0, :, 0].real.sum(axis=0)
        turn = found.cross_hand.conj()  # back into the frame of the reference's receptors
        return Channelwise(
            leakage.reshape(information.shape) * turn, information, factor * turn, seen / variance, shared
        )

    def _solve(self, chans: slice, now: Array) -> tuple[Array, ...]:
        """(chan, 2 x ant) leakages; (chan,) the known skies' factor, its variance, and that of the mean."""
        links, nodes, skies = (
            np.moveaxis(part[..., chans], -1, 0) for part in (self.links, self.nodes, self.skies)
        )
        (count, groups), stations = nodes.shape[:2], links.shape[1]
        own, size = 2 * stations, 2 * stations + 2 * groups
        nodes = nodes.reshape(count, groups, own, 4)
        matrix = np.zeros((count, size, size), complex)
        matrix[:, :stations, stations:own] = links
        matrix[:, :own, own:] = nodes[..., 2:].swapaxes(1, 2).reshape(count, own, -1)
        matrix += matrix.conj().swapaxes(1, 2)
        diagonal, (power, pull) = np.arange(size), np.moveaxis(nodes[..., :2].sum(axis=1), -1, 0)
        matrix[:, diagonal[:own], diagonal[:own]] = power
        for group, first in enumerate(range(own, size, 2)):
            matrix[:, first : first + 2, first : first + 2] = skies[:, group, :, 1:]
        matrix[:, diagonal, diagonal] *= 1 + _RIDGE
        # The prior holds each leakage and the known skies' factor loosely about zero, and two means firmly.
        live = np.pad(power.real > 0, ((0, 0), (0, 2 * groups)))
        mean = live / np.maximum(live.sum(axis=1, keepdims=True), 1)
        firm = np.stack([mean / SHARED, mean * np.where(diagonal < stations, 1, -1) / _TURNED], axis=1)
        prior = firm.swapaxes(1, 2) @ firm + np.diag(np.where(diagonal < own + 2, 1, _SOLVED**-2))
        value = np.concatenate([now, np.tile(np.eye(1, 2 * groups), (count, 1))], axis=1)
        pull = (
            np.concatenate([pull, skies[..., 0].reshape(count, -1)], axis=1)
            - (prior @ value[..., None])[..., 0]
        )
        asked = np.stack(np.broadcast_arrays(pull, diagonal == own, mean), axis=-1)
        step, of_factor, of_mean = np.moveaxis(np.linalg.solve(matrix + prior, asked), -1, 0)
        value = value + step
        return value[:, :own], value[:, own], of_factor[:, own].real, (mean * of_mean.real).sum(axis=1)

    def restart(self, receptors: Receptors | None) -> None:
        """Puts these into the chain, and forgets the data so far."""
        self._chain.receptors = receptors
        for part in (self.links, self.nodes, self.skies):
            part[...] = 0

    def state(self) -> dict[str, Array]:
        """All that it holds, with the channels last."""
        sums = {"links": self.links, "nodes": self.nodes, "skies": self.skies}
        return sums | (self._chain.receptors or self._blank())._asdict()

    def restore(self, state: dict[str, Array]) -> None:
        self._chain.receptors = Receptors(*(state[name] for name in Receptors._fields))
        self.links, self.nodes, self.skies = state["links"], state["nodes"], state["skies"]
