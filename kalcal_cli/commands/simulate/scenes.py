"""The named scenes: telescope, band, sky, and the size of every effect."""

import tomllib
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Literal

from kalcal_cli.commands.simulate.options import Options, flag
from kalcal_cli.errors import InputError


@dataclass(frozen=True)
class Scene:
    """A simulation before anything is drawn. Fields that `Options` also has mean the same there."""

    telescope: str = "LOFAR"
    arrays: tuple[str, ...] = ("lofar-hba",)  # the tables of stations, or one of the made-up layouts
    mount: str = "x-y"
    declination: float = 52.0  # degrees
    band: tuple[float, float] = (100e6, 150e6)  # Hz, centres of the end channels
    width: float = 195312.5  # Hz, of a channel, unless they lie closer
    channels: int = 30
    steps: int = 100
    interval: float = 6.0  # s
    flux: float = 20.0  # Jy, of all sources together
    grid: int | None = None  # None: 20 sources scattered within `radius`
    radius: float = 3.0  # degrees; of a grid, half its side
    noise: float = 2.0
    clock_spread: float = 40.0
    core_share: float = 1 / 8  # of clock_spread, for the core's stations
    clock_range: float | None = None
    screen: Literal["legendre", "kolmogorov", "layers"] | None = None  # None: nor any clocks
    tec_amplitude: float = 0.3
    low_band: bool = False  # adds third order, Faraday rotation, and gains per polarization and channel
    beam: str = "none"
    beam_width: float = 3.8  # degrees, the FWHM of a target field's
    directions: int | None = None  # with `sources`, makes it a target field
    sources: int | None = None
    seed: int = 0
    stations: int | None = None
    subbands: int = 1
    phase_offsets: bool = False
    sky_errors: bool = False
    leave_out: int | None = None
    unmodelled: float | None = None
    smearing: bool = False

    @property
    def is_target(self) -> bool:
        """Whether the patches hold many sources, each with its own beam and ionosphere."""
        return self.directions is not None

    @property
    def is_survey(self) -> bool:
        """Whether it is a target field of resolved sources, which alone among target fields is smeared."""
        return self.is_target and self.smearing

    @property
    def points(self) -> int:
        """How many sources a scene that is no target has, before any is left out or added."""
        return 20 if self.grid is None else self.grid**2

    @property
    def has_pointing(self) -> bool:
        """Whether the beam is that of a dish, which brings pointing errors."""
        return self.beam in ("wsrt", "gaussian", "meerkat")

    @property
    def has_phase(self) -> bool:
        """Whether the model has a constant phase per station, as real data demand."""
        return self.phase_offsets or self.is_target or (self.screen is not None and self.grid == 1)


def scene_from(keys: dict[str, Any], base: Scene | None = None) -> Scene:
    """From keys as TOML or JSON hold them, with lists for tuples."""
    tuples: dict[str, Any] = {key: tuple(value) for key, value in keys.items() if isinstance(value, list)}
    return replace(base or Scene(), **keys | tuples)


def _named(telescope: str, name: str) -> Scene:
    keys = dict(_TABLE[telescope][name])
    like = keys.pop("like", None)
    return scene_from(keys, _named(*like.split(".")) if like else None)


_TABLE = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))
SCENES = {telescope: {name: _named(telescope, name) for name in own} for telescope, own in _TABLE.items()}
_FOR_TARGETS = ("directions", "sources")
_NOT_FOR_TARGETS = ("grid", "sky_errors", "leave_out", "smearing")


def choose_scene(telescope: str, name: str | None, options: Options) -> Scene:
    """A telescope's scene by name, or its default one, with the options laid over it."""
    if telescope not in SCENES:
        raise InputError(f"There is no simulation of '{telescope}'. Choose from {', '.join(SCENES)}.")
    scenes = SCENES[telescope]
    if name is not None and name not in scenes:
        raise InputError(f"{telescope} has no scene '{name}'. Choose from {', '.join(scenes)}.")
    changes = {key: one for key, one in asdict(options).items() if one is not None and one is not False}
    name = name or next(iter(scenes))
    scene = replace(scenes[name], **changes)
    for key in _NOT_FOR_TARGETS if scenes[name].is_target else _FOR_TARGETS:
        if key in changes:
            raise InputError(f"{flag(key)} does not apply to the scene '{name}'. Leave it out.")
    if (scene.directions or 0) > (scene.sources or 0):
        raise InputError(f"{scene.sources} sources cannot fill {scene.directions} patches. Raise --sources.")
    for key in ("clock_spread", "clock_range", "tec_amplitude"):
        if key in changes and scene.screen is None:
            raise InputError(
                f"{telescope} is simulated without clocks and ionosphere. Leave {flag(key)} out."
            )
    if scene.subbands > scene.channels:
        raise InputError(
            f"{scene.channels} channels cannot fill {scene.subbands} sub-bands. Raise --channels."
        )
    if scene.leave_out is not None and not (
        scene.points > 1 and scene.sky_errors <= scene.leave_out < scene.points
    ):
        raise InputError(
            f"--leave-out {scene.leave_out}: the scene has the sources 0 to {scene.points - 1}."
            " Name one that is not the only one, nor that of --sky-errors."
        )
    return scene
