"""What a run says of each station's lock, beside what is true."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.commands.simulate.score import JUMP
from kalcal_cli.io.h5parm.reader import open_solutions

WRAP_UNKNOWN, WRAP_KNOWN = 2, 3  # in the dataset `lock`
# Half of the way to the next false minimum, in s and TECU.
WRONG_BEYOND = {"clock000": 2e-9, "tec000": JUMP}
ADMITTED = 5  # sigma


@dataclass(frozen=True)
class Wraps:
    """(time, ant) booleans."""

    locked: Array  # says the run
    known: Array  # the run also says that the phase wrap is known
    wrong: Array  # clock or TEC is nearer to another minimum, or unsolved
    silent: Array  # wrong, and either called known or called locked with too small a sigma


def judge_wraps(solutions: Path, truth: Path) -> Wraps:
    """The solutions must have the truth's times, stations and directions."""
    with open_solutions(solutions) as solved, open_solutions(truth) as true:
        lock = solved.dataset("lock")[:]
        reference = solved.antennas.index(solved.attrs["reference"])
        wrong, unadmitted = np.zeros((2, *lock.shape), bool)
        for name, limit in WRONG_BEYOND.items():
            soltab = solved.soltabs[name]
            error = np.atleast_3d(soltab.val[:] - true.soltabs[name].val[:])
            error = np.abs(error - error[:, reference, None])
            far = ~(error <= limit)
            wrong |= far.any(axis=2)
            unadmitted |= (far & ~(error <= ADMITTED * np.atleast_3d(soltab.sigma[:]))).any(axis=2)
    locked, known = lock >= WRAP_UNKNOWN, lock == WRAP_KNOWN
    return Wraps(locked, known, wrong, (known & wrong) | (locked & unadmitted))
