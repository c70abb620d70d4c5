"""Measures kalcal's errors over seeds, and prints them beside their targets as a Markdown table.

\b
calibrator, faint, smooth, turbulent, wsrt, meerkat
                the scenes of docs/simulation.md, with their own configs
paper-lofar     the paper's filter on the paper's scene, after step 70
paper-wsrt      the same for pointing, after step 20
faint-no-phase  faint without the constant phase, so that the phase wrap must be found
cold-starts     10 draws a seed: clocks to 250 ns, screens to 1 TECU, noise to 10 Jy
transforms      `factored` against `full`
lba             every term of a low-band calibrator at once
two-hours       turbulent for 1,200 steps
left-out        the screen toward a source that is in neither sky nor data
sky-errors      position, flux and spectral index of a wrongly modelled source

Without CASES it runs them all. Each seed's figures go to stderr. The exit status is 1 if a target is missed.
"""

import logging
import math
from pathlib import Path

import click
import numpy as np
from bench.cases import CASES, Bounds, Case, Draw, Figures
from bench.plan import scratch_folder
from bench.report import Table, text

from kalcal_cli.errors import InputError


def describe(bounds: Bounds) -> str:
    low, high = bounds
    if low == -math.inf:
        return f"at most {high:g}" if high else "0"
    return f"at least {low:g}" if high == math.inf else f"{low:g} to {high:g}"


def report(table: Table, name: str, case: Case, results: list[Figures]) -> bool:
    """Prints a case's rows, and tells whether all its targets are met. NaN meets none."""
    targets, all_met = case.every | (case.mean or {}), True
    for figure in dict.fromkeys([*results[0], *targets]):
        values = np.array([result.get(figure, math.nan) for result in results])
        cells = name, figure, len(values), float(values.mean()), float(values.min()), float(values.max())
        if figure in targets:
            low, high = targets[figure]
            judged = values if figure in case.every else values.mean()
            met = bool(np.all((low <= judged) & (judged <= high)))
            table.row(*cells, describe(targets[figure]), "yes" if met else "**no**")
            all_met &= met
        else:
            table.row(*cells)
    return all_met


@click.command(help=__doc__, context_settings={"max_content_width": 110})
@click.argument("cases", nargs=-1, type=click.Choice(list(CASES)), metavar="[CASES]...")
@click.option("--seeds", type=click.IntRange(1), default=5, show_default=True, help="How many for each case.")
@click.option("--first-seed", type=click.IntRange(0), default=1, show_default=True)
@click.option("--steps", type=click.IntRange(2), help="End every scene after so many, for a quick trial.")
@click.option("--stations", type=click.IntRange(3), help="Use only so many, for a quick trial.")
@click.option("--set", "overrides", multiple=True, metavar="KEY=VALUE", help="As in `kalcal run`.")
@click.option("--verbose", is_flag=True, help="Show the runs' warnings.")
@click.option(
    "--scratch",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="A folder for up to 3 GB of temporary files.",
)
def main(
    cases: tuple[str, ...],
    seeds: int,
    first_seed: int,
    steps: int | None,
    stations: int | None,
    overrides: tuple[str, ...],
    verbose: bool,
    scratch: Path | None,
) -> None:
    logging.basicConfig(level=logging.WARNING if verbose else logging.ERROR, format="  %(message)s")
    table = Table("Accuracy", "case", "figure", "draws", "mean", "lowest", "highest", "target", "met")
    missed = []
    for name in cases or CASES:
        case, results = CASES[name], []
        for seed in range(first_seed, first_seed + seeds * case.draws):
            with scratch_folder(scratch) as folder:
                try:
                    results.append(case.run(Draw(seed, folder, overrides, steps, stations)))
                except InputError as error:
                    raise click.UsageError(f"{name}, seed {seed}: {error}") from error
            figures = ", ".join(f"{figure} {text(value)}" for figure, value in results[-1].items())
            click.echo(f"  {name}, seed {seed}: {figures}", err=True)
        if not report(table, name, case, results):
            missed.append(name)
    if missed:
        raise click.ClickException(f"targets are missed in {', '.join(missed)}")


if __name__ == "__main__":
    main()
