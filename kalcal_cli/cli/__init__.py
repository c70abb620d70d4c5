"""The `kalcal` command. Each module here imports the library only when its command runs."""

import atexit
import os
import sys
from contextlib import suppress
from importlib import import_module
from typing import Any, NoReturn

import click

from kalcal_cli import __version__
from kalcal_cli.cli.terminal import harmless, logging_to_stderr
from kalcal_cli.errors import InputError

COMMANDS = ("info", "init", "run", "selfcal", "image", "plot", "apply", "undo", "export", "simulate")
BAD_INPUT, INTERRUPTED = 2, 130


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return import_module(f"{__name__}.{cmd_name}").command if cmd_name in COMMANDS else None

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        if args[0] not in COMMANDS and not args[0].startswith("-") and not ctx.resilient_parsing:
            ctx.fail(f"No such command {args[0]!r}. Use one of {', '.join(COMMANDS)}.")
        return super().resolve_command(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with logging_to_stderr():
                return super().invoke(ctx)
        except InputError as error:
            _stop(f"Error: {error}", BAD_INPUT)
        except KeyboardInterrupt:
            _stop("Interrupted.", INTERRUPTED)
        except MemoryError:
            _stop("Error: out of memory. Select fewer windows or terms, or use a larger machine.", 1)
        except OSError as error:
            if isinstance(error, BrokenPipeError) or not error.strerror:
                raise  # click ends quietly on a broken pipe
            where = f"{error.filename}: " if error.filename else ""
            remedy = "Check the path, its permissions and the free space."
            _stop(f"Error: {where}{error.strerror}. {remedy}", BAD_INPUT)


def _stop(message: str, status: int) -> NoReturn:
    click.echo(harmless(message), err=True)
    raise click.exceptions.Exit(status)


@click.group("kalcal", cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="kalcal", message="%(prog)s %(version)s")
def main() -> None:
    """Calibrate a radio interferometer with a Kalman filter.

    \b
    To try it:      kalcal simulate lofar
    On your data:   kalcal init my.ms > my.yaml && kalcal run my.yaml my.ms
    """


def console() -> None:
    """`main` as a program. It leaves without dismantling the interpreter, which takes a while."""
    status: list[int] = []

    @atexit.register  # the first to be registered runs last
    def leave() -> None:
        if status:
            with suppress(OSError):
                sys.stdout.flush()
                sys.stderr.flush()
            os._exit(status[0])

    try:
        main(prog_name="kalcal")
    except SystemExit as stop:
        if not stop.code:
            status.append(0)
        raise
