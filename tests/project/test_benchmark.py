"""The benchmark command, on a tiny scene."""

import subprocess
import sys
from pathlib import Path

BENCHMARK = Path(__file__).resolve().parents[2] / "scripts" / "benchmark.py"


def test_kalcal_and_dp3_solve_the_same_scene(tmp_path):
    options = "scenes --scene calibrator --solver kalcal --solver dp3 --steps 6 --stations 10"
    command = [sys.executable, BENCHMARK, *options.split(), "--scratch", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    lines = [line for line in done.stdout.splitlines() if line.startswith("| ")]
    header, *cells = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    rows = {row[1]: dict(zip(header, row, strict=True)) for row in cells}
    assert list(rows) == ["reading alone", "kalcal", "DP3 gaincal + LoSoTo"]
    for solver in ("kalcal", "DP3 gaincal + LoSoTo"):
        # A wrong sign in the prediction, or in LoSoTo's offset, would leave a radian or so.
        assert 0 < float(rows[solver]["phase (rad)"]) < 0.1
        assert float(rows[solver]["peak memory (MB)"]) > 20
    assert not list(tmp_path.iterdir())
