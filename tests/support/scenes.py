"""Simulations solved with their own configs, and small skies."""

import numpy as np
from spoil import solve

from kalcal_cli.api import open_solutions, simulate
from kalcal_cli.commands.simulate.score import score
from kalcal_cli.geometry import radec_from_lm
from kalcal_cli.sky.model import Sky

UNLOCKED, FLOATING, LOCKED = 1, 2, 3


def solved(folder, scene, *overrides, telescope="lofar", **options):
    """A simulation's files, and its solutions."""
    files = simulate(telescope, folder, scene=scene, **{"seed": 1} | options)
    return files, solve(files.ms, folder, *overrides, config=files.config)


def assert_honest(files, found, soltabs=("clock000", "tec000"), first_step=0, unsolved=0.0):
    """The errors are the size of their sigma. Returns the score."""
    errors = score(found.path, files.truth, first_step)
    for name in soltabs:
        own = errors["soltabs"][name]
        assert own["unsolved"] <= unsolved and 0.3 < own["error_over_sigma"] < 2, (name, own)
    return errors


def exported_phase(path):
    """(time, freq, ant, dir) rad."""
    with open_solutions(path) as file:
        return file.soltabs["phase000"].val[:]


def point_sky(centre, lm, stokes):
    """Points with flat spectra, each a patch."""
    count = len(lm)
    return Sky(
        names=tuple(f"s{index}" for index in range(count)),
        radec=radec_from_lm(np.array(lm), centre),
        stokes=np.array(stokes, float),
        reference_freq=np.full(count, 150e6),
        spectrum=np.zeros((count, 1)),
        logarithmic=np.ones(count, bool),
        gaussian=np.zeros(count, bool),
        shape=np.zeros((count, 3)),
        absolute=np.zeros(count, bool),
        patch=np.arange(count),
        patch_names=tuple(f"P{index}" for index in range(count)),
    )
