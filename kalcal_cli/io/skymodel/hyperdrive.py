"""The source lists of the MWA's hyperdrive, as YAML or JSON."""

import json
import re
from typing import Any

import numpy as np
import yaml

from kalcal_cli.errors import InputError
from kalcal_cli.io.skymodel.angles import ARCSEC, DEGREE
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.spectra import log_polynomial
from kalcal_cli.sky.survey import entries

MARK = re.compile(r"""^[^#\n]*\bcomp_type["']?\s*:""", re.MULTILINE)
# All scalars stay text, so that a name such as 1e3 or no is not taken for a number or a truth value.
_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)


def _stokes(density: dict[str, Any]) -> list[float]:
    return [float(density["i"]), *(float(density.get(key) or 0) for key in "quv")]


def _spectrum(given: dict[str, Any]) -> list[float]:
    """I, Q, U and V, their frequency, and the two terms of a logarithmic spectrum."""
    ((kind, law),) = given.items()
    if kind == "list":
        freq, stokes = np.array([float(one["freq"]) for one in law]), np.array([_stokes(one) for one in law])
        middle = int(np.argsort(freq)[len(freq) // 2])
        flux, *terms = log_polynomial(freq, stokes[:, 0], freq[middle])
        return [flux, *stokes[middle, 1:], freq[middle], *terms]
    if kind not in ("power_law", "curved_power_law"):
        raise ValueError(f"the flux_type {kind[:30]!r} is none of list, power_law and curved_power_law")
    return [
        *_stokes(law["fd"]),
        float(law["fd"]["freq"]),
        float(law["si"]),
        np.log(10) * float(law.get("q", 0)),
    ]


def _row(component: dict[str, Any]) -> list[float]:
    """RA, Dec, the `_spectrum`, and the shape. A shapelet gets no flux."""
    kind, spectrum, shape = component["comp_type"], _spectrum(component["flux_type"]), [0.0] * 3
    if "gaussian" in kind:
        shape = [
            float(kind["gaussian"][key]) * unit
            for key, unit in (("maj", ARCSEC), ("min", ARCSEC), ("pa", DEGREE))
        ]
    elif "shapelet" in kind:
        spectrum[0] = np.nan
    elif kind != "point":
        raise ValueError("the comp_type is none of point, gaussian and shapelet")
    if abs(float(component["dec"])) > 90 or not spectrum[4] > 0:
        raise ValueError("dec must be in degrees, and freq in Hz")
    return [float(component["ra"]) * DEGREE, float(component["dec"]) * DEGREE, *spectrum, *shape]


def read_hyperdrive(text: str, origin: str) -> Sky:
    """All components, under the names of their sources."""
    try:
        sources = json.loads(text) if text.lstrip().startswith("{") else yaml.load(text, _LOADER)
        listed = dict(sources.items())
    except (ValueError, yaml.YAMLError, AttributeError, RecursionError) as error:
        cause = " ".join(str(error).split())[:160].rstrip(".")
        raise InputError(f"{origin}: not a whole source list of hyperdrive ({cause}). Correct it.") from None
    names, rows = [], []
    for name, components in listed.items():
        try:
            rows += [_row(component) for component in components]
        except (ValueError, TypeError, LookupError, AttributeError) as error:
            causes = {KeyError: f"it lacks {error}", ValueError: str(error)}
            cause = causes.get(type(error), "a value is empty, or of the wrong kind")
            raise InputError(
                f"{origin}, source {name[:40]!r}: {cause}. Write it as hyperdrive does."
            ) from None
        names += [name] * len(components)
    table = np.reshape(rows, (-1, 12))
    return entries(names, table[:, :2], table[:, 2:6], table[:, 6], table[:, 7:9], table[:, 9:])
