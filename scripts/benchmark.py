"""Times kalcal beside DP3, LoSoTo and QuartiCal, and prints Markdown tables. For an idle Linux machine.

\b
target      the target field, quiet and in a storm: kalcal from `init`, beside DP3
survey      the same for resolved, smeared sources, as in LOFAR's survey data
ska-low     the same for 300 points on 256 stations of SKA-Low, or on --stations 512
night       a night of --hours with 45 directions: every command's cost, --dry-run's
            estimates, and the errors of the first and the last hour
band        the same for --minutes of 480 channels in 24 MSs
growth      the target field at 10x the steps, the channels and the sources
suppression what is left of faint sources that a target field's model lacks, beside DP3
scenes      whole-process time, peak memory and errors, on visibilities predicted by DP3
scaling     the cost of a locked step against reading it; 10x steps, channels and
            directions; 256 stations; 250 sub-bands
start-up    `kalcal --help`, and the first run against a later one
paper       the paper's filter on the paper's LOFAR case
prediction  a large sky model, against DP3

Without PARTS it runs them all. DP3 and LoSoTo come with `pip install '.[test]'`. QuartiCal pins other
versions, so install it in a virtual environment of its own. The cluster and the dishes have scripts of their
own: cluster_cost.py and meerkat.py.
"""

from pathlib import Path
from typing import Any

import click
from bench.compare import compare
from bench.injection import suppression
from bench.page import PAGE, write_part
from bench.plan import Plan
from bench.process import Failed
from bench.report import machine, recording
from bench.scaling import SIZES, scaling
from bench.single import paper, prediction, start_up
from bench.sizes import AFTERWARDS, band, long_night
from bench.solvers import KEYS
from bench.target import GROWN, WEATHERS, growth, ska_low, survey, target
from bench.targets import TARGETS

from kalcal_cli.errors import InputError

PARTS = {
    "target": target,
    "survey": survey,
    "ska-low": ska_low,
    "night": long_night,
    "band": band,
    "growth": growth,
    "suppression": suppression,
    "scenes": compare,
    "scaling": scaling,
    "start-up": start_up,
    "paper": paper,
    "prediction": prediction,
}
FOLDER = click.Path(file_okay=False, path_type=Path)


def some_of(name: str, choices: Any, text: str) -> Any:
    """An option that may be repeated, and stands for all its choices if absent."""
    names = list(choices)
    return click.option(
        f"--{name}", f"{name}s", type=click.Choice(names), multiple=True, default=names, help=text
    )


@click.command(help=__doc__, context_settings={"max_content_width": 110})
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)), metavar="[PARTS]...")
@some_of("scene", TARGETS, "Only this scene; may be repeated.")
@some_of("solver", KEYS, "Only this solver; may be repeated.")
@some_of("size", SIZES, "Only this row of `scaling`; may be repeated.")
@some_of("weather", WEATHERS, "Only this ionosphere of `target`.")
@some_of("growth", GROWN, "Only this row of `growth`; may be repeated.")
@click.option("--hours", type=click.FloatRange(0.01), default=8.0, show_default=True, help="Of `night`.")
@click.option("--minutes", type=click.FloatRange(0.5), default=8.0, show_default=True, help="Of `band`.")
@click.option("--night", type=FOLDER, help="Of `night`: simulate into this folder, or use what it holds.")
@click.option("--band", type=FOLDER, help="The same for `band`.")
@click.option("--kill", is_flag=True, help="In `night` and `band`, also kill a run halfway and resume it.")
@click.option(
    "--skip", "skips", type=click.Choice(AFTERWARDS), multiple=True, help="Leave out of `night` and `band`."
)
@click.option("--write", is_flag=True, help="Put each finished part's tables into the page.")
@click.option(
    "--page",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    default=PAGE,
    help="Default: docs/performance.md.",
)
@click.option("--seed", type=click.IntRange(0), default=1, show_default=True, help="Of truth and noise.")
@click.option(
    "--steps", type=click.IntRange(2), default=100, show_default=True, help="Of a scene; all lengths follow."
)
@click.option("--stations", type=click.IntRange(3), help="Another number than the scene's own.")
@click.option("--repeats", type=click.IntRange(1), default=1, help="Take the fastest of so many runs.")
@click.option("--quartical", default="goquartical", show_default=True, help="QuartiCal's executable.")
@click.option(
    "--skymodel",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="For `prediction`, such as prefactor's 3C196-offringa.skymodel.",
)
@click.option(
    "--scratch",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="A folder for temporary files: 35 GB for `night`, and 5 GB for the others.",
)
def main(parts: tuple[str, ...], write: bool, page: Path, **choices: Any) -> None:
    plan, failures, hardware = Plan(**choices), [], machine()
    print(hardware, flush=True)
    for name in parts or PARTS:
        try:
            with recording() as lines:
                PARTS[name](plan)
        except (Failed, InputError) as error:
            failures.append(f"{name}: {error}")
            continue
        if write and lines:
            write_part(page, "machine", hardware)
            write_part(page, name, "\n".join(lines))
    if failures:
        raise click.ClickException("not everything ran. " + "; ".join(failures))


if __name__ == "__main__":
    main()
