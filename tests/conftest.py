"""Fixtures for real data and for the peers, and guards on every test."""

import logging
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import casacore
import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return failed_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return failed_in_ci((yield))


def failed_in_ci(report):
    """CI has every peer and the real data, so a skip there hides a test. Only a lack of cores excuses one."""
    if os.environ.get("CI") == "true" and report.skipped and not hasattr(report, "wasxfail"):
        reason = report.longrepr[-1]
        if "cores" not in reason:
            report.outcome, report.longrepr = "failed", f"In CI no test may skip. {reason}"
    return report


@pytest.fixture(autouse=True)
def logger_is_left_alone():
    """A changed logger would decide what later tests find in `caplog`. It inherits the root's level."""
    logger = logging.getLogger("kalcal_cli")

    def state():
        return logging.root.level, logger.level, logger.propagate, list(logger.handlers)

    before = state()
    yield
    after = state()
    logging.root.setLevel(before[0])
    logger.setLevel(before[1])
    logger.propagate, logger.handlers = before[2:]
    assert after == before, "the test changed the root's level, or kalcal_cli's level, propagate or handlers"


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED.is_dir():
        pytest.skip(f"real data are not at {SHARED}")
    return SHARED


@pytest.fixture
def real_ms(shared_data, tmp_path):
    """Unpacks a real MS by name, and returns its path."""

    def unpack(name):
        with tarfile.open(shared_data / "ms" / f"{name}.ms.tgz") as archive:
            archive.extractall(tmp_path, filter="data")
        return tmp_path / f"{name}.ms"

    return unpack


@pytest.fixture(scope="session")
def dp3():
    """Runs DP3 with `key=value` arguments."""
    home = Path(casacore.__file__).parent
    env = os.environ | {
        "OPENBLAS_NUM_THREADS": "1",
        "EVERYBEAM_DATADIR": str(Path(sys.prefix) / "share" / "everybeam"),
        "AIPSPATH": str(home),
        "CASACORE_DATADIR": str(home / "data"),
    }

    def run(*arguments):
        command = [sys.executable, str(Path(sys.executable).with_name("DP3.py")), *map(str, arguments)]
        done = subprocess.run(command, env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr

    return run
