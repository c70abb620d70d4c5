"""QuartiCal's solve for delay, TEC and offset. It lives in an environment of its own."""

import math
import shutil
from pathlib import Path

import numpy as np
from casacore.tables import table

from bench import dp3
from bench.process import HERE, Cost, Failed, cores, measure
from kalcal_cli.arrays import wrap
from kalcal_cli.commands.simulate.run import Simulation
from kalcal_cli.io.h5parm.reader import open_solutions
from kalcal_cli.io.h5parm.writer import SolutionWriter
from kalcal_cli.solutions.stored import StoredRun

TEC_PHASE = -8.44797245e9  # rad Hz per TECU
SETTINGS = """
input_ms.weight_column=WEIGHT_SPECTRUM input_ms.select_corr=[0,3] input_model.recipe=MODEL_DATA
solver.terms=[K] solver.iter_recipe=[50] output.overwrite=true output.flags=false
K.type=delay_tec_and_offset K.scalar=true K.time_interval=1 K.freq_interval=0 K.initial_estimate=true
"""


def solve(executable: str, files: Simulation, output: Path) -> Cost:
    """Solves into an H5parm. Filling the model column and converting the gains are not counted."""
    found = shutil.which(executable)
    if found is None:
        raise Failed(f"{executable} not found; give --quartical")
    command = Path(found).resolve()
    with table(str(files.ms), ack=False) as main:
        steps = len(np.unique(main.getcol("TIME")))
    dp3.predict(files.ms, files.skymodel, "MODEL_DATA")
    chunks = [f"input_ms.time_chunk={math.ceil(steps / cores())}", f"dask.threads={cores()}"]
    cost = measure(command, f"input_ms.path={files.ms}", *SETTINGS.split(), *chunks, cwd=output.parent)
    arrays = output.with_suffix(".npz")
    python = command.with_name("python")
    measure(python, "-I", HERE / "quartical_gains.py", output.parent / "gains.qc::K", arrays)
    _write_h5parm(arrays, files.truth, output)
    return cost


def _write_h5parm(arrays: Path, truth: Path, output: Path) -> None:
    with np.load(arrays) as solved, open_solutions(truth) as true:
        times, freq = solved["times"], float(solved["freq"])
        clock, tec = solved["delay"], 2 * np.pi * solved["tec"] / TEC_PHASE
        # QuartiCal's own offset refers to the middle of the band; an H5parm's is what clock and TEC leave.
        phase = wrap(solved["phase"] - 2 * np.pi * freq * clock - TEC_PHASE * tec / freq)
        with SolutionWriter(
            output, StoredRun(true).antennas, true.directions, true.direction_radec, {}
        ) as h5:
            for title, unit, values in (("clock", "s", clock), ("tec", "TECU", tec), ("phase", "rad", phase)):
                h5.add_soltab(f"{title}000", title, {"time": times, "ant": true.antennas}, unit, sigma=False)
                h5.write(f"{title}000", 0, values)
