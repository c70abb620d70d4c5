"""How much memory this process may take. A container or a batch job often has far less than its machine."""

import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

_MEBIBYTE = 1 << 20  # Slurm's unit
_LIMIT_FILES = {"cgroup": "memory.limit_in_bytes", "cgroup2": "memory.max"}  # by the file system's type


class Limit(NamedTuple):
    """A bound on the memory, and what sets it."""

    size: int  # bytes
    owner: str

    def __str__(self) -> str:
        return f"the {self.size / 1e9:,.1f} GB that {self.owner}"


def memory_limit(proc: Path = Path("/proc/self")) -> Limit:
    """The least of all bounds. `proc` is where Linux describes the process."""
    limits = [
        Limit(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), "this machine has"),
        Limit(resource.getrlimit(resource.RLIMIT_AS)[0], "`ulimit -v` allows"),
        Limit(_slurm_bytes(), "this Slurm job was given"),
        *(Limit(size, "the cgroup of this container or job allows") for size in _cgroup_bytes(proc)),
    ]
    return min((limit for limit in limits if limit.size > 0), key=lambda limit: limit.size)


def _slurm_bytes() -> int:
    """On this node; 0 without a limit. Not every cluster enforces it through a cgroup."""

    def number(name: str) -> int:
        text = os.environ.get(f"SLURM_{name}", "")
        return int(text) if text.isdecimal() else 0

    return _MEBIBYTE * (number("MEM_PER_NODE") or number("MEM_PER_CPU") * number("CPUS_ON_NODE"))


def _cgroup_bytes(proc: Path) -> Iterator[int]:
    """The limits of the process's cgroup and of all above it, in either version."""
    try:
        groups, mounts = (os.fsdecode((proc / name).read_bytes()) for name in ("cgroup", "mountinfo"))
    except OSError:
        return
    own = {}
    for _, controllers, path in (line.split(":", 2) for line in groups.splitlines()):
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = Path(path)
    for mount, _, system in (line.partition(" - ") for line in mounts.splitlines()):
        if (kind := system.partition(" ")[0]) not in own:
            continue
        root, folder = map(Path, mount.split()[3:5])  # a container sees only a part of the tree
        below = own[kind].relative_to(root) if own[kind].is_relative_to(root) else Path()
        for group in (below, *below.parents):
            with suppress(OSError, ValueError):  # another controller's tree, or "max"
                yield int((folder / group / _LIMIT_FILES[kind]).read_text())
