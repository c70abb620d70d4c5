"""Writes images as FITS, with the axes and keywords that WSClean's have."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kalcal_cli import __version__
from kalcal_cli.arrays import Array

_DAY = 86400.0


@dataclass(frozen=True)
class Frame:
    """What an image of Stokes I shows. Angles are in rad."""

    centre: tuple[float, float]  # J2000
    pixel: float
    beam: tuple[float, float, float]  # the FWHMs, and the angle from north through east
    freq: float  # Hz
    bandwidth: float
    time: float  # MJD seconds
    telescope: str
    field: str


def _printable(text: str) -> str:
    """FITS holds ASCII alone."""
    return "".join(letter if " " <= letter <= "~" else "?" for letter in text)[:60]


def write_image(path: Path, image: Array, frame: Frame, history: list[str]) -> None:
    """An (m, l) image in Jy a beam, whose centre is pixel size // 2. East comes to lie on the left."""
    from astropy.io import fits  # slow to import
    from astropy.time import Time

    size, pixel, (ra, dec) = len(image), np.degrees(frame.pixel), np.degrees(frame.centre)
    # The first column has no mirror image, and WSClean's centre is where ours must be.
    data = np.roll(image[:, ::-1], 1, axis=1).astype(">f4")
    data[:, 0] = np.nan
    header = fits.Header({"BUNIT": "JY/BEAM", "BTYPE": "Intensity", "RADESYS": "FK5", "EQUINOX": 2000.0})
    header.update(zip(("BMAJ", "BMIN", "BPA"), np.degrees(frame.beam), strict=True))
    axes = (
        ("RA---SIN", size // 2 + 1, ra % 360, -pixel, "deg"),
        ("DEC--SIN", size // 2 + 1, dec, pixel, "deg"),
        ("FREQ", 1, frame.freq, frame.bandwidth, "Hz"),
        ("STOKES", 1, 1, 1, ""),
    )
    for number, (kind, *numbers, unit) in enumerate(axes, 1):
        keys = (f"{key}{number}" for key in ("CTYPE", "CRPIX", "CRVAL", "CDELT", "CUNIT"))
        header.update(zip(keys, (kind, *map(float, numbers), unit), strict=True))
    header.update(LONPOLE=180.0, SPECSYS="TOPOCENT", ORIGIN=f"kalcal {__version__}")
    header.update(TELESCOP=_printable(frame.telescope), OBJECT=_printable(frame.field))
    # TAI has no leap seconds to look up, and the digits are those of UTC.
    header.update(
        {"MJD-OBS": frame.time / _DAY, "DATE-OBS": Time(frame.time / _DAY, format="mjd", scale="tai").isot}
    )
    for line in history:
        header.add_history(_printable(line))
    draft = path.with_name(f".{path.name}.partial")
    try:
        fits.PrimaryHDU(data[None, None], header).writeto(draft, overwrite=True)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
