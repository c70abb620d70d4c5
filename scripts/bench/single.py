"""The sections that take one measurement each: start-up, the paper's filter and prediction."""

from dataclasses import replace
from functools import partial

import numpy as np

from bench import dp3
from bench.plan import Plan, scratch_folder
from bench.process import HERE, cores, fastest, installed, measure
from bench.report import Table
from bench.scenes import blocks
from bench.solvers import kalcal
from kalcal_cli.commands.simulate.run import simulate
from kalcal_cli.commands.simulate.scenes import SCENES
from kalcal_cli.io.skymodel.read import read_sky

HELP_RUNS = 9


def start_up(plan: Plan) -> None:
    table = Table("Start-up", "command", "empty cache (s)", "later (s)", "difference (s)")
    seconds = [measure(installed("kalcal"), "--help").seconds for _ in range(HELP_RUNS)]
    table.row(f"`kalcal --help`, median of {HELP_RUNS}", None, float(np.median(seconds)))
    with scratch_folder(plan.scratch) as folder:
        files = simulate("lofar", folder, scene="smooth", **plan.options())
        run = partial(kalcal, files, folder / "solutions.h5", {"NUMBA_CACHE_DIR": str(folder / "numba")})
        first, later = run().seconds, fastest(run, plan.repeats).seconds
    table.row("`kalcal run` on smooth", first, later, first - later)


def paper(plan: Plan) -> None:
    table = Table("The paper's LOFAR case and filter", "steps", "time (s)", "x real time", "peak memory (MB)")
    with scratch_folder(plan.scratch) as folder:
        for steps in (2, plan.steps):  # the first fills numba's cache
            files = simulate("lofar", folder, scene="paper", overwrite=True, **plan.options(steps=steps))
            run = partial(kalcal, replace(files, config=files.paper_config), folder / "solutions.h5")
            cost = fastest(run, plan.repeats)
    observed = plan.steps * SCENES["lofar"]["paper"].interval
    table.row(plan.steps, cost.seconds, observed / cost.seconds, cost.megabytes)


def prediction(plan: Plan) -> None:
    if plan.skymodel is None:
        print("\nThe prediction is left out: give --skymodel.")
        return
    skymodel, steps = plan.skymodel.resolve(), max(1, plan.steps // 10)
    table = Table(
        f"Predicting {skymodel.name} ({len(read_sky(skymodel).names):,} components) into {steps} steps",
        *("program", "time (s)", "peak memory (MB)", "largest difference / largest visibility"),
    )
    with scratch_folder(plan.scratch) as folder:
        ms = simulate("lofar", folder, scene="calibrator", **plan.options(steps=steps)).ms
        dp3.run(ms, ["type=counter"], "MODEL_DATA")  # so that no timed run has to add the column
        for setting in ("parallelbaselines=false", "parallelbaselines=true"):
            theirs = fastest(partial(dp3.predict, ms, skymodel, "MODEL_DATA", setting), plan.repeats)
            table.row(f"DP3, `{setting}`", theirs.seconds, theirs.megabytes)
        run = partial(measure, installed("python"), "-I", HERE / "predict_column.py", ms, skymodel, cores())
        run()  # fills numba's cache
        ours = fastest(run, plan.repeats)
        peaks = [(np.abs(a - b).max(), np.abs(b).max()) for a, b in blocks(ms, "DATA", "MODEL_DATA")]
    difference, largest = np.max(peaks, axis=0)
    table.row("kalcal", ours.seconds, ours.megabytes, float(difference / largest))
