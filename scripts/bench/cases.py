"""The accuracy cases. Each calibrates one draw of a scene, and returns its figures by name."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from bench.scenes import noise_of, rms
from bench.targets import TARGETS
from bench.wraps import judge_wraps
from kalcal_cli.api import apply, calibrate
from kalcal_cli.commands.simulate.run import Simulation, simulate
from kalcal_cli.commands.simulate.score import score
from kalcal_cli.geometry import separation
from kalcal_cli.io.h5parm.reader import open_solutions
from kalcal_cli.solutions.screens import evaluate_screen

Figures = dict[str, float]
Bounds = tuple[float, float]

ERROR_NAMES = {
    "phase": "phase (rad)",
    "tec": "TEC (mTECU)",
    "clock": "clock (ns)",
    "jumps": "jumps (share)",
    "pointing": "pointing (arcsec)",
}
SOLTAB_NAMES = {
    "clock000": "clock",
    "tec000": "TEC",
    "tec3000": "third order",
    "faraday000": "Faraday rotation",
    "polarization_delay000": "polarization delay",
    "pointing_l000": "pointing l",
    "pointing_m000": "pointing m",
}
SKY_NAMES = {
    "position_l000": "position l",
    "position_m000": "position m",
    "flux000": "flux",
    "spectral_index000": "spectral index",
}


@dataclass(frozen=True)
class Draw:
    """One seed, a folder for its files, and what the user changed."""

    seed: int
    folder: Path
    overrides: Sequence[str] = ()
    most_steps: int | None = None
    stations: int | None = None

    def simulate(self, telescope: str, scene: str | None, steps: int, **options: Any) -> Simulation:
        options |= {"steps": min(steps, self.most_steps or steps), "stations": self.stations}
        return simulate(telescope, self.folder, scene=scene, seed=self.seed, **options)

    def solve(self, files: Simulation, *overrides: str) -> Path:
        output = self.folder / f"solutions{len(list(self.folder.glob('solutions*.h5')))}.h5"
        calibrate(files.config, files.ms, output, overrides=[*overrides, *self.overrides])
        return output


@dataclass(frozen=True)
class Case:
    run: Callable[[Draw], Figures]
    every: dict[str, Bounds]  # what each seed must meet
    mean: dict[str, Bounds] | None = None  # what the mean over seeds must meet
    draws: int = 1  # for each of --seeds


def errors(output: Path, files: Simulation, first_step: int = 0) -> Figures:
    """A scene that ends before `first_step` is judged by its last step."""
    found = score(output, files.truth, min(first_step, _steps(files) - 1))
    figures = {label: found[key] for key, label in ERROR_NAMES.items() if key in found}
    for key, label in (("error_over_sigma", "error / sigma"), ("within_3_sigma", "within 3 sigma")):
        known = {name: tab for name, tab in found["soltabs"].items() if name in SOLTAB_NAMES}
        figures |= {f"{SOLTAB_NAMES[name]} {label}": tab[key] for name, tab in known.items()}
    return figures | {"unsolved (share)": max(tab["unsolved"] for tab in found["soltabs"].values())}


def _steps(files: Simulation) -> int:
    with open_solutions(files.truth) as truth:
        return len(truth.dataset("time"))


def plain(telescope: str, scene: str | None, steps: int, draw: Draw) -> Figures:
    files = draw.simulate(telescope, scene, steps)
    return errors(draw.solve(files), files)


def paper(telescope: str, steps: int, first_step: int, draw: Draw) -> Figures:
    files = draw.simulate(telescope, "paper", steps)
    return errors(draw.solve(replace(files, config=files.paper_config)), files, first_step)


def faint_without_phase(draw: Draw) -> Figures:
    files = draw.simulate("lofar", "faint", 100)
    config = yaml.safe_load(files.config.read_text())
    del config["process"]["phase"]
    files.config.write_text(yaml.safe_dump(config, sort_keys=False))
    output = draw.solve(files)
    wraps = judge_wraps(output, files.truth)
    return errors(output, files) | {
        "wrap called known (share)": float(wraps.known.mean()),
        "confidently wrong (share)": float(wraps.silent.mean()),
    }


def cold_start(draw: Draw) -> Figures:
    """Ten steps of the smooth scene, whose last one must find every station locked and right."""
    amplitude, noise = np.random.default_rng(draw.seed).uniform([0, 1], [1, 10])
    files = draw.simulate("lofar", "smooth", 10, clock_range=250, tec_amplitude=amplitude, noise=noise)
    with open_solutions(files.truth) as truth:  # the clocks are drawn around the first station's
        reference = truth.antennas[0]
    wraps = judge_wraps(draw.solve(files, f"reference={reference}"), files.truth)
    return {
        "locked (share of starts)": float((wraps.locked & ~wraps.wrong)[-1].all()),
        "silent failure (share of starts)": float(wraps.silent.any()),
    }


def low_band(draw: Draw) -> Figures:
    files = draw.simulate("lofar", "lba", 100)
    output = draw.solve(files)
    apply(output, files.ms, subtract=True, column="RESIDUALS")
    level = rms(files.ms, "RESIDUALS") / noise_of("lba")
    return {"residuals / noise": level} | _with_lock(output, files)


def two_hours(draw: Draw) -> Figures:
    files = draw.simulate("lofar", "turbulent", 1200)
    return _with_lock(draw.solve(files), files)


def _with_lock(output: Path, files: Simulation) -> Figures:
    return {"locked (share)": float(judge_wraps(output, files.truth).locked.mean())} | errors(output, files)


def left_out(draw: Draw) -> Figures:
    """The seed chooses the source, so that corners, edges and the centre all take a turn."""
    index = draw.seed % 9
    files = draw.simulate("lofar", "turbulent", 100, leave_out=index)
    with open_solutions(draw.solve(files)) as solved, open_solutions(files.truth) as truth:
        radec, true = truth.direction_radec[index], truth.soltabs["tec000"].val[:, :, index]
        steps = np.arange(len(true))[:: max(1, len(true) // 20)]
        screen, sigma = (part[..., 0] for part in evaluate_screen(solved, "tec000", radec, steps))
        nearest = np.argmin(separation(solved.direction_radec, radec))
        neighbour = solved.soltabs["tec000"].val[:, :, nearest][steps]
        reference = solved.antennas.index(solved.attrs["reference"])
    true = true[steps] - true[steps, reference, None]
    miss, other, sigma = (np.delete(x, reference, axis=1) for x in (screen - true, neighbour - true, sigma))
    return {
        "screen (mTECU)": 1e3 * _rms(miss),
        "nearest direction (mTECU)": 1e3 * _rms(other),
        "screen / nearest": _rms(miss) / _rms(other),
        "screen error / sigma": _rms(miss / sigma),
    }


def sky_errors(draw: Draw) -> Figures:
    files = draw.simulate("lofar", "smooth", 100, sky_errors=True)
    output = draw.solve(files)
    last = score(output, files.truth, _steps(files) - 1)["soltabs"]
    offset = math.hypot(last["position_l000"]["rms"], last["position_m000"]["rms"])
    return {
        "position (arcsec)": 3600 * math.degrees(offset),
        "flux (share)": last["flux000"]["rms"],
        "spectral index": last["spectral_index000"]["rms"],
    } | {f"{label} error / sigma": last[name]["error_over_sigma"] for name, label in SKY_NAMES.items()}


def transforms(draw: Draw) -> Figures:
    """How far apart the two transforms are, over the second half of a short smooth scene."""
    files = draw.simulate("lofar", "smooth", 20)
    first, second = (draw.solve(files, f"transform={name}") for name in ("factored", "full"))
    late, figures = slice(_steps(files) // 2, None), {}
    with open_solutions(first) as factored, open_solutions(second) as full:
        for name in ("clock000", "tec000"):
            sigma = full.soltabs[name].sigma[late]
            gap = np.abs(factored.soltabs[name].val[late] - full.soltabs[name].val[late])
            free = sigma != 0  # all but the reference station
            figures[f"{SOLTAB_NAMES[name]}, largest gap / sigma"] = float(np.max(gap[free] / sigma[free]))
    return figures


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def under(limit: float) -> Bounds:
    return -math.inf, limit


def over(limit: float) -> Bounds:
    return limit, math.inf


def _each(names: Sequence[str], figure: str, bounds: Bounds) -> dict[str, Bounds]:
    return {f"{name} {figure}": bounds for name in names}


def _limits(**limits: float) -> dict[str, Bounds]:
    """Errors count only what is solved, so everything must be."""
    return {ERROR_NAMES[key]: under(limit) for key, limit in limits.items()} | {"unsolved (share)": under(0)}


HONEST = _each(["clock", "TEC"], "error / sigma", (0.5, 2))
CASES = {
    **{
        scene: Case(partial(plain, "lofar", scene, 100), _limits(**limits) | HONEST)
        for scene, limits in TARGETS.items()
    },
    "wsrt": Case(partial(plain, "wsrt", None, 120), _limits(pointing=6)),
    "paper-lofar": Case(
        partial(paper, "lofar", 100, 70),
        _limits(clock=0.5, tec=5) | _each(["clock", "TEC"], "within 3 sigma", over(0.9)),
    ),
    "paper-wsrt": Case(partial(paper, "wsrt", 120, 20), _limits(pointing=15)),
    "faint-no-phase": Case(faint_without_phase, {"confidently wrong (share)": under(0)}),
    "cold-starts": Case(
        cold_start,
        {"silent failure (share of starts)": under(0)},
        mean={"locked (share of starts)": over(0.98)},
        draws=10,
    ),
    "transforms": Case(transforms, _each(["clock,", "TEC,"], "largest gap / sigma", under(0.1))),
    "lba": Case(low_band, {"residuals / noise": (0.98, 1.02), "locked (share)": over(1)}),
    "two-hours": Case(two_hours, {"locked (share)": over(1)} | _limits(jumps=0)),
    "left-out": Case(left_out, {"screen / nearest": under(1), "screen error / sigma": under(2)}),
    "sky-errors": Case(sky_errors, _each(list(SKY_NAMES.values()), "error / sigma", under(3))),
    "meerkat": Case(
        partial(plain, "meerkat", None, 60),
        _limits() | _each(["pointing l", "pointing m"], "within 3 sigma", over(0.9)),
    ),
}
