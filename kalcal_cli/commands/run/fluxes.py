"""What a run on several fields found of their fluxes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from kalcal_cli.arrays import Array
from kalcal_cli.commands.run.elevation import absorption_errors
from kalcal_cli.filter.update import Belief
from kalcal_cli.io.ms.selection import listing
from kalcal_cli.rime.model import Model
from kalcal_cli.sky.model import Sky
from kalcal_cli.sky.spectra import stokes_i
from kalcal_cli.sky.standards import standard_at
from kalcal_cli.terms.elevation import opacities_among
from kalcal_cli.terms.field_polarization import field_polarization_among
from kalcal_cli.terms.field_spectra import reference_frequency

_UNKNOWN = 0.3  # the sigma of a log flux beyond which the data did not measure it
_STEP = 0.01  # in log frequency, over which a spectral index is differenced
_NOTABLE = 0.03  # of a flux: the standards themselves are no better


def _spectra(model: Model, belief: Belief) -> dict[int, tuple[Array, Array]]:
    """By solved field, the coefficients of its log spectrum and their sigma."""
    if (term := model.field_spectra) is None:
        return {}
    part, count = model.parts[term], len(term.components)
    rows = (values[part].reshape(-1, count) for values in (belief.mean, np.diag(belief.covariance) ** 0.5))
    return dict(zip(term.fields, zip(*rows, strict=True), strict=True))


def solved_skies(model: Model, skies: Mapping[int, Sky], belief: Belief) -> dict[int, Sky]:
    """The fields' skies, with the solved spectra in place of their points of 1 Jy."""
    solved, reference = dict(skies), np.array([reference_frequency(model.observation.channels.freq)])
    for field, (value, _) in _spectra(model, belief).items():
        slopes = np.append(value[1:], 0.0) * np.log(10) ** np.arange(len(value))  # a Sky's are in log10
        stokes = skies[field].stokes * np.exp(value[0])
        solved[field] = replace(skies[field], stokes=stokes, reference_freq=reference, spectrum=slopes[None])
    if term := field_polarization_among(model.terms):
        for field, (q, u) in zip(term.fields, belief.mean[model.parts[term]].reshape(-1, 2), strict=True):
            rotating = np.array([[np.hypot(q, u), np.arctan2(u, q) / 2, 0.0]])
            solved[field] = replace(solved[field], rotating=rotating)
    return solved


def flux_table(model: Model, skies: Mapping[int, Sky], belief: Belief) -> list[dict[str, Any]]:
    """A row for each field, given the `solved_skies`. Errors leave out that of the flux standard."""
    schedule, reference = model.observation.schedule, reference_frequency(model.observation.channels.freq)
    assert schedule is not None
    steps, spectra = np.bincount(schedule.field, minlength=len(schedule.names)), _spectra(model, belief)
    rows: list[dict[str, Any]] = [
        {"name": name, "role": role, "steps": int(count)}
        for name, role, count in zip(schedule.names, schedule.roles, steps, strict=True)
    ]
    for field, sky in skies.items():
        low, flux, high = np.abs(stokes_i(sky, reference * np.exp([-_STEP, 0, _STEP])).sum(axis=0)) + 1e-30
        rows[field] |= {"flux_jy": flux, "reference_freq_hz": reference}
        rows[field]["spectral_index"] = float(np.log(high / low) / (2 * _STEP))
        if schedule.roles[field] == "standard" and (standard := standard_at(schedule.radec[field])):
            rows[field]["standard"] = f"{standard.name}, {standard.origin}"
    worth = {field: steps[field] * rows[field]["flux_jy"] ** 2 for field in skies}
    known = sum(value for field, value in worth.items() if field not in spectra)
    for field, (_, sigma) in spectra.items():
        # The state takes the bandpass as exact, but its slope is only as good as the known fields' data.
        widening = np.sqrt(1 + worth[field] / known) if model.bandpass and known else 1.0
        rows[field]["flux_sigma_jy"] = float(rows[field]["flux_jy"] * sigma[0])
        rows[field]["spectral_index_sigma"] = float(sigma[1] * widening) if len(sigma) > 1 else None
        if len(sigma) == 1:
            rows[field]["spectral_index"] = None
    for row, share, unseen in zip(rows, *absorption_errors(model, belief, reference), strict=True):
        if share > _NOTABLE and row["role"] in ("solved", "target"):
            row["opacity_error"] = float(share)
        if "flux_sigma_jy" in row and (share > _NOTABLE or opacities_among(model.terms)):
            row["flux_sigma_jy"] = float(np.hypot(row["flux_sigma_jy"], unseen * row["flux_jy"]))
    return rows


def flux_lines(table: list[dict[str, Any]]) -> list[str]:
    """A sentence for each field whose flux is known."""
    lines = []
    for row in (row for row in table if "flux_jy" in row):
        flux, index = f"{row['flux_jy']:.5g}", row["spectral_index"]
        slope = "" if index is None else f", spectral index {index:z.3f}"
        if row["role"] == "solved":
            flux += f" +- {row['flux_sigma_jy']:.2g}"
            slope += "" if index is None else f" +- {row['spectral_index_sigma']:.2g}"
        origin = row.get("standard", row["role"])
        lines.append(
            f"{row['name']}: {flux} Jy at {row['reference_freq_hz'] / 1e6:.6g} MHz{slope} ({origin})."
        )
    return lines


def flux_warnings(table: list[dict[str, Any]]) -> list[str]:
    """The solved fields that the data do not tie to the flux scale."""
    errors = {row["name"]: row["opacity_error"] for row in table if "opacity_error" in row}
    absorbed = (
        f"The flux calibrator was seen at another elevation than {listing(list(errors))}. Their fluxes may "
        f"be off by {max(errors.values(), default=0):.0%} as the opacity is not known well enough, which "
        "a solved flux's sigma includes. Give it, as in `opacity: {zenith: 0.05}`."
    )
    return [absorbed] * bool(errors) + [
        f"The flux of {row['name']} is not measured: it or the flux calibrator shows no fringes, or the "
        "amplitudes wander too far between them. Check which fields sky.fields names."
        for row in table
        if row["role"] == "solved" and row["flux_sigma_jy"] > _UNKNOWN * row["flux_jy"]
    ]
