"""From one round of fringe searches to a point of linearisation near the truth."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kalcal_cli.arrays import LIGHT_SPEED, Array
from kalcal_cli.filter import linalg
from kalcal_cli.filter.blocks import Matrix
from kalcal_cli.fringe.detection import Detection
from kalcal_cli.fringe.search import by_cell, centred, find_fringe, find_rotation
from kalcal_cli.likelihood import search_sums
from kalcal_cli.likelihood.phasing import PHASING_PASSES, phased_sums
from kalcal_cli.rime.model import Model
from kalcal_cli.solve.lock.rates import derotated_sums, has_rates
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
    phased: bool = False  # the anchor is alone, and all stations are phased up on it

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

    def _slots(self, fit: Fit) -> tuple[Array, Array]:
        """The same for any one block, as (quantity, slot); and the (slot,) row of the rotation."""
        model, layout = self.model, self.model.layout
        assert layout is not None
        other = (layout.reference + 1) % model.stations  # any station that has all slots
        turn = model.values_where(lambda term: term is model.rotation)
        return model.quantity_rows(other, fit.step.time)[:, layout.index[other]], 1.0 * turn[
            layout.index[other]
        ]

    def _priors(self, fit: Fit, covariance: Matrix, stations: Array) -> tuple[Array, Array]:
        """(station, quantity, quantity) of the quantities against the anchor's; (station,) of a rotation."""
        partner = next((a for a in fit.step.ranking if fit.active[a] and a != fit.anchor), fit.anchor)
        others = np.where(stations == fit.anchor, partner, fit.anchor)
        if self.model.layout:
            (rows, turn), between = self._slots(fit), covariance.between(stations, others)
            return rows @ between @ rows.T, between @ turn @ turn
        every = self._rows(fit)
        rows = every[stations] - every[others]
        priors = (rows.reshape(-1, self.model.size) @ covariance).reshape(rows.shape) @ rows.mT
        if self.model.rotation is None:
            return priors, np.zeros(len(stations))
        turns = self._rotation_rows(fit)[stations]
        return priors, np.einsum("av,av->a", turns @ covariance, turns)

    def deeper(self, fit: Fit, missed: list[Detection]) -> "Searcher | None":
        """One that adds up more steps, if there are any and a working station might have been missed."""
        deepest = _PATIENT_DEPTH if fit.step.patient else _MAX_DEPTH
        scans, index = self.model.observation.scans, fit.step.index
        if has_rates(self.model):  # the phases are followed, so the whole scan serves
            more = self.depth < min(_PATIENT_DEPTH, int(np.sum(scans == scans[index])))
        else:
            more = self.depth < deepest and index + self.depth < len(scans)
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
        covariance: Matrix,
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
            return fit.step.bands.join(
                search_sums.correlate, steps, fit.point, baselines, wanted, turned, apart
            )

        turned = None
        if self.phased:
            fit.step.effort.passes += PHASING_PASSES
            both = fit.step.present & model.among(wanted | fit.active)
            *found, turned = fit.step.bands.join(phased_sums, fit.point, both, fit.anchor)
        if self.depth > 1 and has_rates(model) and not self.phased:
            sums, penalty = derotated_sums(fit, self.depth, baselines, wanted)
        else:
            sums, penalty = np.array(found) if self.phased else correlate(False), np.zeros(model.stations)
        stations = np.flatnonzero(wanted & (sums[1].real.sum(axis=(1, 2)) > 0))
        rotations, (priors, variances) = np.zeros(model.stations), self._priors(fit, covariance, stations)
        if rotate and self.sweep and model.rotation is not None:
            turned, freq = correlate(True)[0] if turned is None else turned, model.observation.channels.freq
            for s, sigma in zip(stations, np.sqrt(np.maximum(variances, 1e-12)), strict=True):
                rotations[s] = find_rotation(sums[0, s], turned[s], sums[1, s].real, freq, sigma)
                angle = rotations[s] * (LIGHT_SPEED / freq) ** 2
                sums[0, s] = np.cos(angle) * sums[0, s] + np.sin(angle) * turned[s]
        return [
            self._detect(int(s), sums[:, s], table, prior, rotations[s], penalty[s])
            for s, prior in zip(stations, priors, strict=True)
        ]

    def _detect(
        self, station: int, sums: Array, table: Array, prior: Array, rotation: float, penalty: float
    ) -> Detection:
        """`penalty` is the log of the trials that went into the `sums`."""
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
            best.threshold + penalty,
            best.jumped,
        )

    def _rotation_rows(self, fit: Fit) -> Array:
        term, rows = self.model.rotation, np.zeros((self.model.stations, self.model.size))
        assert term is not None
        rows[:, self.model.parts[term]] = term.rows(np.ones(1), fit.step.time)
        return rows - rows[fit.anchor]

    def place(self, fit: Fit, detections: list[Detection]) -> Fit:
        """Moves the point as if each detection were a measurement, so that every term takes its due share."""
        layout, start = self.model.layout, fit.point.values
        stations = np.array([one.station for one in detections])
        angles = np.array([one.rotation for one in detections])
        if layout:  # each is placed by itself, against the anchor
            own, turn = self._slots(fit)
            rows, turns = np.tile(own, (len(stations), 1, 1)), np.tile(turn, (len(stations), 1))
            root = linalg.cholesky(fit.posterior.covariance.between(stations, fit.anchor))
        else:
            every = self._rows(fit)
            rows, root = every[stations] - every[fit.anchor], linalg.cholesky(fit.posterior.covariance)
            turns = self._rotation_rows(fit)[stations] if self.model.rotation else 0 * rows.sum(axis=1)

        def update(phases: list[Array], within_cells: bool) -> tuple[Array, Array]:
            """The move of the values, or of each station's slots, and a root of its covariance."""
            tables = [centred(one.table, one.weight, one.cell * within_cells) for one in detections]
            weighted = [table * one.weight for table, one in zip(tables, detections, strict=True)]
            pulls, normal = (np.array(list(map(np.inner, weighted, other))) for other in (phases, tables))
            gradient = linalg.times(rows.mT, pulls) + _EXACT * angles[:, None] * turns
            if layout:
                matrix = rows.mT @ normal @ rows + _EXACT * turns[:, :, None] * turns[:, None]
            else:
                flat, gradient = rows.reshape(-1, len(start)), gradient.sum(axis=0)
                matrix = flat.T @ (normal @ rows).reshape(flat.shape) + _EXACT * turns.T @ turns
            after = linalg.over_upper(
                root, linalg.cholesky(linalg.congruence(matrix, root) + np.eye(root.shape[-1]))
            )
            return linalg.times(after, linalg.times(after.mT, gradient)), after

        # Slopes come first. Only then can the cells' phases be told to within a turn.
        move, after = update([one.refined() for one in detections], True)
        if any(one.cell.any() for one in detections):
            known = zip(detections, linalg.times(rows, move), rows @ after, strict=True)
            move = update([one.whole(mean, own) for one, mean, own in known], False)[0]
        if layout:
            causes = np.zeros(layout.shape)
            causes[stations] = move
            move = layout.to_state(causes)
        return fit.moved(values=start + move)
