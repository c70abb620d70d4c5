"""What the long commands share: their options, and how they show progress and stop."""

import logging
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING

import click

from kalcal_cli.cli.bar import progress_bar
from kalcal_cli.errors import InputError

if TYPE_CHECKING:
    from kalcal_cli.io.ms.arrivals import Following

overrides = click.option(
    "--set", "overrides", metavar="KEY.PATH=VALUE", multiple=True, help="Change the config. Repeatable."
)
threads = click.option(
    "--threads", type=click.IntRange(1), help="Threads in each process. Default: the cores, up to 8."
)
workers = click.option(
    "--workers", type=click.IntRange(1), help="Share the sub-bands among local Dask workers."
)
scheduler = click.option(
    "--scheduler", metavar="ADDRESS", help="Share the sub-bands among a Dask cluster's workers."
)
quiet = click.option("--quiet", is_flag=True, help="Say only what is wrong.")
follow = click.option(
    "--follow", is_flag=True, help="Keep up with an MS that grows, or a folder in which time chunks appear."
)
silence = click.option(
    "--silence", metavar="TIME", help="With --follow, end after so long without a new step. Default: 10min."
)


@contextmanager
def following(follow: bool, silence: str | None) -> Iterator["Following | None"]:
    """What those two options ask for. The first SIGINT or SIGTERM ends the wait, and a second interrupts.

    Enter it inside `running`.
    """
    if not follow:
        if silence is not None:
            raise InputError("--silence has no meaning without --follow. Add that, or leave it out.")
        yield None
        return
    from kalcal_cli.io.ms.arrivals import Following
    from kalcal_cli.options.units import parse_quantity

    try:
        asked = Following() if silence is None else Following(parse_quantity(silence, "s"))
    except ValueError as error:
        raise InputError(f"--silence: {error}.") from None

    def stop(*_: object) -> None:
        if asked.stop.is_set():
            raise KeyboardInterrupt
        asked.stop.set()

    earlier = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield asked
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


@contextmanager
def running(label: str, silent: bool) -> Iterator[Callable[[int, int], None]]:
    """Yields the function that takes the progress. SIGTERM stops the work as Ctrl-C does."""
    if silent:
        logging.getLogger("kalcal_cli").setLevel(logging.WARNING)
    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with nullcontext(lambda done, total: None) if silent else progress_bar(label) as progress:
            yield progress
    except KeyboardInterrupt:
        click.echo("Add --resume to the same command to go on.", err=True)
        raise
    finally:
        signal.signal(signal.SIGTERM, earlier)
