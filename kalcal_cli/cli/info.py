"""`kalcal info`."""

import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import click

from kalcal_cli.cli.terminal import harmless
from kalcal_cli.errors import InputError
from kalcal_cli.text import begins_with

Summary = dict[str, Any]
Rows = Iterator[tuple[str, object]]  # a label and its value

_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_LISTED = 12


@click.command("info")
@click.argument("file", type=Path)
@click.option("--json", "as_json", is_flag=True, help="Print everything, as JSON for scripts.")
def command(file: Path, as_json: bool) -> None:
    """Summarise a Measurement Set, sky model or solution file."""
    summary = _summarise(file)
    if as_json:
        click.echo(json.dumps(_finite(summary), indent=2))
        return
    rows = [("File", file), *_ROWS[summary["kind"]](summary)]
    width = max(len(label) for label, _ in rows)
    for label, value in rows:
        click.echo(harmless(f"{label:{width}}  {value}").replace("\n", "\\n"))


def _summarise(path: Path) -> Summary:
    """The content decides what a file is; the name only says which message a damaged one gets."""
    if not path.exists():
        raise InputError(f"{path}: no such file. Give a Measurement Set, a sky model or a solution file.")
    if path.is_dir():
        from kalcal_cli.io.ms import info

        return {"kind": "measurement_set", **info.summarise(path)}
    if path.suffix.lower() in (".h5", ".hdf5", ".h5parm") or begins_with(path, _HDF5_MARK):
        from kalcal_cli.io.h5parm import reader
        from kalcal_cli.solutions.structure import summarise_screens

        with reader.open_solutions(path) as file:
            return {"kind": "solutions", **reader.summarise(path), "screens": summarise_screens(file)}
    if path.suffix.lower() in (".yaml", ".yml"):
        raise InputError(f"{path}: info does not read configs. Check one with `kalcal run --dry-run`.")
    from kalcal_cli.io.skymodel import read

    return {"kind": "sky_model", **read.summarise(path)}


def _finite(value: Any) -> Any:
    """With null for NaN and infinity, which JSON lacks."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _counted(names: Sequence[str]) -> str:
    more = ", ..." if len(names) > _LISTED else ""
    return f"{len(names)}: {', '.join(names[:_LISTED])}{more}" if names else "none"


def _several(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _times(part: Summary) -> str:
    seconds = part["duration_s"]
    span = f"{seconds / 3600:.1f} h" if seconds > 7200 else f"{seconds:.4g} s"
    return f"{_several(part['steps'], 'step')} of {part['interval_s']:.3g} s, over {span}"


def _ms_rows(ms: Summary) -> Rows:
    yield "Telescope", ms["telescope"] or "not stated"
    yield "Antennas", _counted(ms["antenna_labels"])
    yield "Baselines", f"{ms['baselines']}, up to {ms['longest_baseline_m'] / 1e3:.4g} km"
    averaging = ", averaged by baseline" if ms["baseline_dependent_averaging"] else ""
    yield "Time", f"{_times(ms)} from {ms['start_utc']} UTC{averaging}"
    yield "Columns", ", ".join(ms["data_columns"]) or "none with visibilities"
    yield "Rows", f"{ms['rows']}, with {ms['flagged_fraction']:.1%} of the samples flagged"
    for field in ms["fields"]:
        place = f"{field['ra_deg']:.4f}, {field['dec_deg']:+.4f} deg ({field['frame']})"
        yield f"Field {field['id']}", f"{field['name']} at {place}, {_several(field['steps'], 'step')}"
    for window in ms["windows"]:
        band = " to ".join(
            dict.fromkeys(f"{window[edge] / 1e6:.3f}" for edge in ("min_freq_hz", "max_freq_hz"))
        )
        channels = f"{_several(window['channels'], 'channel')} of {window['channel_width_hz'] / 1e3:.6g} kHz"
        yield f"Window {window['id']}", f"{band} MHz, {channels}, {' '.join(window['correlations'])}"


def _sky_rows(sky: Summary) -> Rows:
    yield "Sources", sky["sources"]
    yield "Gaussians", sky["gaussians"]
    yield "Patches", _counted(sky["patch_names"])
    yield "Flux", f"{sky['flux']:.6g} Jy, each source at its reference frequency"


def _solution_rows(file: Summary) -> Rows:
    if "kalcal_version" in file:
        state = [", smoothed"] * bool(file.get("smoothed")) + [", unfinished"] * (
            not file.get("complete", True)
        )
        yield "Written by", f"kalcal {file['kalcal_version']}{''.join(state)}"
    for key in ("telescope", "field", "reference", "steps"):
        if file.get(key):
            yield key.capitalize(), file[key]
    yield "Antennas", _counted(file["antenna_labels"])
    yield "Directions", _counted(file["directions"])
    for name, soltab in file["soltabs"].items():
        unit = f" in {soltab['unit']}" if soltab["unit"] else ""
        axes = ", ".join(f"{axis} {size}" for axis, size in soltab["axes"].items())
        yield "Soltab", f"{name}: {soltab['type']}{unit} ({axes}), {soltab['solved']:.1%} solved"
    for name, screen in file.get("screens", {}).items():
        scale = f"{screen['diffractive_scale_m'] / 1e3:.3g} km at {screen['freq_hz'] / 1e6:g} MHz"
        yield (
            "Screen",
            f"{name}: a structure function of slope {screen['slope']:.2f}, a diffractive scale of {scale}",
        )
    run = file["summary"]
    if "solved" in run:
        yield "Solved", f"{run['solved']} of {run.get('stations', len(file['antenna_labels']))} stations"
    if run.get("chi2") is not None:
        yield "Chi-square", f"{run['chi2']:.3g}"
    for key, label in (("dead", "No data"), ("unlocked", "Never locked"), ("floating", "Wrap unknown")):
        if run.get(key):
            yield label, _counted(run[key])
    for warning in run.get("warnings", ()):
        yield "Warning", warning


_ROWS = {"measurement_set": _ms_rows, "sky_model": _sky_rows, "solutions": _solution_rows}
