"""From one round of fringe searches to a point of linearisation near the truth."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kalcal_cli.arrays import LIGHT_SPEED, Array
from kalcal_cli.filter.update import Belief, Information, Posterior, Prior
from kalcal_cli.fringe.detection import Detection
from kalcal_cli.fringe.search import by_cell, centred, find_fringe, find_rotation
from kalcal_cli.likelihood.band import Band
from kalcal_cli.rime.model import Model
from kalcal_cli.solve.step.fit import Fit
from kalcal_cli.solve.step.inflation import may_jump
from kalcal_cli.terms.base import ALL

UNKNOWN = 0.25  # rad^2: a phase that is known no better must be searched for
_EXACT, _UNSEEN = 1e12, 1e-3  # the weights of a rotation that was found, and of a part without a fringe
_MAX_DEPTH = 16  # steps that a search may add up; over more, the phases have moved
_VIEWS_IN_A_PASS = 8  # directions that are correlated by themselves for the cost of one measure
_PATIENT_DEPTH = 64  # the same in the one search that allows for a station far fainter than its peers
_FAINT = 3.0  # times the threshold: a fringe that is expected no stronger can be missed by chance


def _slopes_differ(table: Array, prior: Array, freq: Array, view: Array) -> bool:
    """Whether one delay cannot serve all directions."""
    slope = centred(freq, np.ones(len(freq)), view)
    along = by_cell(table * slope, view) / np.sqrt(
        np.maximum(by_cell(slope**2, view) * np.bincount(view), 1e-300)
    )
    along -= along.mean(axis=1, keepdims=True)
    return bool(np.einsum("qv,qv->v", prior @ along, along).mean() > 4 * UNKNOWN)


def stations_of(model: Model, detections: list[Detection]) -> Array:
    """(ant,) bool."""
    return np.isin(np.arange(model.stations), [one.station for one in detections])


@dataclass(frozen=True)
class Searcher:
    """How stations are searched for. Without `sweep` only constant phases are."""

    model: Model
    sweep: bool
    own_delays: Array  # (ant,) bool: each of its directions gets a delay of its own
    depth: int = 1  # steps that are added up

    @property
    def table(self) -> Array:
        return self.model.phase_table

    @cached_property
    def _reach(self) -> tuple[Array, Array]:
        """(quantity,) rad^2 per unit squared: of the largest phase, and of its change across the band."""
        reach = np.abs(self.table).max(axis=1)
        across = np.array([row[row > 0].var() if row.any() else 0 for row in reach])
        return reach.max(axis=1, initial=0) ** 2, across

    def _rows(self, fit: Fit) -> Array:
        """(ant, quantity, value)."""
        return self.model.phase_rows(np.eye(len(self.table)), fit.step.time)

    def deeper(self, fit: Fit, missed: list[Detection]) -> "Searcher | None":
        """One that adds up more steps, if there are any and a working station might have been missed."""
        deepest = _PATIENT_DEPTH if fit.step.patient else _MAX_DEPTH
        more = self.depth < deepest and fit.step.index + self.depth < len(self.model.observation.times)
        faint = any(fit.step.patient or one.energy.sum() / 2 < _FAINT * one.threshold for one in missed)
        return (
            replace(self, depth=2 * self.depth) if more and faint and not fit.step.effort.exhausted else None
        )

    def find(
        self, fit: Fit, wanted: Array, baselines: Array, apart: bool
    ) -> tuple["Searcher", list[Detection]]:
        """Adds up more and more steps, while that might help."""
        seen = self.look(fit, wanted, baselines, fit.posterior.covariance, rotate=True, apart=apart)
        found = [one for one in seen if one.found]
        deeper = None if found else self.deeper(fit, seen)
        return deeper.find(fit, wanted, baselines, apart) if deeper else (self, found)

    def _cells(self, unknown: Array, views: int) -> Array:
        """(view x pol, chan) labels of the parts between which (quantity,) `unknown` ones differ."""
        by_window = [one.window != ALL for term in self.model.phase_terms for one in term.supports]
        by_pol = (self.table != self.table[:, :1]).any(axis=(1, 2))
        window = self.model.observation.channels.window * (unknown & np.array(by_window, bool)).any()
        labels = 2 * window + np.arange(self.table.shape[1])[:, None] * (unknown & by_pol).any()
        return np.tile(labels, (views, 1))

    def look(
        self,
        fit: Fit,
        wanted: Array,
        baselines: Array,
        covariance: Array,
        *,
        rotate: bool,
        apart: bool = False,
    ) -> list[Detection]:
        """Searches (ant,) bool stations on some baselines, summed over `depth` steps from this one.

        With `apart`, each direction has a free phase of its own.
        """
        model = self.model
        if not wanted.any():
            return []
        steps = range(fit.step.index, min(fit.step.index + self.depth, len(model.observation.times)))
        table = model.tabulate(model.views / model.views.sum(axis=1, keepdims=True)) if apart else self.table

        def correlate(turned: bool) -> Array:
            fit.step.effort.passes += len(steps) * (1 + apart * len(model.views) / _VIEWS_IN_A_PASS)
            return fit.step.bands.join(Band.correlate, steps, fit.point, baselines, wanted, turned, apart)

        sums = correlate(False)
        stations = np.flatnonzero(wanted & (sums[1].real.sum(axis=(1, 2)) > 0))
        rotations = np.zeros(model.stations)
        if rotate and self.sweep and model.rotation is not None:
            turned, freq, rows = correlate(True)[0], model.observation.channels.freq, self._rotation_rows(fit)
            for s in stations:
                sigma = np.sqrt(max(rows[s] @ covariance @ rows[s], 1e-12))
                rotations[s] = find_rotation(sums[0, s], turned[s], sums[1, s].real, freq, sigma)
                angle = rotations[s] * (LIGHT_SPEED / freq) ** 2
                sums[0, s] = np.cos(angle) * sums[0, s] + np.sin(angle) * turned[s]
        partner = next((a for a in fit.step.ranking if fit.active[a] and a != fit.anchor), fit.anchor)
        every = self._rows(fit)
        rows = every[stations] - every[np.where(stations == fit.anchor, partner, fit.anchor)]
        priors = (rows.reshape(-1, model.size) @ covariance).reshape(rows.shape) @ rows.swapaxes(1, 2)
        return [
            self._detect(int(s), sums[:, s], table, prior, rotations[s])
            for s, prior in zip(stations, priors, strict=True)
        ]

    def _detect(self, station: int, sums: Array, table: Array, prior: Array, rotation: float) -> Detection:
        samples, pols = sums[1].real > 0, self.table.shape[1]
        views = len(samples) // pols
        sums, table = sums[:, samples], table[:, samples]
        freq = np.broadcast_to(self.model.observation.channels.freq, samples.shape)[samples]
        cell = self._cells(np.diag(prior) * self._reach[0] > UNKNOWN, views)
        view = np.nonzero(samples)[0] // pols
        cell = np.unique(cell[samples] * views + view, return_inverse=True)[1]
        delay = self._cells(np.diag(prior) * self._reach[1] > UNKNOWN, views)[samples]
        if views > 1 and (self.own_delays[station] or _slopes_differ(table, prior, freq, view)):
            delay = delay * views + view
        phase, fringes, jumps = np.zeros(len(freq)), [], self.sweep and may_jump(self.model)
        for own in (delay == label for label in np.unique(delay)):
            inner = np.unique(cell[own], return_inverse=True)[1]
            fringes.append(
                find_fringe(sums[:, own], freq[own], inner, table[:, own], prior * self.sweep, jumps)
            )
            phase[own] = fringes[-1].phase
            if fringes[-1].power < fringes[-1].threshold and not own.all():
                sums[:2, own] *= _UNSEEN
        best = max(fringes, key=lambda fringe: fringe.power - fringe.threshold)
        return Detection(
            station,
            table,
            sums[0],
            sums[1].real,
            cell,
            phase,
            rotation,
            best.power,
            best.threshold,
            best.jumped,
        )

    def _rotation_rows(self, fit: Fit) -> Array:
        term, rows = self.model.rotation, np.zeros((self.model.stations, self.model.size))
        assert term is not None
        rows[:, self.model.parts[term]] = term.rows(np.ones(1), fit.step.time)
        return rows - rows[fit.anchor]

    def place(self, fit: Fit, detections: list[Detection]) -> Fit:
        """Moves the point as if each detection were a measurement, so that every term takes its due share."""
        size, every = self.model.size, self._rows(fit)
        start = fit.point.values
        prior = Prior(Belief(start, fit.posterior.covariance), size)
        rows = [every[one.station] - every[fit.anchor] for one in detections]
        turns = self._rotation_rows(fit)[[one.station for one in detections]] if self.model.rotation else None

        def update(phases: list[Array], within_cells: bool) -> Posterior:
            gradient, matrix = np.zeros(size), np.zeros((size, size))
            for one, own, phase in zip(detections, rows, phases, strict=True):
                table = centred(one.table, one.weight, one.cell * within_cells)
                gradient += (table * one.weight) @ phase @ own
                matrix += own.T @ ((table * one.weight) @ table.T) @ own
            if turns is not None:
                gradient += _EXACT * np.array([one.rotation for one in detections]) @ turns
                matrix += _EXACT * turns.T @ turns
            return prior.update(Information(start, gradient, matrix))

        # Slopes come first. Only then can the cells' phases be told to within a turn.
        posterior = update([one.refined() for one in detections], True)
        if any(one.cell.any() for one in detections):
            step, root = posterior.values - start, posterior.root
            posterior = update(
                [one.whole(own @ step, own @ root) for one, own in zip(detections, rows, strict=True)], False
            )
        return fit.moved(values=posterior.values)
