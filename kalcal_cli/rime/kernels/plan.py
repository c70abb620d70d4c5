"""The tables that tell the kernels what to multiply.

On one baseline, the model's slope along a quantity is a *column*: a sum of *recipes*, each of which is a
coefficient x a spectrum x one plane of one group's corrupted coherency. A column acts on *slots*: first
the values and the free phases, then the quantities that a term's basis maps to its values.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.rime.chain import Chain, Factors, gain_slopes
from kalcal_cli.rime.jones import ENDS
from kalcal_cli.rime.kernels.packing import WIDTH, pack, padded
from kalcal_cli.rime.model import Lines, Point
from kalcal_cli.terms.base import Term

# Channels whose slopes are multiplied together: about as many as keep them in a core's own cache.
# With a power of two, all rows would fall on the same lines of that cache.
_TILE = 17 * WIDTH


class Plan:
    """The columns of the chain's terms, and last that of a free phase at each station.

    Terms that act inside the groups have a column without slots for each of their `inner` (chan,) spectra.
    Every column then belongs to one group.
    """

    def __init__(self, chain: Chain, inner: Sequence[Array] = ()) -> None:
        self.chain, self.model = chain, chain.model
        model, channels = self.model, len(chain.channels.freq)
        self._hands, self._whole = ENDS[model.planes], len(chain.lead)
        self._apart, self._kinds = bool(inner), list[int]()
        self._recipes: list[tuple[int, ...]] = []
        self._coefficients: list[tuple[float, float]] = []
        self._columns: list[tuple[Array, tuple[float, float], tuple[int, int]]] = []
        self._spectra: list[Array] = []
        self._everywhere = (0, padded(channels))
        self._rows: dict[Term, int] = {}  # where the slopes that change with the point start
        self._shared: dict[Term, tuple[int, Array, float]] = {}  # first recipe, each one's quantity, sign
        self.mapped: dict[Term, slice] = {}  # the slots of each term whose basis maps them
        self.slot_count = model.size + model.stations
        for term in chain.terms:
            self._add_term(term)
        first, everywhere = len(self._columns), (np.ones((1, self._whole), bool), np.ones((1, 2)))
        for spectrum in inner:
            self._add_lines(Lines(spectrum[None], *everywhere), np.full((model.stations, 1), -1), always=True)
        self.inner = np.arange(first, len(self._columns)).reshape(
            -1, self._whole
        )  # (spectrum, group) columns
        self._add_lines(
            Lines(np.full((1, channels), 1j), *everywhere), model.size + np.arange(model.stations)[:, None]
        )
        # (column + 1, column + 1): those of one group that are both phases, both amplitudes or both matrices.
        self.related = np.pad(np.equal.outer(self._kinds, self._kinds), (0, 1))

        self.recipes = np.array(self._recipes, np.int64)
        self.coefficients = np.repeat(np.array(self._coefficients)[..., None], model.stations, axis=-1)
        self.slopes = pack(np.array(self._spectra, np.complex64))
        self.slots = np.array([column[0] for column in self._columns], np.int64)
        self.signs = np.array([column[1] for column in self._columns], float)
        spans, width = (
            np.array([*(column[2] for column in self._columns), self._everywhere]),
            padded(channels),
        )
        self.tile = min(width, _TILE)
        # (tile, column + 1, 2): each column's channels within each tile. The last row is the residuals'.
        self.spans = np.clip(spans - np.arange(0, width, self.tile)[:, None, None], 0, self.tile)

    def _sets(self, groups: Array) -> list[list[int]]:
        """For each column of a quantity that acts on (group,) bool, the parts of the model that it takes."""
        own = np.flatnonzero(groups).tolist()
        return [[group] for group in own] if self._apart else [[self._whole] if groups.all() else own]

    def _column(
        self, slots: Array, signs: tuple[float, float], spectrum: Array | None = None, group: int = 0
    ) -> int:
        """A new column, which acts on (ant,) slots at the ends whose sign is not zero."""
        self._kinds.append(3 * group + (0 if spectrum is None else "bfc".index(spectrum.dtype.kind)))
        span = self._everywhere
        if spectrum is not None:
            used = np.flatnonzero(spectrum)
            span = (used[0] // WIDTH * WIDTH, padded(used[-1] + 1)) if used.size else (0, 0)
        self._columns.append(
            (np.array([slots if sign else np.full_like(slots, -1) for sign in signs]), signs, span)
        )
        return len(self._columns) - 1

    def _recipe(self, *entries: int, end: int | None = None, coefficient: float = 1.0) -> None:
        """Column, plane, group, source plane and row of slopes; each station at `end` has its own row."""
        self._recipes.append((*entries, end == 0, end == 1))
        self._coefficients.append((coefficient, 0.0))

    def _reserve(self, rows: int) -> int:
        self._spectra += [np.zeros(len(self.chain.channels.freq))] * rows
        return len(self._spectra) - rows

    def _add_term(self, term: Term) -> None:
        basis = term.basis(self.model.observation.times[0])
        lines = self.chain.linear.get(term)
        if basis is not None and lines and term.size < len(term.supports) and lines.pols.all():
            return self._add_shared(term, lines)
        first = self.model.parts[term].start
        if basis is not None:
            first, self.slot_count = self.slot_count, self.slot_count + len(basis)
            self.mapped[term] = slice(first, self.slot_count)
        slots = np.where(term.slots < 0, -1, term.slots + first)
        if lines:
            self._add_lines(lines, slots)
        elif term in self.chain.matrices:
            self._add_matrix(term, slots)
        else:
            self._add_factor(term, slots)

    def _add_lines(self, lines: Lines, slots: Array, always: bool = False) -> None:
        far = -1.0 if lines.is_phase else 1.0
        for spectrum, groups, pols, own in zip(
            lines.spectra, lines.islands, lines.pols, slots.T, strict=True
        ):
            if (own < 0).all() and not always:
                continue
            self._spectra.append(spectrum)
            alike = all(pols[i] == pols[j] for i, j in self._hands)
            ends = enumerate([(1.0, far)] if alike else [(1.0, 0.0), (0.0, far)])
            for (end, signs), parts in product(ends, self._sets(groups)):
                column = self._column(own, signs, spectrum, parts[0])
                for group, (plane, hands) in product(parts, enumerate(self._hands)):
                    if share := pols[hands[end]]:
                        self._recipe(column, plane, group, plane, len(self._spectra) - 1, coefficient=share)

    def _add_shared(self, term: Term, lines: Lines) -> None:
        """A column for each parameter, where those are fewer than the quantities."""
        first, row, start = self.model.parts[term].start, len(self._spectra), len(self._recipes)
        self._spectra += list(lines.spectra)
        uses = list(product(np.argwhere(lines.islands), range(len(self._hands))))
        for parameter in range(term.size):
            column = self._column(np.full(self.model.stations, first + parameter), (1.0, 0.0))
            for (quantity, group), plane in uses:
                self._recipe(column, plane, group, plane, row + quantity)
        self._shared[term] = start, np.array([use[0][0] for use in uses]), -1.0 if lines.is_phase else 1.0

    def _add_factor(self, term: Term, slots: Array) -> None:
        stations, count = self.model.stations, len(term.supports)
        self._rows[term] = row = self._reserve(2 * count * self._whole * stations)
        for end, quantity in product(range(2), range(count)):
            column = self._column(slots[:, quantity], (1.0 - end, float(end)))
            for group in range(self._whole):
                for plane in range(len(self._hands)):
                    self._recipe(column, plane, group, plane, row, end=end)
                row += stations

    def _add_matrix(self, term: Term, slots: Array) -> None:
        """The slope of the visibility matrix V is S V at the first end, and V S^H at the second."""
        stations, swaps = self.model.stations, self.chain.only_swaps_hands(term)
        self._rows[term] = row = self._reserve(2 * len(term.supports) * 4 * stations)
        for end, (support, own) in product(range(2), zip(term.supports, slots.T, strict=True)):
            for parts in self._sets(self.chain.groups_of(support)):
                column = self._column(
                    own, (1.0 - end, float(end)), support.channels(self.chain.channels), parts[0]
                )
                for group in parts:
                    for (plane, hands), hand in product(enumerate(self._hands), range(2)):
                        if hand != hands[end] or not swaps:
                            source = self._hands.index((hands[0], hand) if end else (hand, hands[1]))
                            element = row + (2 * hands[end] + hand) * stations
                            self._recipe(column, plane, group, source, element, end=end)
            row += 4 * stations

    def move(self, point: Point, factors: Factors, time: float) -> None:
        """Brings the slopes and coefficients to a point."""
        for term, row in self._rows.items():
            if term in self.chain.matrices:
                slopes = self.chain.matrix_slopes(term, factors, point, time)
            else:
                slopes = gain_slopes(
                    term, self.chain.quantities(term, point, time), time, self.chain.channels
                )[1].swapaxes(1, 2)
            both = np.stack([slopes, slopes.conj()]).astype(np.complex64).reshape(-1, slopes.shape[-1])
            self.slopes[row : row + len(both)] = pack(both)
        for term, (start, quantity, far) in self._shared.items():
            rows = term.rows(np.eye(len(term.supports)), time)[:, quantity].T.reshape(-1, self.model.stations)
            self.coefficients[start : start + len(rows)] = np.stack([rows, far * rows], axis=1)
