"""A scene's stations, times and channels."""

from importlib.resources import files

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.commands.simulate.layouts import LAYOUTS, layout, on_ground, sunflower
from kalcal_cli.commands.simulate.scenes import Scene
from kalcal_cli.geometry import EARTH_ROTATION, local_frame
from kalcal_cli.observation import Antennas, Channels, Observation

RIGHT_ASCENSION = np.radians(120.0)
GREENWICH_TRANSIT = 56672 * 86400.0 + 1430.0  # MJD seconds at which that RA culminates at longitude 0


def random_stream(scene: Scene, effect: str) -> np.random.Generator:
    """Each effect has random numbers of its own, so that changing one leaves the others as they were."""
    return np.random.default_rng([scene.seed, *effect.encode()])


def complex_noise(rng: np.random.Generator, shape: tuple[int, ...], sigma: float) -> Array:
    """complex64 noise with `sigma` on each real component."""
    return np.float32(sigma) * rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


def distance_from_centre(positions: Array) -> Array:
    """(ant,) m."""
    return np.linalg.norm(positions - np.median(positions, axis=0), axis=1)


def make_observation(scene: Scene) -> Observation:
    """One window, with the field's transit in the middle of the observation."""
    antennas = _stations(scene)
    ant1, ant2 = np.triu_indices(len(antennas.names), 1)
    x, y, _ = np.median(antennas.positions, axis=0)
    transit = np.round(GREENWICH_TRANSIT - np.arctan2(y, x) / EARTH_ROTATION)
    freq = np.linspace(*scene.band, scene.channels)
    width = np.diff(freq).min(initial=scene.width)
    return Observation(
        telescope=scene.telescope,
        field="simulated",
        phase_centre=(float(RIGHT_ASCENSION), float(np.radians(scene.declination))),
        antennas=antennas,
        all_antennas=antennas,
        ant1=ant1,
        ant2=ant2,
        times=transit + scene.interval * (np.arange(scene.steps) - (scene.steps - 1) / 2),
        intervals=np.full(scene.steps, scene.interval),
        channels=Channels(freq, np.full(len(freq), width), np.zeros(len(freq), int)),
        windows=("0",),
        feeds="linear",
        hands=(True, True, True, True),
    )


def _array(scene: Scene) -> tuple[list[str], Array, Array]:
    """Names, (ant, 3) ITRF positions and (ant,) diameters."""
    if scene.arrays[0] in LAYOUTS:
        return layout(scene.arrays[0])
    folder = files("kalcal_cli.commands.simulate") / "arrays"
    text = "".join((folder / f"{array}.txt").read_text() for array in scene.arrays)
    rows = [line.split() for line in text.splitlines() if not line.startswith("#")]
    numbers = np.array([row[1:] for row in rows], float)
    return [row[0] for row in rows], numbers[:, :3], numbers[:, 3]


def _stations(scene: Scene) -> Antennas:
    names, positions, diameters = _array(scene)
    count = scene.stations or len(names)
    if count < len(names):
        # The first station stays first; the others are spread evenly by rank, from the farthest inward.
        ranked = 1 + np.argsort(-distance_from_centre(positions)[1:], stable=True)
        keep = np.sort([0, *ranked[np.linspace(0, len(ranked) - 1, count - 1).round().astype(int)]])
        names, positions, diameters = [names[i] for i in keep], positions[keep], diameters[keep]
    elif extra := count - len(names):
        names += [f"SIM{i:04d}" for i in range(extra)]
        positions = np.vstack([positions, _spiral(positions, extra)])
        diameters = np.append(diameters, np.full(extra, diameters[0]))
    return Antennas(tuple(names), positions, diameters, (scene.mount,) * count)


def _spiral(positions: Array, count: int) -> Array:
    """(count, 3) made-up positions on a spiral, with the array's own distribution of distances."""
    radius = np.quantile(distance_from_centre(positions), (np.arange(count) + 0.5) / count)
    return on_ground(local_frame(positions)[0], sunflower(radius))
