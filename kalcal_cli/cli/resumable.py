"""What the long commands share: their options, and how they show progress and stop."""

import logging
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

import click

from kalcal_cli.cli.bar import progress_bar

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
