"""From a solution file and its data to `image.fits` and `residual.fits`."""

import logging
import os
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import numpy as np

from kalcal_cli.arrays import LIGHT_SPEED, Array
from kalcal_cli.cluster import Resources
from kalcal_cli.cluster.recovery import Progress, WorkerLost, surviving
from kalcal_cli.commands.apply.targets import target_scans
from kalcal_cli.commands.image.imager import Imager, field_half_width, grid_over, reach
from kalcal_cli.commands.image.options import ImageOptions, check_memory, check_width
from kalcal_cli.commands.image.residuals import Task, subtracted_sky
from kalcal_cli.commands.run.pipeline import open_bands
from kalcal_cli.config.schema import Config
from kalcal_cli.errors import InputError
from kalcal_cli.filter import linalg
from kalcal_cli.imaging import restoring
from kalcal_cli.imaging.facets import SMALLEST, Grid
from kalcal_cli.io.fits import Frame, write_image
from kalcal_cli.io.h5parm.reader import open_solutions
from kalcal_cli.io.ms.scan import combine, merged_notes
from kalcal_cli.io.ms.selection import listing
from kalcal_cli.io.room import check_room
from kalcal_cli.likelihood.bands import Bands
from kalcal_cli.likelihood.frames import Source
from kalcal_cli.observation import Planes
from kalcal_cli.sky.model import Sky
from kalcal_cli.solutions.coverage import check_coverage
from kalcal_cli.solutions.gains import mixes_hands
from kalcal_cli.solutions.response import has_feed_rotation, has_full_beam
from kalcal_cli.solutions.stored import StoredRun

log = logging.getLogger(__name__)

FILES = ("image.fits", "residual.fits")
_USUAL_SIZE = 4096  # pixels on a side, unless more are asked for: 1.8 GB, and seconds for a snapshot
_NOTED_LOSS = 0.05
_ARCSEC = np.pi / 648000


@dataclass(frozen=True)
class Image:
    """What was written."""

    pixels: Array  # (m, l) Jy a beam
    frame: Frame
    noise: float  # Jy a beam, where the primary beam is 1


def check_folder(folder: Path, names: Sequence[str], overwrite: bool, paths: Sequence[str]) -> None:
    """Refuses an output folder that cannot take these files, or that lies in a Measurement Set."""
    if inside := [path for path in paths if folder.resolve().is_relative_to(Path(path).resolve())]:
        raise InputError(f"{folder}: lies in the Measurement Set {inside[0]}. Give -o another folder.")
    nearest = next(place for place in (folder, *folder.absolute().parents) if os.path.lexists(place))
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        raise InputError(f"{nearest}: is no folder that can be written. Give -o another.")
    if taken := [
        name
        for name in names
        if os.path.lexists(folder / name) and not (overwrite and (folder / name).is_file())
    ]:
        raise InputError(
            f"{folder} holds {listing(taken)} already. Give --overwrite, or another folder with -o."
        )


def _grid(bands: Bands, task: Task, sky: Sky | None, options: ImageOptions, longest: float) -> Grid:
    """What is not asked for follows from the field and the longest baseline."""
    size, pixel, least = options.size, options.pixel_rad, SMALLEST * (options.facets or 1)
    if not (size and pixel):
        half_width = field_half_width(bands, task, sky, longest)
        if pixel:
            size = max(int(2 * half_width / pixel) // SMALLEST * SMALLEST, least)
        else:
            size = size or max(grid_over(half_width, longest, _USUAL_SIZE).size, least)
            pixel = 2 * half_width / size
    grid = Grid(size, pixel, options.facets or 0)
    check_memory(size)
    check_width(grid)
    if grid.longest < longest:
        metres = grid.longest * LIGHT_SPEED / task.source.observation.channels.freq.mean()
        message = "Pixels of %.3g arcsec hold baselines up to %.3g km; --pixel '%.2g arcsec' would hold all."
        log.info(message, pixel / _ARCSEC, metres / 1e3, 0.95 * pixel * grid.longest / longest / _ARCSEC)
    return grid


def write_images(bands: Bands, task: Task, folder: Path, options: ImageOptions, progress: Progress) -> Image:
    """Of data that the bands have open."""
    observation, (longest, w) = task.source.observation, reach(bands, task)
    with task.opened() as run:
        sky = subtracted_sky(run, observation)
    grid = _grid(bands, task, sky, options, longest)
    folder.mkdir(parents=True, exist_ok=True)
    check_room(folder, folder, 8 * grid.size**2, "Make room, or give a smaller --size.")
    imager = Imager(bands, task, grid, options.robust, w)
    if imager.facet_loss > _NOTED_LOSS:
        message = (
            "Sources that the model lacks lose some %.0f%% of their peak in %d x %d facets; see --facets."
        )
        log.info(message, 100 * imager.facet_loss, imager.grid.facets, imager.grid.facets)
    done = count(1)

    def advance() -> None:  # how many major cycles it takes is not known beforehand
        progress(step := next(done), step + 2)

    advance()
    cleaned, beam = imager.cleaned(options.multiscale, advance=advance), imager.primary_beam()
    if np.ptp(beam) < 1e-3:
        log.info("The solutions have no `sky.beam`, so the fluxes are apparent ones.")
    noise, pixels = restoring.noise(cleaned.residual + 0 * beam), cleaned.restored / beam
    if sky:
        restoring.add_sky(pixels, grid, sky, observation.phase_centre, imager.freq, imager.beam)
    (major, minor, angle), channels = restoring.ellipse(imager.beam), observation.channels
    frame = Frame(
        centre=observation.phase_centre,
        pixel=grid.pixel,
        beam=(major * grid.pixel, minor * grid.pixel, angle),
        freq=imager.freq,
        bandwidth=float(np.ptp(channels.freq) + channels.width.mean()),
        time=float(observation.times[0]),
        telescope=observation.telescope,
        field=observation.field,
    )
    history = [f"Briggs weighting, robust {options.robust:g}; {imager.grid.facets**2} facets"]
    for name, values in zip(FILES, (pixels, cleaned.residual / beam), strict=True):
        write_image(folder / name, values, frame, history)
    log.info(
        "Image: %d x %d pixels of %.3g arcsec, a beam of %.3g x %.3g arcsec, and an rms of %.3g mJy/beam.",
        *(
            grid.size,
            grid.size,
            grid.pixel / _ARCSEC,
            frame.beam[0] / _ARCSEC,
            frame.beam[1] / _ARCSEC,
            1e3 * noise,
        ),
    )
    return Image(pixels, frame, noise)


def _source(
    run: StoredRun, paths: Sequence[str], bands: Bands, remote: bool, column: str | None, field: str | None
) -> Source:
    """Every row counts, since a selection limits the solve only."""
    if run.solutions.has("field_name") and field is None:
        names = listing(list(run.solutions.dataset("field_name")))
        raise InputError(f"{run.path}: solves several fields. Give --field, as one of {names}.")
    if remote:
        column, chosen = (
            column or run.setting("data", "column", "DATA"),
            field or run.setting("data", "field"),
        )
        scans = bands.scan(paths, column=column, field=chosen, spw=run.setting("data", "spw"))
    else:
        scans = [target_scans(run, path, False, column, field, None)[0] for path in paths]
    observation = combine(scans)
    for note in dict.fromkeys(
        [*merged_notes(scans), *check_coverage(run, run.soltabs, observation, paths[0])]
    ):
        log.warning("%s", note)
    turns = has_feed_rotation(run) or has_full_beam(run)
    planes: Planes = (
        "full" if turns or any(mixes_hands(one, observation.feeds) for one in run.soltabs) else "diagonal"
    )
    # A run that measured its noise did so in weights of order 1. Otherwise the MS's own must serve.
    noise = (
        "auto"
        if run.solutions.has("channel_noise") and run.setting("data", "noise") != "weights"
        else "weights"
    )
    return Source(observation, scans, planes, bool(run.setting("data", "flip_uvw")), noise)


def image(
    solutions: str | Path,
    ms: str | Path | Sequence[str | Path],
    folder: str | Path,
    options: ImageOptions = ImageOptions(),  # noqa: B008  # it is frozen
    *,
    input_column: str | None = None,
    field: str | None = None,
    overwrite: bool = False,
    resources: Resources = Resources(),  # noqa: B008
    progress: Progress = lambda done, total: None,
) -> Image:
    """Subtracts the solutions' sky at its sources, cleans the rest by facets, and restores the sky."""
    paths = [str(path) for path in ([ms] if isinstance(ms, str | Path) else ms)]
    options.check()
    check_folder(Path(folder), FILES, overwrite, paths)

    def attempt(lost: WorkerLost | None, progress: Progress) -> Image:
        with ExitStack() as stack:
            stack.enter_context(linalg.use_threads(1))
            any_config = Config.model_construct()
            bands = stack.enter_context(closing(open_bands(any_config, resources, lost)))
            with open_solutions(solutions) as file:
                source = _source(StoredRun(file), paths, bands, resources.distributed, input_column, field)
            bands.open(source)
            return write_images(
                bands, Task(source, Path(solutions).absolute()), Path(folder), options, progress
            )

    return surviving(attempt, progress, "Run the command again.")
