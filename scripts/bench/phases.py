"""Any solver's phase errors toward the patches of a simulated target field."""

from pathlib import Path

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.commands.simulate.field import distance_from_centre
from kalcal_cli.commands.simulate.run import Simulation
from kalcal_cli.commands.simulate.target.sky import apparent_flux
from kalcal_cli.io.h5parm.reader import open_solutions
from kalcal_cli.io.skymodel.read import read_sky
from kalcal_cli.solutions.gains import Gains

SKA_LOW_CORE = 550.0  # m
UNSOLVED = np.pi**2 / 3  # rad^2, the mean square of a random phase


def phase_errors(solutions: Path, files: Simulation, steps: slice = slice(None)) -> tuple[float, float]:
    """Rms rad of the core and of the remote stations, with each patch weighted by its apparent flux.

    What the core's errors share is taken out, so that no choice of a reference station is favoured.
    """
    with open_solutions(solutions) as solved, open_solutions(files.truth) as true:
        patches, weight = _apparent_shares(files.skymodel, true.attrs["phase_centre"])
        found, real = (
            Gains(file.soltabs.values(), true.antennas, patches, true.attrs["feeds"])
            for file in (solved, true)
        )
        core = np.char.startswith(true.antennas, "CS")
        core = core if core.any() else distance_from_centre(true.positions) < SKA_LOW_CORE
        freq, times = true.dataset("frequency")[:], true.dataset("time")[:][steps]
        square = np.zeros(len(core))
        for time in times:
            ratio = found.at(time, freq).diagonal * real.at(time, freq).diagonal.conj()
            error = np.exp(1j * np.angle(ratio))  # (ant, dir, pol, chan)
            angle = np.angle(error * np.nansum(error[core], axis=0).conj())
            square += np.nan_to_num(angle**2, nan=UNSOLVED).mean(axis=(2, 3)) @ weight / len(times)
    return float(np.sqrt(square[core].mean())), float(np.sqrt(square[~core].mean()))


def _apparent_shares(skymodel: Path, centre: Array) -> tuple[tuple[str, ...], Array]:
    sky = read_sky(skymodel)
    flux = np.bincount(sky.patch, apparent_flux(sky, centre))
    return sky.patch_names, flux / flux.sum()
