"""The phases that the fit gave to stations whose wrap is unknown. The file must hold them too."""

import numpy as np

from kalcal_cli.arrays import Array, wrap
from kalcal_cli.filter.update import Belief
from kalcal_cli.fringe.wraps import nearest_wraps
from kalcal_cli.io.ms.selection import listing
from kalcal_cli.rime.model import Model
from kalcal_cli.solve.journal import Record
from kalcal_cli.terms.base import Table

_NEGLIGIBLE = 0.05  # rad: as much as a wrap may miss and still be fixed


def free_phase_table(model: Model) -> Table:
    """Under a name that no term has."""
    name = "free_phase"
    while name in model.setting.process:
        name += "_"
    axes = {"ant": model.observation.antennas.names}
    return Table(f"{name}000", "phase", "rad", axes, {"direction_dependent": False})


def with_free_phases(model: Model, record: Record, belief: Belief, time: float) -> tuple[Belief, Array]:
    """The terms take what they can of a step's free phases. Also returns the rest: (2, ant) rad and sigma.

    They can take what their sigma allows. More would spoil their slopes along the band and the sky.
    """
    rest, floating = np.zeros((2, model.stations)), np.isfinite(record["measured_phase"])
    if not floating.any():
        return belief, rest
    rows, measured = model.mean_phase_rows(time), record["measured_phase"][floating]
    rows = rows[floating] - rows[record["anchor"]]
    belief = nearest_wraps(belief, rows, measured)
    left = wrap(measured - rows @ belief.mean)
    sigma = np.sqrt(np.maximum(np.einsum("av,av->a", rows @ belief.covariance, rows), _NEGLIGIBLE**2))
    rest[:, floating] = np.array([left, sigma]) * (np.abs(left) > _NEGLIGIBLE)
    rest[0] = wrap(rest[0] - rest[0, model.setting.reference])
    return belief, rest


def free_phase_warnings(model: Model, freed: Array) -> list[str]:
    """For the (ant,) bool stations that have a free phase in the file."""
    if not freed.any():
        return []
    names = listing([model.observation.antennas.labels[station] for station in np.flatnonzero(freed)])
    return [
        f"The terms cannot hold the phase of {names} at some steps. The rest is in the soltab "
        f"{free_phase_table(model).name}, which other tools must apply too."
    ]
