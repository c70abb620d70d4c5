"""From beliefs and journal records to a solution file."""

from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.commands.run.free_phase import free_phase_table, with_free_phases
from kalcal_cli.config.load import dump_config
from kalcal_cli.config.schema import Config
from kalcal_cli.filter.blocks import Matrix, held
from kalcal_cli.filter.update import Belief
from kalcal_cli.io.h5parm.covariance import IN_BLOCKS, layout_datasets
from kalcal_cli.io.h5parm.writer import SolutionWriter
from kalcal_cli.rime.model import Model
from kalcal_cli.solutions.beam_cube import store_cube
from kalcal_cli.solutions.response import store_response
from kalcal_cli.solve.bridging import with_jumps_spread
from kalcal_cli.solve.journal import PER_STEP, Record
from kalcal_cli.solve.lock.state import FLOATING, UNLOCKED
from kalcal_cli.terms.base import Table, Term

_COVARIANCE_BYTES, _PER_STEP_BYTES = 20e6, 30e3  # for all stored covariances: at least, and as the run grows
_BLOCK_VALUES, _BLOCK_STEPS = 1 << 19, 64  # the most that are written at once; they bound the memory


def covariance_shape(model: Model) -> tuple[int, ...]:
    """That of the array which holds the values' covariance."""
    return (*model.layout.shape, model.layout.shape[1]) if model.layout else (model.size, model.size)


def covariance_every(config: Config, model: Model, steps: int) -> int:
    """The covariance is stored at every so many steps."""
    count = max(
        1, int(max(_COVARIANCE_BYTES, _PER_STEP_BYTES * steps) / (8 * np.prod(covariance_shape(model))))
    )
    return config.output.covariance_every or -(-steps // count)


class Output:
    """A solution file. Its `ant` axes list every antenna of the MS."""

    def __init__(
        self,
        path: Path,
        config: Config,
        model: Model,
        systematic: Matrix = None,
        span: slice | None = None,
    ) -> None:
        """`systematic` (value, value) is added to the covariance of every step.

        A file of a `span` of the steps holds sigma, but no covariance.
        """
        self.model, self.config = model, config
        self._systematic = systematic if systematic is not None and systematic.any() else None
        setting, observation = model.setting, model.observation
        self.span, self._whole = span or slice(0, len(observation.times)), span is None
        self.times, everyone = observation.times[self.span], observation.all_antennas
        self._rows = np.array([everyone.names.index(name) for name in observation.antennas.names])
        self.freed = np.zeros(model.stations, bool)  # those with a free phase that no term took
        self._everyone = len(everyone.names)
        self._every = covariance_every(config, model, len(self.times))
        attrs = {
            "config": dump_config(config),
            "reference": observation.antennas.names[setting.reference],
            "beam": config.sky.beam,
            "pointing_centre": observation.pointing_centre,
            "complete": False,
            "smoothed": False,
            **{name: getattr(observation, name) for name in ("telescope", "field", "feeds", "phase_centre")},
        }
        self.file = file = SolutionWriter(
            path, everyone, setting.direction_names, setting.direction_radec, attrs
        )
        store_response(file, setting.response, model.rotation is not None, self.times)
        store_cube(file, setting)
        self._tables = {term: term.tables() for term in model.terms}
        for term, tables in self._tables.items():
            for table in tables:
                self.add(table, self.times, first_parameter=model.parts[term].start)
        for table in model.bandpass.tables() if model.bandpass else []:
            self.add(table, self.times.mean(keepdims=True))
        steps, stored = len(self.times), self.times[:: self._every]
        labels = [
            f"{t.name}[{label}]" + f" ({t.unit})" * bool(t.unit) for t in model.terms for label in t.labels
        ]
        constants = {
            "time": self.times,
            "frequency": observation.channels.freq,
            "channel_width": observation.channels.width,
            "channel_window": observation.channels.window,
            "window": list(observation.windows),
            "parameter": labels,
            "observed": self._widened(np.ones(model.stations, np.uint8), 0, 0),
        }
        if schedule := observation.schedule:
            constants |= {"field": schedule.field, "field_name": list(schedule.names)}
            constants |= {"field_direction": schedule.radec, "field_role": list(schedule.roles)}
        if (islands := setting.islands).summed:
            constants |= {"component": islands.of_source, "component_direction": islands.radec}
            constants |= {"component_flux": islands.flux, "component_hands": islands.hands}
        for term in model.terms:
            constants |= term.datasets()
        self._covariance = "covariance" + IN_BLOCKS * bool(model.layout)
        if model.layout and self._whole:
            constants |= layout_datasets(model.layout)
        if self._systematic is not None:
            constants[f"systematic_{self._covariance}"] = held(self._systematic)
        for name, value in constants.items():
            file.put(name, value)
        file.add_dataset("state", (steps, model.size), "f8")
        if self._whole:
            file.put("covariance_time", stored)
            file.add_dataset(self._covariance, (len(stored), *covariance_shape(model)), "f8")
        file.add_dataset("lock", (steps, self._everyone), "i1")
        file.add_dataset("chi2", (steps, self._everyone), "f4")
        for name in PER_STEP:
            file.add_dataset(name, (steps,), "f8")

    def add(self, table: Table, times: Array, **attrs: Any) -> None:
        axes = {"time": times, **table.axes}
        if "ant" in axes:
            axes["ant"] = self.model.observation.all_antennas.names
        self.file.add_soltab(table.name, table.title, axes, table.unit, table.attrs | attrs)

    def _widened(self, values: Array, axis: int, fill: float = np.nan) -> Array:
        wide = np.full((*values.shape[:axis], self._everyone, *values.shape[axis + 1 :]), fill, values.dtype)
        wide[(slice(None),) * axis + (self._rows,)] = values
        return wide

    def write_table(self, table: Table, start: int, val: Array, sigma: Array) -> None:
        if "ant" in table.axes:
            val, sigma = (self._widened(part, 1 + list(table.axes).index("ant")) for part in (val, sigma))
        self.file.write(table.name, start, val, sigma)

    def write(
        self,
        steps: Iterable[tuple[int, Record, Belief]],
        seen: Array,
        ever: Array,
        bridged: Array | None = None,
    ) -> None:
        """Writes consecutive steps, given from the last back.

        `seen` (value,) tells which values any data bore on, and `ever` (ant,) each station's best status.
        `bridged` (time, ant) marks the steps without data that count as solved.
        """
        per_step = sum(
            np.prod([len(axis) for axis in t.axes.values()]) for ts in self._tables.values() for t in ts
        )
        length = int(np.clip(_BLOCK_VALUES // max(per_step, 1), 1, _BLOCK_STEPS))
        if bridged is not None:
            steps = with_jumps_spread(self.model, steps)
        rows = (self._row(*step) for step in steps)
        while block := list(islice(rows, length))[::-1]:
            start = block[0]["index"] - self.span.start
            stacked = {name: np.array([row[name] for row in block]) for name in block[0]}
            for name in ("state", *PER_STEP):
                self.file.write_dataset(name, start, stacked[name])
            self.file.write_dataset("lock", start, self._widened(stacked["lock"], 1, 0))
            self.file.write_dataset("chi2", start, self._widened(stacked["chi2"], 1))
            status = stacked["lock"]
            if bridged is not None:
                status = np.where(bridged[stacked["index"]], FLOATING, status)
            self._write_free_phase(start, *stacked["free_phase"].swapaxes(0, 1))
            for term, tables in self._tables.items():
                value, sigma = stacked[term].swapaxes(0, 1)
                value = np.where(self._solved(term, status, seen, ever), value, np.nan)
                for table, parts in zip(tables, term.table_values(value, sigma), strict=True):
                    self.write_table(table, start, *parts)

    def _write_free_phase(self, start: int, val: Array, sigma: Array) -> None:
        """(time, ant) rad. The soltab exists only if some station needs it."""
        if not val.any():
            return
        table = free_phase_table(self.model)
        if not self.freed.any():
            self.add(table, self.times)
            for first in range(0, len(self.times), _BLOCK_STEPS):
                zeros = np.zeros((len(self.times[first : first + _BLOCK_STEPS]), self.model.stations))
                self.write_table(table, first, zeros, zeros)
        self.freed |= val.any(axis=0)
        self.write_table(table, start, val, sigma)

    def _row(self, index: int, record: Record, belief: Belief) -> dict[Any, Any]:
        model, time = self.model, self.model.observation.times[index]
        belief, free_phase = with_free_phases(model, record, belief, time)
        if self._systematic is not None:
            belief = Belief(belief.mean, belief.covariance + self._systematic)
        if self._whole and index % self._every == 0:
            self.file.write_dataset(self._covariance, index // self._every, held(belief.covariance)[None])
        row: dict[Any, Any] = {name: record[name].copy() for name in ("lock", "chi2", *PER_STEP)}
        for term, part in model.parts.items():
            row[term] = term.solution(belief.mean[part], belief.covariance[part, part], time)
        return row | {"index": index, "state": belief.mean, "free_phase": free_phase}

    def _solved(self, term: Term, lock: Array, seen: Array, ever: Array) -> Array:
        """(time, ant, quantity) bool: where data constrain the term."""
        # Without acquisition, the way to the lock is part of the result.
        station = (ever >= FLOATING) & (
            term.constant | (lock >= (FLOATING if self.config.acquisition else UNLOCKED))
        )
        seen = seen[self.model.parts[term]]
        if "ant" not in self._tables[term][0].axes:
            return (station.sum(axis=1) > 0)[:, None, None] & seen
        return station[..., None] & (True if term.mapped else np.append(seen, True)[term.slots])

    def write_bandpass(self, gain: Array, sigma: Array, ever: Array) -> None:
        """(ant, pol, chan) gains, and the sigma of their logarithms."""
        bandpass = self.model.bandpass
        assert bandpass is not None
        gain = np.where((ever >= FLOATING)[:, None, None], gain, np.nan)
        for table, parts in zip(bandpass.tables(), bandpass.table_values(gain, sigma), strict=True):
            self.write_table(table, 0, *parts)
