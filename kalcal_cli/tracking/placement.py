"""From one round of fringe searches to a point of linearisation near the truth."""

import numpy as np

from kalcal_cli.acquisition.detection import MAX_WEIGHT, Detection
from kalcal_cli.acquisition.search import by_cell, centred, doubled_cross_hand, find_fringe, find_rotation
from kalcal_cli.arrays import LIGHT_SPEED, Array
from kalcal_cli.filter.update import Belief, Information, Posterior, Prior
from kalcal_cli.likelihood.band import Band
from kalcal_cli.terms.base import ALL
from kalcal_cli.tracking.fit import Fit
from kalcal_cli.tracking.inflation import may_jump

_UNKNOWN = 0.25  # rad^2
_EXACT, _UNSEEN = 1e12, 1e-3  # weights


def _slopes_differ(table: Array, prior: Array, freq: Array, view: Array) -> bool:
    """Whether one delay cannot serve all directions."""
    slope = centred(freq, np.ones(len(freq)), view)
    along = by_cell(table * slope, view) / np.sqrt(
        np.maximum(by_cell(slope**2, view) * np.bincount(view), 1e-300)
    )
    along -= along.mean(axis=1, keepdims=True)
    return bool(np.einsum("qv,qv->v", prior @ along, along).mean() > 4 * _UNKNOWN)


class Searcher:
    """Searches and places stations within one Fit."""

    def __init__(self, fit: Fit, sweep: bool) -> None:
        """Without `sweep` only constant phases are looked for."""
        self.fit, self.model, self.sweep = fit, fit.model, sweep
        model = self.model
        self.table = model.phase_table
        self.retried = np.zeros(model.stations, bool)  # each of its directions gets a delay of its own
        self.rows = model.phase_rows(np.eye(len(self.table)), fit.time)  # (ant, quantity, value)
        supports = [support for term in model.phase_terms for support in term.supports]
        self._by_window = np.array([support.window != ALL for support in supports], bool)
        self._by_pol = (self.table != self.table[:, :1]).any(axis=(1, 2))
        reach = np.abs(self.table).max(axis=1)
        self._level = reach.max(axis=1, initial=0) ** 2
        self._sweep = np.array([row[row > 0].var() if row.any() else 0 for row in reach])

    def _cells(self, unknown: Array, views: int) -> Array:
        """(view x pol, chan) labels of the parts between which (quantity,) `unknown` ones differ."""
        window = self.model.observation.channels.window * (unknown & self._by_window).any()
        labels = 2 * window + np.arange(self.table.shape[1])[:, None] * (unknown & self._by_pol).any()
        return np.tile(labels, (views, 1))

    def look(
        self,
        wanted: Array,
        baselines: Array,
        depth: int,
        covariance: Array,
        *,
        rotate: bool,
        apart: bool = False,
    ) -> list[Detection]:
        """Searches (ant,) bool stations on some baselines, summed over `depth` steps from this one.

        With `apart`, each direction has a free phase of its own.
        """
        fit, model = self.fit, self.model
        steps = range(fit.index, min(fit.index + depth, len(model.observation.times)))
        table = model.tabulate(np.eye(len(model.flux))) if apart else self.table

        def correlate(turned: bool) -> Array:
            return fit.bands.join(Band.correlate, steps, fit.point, baselines, wanted, turned, apart)

        sums = correlate(False)
        stations = np.flatnonzero(wanted & (sums[1].real.sum(axis=(1, 2)) > 0))
        rotations = np.zeros(model.stations)
        if rotate and self.sweep and model.rotation is not None:
            turned, freq, rows = correlate(True)[0], model.observation.channels.freq, self._rotation_rows()
            for s in stations:
                sigma = np.sqrt(max(rows[s] @ covariance @ rows[s], 1e-12))
                rotations[s] = find_rotation(sums[0, s], turned[s], sums[1, s].real, freq, sigma)
                angle = rotations[s] * (LIGHT_SPEED / freq) ** 2
                sums[0, s] = np.cos(angle) * sums[0, s] + np.sin(angle) * turned[s]
        partner = next((a for a in fit.ranking if fit.active[a] and a != fit.anchor), fit.anchor)
        rows = self.rows[stations] - self.rows[np.where(stations == fit.anchor, partner, fit.anchor)]
        priors = (rows.reshape(-1, model.size) @ covariance).reshape(rows.shape) @ rows.swapaxes(1, 2)
        return [
            self._sight(int(s), sums[:, s], table, prior, rotations[s])
            for s, prior in zip(stations, priors, strict=True)
        ]

    def _sight(self, station: int, sums: Array, table: Array, prior: Array, rotation: float) -> Detection:
        samples, pols = sums[1].real > 0, self.table.shape[1]
        views = len(samples) // pols
        sums, table = sums[:, samples], table[:, samples]
        freq = np.broadcast_to(self.model.observation.channels.freq, samples.shape)[samples]
        cell = self._cells(np.diag(prior) * self._level > _UNKNOWN, views)
        view = np.nonzero(samples)[0] // pols
        cell = np.unique(cell[samples] * views + view, return_inverse=True)[1]
        delay = self._cells(np.diag(prior) * self._sweep > _UNKNOWN, views)[samples]
        if views > 1 and (self.retried[station] or _slopes_differ(table, prior, freq, view)):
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

    def align_hands(self, wanted: Array, baselines: Array) -> None:
        """Finds the phase between the anchor's X and Y, without which no rotation can be searched for."""
        fit, size, freq = self.fit, self.model.size, self.model.observation.channels.freq
        if self.model.rotation is None or not self.sweep:
            return
        table, rows = self.table[:, 1] - self.table[:, 0], self.rows[fit.anchor]
        covariance = fit.posterior.belief.covariance[:size, :size]
        prior = rows @ covariance @ rows.T
        if np.einsum("qc,qc->c", prior @ table, table).max() < _UNKNOWN:
            return
        straight, turned = (
            fit.bands.join(Band.correlate, [fit.index], fit.point, baselines, wanted, q)
            for q in (False, True)
        )
        doubled = doubled_cross_hand(straight[0], turned[0], straight[1].real)
        ones = np.ones(len(freq))
        doubled /= np.sqrt(np.mean(np.abs(doubled) ** 2) / 2) or 1.0
        sums = np.stack([doubled, ones, np.abs(doubled) ** 2, ones])
        fringe = find_fringe(sums, freq, np.zeros(len(freq), int), 2 * table, 100 * prior, False)
        if fringe.power > fringe.threshold:
            # Half a turn more, with every rotation reversed, fits as well. The smaller phase is taken.
            phase = (fringe.phase + np.angle(doubled @ np.exp(-1j * fringe.phase))) / 2
            design = table.T @ rows
            weight = MAX_WEIGHT / len(freq)
            information = Information(fit.point.values, weight * phase @ design, weight * design.T @ design)
            fit.move(Prior(Belief(fit.point.values, covariance), size).update(information).values)

    def _rotation_rows(self) -> Array:
        term, rows = self.model.rotation, np.zeros((self.model.stations, self.model.size))
        assert term is not None
        rows[:, self.model.parts[term]] = term.rows(np.ones(1), self.fit.time)
        return rows - rows[self.fit.anchor]

    def place(self, detections: list[Detection]) -> None:
        """Moves the point as if each detection were a measurement, so that every term takes its due share."""
        fit, size = self.fit, self.model.size
        start = fit.point.values
        prior = Prior(Belief(start, fit.posterior.belief.covariance[:size, :size]), size)
        rows = [self.rows[one.station] - self.rows[fit.anchor] for one in detections]
        turns = self._rotation_rows()[[one.station for one in detections]] if self.model.rotation else None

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
        fit.move(posterior.values)
