"""From one round of fringe searches to a point of linearisation near the truth."""

from dataclasses import dataclass

import numpy as np

from kalcal_cli.arrays import LIGHT_SPEED, Array
from kalcal_cli.filter.update import Belief, Information, Prior
from kalcal_cli.measurement.fit import Fit
from kalcal_cli.measurement.jolts import may_jump
from kalcal_cli.measurement.search import by_cell, centred, find_fringe, find_rotation
from kalcal_cli.terms.base import ALL
from kalcal_cli.terms.phase import wrap

_UNKNOWN = 0.25  # rad^2
_MAX_WEIGHT = 100.0  # a search is believed to 0.1 rad at best


@dataclass(frozen=True)
class Sighting:
    """What the search saw of one station. Samples are the (pol, chan) that have data."""

    station: int
    samples: Array  # (pol, chan) bool
    cross: Array  # (sample,)
    energy: Array  # (sample,)
    cell: Array  # (sample,): each cell has a constant phase of its own
    phase: Array  # (sample,) rad: the best fringe
    rotation: float  # rad/m^2
    power: float
    threshold: float
    jumped: bool

    @property
    def found(self) -> bool:
        return self.power > self.threshold

    @property
    def offset(self) -> float:
        """The rms phase by which the fringe lies from the current point."""
        return float(np.sqrt(self.energy @ self.phase**2 / self.energy.sum()))


class Searcher:
    """Searches and places stations within one Fit."""

    def __init__(self, fit: Fit, sweep: bool) -> None:
        """Without `sweep` only constant phases are looked for."""
        self.fit, self.model, self.sweep = fit, fit.model, sweep
        model = self.model
        self.table = model.phase_table
        self.rows = model.phase_rows(np.eye(len(self.table)), fit.time)  # (ant, quantity, value)
        supports = [support for term in model.phase_terms for support in term.supports]
        self._by_window = np.array([support.window != ALL for support in supports], bool)
        self._by_pol = (self.table != self.table[:, :1]).any(axis=(1, 2))
        reach = np.abs(self.table).max(axis=1)
        self._level = reach.max(axis=1, initial=0) ** 2
        self._sweep = np.array([row[row > 0].var() if row.any() else 0 for row in reach])

    def _cells(self, unknown: Array) -> Array:
        """(pol, chan) labels of the parts of the data between which (quantity,) `unknown` ones differ."""
        window = self.model.observation.channels.window * (unknown & self._by_window).any()
        return 2 * window + np.arange(self.table.shape[1])[:, None] * (unknown & self._by_pol).any()

    def look(
        self, wanted: Array, baselines: Array, depth: int, covariance: Array, rotate: bool
    ) -> list[Sighting]:
        """Searches (ant,) bool stations on some baselines, summed over `depth` steps from this one."""
        fit, model = self.fit, self.model
        steps = range(fit.index, min(fit.index + depth, len(model.observation.times)))
        sums = fit.bands.join("correlate", steps, fit.point, baselines, wanted, False)
        stations = np.flatnonzero(wanted & (sums[1].real.sum(axis=(1, 2)) > 0))
        rotations = np.zeros(model.stations)
        if rotate and self.sweep and model.rotation is not None:
            turned = fit.bands.join("correlate", steps, fit.point, baselines, wanted, True)[0]
            freq, rows = model.observation.channels.freq, self._rotation_rows()
            for s in stations:
                sigma = np.sqrt(max(rows[s] @ covariance @ rows[s], 1e-12))
                rotations[s] = find_rotation(sums[0, s], turned[s], sums[1, s].real, freq, sigma)
                angle = rotations[s] * (LIGHT_SPEED / freq) ** 2
                sums[0, s] = np.cos(angle) * sums[0, s] + np.sin(angle) * turned[s]
        rows = self.rows[stations] - self.rows[fit.anchor]
        priors = (rows.reshape(-1, model.size) @ covariance).reshape(rows.shape) @ rows.swapaxes(1, 2)
        return [
            self._sight(s, sums[:, s], prior, rotations[s]) for s, prior in zip(stations, priors, strict=True)
        ]

    def _sight(self, station: int, sums: Array, prior: Array, rotation: float) -> Sighting:
        samples = sums[1].real > 0
        sums, table = sums[:, samples], self.table[:, samples]
        freq = np.broadcast_to(self.model.observation.channels.freq, samples.shape)[samples]
        cell = np.unique(self._cells(np.diag(prior) * self._level > _UNKNOWN)[samples], return_inverse=True)[
            1
        ]
        apart = self._cells(np.diag(prior) * self._sweep > _UNKNOWN)[samples]
        phase, fringes = np.zeros(len(freq)), []
        for own in (apart == label for label in np.unique(apart)):
            inner = np.unique(cell[own], return_inverse=True)[1]
            jumps = self.sweep and may_jump(self.model)
            fringes.append(
                find_fringe(sums[:, own], freq[own], inner, table[:, own], prior * self.sweep, jumps)
            )
            phase[own] = fringes[-1].phase
        best = max(fringes, key=lambda fringe: fringe.power - fringe.threshold)
        return Sighting(
            station,
            samples,
            sums[0],
            sums[1].real,
            cell,
            phase,
            rotation,
            best.power,
            best.threshold,
            best.jumped,
        )

    def _rotation_rows(self) -> Array:
        term, rows = self.model.rotation, np.zeros((self.model.stations, self.model.size))
        assert term is not None
        rows[:, self.model.parts[term]] = term.rows(np.ones(1), self.fit.time)
        return rows - rows[self.fit.anchor]

    def place(self, sightings: list[Sighting]) -> None:
        """Moves the point as if each sighting were a measurement, so that every term takes its due share."""
        fit, size = self.fit, self.model.size
        start = fit.point.values
        prior = Prior(Belief(start, fit.posterior.belief.covariance[:size, :size]), size)
        values = start
        # Slopes come first. Only then can the cells' phases be told to within a turn.
        for slopes_only in (True, False)[: 1 + any(one.cell.any() for one in sightings)]:
            gradient, matrix = np.zeros(size), np.zeros((size, size))
            for one in sightings:
                rows, table = self.rows[one.station] - self.rows[fit.anchor], self.table[:, one.samples]
                phase = one.phase if slopes_only else rows @ (values - start) @ table
                weight = one.energy * (min(2 * one.power, _MAX_WEIGHT) / one.energy.sum())
                table = centred(table, weight, one.cell * slopes_only)
                gradient += (table * weight) @ (phase + _leftover(one, phase, slopes_only)) @ rows
                matrix += rows.T @ ((table * weight) @ table.T) @ rows
            if any(one.rotation for one in sightings):
                rows = self._rotation_rows()[[one.station for one in sightings]]
                gradient += 1e12 * np.array([one.rotation for one in sightings]) @ rows
                matrix += 1e12 * rows.T @ rows
            values = prior.update(Information(start, gradient, matrix)).values
        fit.move(values)


def _leftover(sighting: Sighting, phase: Array, within_cells: bool) -> Array:
    """(sample,) the data's phase beyond `phase`: to first order within cells, or that of whole cells."""
    cross, cell = sighting.cross * np.exp(-1j * phase), sighting.cell
    means = by_cell(cross, cell)
    if not within_cells:
        return wrap(np.angle(means) - np.angle(means[np.argmax(np.abs(means))]))[cell]
    amplitude = np.abs(means).sum() / sighting.energy.sum()
    return (cross * np.exp(-1j * np.angle(means))[cell]).imag / np.maximum(
        amplitude * sighting.energy, 1e-300
    )
