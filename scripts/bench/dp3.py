"""DP3 and LoSoTo: prediction, and the solves that kalcal is compared with."""

import shutil
import sys
from pathlib import Path

import casacore
import h5py

from bench.process import Cost, cores, installed, measure
from kalcal_cli.commands.simulate.run import Simulation
from kalcal_cli.io.h5parm.reader import open_solutions

CASACORE = Path(casacore.__file__).parent
# The wheel aborts without these.
ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",
    "AIPSPATH": str(CASACORE),
    "CASACORE_DATADIR": str(CASACORE / "data"),
    "EVERYBEAM_DATADIR": str(Path(sys.prefix) / "share" / "everybeam"),
}

GAINCAL = "type=gaincal caltype=diagonalphase nchan=1 solint=1 tolerance=1e-3"
GAINCAL_TUNED = "type=gaincal caltype=scalarphase nchan=1 solint=1 tolerance=1e-3"
_DDECAL = "type=ddecal mode=scalarphase solveralgorithm=directioniterative nchan=1"
# Without a smoothness of 4 MHz or more, nine directions do not converge.
DDECAL = f"{_DDECAL} solint=1 smoothnessconstraint=4e6"
DDECAL_TUNED = f"{_DDECAL} solint=1 smoothnessconstraint=6e6 stepsize=0.5 maxiter=20"
DDECAL_FAINT = f"{_DDECAL} solint=5 smoothnessconstraint=4e6 tolerance=1e-3"
# After Rapthor's solve for fast phases: every step, toward every patch, and smooth in frequency.
DDECAL_TARGET = (
    "type=ddecal mode=scalarphase solveralgorithm=directioniterative solint=1 nchan=2"
    " smoothnessconstraint=6e6 maxiter=75 tolerance=5e-3"
    " usebeammodel=true beammode=array_factor onebeamperpatch=true"
)
DDECAL_SURVEY = f"{DDECAL_TARGET} correctfreqsmearing=true correcttimesmearing=true"

CLOCKTEC = """\
[clocktec]
operation = CLOCKTEC
soltab = sol000/phase000
combinePol = True
flagBadChannels = False
invertOffset = True
nproc = {cores}
"""


def run(ms: Path, settings: list[str], column: str | None = None, copy: Path | None = None) -> Cost:
    """One step, whose visibilities go to `column` if one is named, or else to the new MS `copy`."""
    output = ["msout=.", f"msout.datacolumn={column}"] if column else [f"msout={copy or ''}"]
    step = ["steps=[step]", *(f"step.{setting}" for setting in settings)]
    command = [installed("DP3.py"), f"msin={ms}", f"numthreads={cores()}", *output, *step]
    return measure(*command, env=ENVIRONMENT)


def predict(ms: Path, skymodel: Path, column: str, *settings: str) -> Cost:
    return run(ms, ["type=predict", f"sourcedb={skymodel}", *settings], column)


def predict_truth(files: Simulation) -> None:
    """Replaces DATA by the true sky as the true gains corrupt it, without noise."""
    skymodel = files.truth.with_suffix(".skymodel")
    with open_solutions(files.truth) as truth:
        skymodel.write_text(truth.text("sky_model"), "utf-8")
        soltabs = list(truth.soltabs)
    settings = [
        "type=h5parmpredict",
        f"sourcedb={skymodel}",
        f"applycal.parmdb={files.truth}",
        "applycal.correction=tec000",  # names the directions
        f"applycal.steps=[{','.join(soltabs)}]",
        *(f"applycal.{name}.correction={name}" for name in soltabs),
    ]
    run(files.ms, settings, "DATA")


def solve(settings: str, files: Simulation, output: Path, residuals: str | None = None) -> Cost:
    """Solves for phases. ddecal can also write what is left after subtraction, to the column `residuals`."""
    output.unlink(missing_ok=True)
    words = [*settings.split(), f"sourcedb={files.skymodel}", "propagatesolutions=true"]
    words.append(f"{'parmdb' if 'type=gaincal' in words else 'h5parm'}={output}")
    return run(files.ms, [*words, "subtract=true"] if residuals else words, residuals)


def solve_target(ms: Path, skymodel: Path, output: Path, residuals: Path) -> Cost:
    """Solves a target field, and writes what is left after subtraction as DATA of a new MS."""
    output.unlink(missing_ok=True)
    shutil.rmtree(residuals, ignore_errors=True)
    words = [*DDECAL_TARGET.split(), f"sourcedb={skymodel}", f"h5parm={output}", "subtract=true"]
    return run(ms, [*words, "propagatesolutions=true"], copy=residuals)


def solve_and_separate(settings: str, files: Simulation, output: Path) -> Cost:
    """Solves for phases, and leaves in their place the clock, TEC and offset that LoSoTo fits to them."""
    solving = solve(settings, files, output)
    parset = output.with_suffix(".parset")
    parset.write_text(CLOCKTEC.format(cores=cores()))
    fitting = measure(installed("losoto"), output, parset, env=ENVIRONMENT, cwd=output.parent)
    with h5py.File(output, "r+") as file:
        del file["sol000/phase000"]
    return solving.then(fitting)
