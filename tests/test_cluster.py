"""Sub-bands on real Dask workers, all on loopback."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import dask
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

from kalcal_cli.api import Defaults, InputError, StationTerm, calibrate, open_solutions, simulate
from kalcal_cli.cluster.placement import Sighting, place
from kalcal_cli.terms.registry import TYPES

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
WORKER = f"""
import asyncio, sys, distributed
async def work():
    await (await distributed.Worker(sys.argv[1], nthreads=1, dashboard=False, **{LOOPBACK})).finished()
asyncio.run(work())
"""


@contextmanager
def cluster(*folders):
    """A client of a scheduler with a worker in each folder."""
    bare = LocalCluster(n_workers=0, scheduler_kwargs={"dashboard": False}, **LOOPBACK)
    with bare, Client(bare, set_as_default=False) as client:
        command = [sys.executable, "-c", WORKER, bare.scheduler_address]
        workers = [subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL) for folder in folders]
        try:
            if workers:
                client.wait_for_workers(len(workers), timeout=120)
            yield client
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


@pytest.fixture(scope="module")
def homes(tmp_path_factory):
    return [tmp_path_factory.mktemp("worker") for _ in range(2)]


@pytest.fixture(scope="module")
def client(homes):
    with cluster(*homes) as client:
        yield client


@pytest.fixture(scope="module")
def scenes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scenes")
    sizes = {"calibrator": {"steps": 40}, "smooth": {"steps": 12}, "small": {"steps": 6, "stations": 12}}
    return {
        name: simulate(
            "lofar", folder, scene=name.replace("small", "calibrator"), name=name, subbands=3, **size
        )
        for name, size in sizes.items()
    }


def run(scene, output, *overrides, ms=None, **options):
    calibrate(scene.config, ms or scene.subbands, output, overrides=overrides, **options)
    return output


@pytest.fixture(scope="module")
def alone(scenes, tmp_path_factory):
    """The one-process solutions of each scene."""
    folder = tmp_path_factory.mktemp("alone")
    return {name: run(scene, folder / f"{name}.h5") for name, scene in scenes.items()}


def assert_same(found, expected):
    with open_solutions(found) as ours, open_solutions(expected) as theirs:
        assert list(ours.soltabs) == list(theirs.soltabs)
        for name, soltab in theirs.soltabs.items():
            value, sigma = soltab.val[...], soltab.sigma[...]
            assert np.isfinite(value).all() and (sigma > 0).any()
            assert (np.abs(ours.soltabs[name].val[...] - value) <= 0.01 * sigma + 1e-15).all(), name
            np.testing.assert_allclose(ours.soltabs[name].sigma[...], sigma, rtol=0.01, atol=1e-15)


def leftovers(client):
    """What runs have left on the workers, once they have had time to let go."""

    def traces(dask_worker):
        names = [*dask_worker.handlers, *(thread.name for thread in threading.enumerate())]
        files = [file.path for file in psutil.Process().open_files() if ".ms/" in file.path]
        return [name for name in names if name.startswith("kalcal")] + files + list(dask_worker.data)

    for _ in range(300):
        if not (found := [trace for traces in client.run(traces).values() for trace in traces]):
            break
        time.sleep(0.1)
    return found


def at_step(step, action):
    return lambda done, total: action() if done == step else None


def local_workers(parent=None):
    found = []
    for child in psutil.Process(parent).children():
        with suppress(psutil.Error):
            found += [child] * ("kalcal_cli.cluster.local" in child.cmdline())
    return found


@pytest.mark.parametrize("name", ["calibrator", "smooth"])
def test_two_workers_give_the_solutions_of_one_process(name, scenes, alone, client, tmp_path, caplog):
    caplog.set_level("INFO", "kalcal_cli")
    assert_same(run(scenes[name], tmp_path / "two.h5", scheduler=client.scheduler.address), alone[name])
    assert "3 Measurement Set(s) on 2 worker(s)" in caplog.text
    assert not leftovers(client)


@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("smooth", ["representation=float"]),
        ("small", ["process.bandpass={}"]),
        ("small", ["representation=complex", "transform=full"]),
    ],
)
def test_other_updates_agree_too(name, overrides, scenes, client, tmp_path):
    shared = run(scenes[name], tmp_path / "two.h5", *overrides, scheduler=client.scheduler.address)
    assert_same(shared, run(scenes[name], tmp_path / "one.h5", *overrides))


def test_a_term_that_only_the_driver_defines(scenes, client, tmp_path, monkeypatch):
    class Ramp(StationTerm):
        title, unit, defaults = "ramp", "rad", Defaults(sigma=0.1, rate=0.01, process_noise=0.1, order=0)

        @staticmethod
        def spectrum(freq):
            return 1j * (freq / 1e8) ** 2

    monkeypatch.setitem(TYPES, "ramp", Ramp)
    term = "process.ramp={constant: true}"
    shared = run(scenes["small"], tmp_path / "two.h5", term, scheduler=client.scheduler.address)
    assert_same(shared, run(scenes["small"], tmp_path / "one.h5", term))


def test_data_that_only_the_workers_see(scenes, alone, client, homes, tmp_path, monkeypatch):
    for index, ms in enumerate(scenes["small"].subbands):
        shutil.copytree(ms, homes[index % 2] / ms.name)
    monkeypatch.chdir(tmp_path)
    names = [ms.name for ms in reversed(scenes["small"].subbands)]
    assert_same(run(scenes["small"], "two.h5", ms=names, scheduler=client.scheduler.address), alone["small"])


def test_two_runs_share_a_cluster(scenes, alone, client, tmp_path):
    both_under_way = threading.Barrier(2, timeout=120)

    def solve(name):
        meet = at_step(3, both_under_way.wait)
        return run(scenes[name], tmp_path / f"{name}.h5", scheduler=client.scheduler.address, progress=meet)

    with ThreadPoolExecutor(2) as pool:
        small, smooth = pool.map(solve, ["small", "smooth"])
    assert_same(small, alone["small"])
    assert_same(smooth, alone["smooth"])
    assert not leftovers(client)


def test_a_killed_worker_stops_the_run_and_it_resumes(scenes, alone, client, tmp_path, caplog):
    def inspect_and_kill():
        workers = local_workers()
        assert len(workers) == 2
        sockets = [one for process in (psutil.Process(), *workers) for one in process.net_connections()]
        assert {one.laddr.ip for one in sockets} == {"127.0.0.1"}
        assert sum(one.status == "LISTEN" for worker in workers for one in worker.net_connections()) == 2
        workers[0].kill()

    arguments = scenes["calibrator"], tmp_path / "out.h5", "output.checkpoint_every=0.000001 s"
    with pytest.raises(InputError, match=r"holds .*calibrator-SB.* has died.*--resume"):
        run(*arguments, workers=2, progress=at_step(37, inspect_and_kill))
    assert not local_workers() and not (tmp_path / "out.h5").exists()
    caplog.set_level("INFO", "kalcal_cli")
    assert_same(run(*arguments, scheduler=client.scheduler.address, resume=True), alone["calibrator"])
    assert "Resuming after step 3" in caplog.text


def test_a_frozen_worker_stops_the_run(scenes, client, tmp_path):
    pid = min(client.run(os.getpid).values())
    freeze = at_step(3, lambda: os.kill(pid, signal.SIGSTOP))
    try:
        with dask.config.set({"kalcal.timeout": "4 s"}), pytest.raises(InputError, match=r"silent.*--resume"):
            run(scenes["small"], tmp_path / "out.h5", scheduler=client.scheduler.address, progress=freeze)
    finally:
        os.kill(pid, signal.SIGCONT)
    assert not leftovers(client)


@pytest.mark.parametrize("cluster_kind", ["local", "joined"])
def test_a_killed_driver_leaves_nothing(cluster_kind, scenes, client, tmp_path):
    scene = scenes["small"]
    option = {"workers": 2} if cluster_kind == "local" else {"scheduler": client.scheduler.address}
    script = (
        "from kalcal_cli.api import calibrate\n"
        f"calibrate({str(scene.config)!r}, {str(scene.ms)!r}, **{option}, progress=lambda *_: input('.'))"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path, **pipes) as driver:
        assert driver.stdout.read(1) == b"."
        assert len(local_workers(driver.pid)) == (cluster_kind == "local")  # one MS needs one worker
        driver.kill()
        driver.communicate(timeout=60)  # ends only when the workers, which share its stdout, are gone
    assert not leftovers(client)


def test_whole_band_representations_need_one_worker(scenes, client, tmp_path):
    scene, address = scenes["small"], client.scheduler.address
    for option in ({"workers": 2}, {"scheduler": address}):
        with pytest.raises(InputError, match=r"`image_abs`.*whole band.*2 workers"):
            run(scene, tmp_path / "out.h5", "representation=image_abs", **option)
    on_one = run(scene, tmp_path / "two.h5", "representation=image", ms=[scene.ms], scheduler=address)
    assert_same(on_one, run(scene, tmp_path / "one.h5", "representation=image", ms=[scene.ms]))


def test_bad_data_give_the_usual_message(scenes, client, tmp_path, monkeypatch):
    scene, address = scenes["small"], client.scheduler.address
    monkeypatch.chdir(scene.ms.parent)
    with pytest.raises(InputError, match=r"^small-SB000.ms: no visibility column 'NONE'"):
        run(scene, tmp_path / "out.h5", "data.column=NONE", ms=[scene.ms.name], scheduler=address)
    with pytest.raises(InputError, match=r"^absent.ms: no such Measurement Set on any worker"):
        run(scene, tmp_path / "out.h5", ms=[scene.ms, "absent.ms"], scheduler=address)
    assert not leftovers(client)


def test_clusters_that_cannot_serve(scenes, tmp_path, monkeypatch):
    def refused(message, **options):
        with pytest.raises(InputError, match=message):
            run(scenes["small"], tmp_path / "out.h5", **options)

    refused("only one of them", workers=2, scheduler="tcp://")
    for address in ("tcp://127.0.0.1:port", "pigeon://"):
        refused("not an address", scheduler=address)
    with dask.config.set({"kalcal.timeout": "soon"}):
        refused("Give a positive time", workers=2)
    with dask.config.set({"kalcal.timeout": "1 s"}), socket.socket() as mute:
        mute.bind(("127.0.0.1", 0))
        refused("no Dask scheduler answers", scheduler=f"127.0.0.1:{mute.getsockname()[1]}")
        mute.listen()
        refused("no Dask scheduler answers", scheduler=f"127.0.0.1:{mute.getsockname()[1]}")
    with cluster() as empty, dask.config.set({"kalcal.timeout": "4 s"}):
        refused("it has no workers", scheduler=empty.scheduler.address)
    (tmp_path / "kalcal_cli.py").write_text("__version__ = '0.0.1'")
    with cluster(tmp_path) as old:
        refused("has kalcal 0.0.1, but this is", scheduler=old.scheduler.address)
    monkeypatch.setitem(sys.modules, "distributed", None)
    refused(r"need Dask.*pip install", workers=2)


def test_one_process_imports_no_dask(scenes, tmp_path):
    script = (
        "import sys\nfrom kalcal_cli.cli import main\nmain(sys.argv[1:], standalone_mode=False)\n"
        "assert not {'dask', 'distributed'} & set(sys.modules)"
    )
    scene = scenes["small"]
    subprocess.run(
        [sys.executable, "-c", script, "run", scene.config, *scene.subbands], cwd=tmp_path, check=True
    )
    assert (tmp_path / "solutions.h5").exists()


@pytest.mark.parametrize(
    ("sizes", "views", "holders"),
    [
        ([1, 1, 1, 3], ["oooo", "oooo"], [1, 1, 1, 0]),  # balanced by size
        ([1, 1, 1, 1], ["nnoo", "oonn"], [1, 1, 0, 0]),  # own disks
        ([1, 1, 1, 1], ["oooo", "nnnn"], [0, 0, 1, 1]),  # a file server does not do all the work
        ([1, 1, 1], ["ooo", "n--"], [1, 0, 0]),
        ([1, 1], ["nn", "--", "no", "on"], [3, 2]),
    ],
)
def test_placement(sizes, views, holders):
    """A worker sees an MS on its (o)wn disk, over the (n)etwork, or not."""
    sightings = [
        [
            None if how == "-" else Sighting("", size, how == "o")
            for size, how in zip(sizes, view, strict=True)
        ]
        for view in views
    ]
    assert place(sightings) == holders
