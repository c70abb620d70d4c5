"""Images NGC 5921 with WSClean after kalcal's three commands, and after CASA's usual recipe.

MS is the raw VLA observation: demo/NGC5921.fits of the package casadata, after CASA's importuvfits. It is
copied, not changed. CASA comes from scripts/casa.sh --install. The exit status is 1 if kalcal's continuum
image has the higher rms, or if it flags more of the channels that hold the HI line.
"""

import shutil
from pathlib import Path

import click
import numpy as np
from astropy.io import fits
from bench import recipes
from bench.plan import scratch_folder
from bench.process import Failed, measure
from bench.report import Table
from casacore.tables import table as casa_table

from kalcal_cli.arrays import Array

IMAGER = "-j 1 -field 2 -channel-range 6 57 -scale 15asec -weight natural -no-update-model-required"
# The continuum takes in the sources around the primary beam, and is cleaned to well above the noise.
CONTINUUM = "-size 512 512 -niter 20000 -mgain 0.8 -threshold 0.002"
CUBE = "-size 256 256 -channels-out 51 -no-mf-weighting"
CHANNELS = slice(6, 57)  # those that are imaged, which take in the whole line
SPARE = 0.1  # percent of the samples: so many more may be flagged, as interference


def image(ms: Path, name: str, options: str) -> None:
    words = f"{IMAGER} {options} -name {name} -data-column CORRECTED_DATA".split()
    measure("wsclean", *words, ms, cwd=ms.parent, env={"OPENBLAS_NUM_THREADS": "1"})


def millijansky(path: Path) -> Array:
    return 1e3 * fits.getdata(path).squeeze().astype(float)


def flagged(ms: Path) -> float:
    """Percent of the target's samples, in the imaged channel that has lost most."""
    with casa_table(str(ms), ack=False) as main:
        flag = main.query("FIELD_ID == 2 && ANTENNA1 != ANTENNA2").getcol("FLAG")
    return 100 * float(flag[:, CHANNELS].mean(axis=(0, 2)).max())


def figures(ms: Path) -> tuple[float, float, float, float]:
    """mJy/beam: the continuum's peak and its residuals' rms, and those of the channels about their mean."""
    image(ms, "continuum", CONTINUUM)
    image(ms, "cube", CUBE)
    peak = millijansky(ms.parent / "continuum-image.fits").max()
    residuals = millijansky(ms.parent / "continuum-residual.fits")
    cube = np.array([millijansky(path) for path in ms.parent.glob("cube-0*-dirty.fits")])
    line = cube - cube.mean(axis=0)
    return float(peak), float(residuals.std()), float(line.max()), float(line.std())


@click.command(help=__doc__, context_settings={"max_content_width": 110})
@click.argument("ms", type=click.Path(exists=True, file_okay=False, path_type=Path))
def main(ms: Path) -> None:
    if shutil.which("wsclean") is None:
        raise click.ClickException("WSClean is not installed. Install it, for example with apt-get.")
    solvers = {
        "kalcal": recipes.three_commands,
        "kalcal, raw weights": lambda copy: recipes.three_commands(copy, "--no-update-weights"),
        "CASA": lambda copy: recipes.casa(recipes.NGC5921, copy),
    }
    columns = "continuum peak", "continuum rms", "line's peak", "rms of a channel", "most flagged (%)"
    table, rms, lost = Table("NGC 5921, in mJy/beam", "solver", *columns), {}, {}
    try:
        for name, calibrate in solvers.items():
            with scratch_folder(None) as folder:
                copy = shutil.copytree(ms, folder / "obs.ms")
                calibrate(copy)
                found, lost[name] = figures(copy), flagged(copy)
            table.row(name, *(f"{value:#.4g}" for value in found), f"{lost[name]:.2f}")
            rms[name] = found[1]
    except Failed as error:
        raise click.ClickException(str(error)) from error
    if not rms["kalcal"] <= rms["CASA"]:
        raise click.ClickException("kalcal's image has a higher rms than CASA's")
    if lost["kalcal"] > lost["CASA"] + SPARE:
        raise click.ClickException("kalcal has flagged more of the line's channels than CASA")


if __name__ == "__main__":
    main()
