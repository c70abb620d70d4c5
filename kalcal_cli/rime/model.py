"""All terms together: where each lies in the state, and what it does to a station's phase."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.filter.blocks import Blocks, Layout, Matrix
from kalcal_cli.jit import kernel
from kalcal_cli.observation import Channels, Planes
from kalcal_cli.rime.layout import station_layout
from kalcal_cli.terms.bandpass import Bandpass
from kalcal_cli.terms.base import Setting, Term
from kalcal_cli.terms.field_spectra import field_spectra_among

# Stations, from which they are found all at once and their covariance is in blocks, which then err by 1%.
MANY = 96
DEAR = 256  # values from which the algebra of an update costs far more than a pass over the data


@dataclass(frozen=True)
class Point:
    """Where the RIME is evaluated. Each station's gain has a further factor exp(level + i phase).

    That factor is no solution: `phase` is free while a wrap is unknown, and `level` takes up the data's
    flux scale where no term does.
    """

    values: Array  # (..., value)
    phase: Array  # (ant,) rad
    level: Array  # (ant,)


@dataclass(frozen=True)
class Lines:
    """A term whose log gain is the sum of quantity x islands x pols x spectra."""

    spectra: Array  # (quantity, chan), real or imaginary
    islands: Array  # (quantity, island) bool
    pols: Array  # (quantity, 2)

    @property
    def is_phase(self) -> bool:
        return bool(np.iscomplexobj(self.spectra))


def lines(term: Term, channels: Channels) -> Lines | None:
    """None for a term that is not linear in the log gain."""
    spectra = term.spectra(channels)
    if spectra is None:
        return None
    masks = np.array([one.channels(channels) for one in term.supports])
    spectra = spectra * masks if np.iscomplexobj(spectra) and not spectra.real.any() else spectra.real * masks
    return Lines(spectra, np.array([one.islands(term.setting) for one in term.supports]), term.hands())


@kernel
def _add_at_ends(values: Array, first: Array, second: Array, sums: Array) -> None:
    for b in range(len(values)):
        sums[first[b]] += values[b]
        sums[second[b]] += values[b].conjugate()


class Model:
    """The terms, in the order in which the state holds their values."""

    def __init__(
        self,
        setting: Setting,
        terms: list[Term],
        bandpass: Bandpass | None,
        planes: Planes,
        in_blocks: bool = False,
    ) -> None:
        """The covariance is `in_blocks` if that is asked for, and if no term links stations."""
        self.setting, self.terms, self.bandpass, self.planes = setting, terms, bandpass, planes
        self.flux = (
            setting.islands.flux**2 / (setting.islands.flux**2).sum()
        )  # (island,) its share of the power
        self.observation = observation = setting.observation
        self.stations = len(observation.antennas.names)
        self.ends = np.stack([observation.ant1, observation.ant2], axis=1)
        edges = np.cumsum([0, *(term.size for term in terms)])
        self.size = int(edges[-1])
        self.parts = {term: slice(*map(int, edges[i : i + 2])) for i, term in enumerate(terms)}
        found = {term: lines(term, observation.channels) for term in terms}
        self.phase_terms = {term: one for term, one in found.items() if one and one.is_phase}
        self.rotation = next((t for t in terms if t.traits.rotation and not found[t]), None)
        self.amplitude = next((t for t in terms if t.traits.amplitude), None)
        self.field_spectra = field_spectra_among(terms)
        self.free_level = not (bandpass or any(t.traits.flux_scale for t in terms))
        self._fixed_rows = not any(term.mapped for term in self.phase_terms)
        self._first, self._second = observation.ant1.astype(np.intp), observation.ant2.astype(np.intp)
        self._mean_rows: tuple[float, Array] = (np.nan, np.zeros(0))
        blocks = in_blocks and self.size and not any(term.links_stations for term in terms)
        self.layout = station_layout(self.parts, setting.reference) if blocks else None

    @cached_property
    def with_free_phases(self) -> Layout | None:
        """The `layout`, with each station's free phase after the values."""
        phases = self.size + np.arange(self.stations)[:, None]
        return self.layout and self.layout.extended(phases, np.array([-1]))

    def zeros(self) -> Matrix:
        """A (value, value) covariance."""
        return Blocks.zeros(self.layout) if self.layout else np.zeros((self.size, self.size))

    @cached_property
    def keeps_matrix(self) -> bool:
        """Whether one information matrix serves all of a step's iterations: it is dear, or approximate."""
        smooth = [term for term in self.terms if term.traits.smooth or term.traits.sky]
        if self.setting.islands.summed:
            return bool(smooth) or self.directional
        return self.size >= DEAR and any(
            term.traits.smooth and not term.traits.steers_beam for term in smooth
        )

    @cached_property
    def views(self) -> Array:
        """(view, island) the parts of the sky that a search may tell apart: islands, or else directions."""
        islands = self.setting.islands
        label = islands.direction if islands.summed else np.arange(len(self.flux))
        return 1.0 * (label == np.arange(label.max() + 1)[:, None])

    def values_where(self, chosen: Callable[[Term], bool]) -> Array:
        """(value,) bool: those of some terms."""
        return np.repeat([chosen(term) for term in self.terms], [term.size for term in self.terms]).astype(
            bool
        )

    @cached_property
    def logarithms(self) -> Array:
        """(value,) bool: the logarithms of gains."""
        return self.values_where(lambda term: term.traits.logarithmic)

    @cached_property
    def own_gains(self) -> Array:
        """(value,) bool: those, and the phases toward peeled sources."""
        return self.logarithms | self.values_where(
            lambda term: term.unit == "rad" and bool(getattr(term.options, "directions", None))
        )

    def of_stations(self, per_baseline: Array) -> Array:
        """(ant,) sums over each station's baselines. A complex number is conjugated at the second end."""
        kind = complex if per_baseline.dtype.kind == "c" else float
        sums = np.zeros(self.stations, kind)
        _add_at_ends(np.ascontiguousarray(per_baseline, kind), self._first, self._second, sums)
        return sums

    def among(self, stations: Array) -> Array:
        """(baseline,) bool: both ends are among the (ant,) bool stations."""
        return stations[self._first] & stations[self._second]

    def tabulate(self, sky: Array) -> Array:
        """(quantity, view x pol, chan) rad per unit of all phase terms, for (view, island) sky weights."""
        pols = 1 if self.planes == "scalar" else 2
        tables = [
            np.einsum("qv,qp,qc->qvpc", one.islands @ sky.T, one.pols[:, :pols], one.spectra.imag)
            for one in self.phase_terms.values()
        ]
        channels = len(self.observation.channels.freq)
        whole = np.concatenate([np.zeros((0, len(sky), pols, channels)), *tables])
        return whole.reshape(len(whole), len(sky) * pols, channels)

    @cached_property
    def phase_table(self) -> Array:
        """(quantity, pol, chan), averaged over the sky."""
        return self.tabulate(self.flux[None])

    @property
    def directional(self) -> bool:
        """Whether the phase may differ between directions."""
        return not all(one.islands.all() for one in self.phase_terms.values())

    def phase_rows(self, weights: Array, time: float) -> Array:
        """(ant, ..., value) gradient of the phase terms' quantities, summed with weights (..., quantity)."""
        rows = np.zeros((self.stations, *weights.shape[:-1], self.size))
        first = 0
        for term in self.phase_terms:
            last = first + len(term.supports)
            rows[..., self.parts[term]] = term.rows(weights[..., first:last], time)
            first = last
        return rows

    def quantity_rows(self, station: int, time: float) -> Array:
        """(quantity, value) the gradient of one station's quantities in the phase terms."""
        rows = [np.zeros((0, self.size))]
        for term in self.phase_terms:
            rows.append(np.zeros((len(term.supports), self.size)))
            rows[-1][:, self.parts[term]] = term.rows(np.eye(len(term.supports)), time)[station]
        return np.vstack(rows)

    def mean_phase_rows(self, time: float) -> Array:
        """(ant, value) gradient of each station's phase, averaged over its own band and the sky."""
        if self._mean_rows[0] != time and not (self._fixed_rows and self._mean_rows[1].size):
            weights, own = self._mean_phases
            self._mean_rows = time, self.phase_rows(weights, time)[np.arange(self.stations), own]
        return self._mean_rows[1]

    @cached_property
    def _mean_phases(self) -> tuple[Array, Array]:
        """(set-up, quantity) mean rad per unit, and each station's set-up: the hands and windows it has."""
        table = self.phase_table
        setups, own = np.unique(self.paths, axis=0, return_inverse=True)
        used = setups[..., self.observation.channels.window]
        return np.einsum("qpc,spc->sq", table, used / used.sum(axis=(1, 2), keepdims=True)), own.ravel()

    @cached_property
    def paths(self) -> Array:
        """(ant, hand, window) bool: False where a station lacks data that others have."""
        shape = (self.stations, 1 if self.planes == "scalar" else 2, len(self.observation.windows))
        has = self.setting.paths[:, : shape[1]] > 0 if self.setting.paths.size else np.ones(shape, bool)
        return (
            has | ~has.any(axis=0) | ~has.any(axis=(1, 2), keepdims=True)
        )  # what nobody showed may yet come

    @cached_property
    def _phase_gram(self) -> Array:
        """The mean product of two quantities' phases; last comes a constant phase."""
        every = [*self.phase_terms.values()]
        channels, islands = len(self.observation.channels.freq), len(self.flux)
        spectra = np.vstack([*(one.spectra.imag for one in every), np.ones(channels)])
        covered = np.vstack([*(one.islands for one in every), np.ones(islands)])
        pols = np.vstack([*(one.pols for one in every), np.ones(2)])
        return (spectra @ spectra.T / channels) * (covered * self.flux @ covered.T) * (pols @ pols.T / 2)

    def phase_change(self, values: Array, phase: Array, time: float, stations: Array) -> Array:
        """(ant,) rms change of phase against the typical one of `stations`, for a change of the point."""
        moved = [term.quantities(values[self.parts[term]], time) for term in self.phase_terms]
        change = np.column_stack([*moved, phase])
        change -= change[stations].mean(axis=0)
        return np.sqrt(np.maximum(np.einsum("aq,aq->a", change @ self._phase_gram, change), 0))

    def direction_variance(self, covariance: Array, time: float) -> Array:
        """(baseline,) rad^2: how ill the phase differences between directions are known."""
        mutual = np.zeros((self.stations, self.stations))
        for term, one in self.phase_terms.items():
            if one.islands.all():
                continue
            reach = np.abs(one.spectra).max(axis=1) / np.sqrt(one.islands.sum(axis=0).max())
            weights = one.islands.T * reach
            rows = term.rows(np.sqrt(self.flux)[:, None] * (weights - self.flux @ weights), time)
            weighted = rows.reshape(-1, term.size) @ covariance[self.parts[term], self.parts[term]]
            mutual += weighted.reshape(self.stations, -1) @ rows.reshape(self.stations, -1).T
        first, second = self.ends.T
        return mutual[first, first] + mutual[second, second] - 2 * mutual[first, second]
