"""A user's program. test_released.py runs it under each release, and parts of it today.

It may use only what the release had. Usage: released_program.py FOLDER CONFIGS
"""

import inspect
import json
import re
import shutil
import sys
from contextlib import suppress
from dataclasses import asdict, fields
from pathlib import Path

import numpy as np
from casacore.tables import table
from click.testing import CliRunner

from kalcal_cli import __version__, api, cli
from kalcal_cli.config.load import load_config
from kalcal_cli.terms.registry import TYPES

STEPS, STOP = 32, 27  # no checkpoint is written before step 24, while the process noise is being learned
SCENES = {
    "calibrator": ("lofar", {"scene": "calibrator", "stations": 6, "channels": 12}),
    "screen": ("lofar", {"scene": "turbulent", "stations": 8, "channels": 8, "grid": 3}),
    "lba": ("lofar", {"scene": "lba", "stations": 6, "channels": 60}),
    "pointing": ("meerkat", {"stations": 7, "channels": 4}),
}
if __version__ != "0.1.0":
    SCENES["target"] = ("lofar", {"scene": "target", "stations": 30, "channels": 12, "sources": 60})
CONFIGS = {
    "dish-calibrator": "pointing/plain.ms",
    "dish-pointing": "pointing/plain.ms",
    "lofar-calibrator": "lba/sim.ms",
    "lofar-target": "lba/sim.ms",
    "paper-lofar": "paper/sim.ms",
}
OFTEN = ["output.checkpoint_every=1 ns"]


def interrupted(config, ms, output, after, **options):
    """Runs until a checkpoint holds so many steps."""

    def stop(done, total):
        if done > after:
            raise KeyboardInterrupt

    with suppress(KeyboardInterrupt):
        api.calibrate(config, ms, output, overrides=OFTEN, progress=stop, threads=1, **options)


def used(solutions, ms, folder):
    """Applies, subtracts and exports. Returns what the functions returned, and the arrays they wrote."""
    folder.mkdir()
    returned, arrays = {}, {}
    with api.open_solutions(solutions) as file:
        towards = {"direction": file.directions[0]} if len(file.directions) > 1 else {}
        for name, soltab in file.soltabs.items():
            arrays |= {f"{name}.{part}": getattr(soltab, part)[:] for part in ("val", "sigma", "weight")}
        arrays["covariance"] = file.dataset("covariance")[:]
    for name, options in {"apply": towards, "subtract": {"subtract": True}}.items():
        copy = shutil.copytree(ms, folder / f"{name}.ms")
        [written] = api.apply(solutions, copy, **options).values()
        returned[name] = asdict(written)
        with table(str(copy), ack=False) as rows:
            arrays |= {f"{name}.{column}": rows.getcol(column) for column in ("CORRECTED_DATA", "FLAG")}
    returned["export"] = api.export(solutions, folder / "gains.h5")
    with api.open_solutions(folder / "gains.h5") as file:
        for name, soltab in file.soltabs.items():
            val = soltab.val[:]
            arrays[f"export.{name}"] = np.exp(1j * val) if name.startswith("phase") else val
    return returned, arrays


def info(path):
    return json.loads(CliRunner().invoke(cli.main, ["info", "--json", str(path)]).stdout)


def leaves(tree, path=""):
    """A nested mapping as {dotted key: text}."""
    if not isinstance(tree, dict):
        return {path: repr(tree)}
    return {key: text for name, part in tree.items() for key, text in leaves(part, f"{path}.{name}").items()}


def interface():
    """All that a program can name, each with its default."""
    found = {f"api.{name}": "" for name in api.__all__}
    for name in api.__all__:
        if name != "InputError":
            for place, one in enumerate(inspect.signature(getattr(api, name)).parameters.values()):
                default = "" if callable(one.default) else repr(one.default)
                place = place if one.kind is one.POSITIONAL_OR_KEYWORD else ""
                found[f"api.{name}({one.name})"] = f"{place} {default}"
    home = sys.modules[api.simulate.__module__]
    found |= {f"simulate({one.name})": repr(one.default) for one in fields(home.Options)}
    files = [*home.Simulation.__annotations__, *dir(home.Simulation)]
    found |= {f"simulate().{name}": "" for name in files if name[0] != "_"}
    group = cli.main
    for name in group.list_commands(None):
        for one in group.get_command(None, name).params:
            default = "" if callable(one.default) else repr(one.default)
            found |= {
                f"kalcal {name} {flag}": f"{one.nargs} {default}" for flag in one.opts + one.secondary_opts
            }
    config = load_config({"sky": {"flux": "1 Jy"}, "process": {name: {} for name in TYPES}})
    return found | leaves(config.model_dump() | {"process": {k: dict(v) for k, v in config.process.items()}})


def write_all(folder):
    returned = {}
    for name, (telescope, options) in SCENES.items():
        files = api.simulate(telescope, folder / name, name="sim", seed=1, steps=STEPS, **options)
        if name == "screen":  # nine sources in three patches, each some degrees wide
            files.config.write_text(files.config.read_text().replace("sky:", "sky:\n  directions: 3"))
            lines = files.skymodel.read_text().splitlines(keepends=True)
            sources = (re.sub(r"POINT, [^,]+", "POINT, ", line) for line in lines if not line.startswith(","))
            files.skymodel.write_text("".join(sources))
        if name == "pointing":
            shutil.copytree(files.ms, folder / name / "plain.ms")
        if (
            name == "pointing" and __version__ == "0.1.0"
        ):  # a record that 0.1.0 did not read, and that is wrong for these data
            with table(f"{files.ms}/FIELD", readonly=False, ack=False) as field:
                for column in ("DELAY_DIR", "REFERENCE_DIR"):
                    field.putcol(column, field.getcol(column) + np.radians(0.2))
        output = folder / name / "solutions.h5"
        interrupted(files.config, files.ms, output, STOP)
        for copy in ("once", "twice"):
            shutil.copytree(f"{output}.partial", folder / name / f"{copy}.h5.partial")
        summary = api.calibrate(files.config, files.ms, output, resume=True, threads=1)
        returned[name], arrays = used(output, files.ms, folder / name / "used")
        returned[name] |= {"calibrate": summary, "info": info(output)}
        np.savez(folder / name / "arrays.npz", **arrays)
    return returned


def run_config(folder, name, output):
    ms = folder / CONFIGS[name]
    overrides = [] if name == "dish-calibrator" else [f"sky.model={ms.with_name('sim.skymodel')}"]
    return api.calibrate(folder / "configs" / f"{name}.yaml", ms, output, overrides=overrides, threads=1)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    found = {"version": __version__, "interface": interface(), "returned": write_all(folder)}
    shutil.copytree(sys.argv[2], folder / "configs")
    shutil.copy(folder / "lba" / "solutions.h5", folder / "configs" / "calibrator.h5")  # the target's start
    api.simulate("lofar", folder / "paper", name="sim", seed=1, stations=8, steps=12)
    found["configs"] = {name: run_config(folder, name, folder / f"{name}.h5") for name in CONFIGS}
    (folder / "found.json").write_text(json.dumps(found))
