"""The guards of conftest.py, which keep the tests independent of their order."""

import shutil
import subprocess
import sys
from pathlib import Path

TESTS = """
import logging

def test_a_library_raises_the_roots_level():
    logging.root.setLevel(logging.INFO)

def test_a_handler_stays():
    logging.getLogger("kalcal_cli").addHandler(logging.NullHandler())

def test_a_later_one_is_unharmed(caplog):
    logging.getLogger("kalcal_cli.anywhere").info("hidden")
    assert not caplog.records
    caplog.set_level("INFO", "kalcal_cli")
"""


def test_a_test_that_leaves_the_logger_changed_fails_alone(tmp_path):
    shutil.copy(Path(__file__).parents[1] / "conftest.py", tmp_path)
    (tmp_path / "test_it.py").write_text(TESTS)
    done = subprocess.run([sys.executable, "-m", "pytest"], cwd=tmp_path, capture_output=True, text=True)
    assert "3 passed, 2 errors" in done.stdout
    assert "ERROR test_it.py::test_a_later" not in done.stdout
