"""The memory that a process may take, under mock cgroup trees and Slurm's variables."""

import pytest

from kalcal_cli.memory import memory_limit

UNLIMITED = "9223372036854771712"  # as version 1 writes it


@pytest.fixture(autouse=True)
def outside_slurm(monkeypatch):
    for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE"):
        monkeypatch.delenv(f"SLURM_{name}", raising=False)


@pytest.mark.parametrize(
    ("groups", "root", "kind", "files"),
    [
        ("0::/job/step", "/", "cgroup2", {"job/memory.max": "5000", "job/step/memory.max": "max"}),
        ("0::/", "/", "cgroup2", {"memory.max": "5000", "other/memory.max": "10"}),
        (
            "5:cpu,cpuacct:/other\n4:memory:/job/step\n0::/",
            "/",
            "cgroup",
            {
                "memory.limit_in_bytes": UNLIMITED,
                "job/memory.limit_in_bytes": "7000",
                "job/step/memory.limit_in_bytes": "5000",
                "other/memory.limit_in_bytes": "10",
            },
        ),
        ("4:memory:/docker/a1/job", "/docker/a1", "cgroup", {"job/memory.limit_in_bytes": "5000"}),
    ],
)
def test_the_least_limit_above_the_process_counts(tmp_path, groups, root, kind, files):
    (tmp_path / "cgroup").write_text(groups + "\n")
    mounts = f"1 0 8:1 / / rw - ext4 /dev/a rw\n40 1 0:36 {root} {tmp_path}/fs rw shared:9 - {kind} none rw\n"
    (tmp_path / "mountinfo").write_text(mounts)
    for name, text in files.items():
        (tmp_path / "fs" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "fs" / name).write_text(text + "\n")
    limit = memory_limit(tmp_path)
    assert limit.size == 5000
    assert "cgroup" in str(limit)


@pytest.mark.parametrize(
    ("variables", "mebibytes"),
    [
        ({"MEM_PER_NODE": "100"}, 100),
        ({"MEM_PER_CPU": "30", "CPUS_ON_NODE": "4"}, 120),
        ({"MEM_PER_NODE": "0"}, None),  # `--mem=0` asks for the whole node
        ({"MEM_PER_CPU": "much"}, None),
    ],
)
def test_a_slurm_job_has_what_it_was_given(tmp_path, monkeypatch, variables, mebibytes):
    machine = memory_limit(tmp_path).size
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert memory_limit(tmp_path).size == (mebibytes << 20 if mebibytes else machine)
