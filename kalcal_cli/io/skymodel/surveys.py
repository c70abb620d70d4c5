"""What the columns of survey catalogues mean."""

import logging
import re
from dataclasses import dataclass

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.errors import InputError
from kalcal_cli.io.skymodel.angles import ARCSEC, DEGREE, parse_dec, parse_ra
from kalcal_cli.io.skymodel.tables import Table
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.spectra import USUAL_INDEX, log_polynomial
from kalcal_cli.sky.survey import entries

log = logging.getLogger(__name__)

_RA, _DEC = "ra raj2000 radeg raicrs", "dec dej2000 decj2000 dedeg decdeg deicrs"
_NAME = "sourcename name tgssadr nvss gleam source unqsourceid gausid sourceid"
_RESOLVED = 0.5  # of the survey's beam: the noise of a fit deconvolves points to sizes up to this
_GMRT_LATITUDE = 19 * DEGREE  # south of it, TGSS's beam grows longer


@dataclass(frozen=True)
class _Survey:
    """Columns are given by their keys, with alternatives between spaces."""

    name: str
    flux: str
    flux_unit: str
    freq: float  # Hz; 0 where the file tells it
    shapes: tuple[str, ...]  # major, minor and angle, as the sky has them
    size_unit: str = "arcsec"
    fitted: str = ""  # the same with the beam in them
    beam: float = 0.0  # arcsec
    index: str = "alpha specindx spectralindex"
    marks: str = ""  # columns, or the start of a source's name, that tell surveys with like columns apart


_DECONVOLVED, _FITTED = ("dcmaj dcmin dcpa",), "maj min pa"
_SURVEYS = (
    _Survey(
        "TGSS", "totalflux stotal", "mJy", 147.5e6, (), "arcsec", _FITTED, 25.0, marks="mosaicname tgssadr"
    ),
    _Survey(
        "LoTSS", "totalflux stotal", "mJy", 144e6, _DECONVOLVED, "arcsec", _FITTED, 6.0, marks="mosaicid iltj"
    ),
    _Survey("PyBDSF", "totalflux", "Jy", 0.0, _DECONVOLVED, "deg", marks="islid sourceid gausid"),
    _Survey(
        "NVSS", "s14 flux20cm", "mJy", 1.4e9, ("majaxis minaxis pa", "majoraxis minoraxis positionangle")
    ),
    _Survey("GLEAM", "intfluxwide fintwide", "Jy", 200e6, (), fitted="awide bwide pawide"),
    _Survey("GLEAM's sky model", "s200", "Jy", 200e6, ("a b pa",)),
    _Survey("LoBES", "normcomppl", "Jy", 200e6, ("majordc minordc padc",), "deg", index="alphapl"),
)
KNOWN = ", ".join(survey.name for survey in _SURVEYS)


def is_header(keys: set[str]) -> bool:
    """Whether these are the columns of a survey's catalogue."""
    fluxes = " ".join(survey.flux for survey in _SURVEYS)
    return all(keys & set(choices.split()) for choices in (_RA, _DEC, fluxes))


def _survey(table: Table, names: list[str]) -> _Survey:
    if not is_header(set(table.names)):
        raise InputError(
            f"{table.origin}: its columns are not those of a catalogue that kalcal knows: {KNOWN}. "
            "Keep the position and the integrated flux under the survey's own names."
        )
    first = "".join(names[:1]).lower()
    for survey in _SURVEYS:
        marked = table.first(survey.marks) or first.startswith(tuple(survey.marks.split()))
        if table.first(survey.flux) and (marked or not survey.marks):
            return survey
    raise InputError(
        f"{table.origin}: TGSS, LoTSS and PyBDSF give this flux column other units and frequencies, and "
        "nothing tells whose it is. Keep the column Source_name, Mosaic_name, Mosaic_ID or Isl_id."
    )


def _angles(table: Table, choices: str, is_ra: bool) -> Array:
    """(row,) rad, from degrees or from sexagesimal text."""
    key, parse = str(table.first(choices)), parse_ra if is_ra else parse_dec
    degrees = table.numbers(key, lambda text: parse(re.sub(r"\s+", " ", text)) / DEGREE)
    sexagesimal = ":" in table.units.get(key, "") or '"' in table.units.get(key, "")
    angles = degrees * (DEGREE if sexagesimal else table.factor(key, "deg", "rad"))
    if (beyond := np.abs(angles) > (2 * np.pi if is_ra else np.pi / 2) + 1e-9).any():
        raise table.error(key, int(beyond.argmax()), "lies off the sphere. Give degrees")
    return angles


def _ellipse(table: Table, keys: str, unit: str) -> Array | None:
    """(row, 3) rad; None if a column is missing. A size that is an upper limit is none."""
    if not keys or not all(key in table.names for key in keys.split()):
        return None
    values = []
    for key, usual in zip(keys.split(), (unit, unit, "deg"), strict=True):
        values.append(np.nan_to_num(table.numbers(key)) * table.factor(key, usual, "rad"))
        if limit := table.first(f"l{key} limit{key}"):
            values[-1] *= np.array(table.texts(limit)) != "<"
    return np.column_stack(values)


def deconvolved(fitted: Array, beam: Array) -> Array:
    """(row, 3) FWHMs and angle of the Gaussians that a beam widens to the fitted ones; 0 where unresolved."""
    # The squared widths of Gaussians add, as a mean and as a part that turns with twice the angle.
    mean, turning = (
        (fitted[:, 0] ** 2 + fitted[:, 1] ** 2 - beam[:, 0] ** 2 - beam[:, 1] ** 2) / 2,
        sum(
            sign * (one[:, 0] ** 2 - one[:, 1] ** 2) / 2 * np.exp(2j * one[:, 2])
            for sign, one in ((1, fitted), (-1, beam))
        ),
    )
    major, minor = (np.sqrt(np.maximum(mean + sign * np.abs(turning), 0)) for sign in (1, -1))
    return (
        np.column_stack([major, minor, np.angle(turning) / 2 % np.pi])
        * (major > _RESOLVED * beam[:, 0])[:, None]
    )


def _shapes(table: Table, survey: _Survey, dec: Array) -> Array:
    for keys in survey.shapes:
        if (shape := _ellipse(table, keys, survey.size_unit)) is not None:
            return shape
    fitted, beam = (
        _ellipse(table, survey.fitted, "arcsec"),
        _ellipse(table, "psfawide psfbwide psfpawide", "arcsec"),
    )
    if beam is None and survey.beam:
        longer = 1 / np.cos(np.minimum(dec - _GMRT_LATITUDE, 0)) if survey.name == "TGSS" else 1 + 0 * dec
        beam = survey.beam * ARCSEC * np.column_stack([longer, np.ones(len(dec)), np.zeros(len(dec))])
    if fitted is None or beam is None:
        log.warning("%s lacks the columns for deconvolved sizes, so its sources are points.", table.origin)
        return np.zeros((len(dec), 3))
    return deconvolved(fitted, beam)


def _lobes_spectra(table: Table, flux: Array, spectrum: Array, freq: float) -> None:
    """Puts in those of LoBES's rows that are curved or listed. Shapelets get no flux."""
    kind = np.char.lower(table.texts("modtype"))
    if (curved := kind == "cpl").any() and all(
        key in table.names for key in ("normcompcpl", "alphacpl", "curvecpl")
    ):
        flux[curved] = table.numbers("normcompcpl")[curved]
        spectrum[curved] = np.column_stack(
            [table.numbers("alphacpl"), np.log(10) * table.numbers("curvecpl")]
        )[curved]
    if keys := [key for key in table.names if re.fullmatch(r"intflx\d+", key)]:
        listed, at = (
            np.column_stack([table.numbers(key) for key in keys]),
            [1e6 * int(key[6:]) for key in keys],
        )
        for row in np.flatnonzero((kind != "pl") & ~curved):
            flux[row], *spectrum[row] = log_polynomial(np.array(at), listed[row], freq)
    if "comptype" in table.names:
        flux[np.char.upper(table.texts("comptype")) == "S"] = np.nan


def read_survey(table: Table) -> Sky:
    """All rows, of which those without a position or a flux hold NaN."""
    names = table.texts(key) if (key := table.first(_NAME)) else []
    survey, radec = (
        _survey(table, names),
        np.column_stack([_angles(table, _RA, True), _angles(table, _DEC, False)]),
    )
    key, freq = str(table.first(survey.flux)), survey.freq or table.freq
    flux, spectrum = table.numbers(key) * table.factor(key, survey.flux_unit, "Jy"), np.zeros((len(radec), 2))
    spectrum[:, 0] = table.numbers(key) if (key := table.first(survey.index)) else np.nan
    if "beta" in table.names:
        spectrum[:, 1] = np.log(10) * np.nan_to_num(table.numbers("beta"))
    if "modtype" in table.names:
        _lobes_spectra(table, flux, spectrum, freq)
    assumed = np.isnan(spectrum[:, 0])
    spectrum[assumed, 0] = USUAL_INDEX
    if freq:
        lacking = f", and an index of {USUAL_INDEX} for {assumed.sum():,} without one" * bool(assumed.any())
        log.info(
            "%s is read as %s, with fluxes at %.6g MHz%s.", table.origin, survey.name, freq / 1e6, lacking
        )
    else:
        log.warning("%s tells no frequency, so its spectra are flat. Keep PyBDSF's header.", table.origin)
    names = [f"source{name}" if name.isdecimal() else name for name in names] or [""] * len(radec)
    stokes = np.outer(flux, [1, 0, 0, 0])
    return entries(
        names,
        radec,
        stokes,
        np.full(len(flux), freq),
        spectrum * bool(freq),
        _shapes(table, survey, radec[:, 1]),
    )
