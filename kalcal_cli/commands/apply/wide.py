"""The model of a run that took its gains at each source."""

import os
from collections.abc import Sequence

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.commands.apply.plan import Plan
from kalcal_cli.io.h5parm.reader import Soltab
from kalcal_cli.io.ms.columns import Rows
from kalcal_cli.observation import Channels, Observation
from kalcal_cli.rime.sums import FieldSum, LogGains
from kalcal_cli.sky.islands import Components
from kalcal_cli.solutions.between import Between, has_modes
from kalcal_cli.solutions.stored import StoredRun
from kalcal_cli.terms.tec import Tec

_ABSENT = -40.0  # the log amplitude of a source that is not subtracted
_MOST_THREADS = 8


class WideModel:
    """All directions in one, with the beam and the terms that vary across the field, but no `others`."""

    def __init__(self, run: StoredRun, plan: Plan, observation: Observation, path: str) -> None:
        file, self._observation = run.solutions, observation
        self._sky, radec = run.sky(file.directions), file.dataset("component_direction")[:]
        unknown = np.zeros(len(radec))
        points = int(file.dataset("component_points")[()])
        self._components = Components(file.dataset("component")[:], points, unknown, radec, unknown)
        direction = self._components.label(self._sky.patch)
        smooth = [soltab for soltab in run.soltabs if has_modes(file, soltab)]
        self.others: Sequence[Soltab] = [soltab for soltab in run.soltabs if not has_modes(file, soltab)]
        self._fields = [
            Between(file, soltab, observation.antennas.names, radec, direction, plan.interpolation)
            for soltab in smooth
        ]
        self._absent = _ABSENT * ~np.isin(np.array(file.directions)[direction], plan.subtracted)
        self._beam, self._pols = run.beam(observation, radec, path), int(file.dataset("component_hands")[()])
        self._smearing = bool(run.setting("sky", "smearing"))
        self._sums: dict[bytes, FieldSum] = {}  # by window

    def _sum(self, rows: Rows) -> FieldSum:
        window = rows.freq.tobytes() + rows.width.tobytes()
        if window not in self._sums:
            self._sums[window] = FieldSum(
                self._sky,
                self._components,
                self._observation.phase_centre,
                Channels(rows.freq, rows.width, np.zeros(len(rows.freq), int)),
                self._beam,
                stations=len(self._observation.antennas.names),
                pols=self._pols,
                smearing=self._smearing,
                threads=min(len(os.sched_getaffinity(0)), _MOST_THREADS),
            )
        return self._sums[window]

    def model(self, rows: Rows, uvw: Array, ant1: Array, ant2: Array) -> Array:
        """(1, plane, row, chan), with 1 plane or 4; NaN where a station is unsolved."""
        total, fields = (
            self._sum(rows),
            np.zeros((2, len(self._observation.antennas.names), len(self._absent))),
        )
        for field in self._fields:
            fields[int(field.is_amplitude)] += field.at(rows.time)
        unsolved = np.isnan(fields[..., self._absent == 0]).sum(axis=(0, 2)) > 0
        tec, level = np.nan_to_num(fields)[:, None]
        spectrum = np.tile(Tec.spectrum(rows.freq).imag, self._pols)[None]
        ant1, ant2 = (
            np.maximum(ant1, 0),
            np.maximum(ant2, 0),
        )  # an antenna that is only autocorrelated has none
        snapshot = total.snapshot(rows.time, rows.interval, uvw, ant1, ant2)
        vis = total.predict(
            snapshot, LogGains(tec, spectrum, level[0] + self._absent, level[:0], spectrum[:0])
        )[1]
        vis[:, unsolved[ant1] | unsolved[ant2]] = np.nan
        hands = vis.reshape(self._pols, len(rows.freq), -1).swapaxes(1, 2)
        return (hands if self._pols == 1 else np.stack([hands[0], 0 * hands[0], 0 * hands[0], hands[1]]))[
            None
        ]
