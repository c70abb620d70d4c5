"""In CI a test cannot hide by skipping."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize(("ci", "outcome"), [("true", "1 failed, 2 errors"), ("", "3 skipped")])
def test_a_skip_fails_in_ci_only(tmp_path, ci, outcome):
    shutil.copy(Path(__file__).parents[1] / "conftest.py", tmp_path)
    (tmp_path / "test_peer.py").write_text("import pytest\npytest.importorskip('an_absent_peer')")
    (tmp_path / "test_data.py").write_text(
        "import pytest\ndef test_inside(): pytest.skip('no data')\n"
        "@pytest.mark.skipif(True, reason='no imager')\ndef test_marked(): pass"
    )
    command = [sys.executable, "-m", "pytest", "-q", "--continue-on-collection-errors"]
    env = os.environ | {"CI": ci, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert outcome in done.stdout
