"""What can be varied in a simulation. Each option is declared here once, for Python and the command."""

import math
from dataclasses import dataclass, field, fields
from typing import Any

from kalcal_cli.errors import InputError


def _number(kind: type, low: float, high: float, text: str, default: float | None = None) -> Any:
    return field(default=default, metadata={"type": kind, "range": (low, high), "help": text})


def _switch(text: str) -> Any:
    return field(default=False, metadata={"type": bool, "help": text})


@dataclass(frozen=True)
class Options:
    """Changes to a scene. None leaves the scene's own value."""

    seed: int = _number(int, 0, math.inf, "Seed of the truth and the noise.", default=0)
    steps: int | None = _number(int, 1, 1_000_000, "Number of time steps.")
    noise: float | None = _number(float, 0, 1e12, "Noise in Jy, per real component of each correlation.")
    channels: int | None = _number(int, 1, 65_536, "Number of channels over the scene's band.")
    stations: int | None = _number(
        int, 2, 1024, "Number of stations: a spread subset, or made-up ones added."
    )
    grid: int | None = _number(int, 1, 32, "Sources on each side of a square grid, each one a direction.")
    directions: int | None = _number(int, 1, 1000, "Number of patches of a target field.")
    sources: int | None = _number(
        int, 1, 10_000, "Number of sources in a target field's model. The data hold three times as many."
    )
    subbands: int = _number(int, 1, 4096, "Number of MSs to split the band into.", default=1)
    clock_spread: float | None = _number(
        float, 0, 1e6, "Sigma in ns of the remote stations' starting clocks."
    )
    clock_range: float | None = _number(
        float, 0, 1e6, "Draw all starting clocks evenly, up to this many ns from the first station's."
    )
    tec_amplitude: float | None = _number(
        float, 0, 1e3, "TECU of each Legendre coefficient, or of the turbulent rms difference over 10 km."
    )
    phase_offsets: bool = _switch("Give each station a constant phase, anywhere on the circle.")
    sky_errors: bool = _switch("Model the first source 10 arcsec off, 20% too faint and 0.3 too steep.")
    leave_out: int | None = _number(int, 0, 1023, "A source to drop from sky and data; the truth keeps it.")
    unmodelled: float | None = _number(float, 0, 1e12, "Jy of one more source, which the sky model lacks.")
    smearing: bool = _switch("Average the fringes over each channel and time step.")

    def __post_init__(self) -> None:
        for option in fields(self):
            value, about = getattr(self, option.name), option.metadata
            if value is None or "range" not in about:
                continue
            low, high = about["range"]
            if not low <= value <= high or (about["type"] is int and value != int(value)):
                kind = "a whole number" if about["type"] is int else "a number"
                raise InputError(f"{flag(option.name)} is {value}. Give {kind} from {low:g} to {high:g}.")


def flag(name: str) -> str:
    """How the command spells an option."""
    return "--" + name.replace("_", "-")
