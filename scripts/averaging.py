"""Measures how much of a source's flux is left after averaging, with the correction before it and after it.

Each of the brightest sources is kept alone and shifted to the centre at full resolution, so the orders differ
only in when the gains toward it are taken out. The flux is fitted with the data's weights to DP3's prediction
of the true source through LOFAR's array factor, which is 100%. The last column takes the amplitude of each
averaged visibility. No correction of phases could win back more, and noise raises it for faint sources.

The default is the simulated target field in a storm. The exit status is 1 if correcting first keeps less than
98% on average.
"""

from pathlib import Path

import click
import numpy as np
from bench import dp3
from bench.night import Night
from bench.plan import scratch_folder
from bench.process import Failed
from bench.report import Table
from bench.target import WEATHERS
from casacore.tables import table

from kalcal_cli.api import InputError, apply, open_solutions, simulate
from kalcal_cli.arrays import Array
from kalcal_cli.geometry import separation
from kalcal_cli.io.skymodel.read import read_sky
from kalcal_cli.io.skymodel.write import format_sky
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.patches import subset

TARGET = 0.98
LONG = 10e3  # m: baselines beyond this reach a remote station
REACH = np.radians(2.0)  # from the phase centre: about the half-power radius of an HBA station
_FILE = click.Path(exists=True, path_type=Path)


def kept(ms: Path, column: str, skymodel: Path, phases: bool = True) -> Array:
    """The share of the true flux on all baselines, and on the long ones."""
    dp3.predict(ms, skymodel, "TRUE", "usebeammodel=true", "beammode=array_factor")
    with table(str(ms), ack=False) as main:
        vis, true, weight, flag = (
            main.getcol(name)[..., [0, -1]] for name in (column, "TRUE", "WEIGHT_SPECTRUM", "FLAG")
        )
        length = np.linalg.norm(main.getcol("UVW"), axis=1)
    weight = np.where(flag, 0, weight).astype(float)
    match = (vis * true.conj()).real if phases else np.abs(vis * true)
    found, whole = ((weight * part).sum(axis=(1, 2)) for part in (match, np.abs(true) ** 2))
    return np.array([found[rows].sum() / whole[rows].sum() for rows in (length > 0, length > LONG)])


def orders(ms: Path, solutions: Path, source: Sky, time: str, folder: Path) -> Array:
    """(order, 2) shares of one source's flux."""
    name, skymodel = source.names[0], folder / "source.skymodel"
    skymodel.write_text(format_sky(source), "utf-8")
    plain, after, first = (folder / f"{order}.ms" for order in ("plain", "after", "first"))
    apply(solutions, ms, output=plain, extract=name, overwrite=True)
    apply(solutions, ms, output=after, extract=name, average_time=time, overwrite=True)
    apply(
        solutions, ms, output=first, subtract=True, keep=[name], shift=name, average_time=time, overwrite=True
    )
    apply(solutions, first, direction=name, column="LATE", update_weights=True)
    shares = [kept(plain, "DATA", skymodel), kept(after, "DATA", skymodel), kept(first, "LATE", skymodel)]
    return np.array([*shares, kept(first, "LATE", skymodel, phases=False)])


def measure(ms: Path, solutions: Path, truth: Sky, sources: int, time: str, folder: Path) -> float:
    """Prints the table, and returns the mean share that correcting first keeps."""
    with open_solutions(solutions) as file:
        near = separation(truth.radec, file.attrs["phase_centre"]) < REACH
    result = Table(
        f"The flux (%) that is left after averaging over {time}; in brackets, beyond {LONG / 1e3:g} km",
        *("source", "corrected, not averaged", "corrected, then averaged", "averaged, then corrected"),
        "averaged, with ideal phases",
    )
    found = []
    for index in np.argsort(-truth.stokes[:, 0] * near)[:sources]:
        found.append(orders(ms, solutions, subset(truth, [index]), time, folder))
        result.row(f"{truth.names[index]}, {truth.stokes[index, 0]:.1f} Jy", *_cells(found[-1]))
    result.row("mean", *_cells(mean := np.mean(found, axis=0)))
    return float(mean[1, 0])


def _cells(shares: Array) -> list[str]:
    return [f"{100 * whole:.1f} ({100 * long:.1f})" for whole, long in shares]


@click.command(help=__doc__, context_settings={"max_content_width": 110})
@click.option("--field", nargs=3, type=_FILE, metavar="MS MODEL TRUE_SKY", help="Another LOFAR simulation.")
@click.option("--solutions", type=_FILE, help="Those of --field. Default: from `init` and `run`.")
@click.option("--time", default="2 min", show_default=True, help="To average over.")
@click.option("--sources", type=click.IntRange(1), default=5, show_default=True)
@click.option("--seed", type=int, default=1, show_default=True)
def main(
    field: tuple[Path, Path, Path] | None, solutions: Path | None, time: str, sources: int, seed: int
) -> None:
    try:
        with scratch_folder(None) as folder:
            if field is None:
                files = simulate("lofar", folder / "field", scene="target", seed=seed, **WEATHERS["storm"])
                field = files.ms, files.skymodel, folder / "true.skymodel"
                with open_solutions(files.truth) as file:
                    field[2].write_text(file.text("sky_model"), "utf-8")
            night = Night((field[0],), field[1].resolve(), folder)
            if solutions is None:
                night.init()
                night.run()
            share = measure(field[0], solutions or night.solutions, read_sky(field[2]), sources, time, folder)
    except (Failed, InputError) as error:
        raise click.ClickException(str(error)) from error
    if share < TARGET:
        raise click.ClickException("kalcal keeps less of the flux than its target")


if __name__ == "__main__":
    main()
