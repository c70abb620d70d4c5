"""The measurement equation written out in 2 x 2 matrices, and the solver's own on the same data."""

from contextlib import closing, contextmanager

import numpy as np

from kalcal_cli.commands.run.inputs import open_problem
from kalcal_cli.config.load import load_config
from kalcal_cli.geometry import lmn
from kalcal_cli.likelihood.band import Band
from kalcal_cli.likelihood.bands import Bands
from kalcal_cli.rime.kernels.packing import unpack

C = 299792458.0
CORRELATIONS = {"scalar": [0], "diagonal": [0, 3], "full": [0, 1, 2, 3]}
LOG_GAIN = {
    "clock": lambda freq: 2e-9j * np.pi * freq,
    "tec": lambda freq: -8.44797245e9j / freq,
    "tec3": lambda freq: -1e21j / freq**3,
    "phase": lambda freq: 1j + 0 * freq,
    "amplitude": lambda freq: 1 + 0 * freq,
    "beam_amplitude": lambda freq: 1 + 0 * freq,
    "position": lambda freq: -2j * np.pi * freq / C,
    "flux": lambda freq: 0.5 + 0 * freq,
    "spectral_index": lambda freq: 0.5 * np.log(freq / 150e6),
}


def field_of(config, ms):
    return open_problem(load_config(config), [str(ms)], Bands(1))


@contextmanager
def band_of(field, model, step=0):
    with closing(Band(field.source)) as band:
        band.use(model)
        band.load(step)
        yield band


def latest_model(band):
    """(plane, baseline, chan) of the band's latest `measure`."""
    return unpack(band.predicted, len(band.channels.freq))


def plain_jones(model, sky, values, time):
    """(ant, source, chan, 2, 2). Each source must be a direction."""
    observation = model.observation
    freq, window = observation.channels.freq, observation.channels.window
    gain = np.ones((model.stations, len(sky.names), len(freq), 2), complex)
    rotation = leakage = np.eye(2)
    islands = model.setting.islands
    direction = islands.direction[islands.of_source]
    for term, part in model.parts.items():
        quantities, kind = term.quantities(values[part], time), term.options.type
        if kind == "faraday":
            angle = quantities[:, :, None, None, None] * (C / freq[:, None, None]) ** 2
            turn = [[0, -1], [1, 0]] if observation.feeds == "linear" else [[1j, 0], [0, -1j]]
            rotation = np.cos(angle) * np.eye(2) + np.sin(angle) * turn
        elif kind == "leakage":
            parts = quantities.reshape(model.stations, -1, 1, 2, 2) @ [1, 1j]
            leakage = np.eye(2) + parts[..., None] * [[0, 1], [1, 0]]
            leakage = leakage[:, np.minimum(direction, leakage.shape[1] - 1)]
        elif kind == "pointing":
            offset = lmn(sky.radec, observation.phase_centre)[:, :2] - np.radians(quantities / 60)[:, None]
            gain *= np.cos(65e-9 * np.linalg.norm(offset, axis=-1)[..., None] * freq)[..., None] ** 3
        else:
            for value, on in zip(quantities.T, term.supports, strict=True):
                sources = (on.dir, direction) if on.island < 0 else (on.island, islands.of_source)
                axes = sources, (on.window, window), (on.pol, np.arange(2))
                mask = np.einsum("s,c,p->scp", *((axis == own) | (own < 0) for own, axis in axes))
                gain *= np.exp(value[:, None, None, None] * mask * LOG_GAIN[kind](freq)[:, None])
    return gain[..., None] * (leakage @ rotation)


def plain_rime(model, sky, uvw, values, phase, time):
    """(4, baseline, chan) visibilities. `phase` (ant,) is a further one at each station."""
    observation, (i, q, u, v) = model.observation, sky.stokes.T
    linear, circular = [[i + q, u + 1j * v], [u - 1j * v, i - q]], [[i + v, q + 1j * u], [q - 1j * u, i - v]]
    brightness = np.array(linear if observation.feeds == "linear" else circular).transpose(2, 0, 1)
    path = uvw @ (lmn(sky.radec, observation.phase_centre) - [0, 0, 1]).T
    fringe = np.exp(2j * np.pi * path[..., None] * observation.channels.freq / C)
    jones = plain_jones(model, sky, values, time) * np.exp(1j * phase).reshape(-1, 1, 1, 1, 1)
    left, right = jones[observation.ant1], jones[observation.ant2].conj()
    vis = np.einsum("bscik,skl,bscjl,bsc->ijbc", left, brightness, right, fringe)
    return vis.reshape(4, *vis.shape[2:])
