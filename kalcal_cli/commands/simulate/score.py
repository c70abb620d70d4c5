"""The errors of solutions against the truth of a simulation."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kalcal_cli.arrays import Array, wrap
from kalcal_cli.commands.tally import Tally, share
from kalcal_cli.io.h5parm.reader import Soltab, Solutions, open_solutions
from kalcal_cli.io.h5parm.sampler import Sampler
from kalcal_cli.io.skymodel.angles import ARCSEC
from kalcal_cli.solutions.gains import Gains

RELATIVE = ("clock", "tec", "tec3rd", "phase", "rotationmeasure")  # only differences of stations are seen
JUMP = 0.02  # TECU


def score(solutions: str | Path, truth: str | Path, first_step: int = 0) -> dict[str, Any]:
    """Rms errors over steps, stations and directions, of the values that are solved.

    Holds those that apply of `phase` (rad: the whole diagonal Jones phase over all channels), `clock` (ns),
    `tec` (mTECU), `jumps` (the share of TEC errors above 20 mTECU) and `pointing` (arcsec on one axis).
    `soltabs` gives for each one in both files `rms` in its own unit, `error_over_sigma` (rms),
    `within_3_sigma` and `unsolved` (shares). Phase-like terms are relative to the first station, which is
    not counted; against their sigma, they are relative to the solutions' own reference.
    """
    with open_solutions(solutions) as solved, open_solutions(truth) as true:
        times = true.dataset("time")[first_step:]
        freq = true.dataset("frequency")[:]
        shared = [name for name in true.soltabs if name in solved.soltabs]
        soltabs = {name: _soltab_errors(solved, true, name, times, freq) for name in shared}
        errors: dict[str, Any] = {"phase": _phase_error(solved, true, times, freq)}
    if "clock000" in soltabs:
        errors["clock"] = soltabs["clock000"]["rms"] * 1e9
    if "tec000" in soltabs:
        errors |= {"tec": soltabs["tec000"]["rms"] * 1e3, "jumps": soltabs["tec000"]["jumps"]}
    if "pointing_l000" in soltabs:
        both = math.hypot(soltabs["pointing_l000"]["rms"], soltabs["pointing_m000"]["rms"])
        errors["pointing"] = both / math.sqrt(2) / ARCSEC
    return errors | {"soltabs": soltabs}


def _common(directions: Sequence[str], soltabs: Iterable[Soltab]) -> list[str]:
    """The true directions that were solved for: the truth also holds those that the sky model lacks."""
    axes = [tab.axes["dir"] for tab in soltabs if "ant" in tab.axes and "dir" in tab.axes]
    return [name for name in directions if all(name in axis for axis in axes)] or list(directions)


def _phase_error(solved: Solutions, true: Solutions, times: Array, freq: Array) -> float:
    directions = _common(true.directions, solved.soltabs.values())
    found, real = (
        Gains(file.soltabs.values(), true.antennas, directions, true.attrs["feeds"])
        for file in (solved, true)
    )
    tally = Tally()
    for time in times:
        ratio = found.at(time, freq).diagonal * real.at(time, freq).diagonal.conj()
        tally.add_errors(np.angle(ratio[1:] * ratio[0].conj()))
    return tally.rms_error


def _soltab_errors(
    solved: Solutions, true: Solutions, name: str, times: Array, freq: Array
) -> dict[str, float]:
    soltab, wanted = solved.soltabs[name], true.soltabs[name]
    names = true.antennas, _common(wanted.axes.get("dir", true.directions), [soltab])
    found, real = Sampler(soltab, *names), Sampler(wanted, *names)
    sigma = None if soltab.sigma is None else Sampler(soltab, *names, values=soltab.sigma)
    reference = solved.attrs.get("reference")
    own = true.antennas.index(reference) if reference in true.antennas else 0
    tally, jumps = Tally(), 0
    for time in times:
        error = found.at(time, freq) - real.at(time, freq)
        tally.add_values(error)
        tally.add_errors(relative := _relative(soltab, error, 0))
        jumps += int(np.sum(np.abs(relative) > JUMP))
        if sigma is not None:
            spread = sigma.at(time, freq)
            spread = np.delete(spread, own, axis=0) if soltab.title in RELATIVE else spread
            tally.add_pulls(*np.broadcast_arrays(_relative(soltab, error, own), spread))
    return {
        "rms": tally.rms_error,
        "error_over_sigma": tally.error_over_sigma,
        "within_3_sigma": tally.within_3_sigma,
        "unsolved": share(tally.values - tally.solved, tally.values),
        **({"jumps": share(jumps, tally.compared)} if soltab.title == "tec" else {}),
    }


def _relative(soltab: Soltab, error: Array, station: int) -> Array:
    """The (ant, ...) errors of a phase-like term relative to a station, without that station's row."""
    if soltab.title not in RELATIVE:
        return error
    error = np.delete(error - error[station], station, axis=0)
    return wrap(error) if soltab.title == "phase" else error
