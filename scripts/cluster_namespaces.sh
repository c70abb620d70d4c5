#!/usr/bin/env bash
# Runs a scheduler, three workers and the driver in five network namespaces, joined by a bridge.
# Each worker sees one sub-band and the driver none. Solutions and corrected data must be those of one process.
# It needs Linux with user namespaces, `ip`, and kalcal and dask on the PATH. The host's network is not touched.
set -euo pipefail
scripts=$(cd "$(dirname "$0")" && pwd)

if [ "${1:-}" != inside ]; then
    work=$(mktemp -d)
    trap 'rm -rf "$work"' EXIT
    # With a namespace for process ids, all that is started ends with the script.
    unshare --map-root-user --net --mount --pid --fork --kill-child --mount-proc bash "$0" inside "$work"
    exit
fi

cd "$2"
mkdir private data
kalcal simulate lofar -o private/store --name night --subbands 3 --steps 20 --stations 16 >/dev/null
kalcal run private/store/night.yaml private/store/night-SB*.ms -o private/one.h5 --threads 1 --quiet
kalcal apply private/one.h5 private/store/night-SB*.ms --column ALONE

mount -t tmpfs none /run  # for the names of the namespaces
ip link add switch type bridge
ip link set switch up
number=0
for node in scheduler worker0 worker1 worker2 driver; do
    ip netns add $node
    ip link add $node type veth peer name eth0 netns $node
    ip link set $node master switch up
    ip -n $node address add 10.77.0.$((++number))/24 dev eth0
    ip -n $node link set eth0 up
    ip -n $node link set lo up
done

# `ip netns exec` gives its command its own mounts too. All but the driver lose sight of `private`.
address=tcp://10.77.0.1:8786
ip netns exec scheduler sh -c "mount -t tmpfs none private &&
    exec dask scheduler --host 10.77.0.1 --no-dashboard" 2>scheduler.log &
for n in 0 1 2; do
    ms=night-SB00$n.ms
    ip netns exec worker$n sh -c "mount -t tmpfs none data && mkdir data/$ms &&
        mount --bind private/store/$ms data/$ms && mount -t tmpfs none private &&
        echo worker$n sees data/* && exec dask worker $address --host 10.77.0.$((n + 2)) --nthreads 1 --no-dashboard" \
        2>worker$n.log &
done
mkdir private/driver
cp private/store/night.{yaml,skymodel} private/driver
driver() { ip netns exec driver sh -c 'mount -t tmpfs none private/store && exec "$@"' - "$@"; }
driver python -c "import distributed; distributed.Client('$address', timeout=120).wait_for_workers(3, 120)"

# With two workers below the driver, the third is reached through another worker.
export DASK_KALCAL__FANOUT=2
driver kalcal run private/driver/night.yaml data/night-SB00{0,1,2}.ms -o private/three.h5 --scheduler $address
driver kalcal apply private/one.h5 data/night-SB00{0,1,2}.ms --column SHARED --scheduler $address

PYTHONPATH=$scripts:${PYTHONPATH:-} python -B - <<'END'
from pathlib import Path

import numpy as np
from casacore.tables import table
from cluster_cost import disagreement

sigmas = disagreement(Path("private/three.h5"), Path("private/one.h5"))
tables = [table(f"private/store/night-SB00{n}.ms", ack=False) for n in range(3)]
same = all(np.array_equal(rows.getcol("SHARED"), rows.getcol("ALONE")) for rows in tables)
print(f"The solutions differ by at most {sigmas:.2g} sigma. The corrected data are {'not ' * (not same)}the same.")
raise SystemExit(not (same and sigmas < 0.05))
END
