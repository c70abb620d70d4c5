"""From one catalogue to an image: `kalcal selfcal` beside two rounds of DP3 and WSClean with facets.

It simulates the survey scene, and adds three sources that the catalogue lacks, through the true gains. Both
images have the same pixels and Briggs weighting. The peers' second round solves on WSClean's own components.
"""

import shutil
from dataclasses import replace
from pathlib import Path

import click
import numpy as np
from astropy.io import fits
from bench import dp3
from bench.plan import scratch_folder
from bench.process import Cost, Failed, cores, installed, measure
from casacore.tables import table
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure
from PIL import Image

from kalcal_cli.api import export, open_solutions
from kalcal_cli.arrays import Array
from kalcal_cli.commands.simulate.field import make_observation
from kalcal_cli.commands.simulate.options import Options
from kalcal_cli.commands.simulate.run import Simulation, simulate
from kalcal_cli.commands.simulate.scenes import choose_scene
from kalcal_cli.commands.simulate.target.signal import Signal
from kalcal_cli.geometry import radec_from_lm, separation, unit_vectors
from kalcal_cli.imaging.restoring import noise
from kalcal_cli.io.skymodel.angles import ARCSEC
from kalcal_cli.io.skymodel.read import parse_sky, read_sky
from kalcal_cli.io.skymodel.write import format_sky
from kalcal_cli.observation import Observation
from kalcal_cli.sky.catalogue import Component, assemble
from kalcal_cli.sky.patches import patch_centres, subset, with_patches
from kalcal_cli.sky.spectra import stokes_i

# Degrees east and north, Jy with a flat spectrum, and FWHM in arcsec.
ADDED = ((0.25, 0.12, 2.0, 300.0), (-0.5, 0.4, 0.1, 0.0), (0.8, -0.9, 0.2, 30.0))
FIELD, FACETS, ROBUST = 6.4, 25, -0.5  # degrees on a side
CLEAN = "-niter 100000 -mgain 0.85 -auto-threshold 4 -nmiter 5 -no-update-model-required"
INNER, SHOWN = 0.7, 0.6  # degrees from the centre: where the rms is taken and the beam is near 1; the figure


def prepared(folder: Path, longest: float, **options: int) -> tuple[Simulation, Observation]:
    """With the ADDED sources, and with baselines over `longest` m flagged."""
    files = simulate("lofar", folder, scene="survey", overwrite=True, **options)
    scene = choose_scene("lofar", "survey", Options(**options))
    observation = make_observation(scene)
    added = []
    for index, (east, north, flux, size) in enumerate(ADDED):
        radec = tuple(radec_from_lm(np.radians([east, north]), observation.phase_centre))
        shape = size * ARCSEC, size * ARCSEC, 0.0
        added.append(Component(f"added{index}", radec, (flux, 0, 0, 0), gaussian=True, shape=shape))
    signal = Signal(scene, observation, assemble(added, []), [assemble([one], []) for one in added])
    with table(str(files.ms), readonly=False, ack=False) as rows:
        for step in range(scene.steps):
            uvw, vis = signal.at(step, np.arange(scene.channels))
            own = step * len(uvw), len(uvw)
            rows.putcol("DATA", rows.getcol("DATA", *own) + vis[..., None] * [1, 0, 0, 1], *own)
            rows.putcol(
                "FLAG", rows.getcol("FLAG", *own) | (np.hypot(*uvw.T[:2]) > longest)[:, None, None], *own
            )
    return files, observation


def ours(files: Simulation, folder: Path, size: int) -> Cost:
    choosing = measure(installed("kalcal"), "init", files.ms, "--sky", files.catalogue)
    (folder / "init.yaml").write_text(choosing.output)
    grid = "--size", size, "--pixel", f"{FIELD / size} deg", "--robust", ROBUST
    words = "selfcal", folder / "init.yaml", files.ms, "-o", folder / "kalcal", "--overwrite", *grid
    return choosing.then(measure(installed("kalcal"), *words))


def peers_round(ms: Path, model: Path, settings: str, stem: Path, size: int) -> Cost:
    """DP3's phases toward the model's patches, and WSClean's image through them."""
    solved, gains = stem.with_suffix(".h5"), Path(f"{stem}-gains.h5")
    solved.unlink(missing_ok=True)
    solving = dp3.run(
        ms, [*settings.split(), f"sourcedb={model}", f"h5parm={solved}", "propagatesolutions=true"]
    )
    export(
        solved, gains, image_width=FIELD, overwrite=True
    )  # with the amplitudes and regions that WSClean needs
    # WSClean 3.1 fails with facets and either -no-dirty or -save-source-list, so its model image serves.
    cleaning = f"-size {size} {size} -scale {FIELD / size}deg -weight briggs {ROBUST} -use-wgridder {CLEAN}"
    places = "-name", stem, "-temp-dir", stem.parent, "-facet-regions", f"{stem}-gains-facets.reg"
    solutions = "-apply-facet-solutions", gains, "amplitude000,phase000"
    command = "wsclean", "-j", cores(), *cleaning.split(), *places, *solutions, ms
    imaging = measure(*command, env={"OPENBLAS_NUM_THREADS": "1"})
    return solving.then(imaging)


def peers(files: Simulation, observation: Observation, folder: Path, size: int) -> Cost:
    catalogue = with_patches(read_sky(files.catalogue, observation), FACETS)
    (folder / "first.skymodel").write_text(format_sky(catalogue))
    cost = peers_round(files.ms, folder / "first.skymodel", dp3.DDECAL_SURVEY, folder / "first", size)
    found = read_sky(folder / "first-model.fits")
    patch = (unit_vectors(found.radec) @ unit_vectors(patch_centres(catalogue)).T).argmax(axis=1)
    found = subset(replace(found, patch=patch, patch_names=catalogue.patch_names), np.arange(len(patch)))
    (folder / "second.skymodel").write_text(format_sky(found))
    # WSClean's components hold the beam and the smearing.
    apparent = f"{dp3.DDECAL_TARGET} usebeammodel=false"
    return cost.then(peers_round(files.ms, folder / "second.skymodel", apparent, folder / "second", size))


def middle(path: Path, degrees: float) -> Array:
    """(north, west) mJy/beam."""
    image = 1e3 * np.squeeze(fits.getdata(path)).astype(float)
    half, reach = len(image) // 2, int(degrees / FIELD * len(image))
    return image[half - reach : half + reach, half - reach : half + reach]


def draw(panels: dict[str, Array], scale: float, path: Path) -> None:
    figure = Figure(figsize=(10, 4.9), dpi=100, layout="constrained")
    norm, extent = AsinhNorm(3 * scale, -4 * scale, 50 * scale), (SHOWN, -SHOWN, -SHOWN, SHOWN)
    for axes, (title, image) in zip(figure.subplots(1, 2, sharey=True), panels.items(), strict=True):
        shown = axes.imshow(image, "magma", norm, origin="lower", extent=extent)
        axes.set(title=title, xlabel="East (degrees)")
    figure.axes[0].set_ylabel("North (degrees)")
    ticks = [float(f"{scale * times:.1g}") for times in (-3, 0, 3, 10, 30)]
    figure.colorbar(
        shown, ax=figure.axes, label="mJy/beam", shrink=0.8, ticks=ticks, format="%g"
    ).minorticks_off()
    figure.savefig(path)
    with Image.open(path) as picture:
        picture.convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(path, optimize=True)


def kept_fluxes(files: Simulation, observation: Observation, model: Path) -> list[float]:
    """Of each ADDED source: the fitted flux around it, less that of the scene's own sources, as a share."""
    with open_solutions(files.truth) as truth:
        skies = read_sky(model), parse_sky(truth.text("sky_model"), "the truth")
    shares = []
    for east, north, flux, size in ADDED:
        radec, freq = radec_from_lm(np.radians([east, north]), observation.phase_centre), np.array([144e6])
        near = (
            stokes_i(sky, freq)[separation(sky.radec, radec) < (60 + size) * ARCSEC].sum() for sky in skies
        )
        shares.append((next(near) - next(near)) / flux)
    return shares


@click.command(help=__doc__, context_settings={"max_content_width": 110})
@click.option("-o", "--output", type=Path, default="selfcal.png", show_default=True)
@click.option("--seed", default=1, show_default=True)
@click.option("--steps", default=20, show_default=True)
@click.option(
    "--size", default=2048, show_default=True, help="Pixels. Baselines that they cannot hold are flagged."
)
@click.option("--work", type=click.Path(file_okay=False, path_type=Path), help="Keep all files here.")
@click.option("--only", type=click.Choice(["kalcal", "peers"]), help="Take the other's image from --work.")
def main(output: Path, size: int, work: Path | None, only: str | None, **options: int) -> None:
    if not shutil.which("wsclean"):
        raise click.ClickException("wsclean is not on the PATH. Install it, as with `apt install wsclean`.")
    longest = 299792458 / 168e6 / (2.5 * np.radians(FIELD / size))
    try:
        with scratch_folder(None) as scratch:
            folder = (work or scratch).resolve()
            files, observation = prepared(folder, longest, **options)
            print(f"Baselines up to {longest / 1e3:.3g} km")
            if only != "peers":
                print(f"kalcal: {ours(files, folder, size).seconds:.1f} s")
                shares = kept_fluxes(files, observation, folder / "kalcal/sky.skymodel")
                for (*_, flux, width), share in zip(ADDED, shares, strict=True):
                    print(
                        f"  The added source of {flux} Jy and {width:g} arcsec keeps {share:.1%}", flush=True
                    )
            if only != "kalcal":
                print(f"DP3 and WSClean: {peers(files, observation, folder, size).seconds:.1f} s")
            images = {
                "DP3 and WSClean, two rounds": "second-image.fits",
                "kalcal selfcal": "kalcal/image.fits",
            }
            images = {label: folder / name for label, name in images.items() if (folder / name).exists()}
            rms = {label: noise(middle(path, INNER)) for label, path in images.items()}
            for label, path in images.items():
                beam = " x ".join(f"{3600 * fits.getval(path, key):.0f}" for key in ("BMAJ", "BMIN"))
                print(f"{label}: rms {rms[label]:.3g} mJy/beam, with a beam of {beam} arcsec")
            if len(images) == 2:
                panels = {
                    f"{label}: {rms[label]:.2g} mJy/beam": middle(path, SHOWN)
                    for label, path in images.items()
                }
                draw(panels, min(rms.values()), output)
    except Failed as error:
        raise click.ClickException(str(error)) from error


if __name__ == "__main__":
    main()
