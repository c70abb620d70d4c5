"""What self-calibration adds to the report: the image, the rounds, and the sky against its catalogue."""

from typing import Any

import numpy as np

from kalcal_cli.commands.image.run import Image
from kalcal_cli.commands.plot import selfcal as figures
from kalcal_cli.commands.plot.page import Supplement, table
from kalcal_cli.commands.plot.words import number
from kalcal_cli.commands.selfcal.improve import Field
from kalcal_cli.geometry import lmn, radec_from_vectors, separation
from kalcal_cli.imaging import tie
from kalcal_cli.imaging.sources import Sources

_BRIGHTEST = 12
_ARCSEC = np.pi / 648000


def comparison(before: Sources, after: Sources, field: Field) -> dict[str, Any]:
    """The offsets that are left, and the brightest sources, ready for JSON."""
    flux, vectors = tie.counterparts(before, after.sky, after.component_flux, field.radius)
    parts = np.bincount(tie.nearest(before, after.sky.radec, field.radius) + 1, minlength=len(flux) + 1)[1:]
    moved = separation(radec_from_vectors(vectors), before.radec)
    rows: list[dict[str, Any]] = [
        {
            "name": before.name(k),
            "radec": before.radec[k].tolist(),
            "before": before.flux[k],
            "after": flux[k],
        }
        | {"components": int(parts[k]), "moved": moved[k] if flux[k] > 0 else None}
        for k in range(min(len(flux), _BRIGHTEST))
    ]
    rows += [
        {"name": after.name(k), "radec": after.radec[k].tolist(), "before": 0.0, "after": after.flux[k]}
        | {"components": len(after.members[k]), "moved": None}
        for k in np.flatnonzero(tie.nearest(before, after.radec, field.radius) < 0)[:_BRIGHTEST]
    ]
    left = tie.offsets(before, after, field.centre, field.radius)
    brightest = sorted(rows, key=lambda row: -max(row["before"], row["after"]))[:_BRIGHTEST]
    return {"freq": before.freq, "offsets": left and vars(left), "brightest": brightest}


def _offsets(found: dict[str, Any] | None) -> list[str]:
    if not found:
        return ["—"] * 2
    return [f"{found['scale']:.3f}", ", ".join(f"{angle / _ARCSEC:+.2f}" for angle in found["shift"])]


def _tables(record: dict[str, Any]) -> list[str]:
    head = [
        "round",
        "sources",
        "components",
        "fitted to (km)",
        "stations",
        "held-out power left",
        "rms (mJy/beam)",
    ]
    rounds = [
        [
            f"{one['number'] + 1}" + " (kept)" * (one["number"] == record["best"]),
            *(f"{one[key]:,}" for key in ("sources", "components")),
            number(one["reach"] / 1e3) if one["reach"] else "—",
            str(one["solved"]),
            f"{100 * one['held_out']:.4g}%",
            number(1e3 * one["noise"]),
            *_offsets(one["offsets"]),
        ]
        for one in record["rounds"]
    ]
    sources = [
        [
            row["name"],
            *(number(row[key]) if row[key] else "—" for key in ("before", "after")),
            str(row["components"]),
            "—" if row["moved"] is None else number(row["moved"] / _ARCSEC, 2),
        ]
        for row in record["brightest"]
    ]
    at = f"Jy at {record['freq'] / 1e6:.4g} MHz"
    return [
        table([*head, "flux scale taken out", "shift taken out (arcsec E, N)"], rounds),
        table(["brightest sources", f"before ({at})", "after", "components", "moved (arcsec)"], sources),
    ]


def supplement(record: dict[str, Any], image: Image) -> Supplement:
    """From the record of `rounds.json`."""
    frame, remarks = image.frame, []
    if left := record["offsets"]:
        scale, shift = _offsets(left)
        remarks.append(
            f"Against the {left['count']} sources that it shares with the first model, the sky has a flux "
            f"scale of {scale} with a scatter of {left['scatter']:.0%}, and lies {shift} arcsec to the east "
            f"and north with a scatter of {left['spread'] / _ARCSEC:.2g} arcsec."
        )
    beam = " x ".join(number(axis / _ARCSEC) for axis in frame.beam[:2])
    places = lmn(np.array([row["radec"] for row in record["brightest"]]), frame.centre)[:, :2]
    names = [row["name"] for row in record["brightest"]]
    drawings = [
        (
            "image",
            figures.image_figure(image.pixels, frame.pixel, image.noise),
            f"Corrected for the primary beam, if the config has one. The beam is {beam} arcsec, and the rms "
            f"is {number(1e3 * image.noise)} mJy/beam at the centre. The left panel shows the highest pixel "
            "in each of its dots.",
        ),
        (
            "brightest-sources",
            figures.sources_figure(image.pixels, frame.pixel, frame.beam[0], places, names),
            "The brightest sources in that image, each on its own scale. A cross marks the first position.",
        ),
        (
            "rounds",
            figures.rounds_figure(record["rounds"], record["best"]),
            "The ringed round is kept. Its rms is that of the coarse image in which new sources are sought.",
        ),
    ]
    return Supplement("Self-calibration", drawings, _tables(record), remarks)
