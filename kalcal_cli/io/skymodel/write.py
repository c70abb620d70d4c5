"""Writes a sky model as makesourcedb text."""

import re

from kalcal_cli.io.skymodel.angles import ARCSEC, DEGREE, format_dec, format_ra
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.patches import patch_centres

_COLUMNS = (
    "Ra, Dec, I, Q, U, V, ReferenceFrequency, SpectralIndex='[]', LogarithmicSI, "
    "MajorAxis, MinorAxis, Orientation, OrientationIsAbsolute"
)


def format_sky(sky: Sky) -> str:
    """Text that DP3 and LSMTool read. Numbers come back exactly, and angles to float64 rounding."""
    lines = [f"format = Name, Type, {'Patch, ' if sky.patch_names else ''}{_COLUMNS}"]
    if sky.rotating[:, 0].any():
        lines[0] += ", PolarizedFraction, PolarizationAngle, RotationMeasure"
    for name, (ra, dec) in zip(sky.patch_names, patch_centres(sky), strict=True):
        lines.append(f", , {_quoted(name)}, {format_ra(ra)}, {format_dec(dec)}")
    lines += [_source_row(sky, index) for index in range(len(sky.names))]
    return "\n".join(lines) + "\n"


def _source_row(sky: Sky, index: int) -> str:
    fields = [_quoted(sky.names[index]), "GAUSSIAN" if sky.gaussian[index] else "POINT"]
    if sky.patch_names:
        fields.append(_quoted(sky.patch_names[sky.patch[index]]) if sky.patch[index] >= 0 else "")
    # DP3 wants a reference frequency wherever there are coefficients, even zeros.
    spectrum = sky.spectrum[index].tolist() if sky.reference_freq[index] else []
    stokes, rotating = list(map(repr, sky.stokes[index].tolist())), []
    if sky.rotating[index, 0]:  # DP3 takes these or Q and U, and never both
        stokes[1:3], rotating = ["", ""], list(map(repr, sky.rotating[index].tolist()))
    fields += [
        format_ra(sky.radec[index, 0]),
        format_dec(sky.radec[index, 1]),
        *stokes,
        repr(float(sky.reference_freq[index])),
        repr(spectrum),
        str(sky.logarithmic[index]).lower(),
        *map(repr, (sky.shape[index] / (ARCSEC, ARCSEC, DEGREE)).tolist()),
        str(sky.absolute[index]).lower(),
        *rotating,
    ]
    return ", ".join(fields)


def _quoted(name: str) -> str:
    if re.fullmatch(r"[\w.+-]+", name):
        return name
    # The format has no escapes, so a name with both kinds of quote keeps only one.
    return f"'{name}'" if "'" not in name else '"' + name.replace('"', "'") + '"'
