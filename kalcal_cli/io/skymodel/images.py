"""WSClean's FITS model images as a sky model: each pixel that is not zero is a point."""

import logging
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyvander

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.sky.model import Sky
from kalcal_cli.text import begins_with

log = logging.getLogger(__name__)

MAX_TERMS = 4  # of a spectrum: a higher order would swing at the band's edges with the channels' noise
MAX_PIXELS = 1_000_000  # as text in the solution file, they take 150 MB
POOR_FIT = 0.05  # rms share of the flux, as much as a good model's own error
_NAME = re.compile(r"(.*?)(-\d{4}|-MFS)?(-[IQUV])?(-model(?:-f?pb)?\.fits)")
_REMEDY = "Give the NAME-model.fits that WSClean wrote"


@dataclass(frozen=True)
class _Image:
    path: Path
    header: Any
    wcs: Any  # of the two celestial axes
    freq: float  # Hz; 0 if not stated
    stokes: int  # 0 to 3 for I, Q, U and V
    pixels: Array  # (pixel,) flat indices of those that hold flux
    flux: Array  # (pixel,) Jy


def is_fits(path: Path) -> bool:
    """Whether this is a FITS file."""
    return begins_with(path, b"SIMPLE  =")


def image_set(path: Path) -> list[Path]:
    """All channels and polarizations that WSClean wrote along with this image. MFS images are their mean."""
    if not (own := _NAME.fullmatch(path.name)):
        return [path]
    kin = [
        name
        for other in sorted(path.parent.iterdir())
        if (name := _NAME.fullmatch(other.name))
        and name.group(1, 4) == own.group(1, 4)
        and (bool(name[2]), bool(name[3])) == (bool(own[2]), bool(own[3]))
    ]
    return [path.with_name(name[0]) for name in [name for name in kin if name[2] != "-MFS"] or kin]


def read_images(path: Path) -> Sky:
    """The set that an image belongs to. Stokes I is a polynomial in frequency; Q, U and V are constant."""
    images = [_read(one) for one in image_set(path)]
    _check_set(images)
    # WSClean leaves the model of a wholly flagged channel empty, which says nothing of the spectrum.
    freq = np.unique([image.freq for image in images if image.stokes == 0 and image.pixels.size])
    if not freq.size:
        raise InputError(f"{path}: there is no flux in Stokes I. {_REMEDY} for I, with -niter above 0.")
    images = [image for image in images if image.freq in freq]
    pixels = np.unique(np.concatenate([image.pixels for image in images]))
    _check_count(path, len(pixels))
    cube = np.zeros((4, len(freq), len(pixels)))
    for image in images:
        cube[image.stokes, freq.searchsorted(image.freq), pixels.searchsorted(image.pixels)] = image.flux
    stokes, spectrum, misfit = _fit(freq, cube)
    y, x = np.divmod(pixels, images[0].header["NAXIS1"])
    radec = np.radians(images[0].wcs.all_pix2world(np.c_[x, y], 0))
    if not np.isfinite(radec).all():
        raise InputError(f"{path}: some of its flux lies beyond the edge of the sky. Make a smaller image.")
    if len(images) > 1:
        log.info("The sky model is %d images, from %s to %s.", len(images), images[0].path, images[-1].path)
    if misfit > POOR_FIT:
        message = "%s: smooth spectra, with constant Q, U and V, miss the channels' images by %.0f%% rms. %s"
        log.warning(message, path, 100 * misfit, "Image with -fit-spectral-pol, or use sky.column.")
    no = np.zeros(len(pixels), bool)
    return Sky(
        names=tuple(f"x{column}y{row}" for column, row in zip(x.tolist(), y.tolist(), strict=True)),
        radec=radec,
        stokes=stokes,
        reference_freq=np.full(len(pixels), freq.mean()),
        spectrum=spectrum,
        logarithmic=no,
        gaussian=no,
        shape=np.zeros((len(pixels), 3)),
        absolute=no,
        patch=np.full(len(pixels), -1),
        patch_names=(),
    )


def _fit(freq: Array, cube: Array) -> tuple[Array, Array, float]:
    """From (4, chan, pixel) Jy: `stokes` and `spectrum` of a Sky, and the rms share that they miss."""
    basis = polyvander(freq / freq.mean() - 1 if len(freq) > 1 else [0], min(len(freq), MAX_TERMS) - 1)
    terms, polarised = np.linalg.pinv(basis) @ cube[0], cube[1:].mean(axis=1)
    missed = np.sum((basis @ terms - cube[0]) ** 2) + np.sum((cube[1:] - polarised[:, None]) ** 2)
    spectrum = terms[1:] if len(terms) > 1 else np.zeros_like(terms)
    return np.c_[terms[0], polarised.T], spectrum.T, float(np.sqrt(missed / np.sum(cube**2)))


def _read(path: Path) -> _Image:
    from astropy.io import fits  # slow to import
    from astropy.wcs import WCS

    try:
        with warnings.catch_warnings(action="ignore"):  # of each keyword that astropy completes
            data, header = fits.getdata(path, 0, header=True)
            wcs = WCS(header)
            first_pixel = wcs.wcs_pix2world([[0] * wcs.naxis], 0)[0]
            place = {kind[:4]: value for kind, value in zip(wcs.wcs.ctype, first_pixel, strict=True)}
    except (OSError, ValueError, TypeError, LookupError) as error:
        cause = " ".join(str(error).split())[:120].rstrip(".")
        raise InputError(f"{path}: not a whole FITS image ({cause}). {_REMEDY}.") from None
    if list(place)[:2] != ["RA--", "DEC-"] or wcs.wcs.radesys not in ("FK5", "ICRS") or wcs.wcs.equinox < 2e3:
        raise InputError(f"{path}: its first axes are not J2000 RA and Dec. {_REMEDY}.")
    if data.size != header["NAXIS1"] * header["NAXIS2"]:
        raise InputError(f"{path} is a cube. {_REMEDY}, which has a file for each channel and polarization.")
    if place.get("STOK", 1) not in (1, 2, 3, 4):
        raise InputError(f"{path} is not of Stokes I, Q, U or V. Image with -pol i or -pol iquv.")
    pixels = np.flatnonzero(np.isfinite(data) & (data != 0))  # the primary beam's correction leaves NaN
    unit = str(header.get("BUNIT", "no unit"))
    # WSClean labels some of its models Jy/beam. Unlike its other images, they are mostly empty.
    mislabelled = unit.lower() == "jy/beam" and _NAME.fullmatch(path.name) and 2 * len(pixels) < data.size
    if unit.lower() not in ("jy/pixel", "jy/pix", "jy") and not mislabelled:
        raise InputError(
            f"{path} has {unit} in BUNIT, where a model has Jy/pixel. In a restored or dirty image "
            f"(Jy/beam) the pixels are no fluxes. {_REMEDY}."
        )
    _check_count(path, len(pixels))
    freq, stokes = float(place.get("FREQ", 0)), int(place.get("STOK", 1)) - 1
    return _Image(path, header, wcs.celestial, freq, stokes, pixels, data.ravel()[pixels])


def _check_count(path: Path, pixels: int) -> None:
    if pixels > MAX_PIXELS:
        raise InputError(
            f"{path}: {pixels:,} pixels hold flux, and the limit is {MAX_PIXELS:,}. Give the list from "
            "WSClean's -save-source-list, or predict the image into a column and use sky.column."
        )


def _check_set(images: list[_Image]) -> None:
    """Images that an earlier run left under the same name must not pass for channels of this one."""
    first, seen = images[0], {(images[0].freq, images[0].stokes): images[0]}
    same = ("NAXIS1", "NAXIS2", "CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2", "CDELT1", "CDELT2", "HISTORY")
    for image in images[1:]:
        twin = seen.setdefault((image.freq, image.stokes), image)
        differing = [key for key in same if str(image.header.get(key)) != str(first.header.get(key))]
        if differing or twin is not image:
            other, cause = (first, f"differ in {differing[0]}") if differing else (twin, "have one frequency")
            raise InputError(
                f"{other.path} and {image.path} are named as parts of one model, but {cause}. "
                "Move the images that do not belong to it into another folder."
            )
