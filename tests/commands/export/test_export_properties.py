"""On drawn terms, feeds, windows and fields, CASA and DP3 with an export do what `apply` does."""

import os
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from casacore.tables import table
from manual import ROOT
from ms_samples import layout, make, writable
from observed import with_fields
from spoil import copied

from kalcal_cli.api import InputError, apply, export, export_casa
from kalcal_cli.io.h5parm.writer import SolutionWriter
from kalcal_cli.io.ms.scan import observe
from kalcal_cli.solutions.stored import CONVENTIONS

SEEDS = range(int(os.environ.get("KALCAL_DRAWS", 24)))
BAND = 1.4e8 + 1e6 * np.arange(9)
WINDOWS = [[BAND[:4]], [BAND[:4]], [BAND[:1]], [BAND[:4], BAND[:5:-1]], [BAND[5:], BAND[:2], BAND[3:4]]]
HANDS = [(1, 1, 1, 1)] * 5 + [(1, 0, 0, 1), (1, 0, 0, 0), (0, 0, 0, 1)]
MOUNTS = ["", "equatorial", "x-y", "alt-az", "alt-az+rotator", "alt-az+nasmyth-r", "alt-az+nasmyth-l"]
SPREADS = {"clock": 2e-8, "tec": 0.03, "phase": 2.0, "amplitude": 0.2, "rotationmeasure": 0.1}
SOLVED_STEPS = [0, 1, 2, 5, 6]  # of 7


def draw(folder, seed):
    """An MS, a solution file, the number of fields, and whether the feeds turn."""
    rng = np.random.default_rng(seed)

    def one_of(choices):
        return choices[rng.integers(len(choices))]

    folder.mkdir()
    feeds, turned, fields = one_of(["linear", "circular"]), rng.random() < 0.4, one_of([1, 1, 2])
    antennas = replace(layout().antennas, mounts=tuple(one_of(MOUNTS) for _ in range(5)))
    setup = {"windows": one_of(WINDOWS), "hands": tuple(map(bool, one_of(HANDS))), "feeds": feeds}
    ms = make(folder / "a.ms", seed, steps=7, antennas=antennas, all_antennas=antennas, **setup).path
    with writable(ms / "FEED") as feed:
        feed.putcol("RECEPTOR_ANGLE", rng.normal(size=(5, 1)) + np.array([0, np.pi / 2]))
    seen = observe([ms])[0]
    if fields > 1:
        with_fields(ms, [("target", 1.0, 0.9), ("other", 1.2, 0.7)], [0, 0, 0, 1, 1, 0, 0])
    attrs = {"telescope": "TEST", "field": "target", "phase_centre": seen.phase_centre, "feeds": feeds}
    attrs |= {"feed_rotation": turned, CONVENTIONS: True}
    x, y = (hand[0] for hand in seen.polarizations)
    with SolutionWriter(folder / "s.h5", seen.antennas, ["centre"], [seen.phase_centre], attrs) as file:
        times, freq = seen.times[SOLVED_STEPS], np.sort(seen.channels.freq)
        known = {"time": times, "frequency": freq, "observed": np.ones(5)}
        for name, values in (known | {"receptor_angle": seen.receptor_angles[:, 0]}).items():
            file.put(name, values)

        def axes_for(pols, by_channel):
            axes = {
                "time": one_of([times, times, times[:1]]),
                "freq": freq,
                "ant": antennas.names,
                "pol": pols,
            }
            return {axis: axes[axis] for axis in axes if {"freq": by_channel, "pol": pols}.get(axis, True)}

        for index in range(rng.integers(1, 5)):
            title = one_of([*SPREADS, "clock", "phase", "amplitude"])
            by_hand, by_channel = (rng.random(2) < 0.4) & (title != "rotationmeasure")
            axes = axes_for([x + x, y + y] if by_hand else [], by_channel and title in ("phase", "amplitude"))
            values = rng.normal(title == "amplitude", SPREADS[title], [*map(len, axes.values())])
            file.add_soltab(f"term{index}", title, axes, "")
            file.write(f"term{index}", 0, np.where(rng.random(values.shape) < 0.02, np.nan, values))
        if rng.random() < 0.3:
            axes = axes_for([x + x, x + y, y + x, y + y], rng.random() < 0.5)
            entries = rng.normal(0, 0.1, [*map(len, axes.values()), 2]) @ [1, 1j]
            entries[..., ::3] = 1 + one_of([0, 1]) * entries[..., ::3]
            for title, values in (("amplitude", abs(entries)), ("phase", np.angle(entries))):
                file.add_soltab(f"{title}000", title, axes, "")
                file.write(f"{title}000", 0, values)
    return ms, folder / "s.h5", fields, turned


def assert_same_correction(ours, theirs, tolerance, column="CORRECTED_DATA"):
    with table(str(ours), ack=False) as one, table(str(theirs), ack=False) as other:
        for row in range(one.nrows()):
            flag, where = one.getcell("FLAG", row), f"{theirs}, row {row}"
            if column == "THEIRS":  # DP3 flags all correlations of a channel together
                flag = flag | flag.any(axis=1, keepdims=True)
            np.testing.assert_array_equal(other.getcell("FLAG", row), flag, where)
            wanted = np.where(flag, 0, one.getcell("CORRECTED_DATA", row))
            found = np.where(flag, 0, other.getcell(column, row))
            np.testing.assert_allclose(found, wanted, 0, tolerance * np.abs(wanted).max(), err_msg=where)


def test_casa_equals_apply_or_the_export_is_refused(tmp_path):
    casa = ROOT / "scripts/casa.sh"
    if subprocess.run([casa, "-c", ""], capture_output=True).returncode:
        pytest.skip("CASA is not installed: run scripts/casa.sh --install")
    script, cases = "from casatasks import applycal\n", []
    for seed in SEEDS:
        ms, solutions, fields, turned = draw(tmp_path / str(seed), seed)
        try:
            call = export_casa(solutions, theirs := copied(ms, ms.parent), ms.parent / "tables")
        except InputError as error:
            assert any(cause in str(error) for cause in ("cannot hold", "all four correlations", "a lone LL"))
            continue
        for field in range(fields):
            apply(solutions, ms, field=field, overwrite=True)
        script += f"applycal(**{call!r})\n"
        # CASA takes the zenith away from the Earth's centre, which is up to 0.2 degrees from the true one.
        cases.append((ms, theirs, 0.02 if turned else 1e-4))
    done = subprocess.run([casa, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert len(cases) > len(SEEDS) / 2
    for case in cases:
        assert_same_correction(*case)


def test_dp3_equals_apply(tmp_path, dp3):
    tried = 0
    for seed in SEEDS:
        ms, solutions, fields, _ = draw(tmp_path / str(seed), seed)
        seen = observe([ms], field=0)[0]
        if fields > 1 or len(seen.windows) > 1 or not all(seen.hands):  # DP3 takes no others
            continue
        theirs, tried = copied(ms, ms.parent), tried + 1
        options = ["steps=[a,p]", "a.correction=amplitude000", "p.correction=phase000"]
        if export(solutions, ms.parent / "gains.h5").get("pol") == 4:
            options = ["correction=fulljones", "soltab=[amplitude000,phase000]"]
        options = [f"applycal.{option}" for option in (f"parmdb={ms.parent}/gains.h5", *options)]
        dp3(f"msin={theirs}", "msout=.", "msout.datacolumn=THEIRS", "steps=[applycal]", *options)
        apply(solutions, ms)
        assert_same_correction(ms, theirs, 1e-4, "THEIRS")
    assert tried > len(SEEDS) / 10
