"""The public Python API. Nothing else in the package is promised to stay as it is."""

from typing import TYPE_CHECKING

from kalcal_cli.commands.apply import apply
from kalcal_cli.commands.export.casa import export_casa
from kalcal_cli.commands.export.gains import export
from kalcal_cli.commands.run.pipeline import calibrate
from kalcal_cli.commands.simulate.run import simulate
from kalcal_cli.errors import InputError
from kalcal_cli.io.h5parm.reader import open_solutions
from kalcal_cli.io.ms.arrivals import Following
from kalcal_cli.io.ms.undo import undo
from kalcal_cli.terms.base import Defaults
from kalcal_cli.terms.registry import register_term
from kalcal_cli.terms.station import StationTerm

if TYPE_CHECKING:
    from kalcal_cli.commands.plot.report import plot
else:

    def __getattr__(name: str) -> object:
        """Loads `plot` on first use, since matplotlib is slow to import."""
        if name != "plot":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from kalcal_cli.commands.plot.report import plot

        return plot


__all__ = [
    "Defaults",
    "Following",
    "InputError",
    "StationTerm",
    "apply",
    "calibrate",
    "export",
    "export_casa",
    "open_solutions",
    "plot",
    "register_term",
    "simulate",
    "undo",
]
