"""`kalcal plot`."""

from pathlib import Path

import click


@click.command("plot")
@click.argument("solutions", type=Path)
@click.option(
    "-o", "--output", type=Path, default="plots", metavar="DIR", show_default=True, help="The folder to fill."
)
@click.option("--truth", type=Path, metavar="FILE", help="Compare with these true values of a simulation.")
def command(solutions: Path, output: Path, truth: Path | None) -> None:
    """Draw the solutions, and a page that says whether the run was good."""
    from kalcal_cli.cli.bar import progress_bar
    from kalcal_cli.cli.terminal import harmless
    from kalcal_cli.commands.plot.report import write_report

    with progress_bar("Plotting") as progress:
        index, verdict = write_report(solutions, output, truth, progress)
    reasons = [f"  {finding.text}" for finding in verdict.findings if finding.grade != "good"]
    for line in (f"Verdict: {verdict.grade}", *reasons, f"Open {index} in a browser."):
        click.echo(harmless(line), err=True)
