"""Images what DP3 and kalcal leave of a LOFAR target field, side by side on one colour scale.

FIELD is a folder with one *.ms and one *.skymodel, and is only read. Each solver subtracts the model: kalcal
with the config from `init`, and DP3 with the settings in bench/dp3.py. WSClean makes the dirty images.
"""

import shutil
from pathlib import Path

import click
import numpy as np
from astropy.io import fits
from bench.night import inputs_in
from bench.plan import scratch_folder
from bench.process import Failed, cores, measure
from bench.residuals import LABELS, Residuals, after_dp3, after_kalcal
from matplotlib.figure import Figure
from PIL import Image

from kalcal_cli.arrays import Array
from kalcal_cli.geometry import lmn
from kalcal_cli.io.skymodel.read import read_sky

PIXELS, PIXEL = 1200, 15 / 3600  # a side, and degrees
TAPER = "45asec"  # three pixels
DETAIL = 0.6  # degrees, the side of the lower panels
CLIP = 5  # times the lower robust rms, at the ends of the colour scale
COLOURS = 48  # of the file's palette, which keeps it small


def dirty_image(residuals: Residuals, stem: Path) -> tuple[Array, Array]:
    """(north, west) Stokes I in mJy/beam, and the direction of its centre in rad."""
    measure(
        *(
            "wsclean",
            "-name",
            stem,
            "-temp-dir",
            stem.parent,
            "-j",
            cores(),
            "-data-column",
            residuals.column,
        ),
        *("-size", PIXELS, PIXELS, "-scale", f"{PIXEL}deg", "-weight", "briggs", 0, "-taper-gaussian", TAPER),
        *("-use-wgridder", "-no-dirty", residuals.ms),
        env={"OPENBLAS_NUM_THREADS": "1"},
    )
    image, header = fits.getdata(f"{stem}-image.fits", header=True)
    return 1e3 * np.squeeze(image).astype(float), np.radians([header["CRVAL1"], header["CRVAL2"]])


def robust_rms(image: Array) -> float:
    """From the median deviation, so that the sources hardly count."""
    return 1.4826 * float(np.median(np.abs(image - np.median(image))))


def brightest(skymodel: Path, centre: Array) -> Array:
    """Degrees east and north of the brightest modelled source whose detail lies within the image."""
    sky = read_sky(skymodel)
    places = np.degrees(lmn(sky.radec, centre)[:, :2])
    inside = np.abs(places).max(axis=1) < (PIXELS * PIXEL - DETAIL) / 2
    return places[np.argmax(sky.stokes[:, 0] * inside)]


def draw(images: dict[str, Array], source: Array, title: str) -> Figure:
    """The whole field above, and the surroundings of a source below."""
    limit, half = CLIP * min(map(robust_rms, images.values())), PIXELS * PIXEL / 2
    figure = Figure(figsize=(9, 8.2), dpi=100, layout="constrained")
    grid = figure.subplots(2, len(images), sharey="row")
    corner = source - DETAIL / 2
    for (whole, detail), (label, image) in zip(grid.T, images.items(), strict=True):
        for axes in (whole, detail):
            shown = axes.imshow(
                image, "RdBu_r", vmin=-limit, vmax=limit, origin="lower", extent=(half, -half, -half, half)
            )
            axes.set_xlabel("East (degrees)")
        whole.set_title(f"After {label}: rms {robust_rms(image):.2f} mJy/beam")
        whole.plot(*(corner + DETAIL * np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]])).T, "k", lw=0.8)
        detail.set(xlim=(corner[0] + DETAIL, corner[0]), ylim=(corner[1], corner[1] + DETAIL))
        detail.set_title("Around the brightest subtracted source")
    for axes in grid[:, 0]:
        axes.set_ylabel("North (degrees)")
    figure.colorbar(shown, ax=grid, label="mJy/beam", shrink=0.6, extend="both")
    figure.suptitle(title, parse_math=False)
    return figure


@click.command(help=__doc__, context_settings={"max_content_width": 110})
@click.argument("field", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("-o", "--output", type=Path, default="residuals.png", show_default=True)
@click.option("--title", default="Residuals of a target field", help="Say here if the data are simulated.")
@click.option(
    "--work",
    type=click.Path(file_okay=False, path_type=Path),
    help="Keep the runs on this FIELD here. DP3's is reused, also from suppression.py.",
)
def main(field: Path, output: Path, title: str, work: Path | None) -> None:
    if not shutil.which("wsclean"):
        raise click.ClickException("wsclean is not on the PATH. Install it, as with `apt install wsclean`.")
    images = {}
    try:
        ms, skymodel = inputs_in(field)
        with scratch_folder(None) as scratch:
            plain = (work or scratch).resolve() / "plain"
            runs = {"dp3": after_dp3(ms, skymodel, plain, reuse=True)}
            runs["kalcal"] = after_kalcal(ms, skymodel, plain)
            for solver, residuals in runs.items():
                images[LABELS[solver]], centre = dirty_image(residuals, scratch / solver)
            draw(images, brightest(skymodel, centre), title).savefig(scratch / "figure.png")
            with Image.open(scratch / "figure.png") as picture:
                picture.convert("RGB").quantize(COLOURS).save(output, optimize=True)
    except Failed as error:
        raise click.ClickException(str(error)) from error
    for label, image in images.items():
        print(f"{label}: robust rms {robust_rms(image):.3g}, lowest pixel {image.min():.3g} mJy/beam")


if __name__ == "__main__":
    main()
