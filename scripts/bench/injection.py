"""How much of a faint source that the model lacks survives in the residuals of a target field.

Each solver runs on the data with and without the sources. Noise and confusion cancel in the difference of its
residuals, to which the sources' own visibilities are fitted. The sources pass through the gains that kalcal
found toward them in the data without them, so the field needs no truth.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from casacore.tables import table

from bench.night import inputs_in, kalcal
from bench.plan import Plan, scratch_folder
from bench.report import Table, percent
from bench.residuals import LABELS, Residuals, after_dp3, after_kalcal, writable_copy
from bench.target import simulate_target
from kalcal_cli.arrays import LIGHT_SPEED, Array
from kalcal_cli.commands.simulate.layouts import GOLDEN_ANGLE
from kalcal_cli.geometry import lmn, radec_from_lm
from kalcal_cli.io.h5parm.reader import open_solutions
from kalcal_cli.io.skymodel.write import format_sky
from kalcal_cli.sky.catalogue import Component, assemble
from kalcal_cli.solutions.gains import Gains

FLUX = 0.2  # Jy, apparent
PLACES = 6  # sources, since the loss depends on a source's neighbours
REACH = np.radians(2.0)  # from the phase centre: about the half-power radius of an HBA station


@dataclass(frozen=True)
class Injection:
    """Sources on a spiral around the phase centre, and a file of the gains toward them."""

    radec: Array
    flux: float
    gains: Path

    def signals(self, ms: Path) -> Iterator[tuple[tuple[int, int], Array]]:
        """For each step its first row and row count, and (source, row, chan) Jy in each parallel hand."""
        with table(str(ms), ack=False) as main:
            time, first, second, uvw = map(main.getcol, ("TIME", "ANTENNA1", "ANTENNA2", "UVW"))
        names = _column(ms / "ANTENNA", "NAME")
        freq = _column(ms / "SPECTRAL_WINDOW", "CHAN_FREQ")[0]
        offset = lmn(self.radec, _phase_centre(ms)) - [0, 0, 1]
        with open_solutions(self.gains) as file:
            gains = Gains(file.soltabs.values(), names, file.directions, "linear")
            for moment, start, count in zip(
                *np.unique(time, return_index=True, return_counts=True), strict=True
            ):
                rows = slice(start, start + count)
                gain = np.nan_to_num(gains.at(moment, freq).diagonal[:, :, 0]).swapaxes(0, 1)
                fringe = np.exp(2j * np.pi * (offset @ uvw[rows].T)[..., None] * freq / LIGHT_SPEED)
                signal = self.flux * fringe * gain[:, first[rows]] * gain[:, second[rows]].conj()
                yield (int(start), int(count)), signal


def _column(path: Path, name: str) -> Array:
    with table(str(path), ack=False) as rows:
        return rows.getcol(name)


def _phase_centre(ms: Path) -> Array:
    return _column(ms / "FIELD", "PHASE_DIR")[0, 0]


def inject(ms: Path, solutions: Path, flux: float, copy: Path) -> Injection:
    """Writes a copy of the data with the sources added. The rows must be in time order."""
    index = np.arange(PLACES)
    spot = REACH * np.sqrt((index + 0.5) / PLACES) * np.exp(1j * GOLDEN_ANGLE * index)
    radec = radec_from_lm(np.c_[spot.real, spot.imag], _phase_centre(ms))
    sky = assemble([Component(f"S{i}", tuple(radec[i]), (flux, 0, 0, 0), patch=f"S{i}") for i in index], [])
    writable_copy(ms, copy)
    skymodel, injection = copy.with_suffix(".skymodel"), Injection(radec, flux, copy.with_suffix(".h5"))
    skymodel.write_text(format_sky(sky), "utf-8")
    kalcal("export", solutions, "--directions", skymodel, "-o", injection.gains, "--overwrite")
    with table(str(copy), readonly=False, ack=False) as main:
        for rows, signal in injection.signals(ms):
            data = main.getcol("DATA", *rows)
            data[..., [0, -1]] += signal.sum(axis=0)[..., None]
            main.putcol("DATA", data, *rows)
    return injection


def surviving_shares(injection: Injection, ms: Path, without: Residuals, added: Residuals) -> Array:
    """(source,) by least squares over the cross-correlations that no run has flagged, weighted alike."""
    normal, projection = np.zeros((PLACES, PLACES)), np.zeros(PLACES)
    with ExitStack() as stack:
        before, after = (stack.enter_context(table(str(one.ms), ack=False)) for one in (without, added))
        for rows, signal in injection.signals(ms):
            change = after.getcol(added.column, *rows) - before.getcol(without.column, *rows)
            change = change[..., [0, -1]].mean(axis=-1)
            good = np.isfinite(change) & ~(before.getcol("FLAG", *rows) | after.getcol("FLAG", *rows)).any(-1)
            good &= (before.getcol("ANTENNA1", *rows) != before.getcol("ANTENNA2", *rows))[:, None]
            design = signal[:, good]
            normal += (design.conj() @ design.T).real
            projection += (design.conj() @ change[good]).real
    return np.linalg.solve(normal, projection)


def suppression_in(field: Path, work: Path, solvers: Sequence[str], flux: float = FLUX) -> dict[str, Array]:
    """Prints the table, and returns each solver's shares. DP3's run on the plain data in `work` is reused."""
    ms, skymodel = inputs_in(field)
    plain, added = work / "plain", work / "added"
    result = Table(
        f"The flux that survives of {PLACES} sources of {flux:g} Jy, which a target field's model lacks",
        *("solver", "mean (%)", "least (%)", "most (%)"),
    )
    ours = after_kalcal(ms, skymodel, plain)
    injection = inject(ms, plain / "solutions.h5", flux, added / "sources.ms")
    shares = {}
    for solver in (name for name in LABELS if name in solvers):
        if solver == "kalcal":
            pair = ours, after_kalcal(added / "sources.ms", skymodel, added)
        else:
            pair = (
                after_dp3(ms, skymodel, plain, reuse=True),
                after_dp3(added / "sources.ms", skymodel, added),
            )
        shares[solver] = kept = surviving_shares(injection, ms, *pair)
        result.row(LABELS[solver], *(f"{percent(x):.1f}" for x in (kept.mean(), kept.min(), kept.max())))
    return shares


def suppression(plan: Plan) -> None:
    with scratch_folder(plan.scratch) as folder:
        simulate_target(plan, folder / "field")
        suppression_in(folder / "field", folder, plan.solvers)
