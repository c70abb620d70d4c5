"""Evaluates every term into one amplitude and one phase soltab, as WSClean's facets take them."""

import logging
import math
import tempfile
from collections.abc import Callable, Sequence
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.beams.response import Response
from kalcal_cli.commands.export import resolution
from kalcal_cli.errors import InputError
from kalcal_cli.geometry import radec_from_vectors, unit_vectors
from kalcal_cli.io.h5parm.reader import open_solutions
from kalcal_cli.io.h5parm.sampler import GAP
from kalcal_cli.io.h5parm.writer import SolutionWriter
from kalcal_cli.io.ms.selection import listing
from kalcal_cli.io.regions import facet_directions, facet_regions, in_image
from kalcal_cli.io.room import check_room
from kalcal_cli.io.skymodel.read import read_sky
from kalcal_cli.rime.jones import Jones
from kalcal_cli.sky.patches import patch_centres, with_patches
from kalcal_cli.solutions.coverage import spacing
from kalcal_cli.solutions.gains import Gains, mixes_hands, steers_beam
from kalcal_cli.solutions.response import stored_response
from kalcal_cli.solutions.stored import StoredRun
from kalcal_cli.solutions.toward import soltab_toward

log = logging.getLogger(__name__)

BYTES_PER_GAIN = 24  # amplitude and phase, each with its weight
MAX_CELLS = 1_000_000  # on one axis
MAX_GAINS = 20_000_000  # at one time
# Gaps get at most so many samples for each solved one, lest the day between two nights fill the disk.
BRIDGING, SHORT_RUN = 10, 200  # a shorter run counts as this many steps
INHERITED = ("reference", "telescope", "field", "feeds", "phase_centre", "smoothed", "complete")


def export(
    solutions: str | Path,
    output: str | Path,
    *,
    time_step: float | None = None,
    freq_step: float | None = None,
    directions: str | Path | None = None,
    facets: int | None = None,
    tolerance: float | None = None,
    regions: str | Path | None = None,
    image_width: float | None = None,
    soltabs: Sequence[str] = (),
    overwrite: bool = False,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> dict[str, int]:
    """Writes `amplitude000` and `phase000`, and returns the sizes of their axes.

    The grid is the run's own, or else has steps of `time_step` s and `freq_step` Hz. `directions` is a sky
    model whose patches take the place of the run's. `soltabs` limits the terms. Their facets go to the DS9
    file `regions`; by default to `<output>-facets.reg`, if there are several. Directions outside an image of
    `image_width` degrees are left out. A number of `facets` is placed by the run's own sources. Steps that
    are not given are then as coarse as an rms error of `tolerance` rad allows, which any export may ask for.
    """
    output = Path(output)
    with open_solutions(solutions) as file:
        for path in filter(None, (output, regions)):
            _check_output(Path(path), file.path, overwrite)
        run = StoredRun(file, soltabs)
        if not (run.soltabs and len(run.times) and len(run.freq) and file.directions):
            raise InputError(
                f"{run.path}: lacks the gains, times, frequencies or directions to export."
                " Give a file written by `kalcal run` with a term of the instrument or the ionosphere."
            )
        names, radec, terms = file.directions, file.direction_radec, run.soltabs
        if directions is not None and facets is not None:
            raise InputError("--directions and --facets both place the facets. Give one of them.")
        if facets is not None:
            names, radec = resolution.facets(run, facets)
            terms = [soltab_toward(run, soltab, names, radec) for soltab in terms]
            tolerance = resolution.FACET_TOLERANCE if tolerance is None else tolerance
        if directions is not None:
            sky = read_sky(directions)
            sky = with_patches(sky, len(sky.names))
            names, radec = sky.patch_names, patch_centres(sky)
            terms = [soltab_toward(run, soltab, names, radec) for soltab in terms]
        if tolerance is not None:
            rough = Gains(terms, file.antennas, names, run.feeds or "linear")
            steps = resolution.coarsest_steps(rough, run.times, run.freq, tolerance)
            time_step = steps[0] if time_step is None else time_step
            freq_step = steps[1] if freq_step is None else freq_step
        times = _bridged(run.times) if time_step is None else _grid(run.times, time_step, "--time-step")
        freq = run.freq if freq_step is None else _grid(run.freq, freq_step, "--freq-step")
        centre = tuple(file.attrs.get("phase_centre", radec_from_vectors(unit_vectors(radec).mean(axis=0))))
        if image_width is not None:
            if not (inside := in_image(radec, centre, math.radians(image_width))).any():
                raise InputError(f"--image-width {image_width:g} (degrees) holds no direction. Raise it.")
            names, radec = tuple(compress(names, inside)), radec[inside]
        axes: dict[str, Any] = {"time": times, "freq": freq, "ant": file.antennas, "dir": names}
        response = stored_response(run, radec, times)
        beam = run.dish_beam(radec) if any(map(steers_beam, terms)) else None
        axes |= _polarizations(
            run, response, beam is not None and beam.gain(times[0], freq[:1]).shape[-2] > 1
        )
        sizes = {axis: len(labels) for axis, labels in axes.items()}
        gains = Gains(
            terms,
            file.antennas,
            names,
            run.feeds or "linear",
            beam=beam,
            response=response,
            nominal_beam=False,
        )
        attrs = {key: file.attrs.get(key) for key in INHERITED}
        try:
            _check_size(output, sizes)
            with tempfile.TemporaryDirectory(".partial", "exporting-", output.parent) as scratch:
                draft = Path(scratch) / output.name
                with SolutionWriter(
                    draft, run.antennas, names, facet_directions(radec, centre), attrs
                ) as writer:
                    _write(writer, gains, axes, progress)
                draft.replace(output)
        except OSError as error:
            raise InputError(f"{output}: cannot be written ({error.strerror}). Choose another.") from error
    if regions or len(names) > 1:
        path = Path(regions or output.with_name(f"{output.stem}-facets.reg"))
        _write_regions(path, facet_regions(radec, centre))
    return sizes


def _check_output(output: Path, source: Path, overwrite: bool) -> None:
    if output.exists() and output.samefile(source):
        raise InputError(f"{output}: is the input, whose terms would be lost. Choose another output.")
    if output.exists() and not overwrite:
        raise InputError(f"{output} exists. Give --overwrite, or choose another output.")


def _check_size(output: Path, sizes: dict[str, int]) -> None:
    count, remedy = math.prod(sizes.values()), "Raise --time-step or --freq-step, or give fewer directions."
    check_room(output, output.parent, count * BYTES_PER_GAIN, remedy)
    if count > MAX_GAINS * sizes["time"]:
        raise InputError(f"{output}: would hold over {MAX_GAINS:,} gains at each time. {remedy}")


def _bridged(times: Array) -> Array:
    """The solved times, and more at their usual step in the gaps, since DP3 and WSClean take the nearest."""
    steps, usual = np.diff(times), spacing(times)
    gaps = steps > GAP * usual
    step = max(usual, steps[gaps].sum() / (BRIDGING * max(len(times), SHORT_RUN)))
    if step > usual:
        log.warning("Between scans there are gains only every %.0f s. --time-step sets another step.", step)
    between = (
        np.linspace(start, end, max(round((end - start) / step), 1) + 1)[1:-1]
        for start, end in zip(times[:-1][gaps], times[1:][gaps], strict=True)
    )
    return np.sort(np.concatenate([times, *between]))


def _write_regions(path: Path, text: str | None) -> None:
    if text:
        path.write_text(text)
        log.info("Wrote %d facets to %s, for WSClean's -facet-regions.", text.count("polygon"), path)
    else:
        log.warning("No region file is written: some directions lie at the same place.")


def _grid(solved: Array, step: float, option: str) -> Array:
    """Centres of cells of this size that cover the solved axis."""
    span = solved[-1] - solved[0] + spacing(solved)
    if not 0 < step < math.inf or span / step > MAX_CELLS:
        raise InputError(f"{option} must be positive, and give at most {MAX_CELLS:,} samples. Raise it.")
    count = max(1, math.ceil(span / step - 1e-6))
    return (solved[0] + solved[-1]) / 2 + step * (np.arange(count) - (count - 1) / 2)


def _polarizations(run: StoredRun, response: Response | None, split_beam: bool) -> dict[str, Any]:
    """The pol axis: none for scalar gains, and all four where the chain mixes the hands."""
    x, y = "RL" if run.feeds == "circular" else "XY"
    mixing = [soltab.name for soltab in run.soltabs if mixes_hands(soltab, run.feeds)]
    if response is not None and not response.stays_in_data and run.feeds != "circular":
        mixing.append("feed rotation")
    if mixing:
        log.warning(
            "These gains are full Jones matrices, for %s; --soltab can leave that out. Unsolved ones have "
            "weight 0, which spoils WSClean's image.",
            listing(mixing),
        )
        return {"pol": (x + x, x + y, y + x, y + y)}
    by_hand = (len(tab.axes.get("pol", ())) > 1 or mixes_hands(tab, "linear") for tab in run.soltabs)
    return {"pol": (x + x, y + y)} if response is not None or split_beam or any(by_hand) else {}


def _write(
    writer: SolutionWriter, gains: Gains, axes: dict[str, Any], progress: Callable[[int, int], None]
) -> None:
    writer.add_soltab("amplitude000", "amplitude", axes, "", sigma=False)
    writer.add_soltab("phase000", "phase", axes, "rad", sigma=False)
    row = (1, *map(len, list(axes.values())[1:]))
    for index, time in enumerate(axes["time"]):
        gain = _entries(gains.at(time, axes["freq"]), len(axes.get("pol", "I")))
        gain = np.broadcast_to(np.moveaxis(gain, -1, 0), (*row[1:4], gain.shape[2])).reshape(row)
        # A weight of 0 makes WSClean's whole image NaN. It gives a gain of 0 no weight, and DP3 flags that
        # too, unless it is in a full matrix.
        gain = np.where(np.isfinite(gain), gain, np.nan if len(axes.get("pol", ())) == 4 else 0)
        writer.write("amplitude000", index, np.abs(gain))
        writer.write("phase000", index, np.angle(gain))
        progress(index + 1, len(axes["time"]))


def _entries(jones: Jones, count: int) -> Array:
    """(ant, dir, pol, chan): the 1, 2 or 4 entries of J that the file holds."""
    if jones.matrix is None:
        return jones.diagonal
    matrices = jones.diagonal[:, :, :, None] * jones.matrix
    return matrices.reshape(*matrices.shape[:2], 4, -1)[:, :, :: 1 if count == 4 else 3]
