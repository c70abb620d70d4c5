"""Which worker holds which Measurement Set."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

_NETWORK = ("nfs", "lustre", "gpfs", "beegfs", "ceph", "cifs", "smb", "gluster", "sshfs", "weka", "panfs")


@dataclass(frozen=True)
class Sighting:
    """A Measurement Set as one worker sees it."""

    path: str  # on that worker
    size: int  # bytes
    own: bool  # on its own disk


def possible_paths(path: str) -> list[str]:
    """Where a worker looks. Its own working folder counts only if the path means nothing to the driver."""
    here = os.path.join(os.getcwd(), os.path.expanduser(path))
    return [here] if os.path.exists(here) else [here, path]


def look(candidates: Sequence[Sequence[str]]) -> list[Sighting | None]:
    """For each MS, the first of its possible paths that exists on this machine."""
    mounts = {Path(one.mountpoint): one.fstype for one in psutil.disk_partitions(all=True)}

    def sighting(path: str) -> Sighting:
        folder, size = Path(path).resolve(), 1
        with suppress(OSError), os.scandir(folder) as files:  # the scan will say what is wrong with it
            size += sum(file.stat().st_size for file in files if file.is_file())
        system = next((mounts[above] for above in (folder, *folder.parents) if above in mounts), "")
        return Sighting(path, size, not any(name in system for name in _NETWORK))

    return [next((sighting(path) for path in paths if os.path.exists(path)), None) for paths in candidates]


def jointly(sightings: Sequence[Sighting | None]) -> Sighting | None:
    """Several Measurement Sets as one, which a worker sees only if it sees them all."""
    seen = [one for one in sightings if one]
    if len(seen) < len(sightings):
        return None
    return Sighting(seen[0].path, sum(one.size for one in seen), all(one.own for one in seen))


def place(sightings: Sequence[Sequence[Sighting | None]]) -> list[int]:
    """Each MS's worker, from (worker, MS) sightings, of which every MS has at least one.

    A worker takes from its own disk up to an even share of the bytes. The rest go to the least loaded.
    """
    seen = [{worker: one for worker, one in enumerate(ms) if one} for ms in zip(*sightings, strict=True)]
    sizes = [max(one.size for one in by.values()) for by in seen]
    share = sum(sizes) / len(set().union(*seen))
    load, holder = [0] * len(sightings), [-1] * len(seen)
    order = sorted(range(len(seen)), key=lambda ms: (len(seen[ms]), -sizes[ms]))
    for own_only in (True, False):
        for ms in (ms for ms in order if holder[ms] < 0):
            able = [
                (load[worker], not one.own, worker)
                for worker, one in seen[ms].items()
                if not own_only
                or len(seen[ms]) == 1
                or (one.own and (not load[worker] or load[worker] + sizes[ms] / 2 <= share))
            ]
            if able:
                holder[ms] = min(able)[-1]
                load[holder[ms]] += sizes[ms]
    return holder
