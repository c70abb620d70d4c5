"""Measurement Sets of a sky seen through the truth, with noise."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from kalcal_cli.beams.load import load_beam
from kalcal_cli.commands.simulate.field import complex_noise, random_stream
from kalcal_cli.commands.simulate.scenes import Scene
from kalcal_cli.io.h5parm.reader import open_solutions
from kalcal_cli.io.ms.create import create_ms
from kalcal_cli.io.ms.ephemeris import antenna_uvw
from kalcal_cli.observation import Observation
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.patches import patch_centres
from kalcal_cli.sky.predict import Predictor, is_polarised
from kalcal_cli.solutions.gains import Gains


def write_visibilities(
    paths: Sequence[Path],
    truth: Path,
    scene: Scene,
    observation: Observation,
    sky: Sky,
    advance: Callable[[], None] = lambda: None,
) -> None:
    """Writes the band in equal parts, one to each path. The sky's patches must be the truth's directions.

    `advance` is called after each step of each part.
    """
    antennas, ant1, ant2 = observation.antennas, observation.ant1, observation.ant2
    centre, feeds = observation.phase_centre, observation.feeds
    rng = random_stream(scene, "noise")
    beam = load_beam(scene.beam, observation, patch_centres(sky), "")  # a dish's beam needs no MS
    parts = np.array_split(np.arange(len(observation.channels.freq)), len(paths))
    with open_solutions(truth) as solutions:
        gains = Gains(solutions.soltabs.values(), antennas.names, sky.patch_names, feeds, beam=beam)
        for path, part in zip(paths, parts, strict=True):
            channels = observation.channels.select(part)
            predict = Predictor(
                sky,
                centre,
                channels,
                planes="full" if is_polarised(sky) else "scalar",
                feeds=feeds,
                smearing=scene.smearing,
            )
            with create_ms(path, replace(observation, channels=channels)) as writer:
                for index, time in enumerate(observation.times):
                    stations = antenna_uvw(antennas.positions, centre, time)
                    uvw = stations[ant2] - stations[ant1]
                    model = predict(uvw, observation.intervals[index])
                    vis = gains.at(time, channels.freq).corrupt(model, ant1, ant2)
                    writer.append(index, uvw, vis + complex_noise(rng, vis.shape, scene.noise))
                    advance()
