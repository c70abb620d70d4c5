"""The command line, within the test's process."""

from click.testing import CliRunner

from kalcal_cli.cli import main


def kalcal(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
