"""Times kalcal beside DP3, LoSoTo and QuartiCal, and prints Markdown tables. For an idle Linux machine.

\b
scenes      whole-process time, peak memory and errors, on visibilities predicted by DP3
scaling     the cost of a locked step against reading it; 10x steps, channels and
            directions; 256 stations; 250 sub-bands
start-up    `kalcal --help`, and the first run against a later one
paper       the paper's filter on the paper's LOFAR case
prediction  a large sky model, against DP3

Without SECTIONS it runs them all. DP3 and LoSoTo come with `pip install '.[test]'`. QuartiCal pins other
versions, so install it in a virtual environment of its own.
"""

from pathlib import Path
from typing import Any

import click
from bench.compare import compare
from bench.plan import Plan
from bench.process import Failed
from bench.report import machine
from bench.scaling import SIZES, scaling
from bench.single import paper, prediction, start_up
from bench.solvers import KEYS
from bench.targets import TARGETS

from kalcal_cli.errors import InputError

SECTIONS = {
    "scenes": compare,
    "scaling": scaling,
    "start-up": start_up,
    "paper": paper,
    "prediction": prediction,
}


def some_of(name: str, choices: Any, text: str) -> Any:
    """An option that may be repeated, and stands for all its choices if absent."""
    names = list(choices)
    return click.option(
        f"--{name}", f"{name}s", type=click.Choice(names), multiple=True, default=names, help=text
    )


@click.command(help=__doc__, context_settings={"max_content_width": 110})
@click.argument("sections", nargs=-1, type=click.Choice(list(SECTIONS)), metavar="[SECTIONS]...")
@some_of("scene", TARGETS, "Only this scene; may be repeated.")
@some_of("solver", KEYS, "Only this solver; may be repeated.")
@some_of("size", SIZES, "Only this row of `scaling`; may be repeated.")
@click.option("--seed", type=click.IntRange(0), default=1, show_default=True, help="Of truth and noise.")
@click.option(
    "--steps", type=click.IntRange(2), default=100, show_default=True, help="Of a scene; all lengths follow."
)
@click.option("--stations", type=click.IntRange(3), help="Fewer than LOFAR's 55, for a quick trial.")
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
    help="A folder for up to 5 GB of temporary files.",
)
def main(sections: tuple[str, ...], **choices: Any) -> None:
    plan, failures = Plan(**choices), []
    print(machine(), flush=True)
    for name in sections or SECTIONS:
        try:
            SECTIONS[name](plan)
        except (Failed, InputError) as error:
            failures.append(f"{name}: {error}")
    if failures:
        raise click.ClickException("not everything ran. " + "; ".join(failures))


if __name__ == "__main__":
    main()
