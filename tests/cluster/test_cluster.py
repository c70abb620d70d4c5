"""Sub-bands on real Dask workers, all on loopback."""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import dask
import numpy as np
import psutil
import pytest
from casacore.tables import table
from distributed import Client, LocalCluster, Security

from kalcal_cli import __version__
from kalcal_cli.api import Defaults, InputError, StationTerm, apply, calibrate, open_solutions, simulate
from kalcal_cli.cluster import applying, own_cores
from kalcal_cli.cluster.placement import Sighting, place
from kalcal_cli.cluster.recovery import WorkerLost, surviving
from kalcal_cli.cluster.tree import branches, request
from kalcal_cli.terms.registry import TYPES

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
WORKER = f"""
import asyncio, sys, distributed
async def work():
    await (await distributed.Worker(sys.argv[1], nthreads=1, dashboard=False, **{LOOPBACK})).finished()
asyncio.run(work())
"""


@contextmanager
def worker(scheduler, folder):
    command = [sys.executable, "-c", WORKER, scheduler]
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.kill()


@contextmanager
def cluster(*folders, **options):
    """A client of a scheduler with a worker in each folder."""
    bare = LocalCluster(n_workers=0, scheduler_kwargs={"dashboard": False}, **LOOPBACK, **options)
    with bare, Client(bare, set_as_default=False) as client, ExitStack() as stack:
        for folder in folders:
            stack.enter_context(worker(bare.scheduler_address, folder))
        if folders:
            client.wait_for_workers(len(folders), timeout=120)
        yield client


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
        names = [thread.name for thread in threading.enumerate()]
        files = [file.path for file in psutil.Process().open_files() if ".ms/" in file.path]
        return (
            [name for name in names if name.startswith("kalcal")]
            + files
            + [*dask_worker.data, *dask_worker.state.actors]
        )

    for _ in range(300):
        if not (found := [trace for traces in client.run(traces).values() for trace in traces]):
            break
        time.sleep(0.1)
    return found


def at_step(step, action):
    """A progress callback that acts the first time that it gets to a step."""
    pending = [action]
    return lambda done, total: pending.pop()() if done == step and pending else None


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


def test_outliers_and_noise_do_not_depend_on_the_split(tmp_path):
    """One sub-band is noisy, one has interference, and one begins flagged. Three workers form a chain."""
    scene = simulate("lofar", tmp_path, scene="calibrator", subbands=3, steps=8, stations=12)
    rng = np.random.default_rng(3)
    for ms, share, strength in zip(scene.subbands, (1, 0.1, 0), (1, 30, 0), strict=True):
        with table(str(ms), readonly=False, ack=False) as rows:
            data, times = rows.getcol("DATA"), rows.getcol("TIME")
            noise = rng.normal(size=(*data.shape, 2)) @ [1, 1j] * (rng.random(data.shape) < share)
            rows.putcol("DATA", data + strength * np.abs(data).mean() * noise)
            rows.putcol("FLAG", rows.getcol("FLAG") | ((times == times[0]) & (not share))[:, None, None])
    with dask.config.set({"kalcal.fanout": 1}):
        assert_same(run(scene, tmp_path / "three.h5", workers=3), run(scene, tmp_path / "one.h5"))


@pytest.mark.parametrize(
    ("count", "fanout", "depth"), [(1, 8, 1), (8, 8, 1), (24, 8, 2), (244, 8, 3), (5, 1, 5)]
)
def test_the_tree_reaches_every_worker_in_order(count, fanout, depth):
    below = branches(count, fanout)

    def walk(parent, level):
        return [entry for child in below[parent] for entry in [(child, level), *walk(child, level + 1)]]

    order, levels = zip(*walk(None, 1), strict=True)
    assert order == tuple(range(count)) and max(levels) == depth
    assert max(map(len, below.values())) <= fanout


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
    ms = copies(scenes["small"], tmp_path)[0]
    apply(shared, ms, column="TWO", scheduler=client.scheduler.address)
    apply(shared, ms, column="ONE")
    np.testing.assert_array_equal(column(ms, "TWO"), column(ms, "ONE"))


def test_data_that_only_the_workers_see(scenes, alone, client, homes, tmp_path, monkeypatch):
    for index, ms in enumerate(scenes["small"].subbands):
        shutil.copytree(ms, homes[index % 2] / ms.name)
    monkeypatch.chdir(tmp_path)
    names = [ms.name for ms in reversed(scenes["small"].subbands)]
    assert_same(run(scenes["small"], "two.h5", ms=names, scheduler=client.scheduler.address), alone["small"])


def copies(scene, folder):
    return [shutil.copytree(ms, folder / ms.name) for ms in scene.subbands]


def column(ms, name):
    with table(str(ms), ack=False) as rows:
        return rows.getcol(name) if name in rows.colnames() else None


def test_time_chunks_of_a_sub_band_go_to_one_worker(scenes, alone, client, homes, tmp_path, monkeypatch):
    scene, address, chunks = scenes["small"], client.scheduler.address, []
    for ms in scene.subbands:
        with table(str(ms), ack=False) as rows:
            for half, part in enumerate(np.split(np.arange(rows.nrows()), 2)):
                chunks.append(tmp_path / f"{half}-{ms.name}")
                with rows.selectrows(part) as chosen:
                    chosen.copy(str(chunks[-1]), deep=True).close()
    assert_same(run(scene, tmp_path / "two.h5", ms=chunks, scheduler=address), alone["small"])
    apart = [shutil.move(chunk, home) and chunk.name for chunk, home in zip(chunks, homes, strict=False)]
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="time chunks of the same channels, but no worker sees them all"):
        run(scene, "apart.h5", ms=apart, scheduler=address)


def test_apply_on_workers_checks_all_and_writes_the_same(scenes, alone, client, tmp_path, monkeypatch):
    paths, address = copies(scenes["small"], tmp_path), client.scheduler.address
    monkeypatch.chdir(tmp_path)
    names = [ms.name for ms in paths]
    apply(alone["small"], names[2], column="TAKEN")
    with pytest.raises(InputError, match=r"^small-SB002.ms: column TAKEN exists already"):
        apply(alone["small"], names, column="TAKEN", scheduler=address)
    assert column(paths[0], "TAKEN") is None and column(paths[1], "TAKEN") is None
    # To the workers it is then not the driver's file, so it is sent to them.
    monkeypatch.setattr("kalcal_cli.cluster.applying._mark", lambda path: (0, 0))
    written = apply(alone["small"], [*names, f"./{names[2]}"], column="TWO", subtract=True, scheduler=address)
    assert [*written.values()] == [*apply(alone["small"], names, column="ONE", subtract=True).values()]
    for ms in paths:
        np.testing.assert_array_equal(column(ms, "TWO"), column(ms, "ONE"))
    assert not leftovers(client)


def test_apply_in_place_corrects_once_although_workers_die(scenes, alone, tmp_path, monkeypatch, caplog):
    """One worker dies before it writes, and one after it has written but before it can say so."""
    paths = copies(scenes["small"], tmp_path)
    apply(alone["small"], paths, column="ONCE")
    write = applying._write

    def mortal(share, task, name, path, stamp):
        first = not os.path.exists(f"{path}.tried")
        Path(f"{path}.tried").touch()
        outcome = None if first and "SB000" in name else write(share, task, name, path, stamp)
        return os._exit(1) if first and "SB002" not in name else outcome

    with monkeypatch.context() as patch:
        patch.setattr(
            applying, "request", lambda call, *args: request(mortal if call is write else call, *args)
        )
        apply(alone["small"], paths, column="DATA", overwrite=True, workers=2)
    for ms in paths:
        np.testing.assert_array_equal(column(ms, "DATA"), column(ms, "ONCE"))
    assert "SB001.ms was written by a worker that was then lost" in caplog.text


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl for a certificate")
def test_tls(scenes, alone, tmp_path, monkeypatch):
    def certificate(name):
        pem = str(tmp_path / name)
        make = f"openssl req -x509 -newkey rsa:2048 -nodes -subj /CN={name}".split()
        subprocess.run([*make, "-keyout", pem, "-out", pem], check=True, capture_output=True)
        return pem

    ours, prefix = certificate("ours"), "distributed.comm.tls"
    settings = {
        f"{prefix}.{key}": ours for key in ("ca-file", "scheduler.cert", "worker.cert", "client.cert")
    }
    for key, value in settings.items():
        monkeypatch.setenv("DASK_" + key.upper().replace(".", "__").replace("-", "_"), value)
    with (
        dask.config.set(settings),
        cluster(tmp_path, tmp_path, security=Security(), protocol="tls") as client,
    ):
        address = client.scheduler.address
        assert all(one.startswith("tls://") for one in [address, *client.nthreads()])
        with dask.config.set({"kalcal.fanout": 1}):
            assert_same(run(scenes["small"], tmp_path / "two.h5", scheduler=address), alone["small"])
        for pem, message in ((certificate("other"), "certificates that it trusts"), ("absent", "TLS file")):
            wrong = {f"{prefix}.client.cert": pem, "kalcal.timeout": "4 s"}
            with dask.config.set(wrong), pytest.raises(InputError, match=message):
                run(scenes["small"], tmp_path / "out.h5", scheduler=address)
    with dask.config.set(settings | {"distributed.comm.require-encryption": True}):
        assert_same(run(scenes["small"], tmp_path / "local.h5", workers=1), alone["small"])


@pytest.mark.skipif(not shutil.which("taskset") or own_cores() < 2, reason="needs taskset and two cores")
def test_the_cost_script(scenes):
    script, scene = Path(__file__).parents[2] / "scripts" / "cluster_cost.py", scenes["small"]
    text = subprocess.check_output([sys.executable, script, scene.config, *scene.subbands], text=True)
    assert float(re.search(r"more than (\S+) sigma", text)[1]) < 0.01
    assert "244 workers, projected" in text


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


EVERY_STEP = "output.checkpoint_every=0.000001 s"


def test_a_killed_local_worker_is_restarted(scenes, alone, tmp_path, caplog):
    def inspect_and_kill():
        workers = local_workers()
        assert len(workers) == 2
        sockets = [one for process in (psutil.Process(), *workers) for one in process.net_connections()]
        assert {one.laddr.ip for one in sockets} == {"127.0.0.1"}
        assert sum(one.status == "LISTEN" for worker in workers for one in worker.net_connections()) == 2
        workers[0].kill()

    caplog.set_level("INFO", "kalcal_cli")
    kill = at_step(37, inspect_and_kill)
    found = run(scenes["calibrator"], tmp_path / "out.h5", EVERY_STEP, workers=2, progress=kill)
    assert_same(found, alone["calibrator"])
    assert re.search(r"holds .*calibrator-SB.* has died(.|\n)*Resuming after step 3", caplog.text)
    assert not local_workers()


def test_a_frozen_worker_is_left_out(scenes, alone, client, tmp_path, caplog):
    """It is the one below the other, and the run has no checkpoint yet."""
    address, pid = max(client.run(os.getpid).items())
    freeze = at_step(3, lambda: os.kill(pid, signal.SIGSTOP))
    caplog.set_level("INFO", "kalcal_cli")
    try:
        with dask.config.set({"kalcal.timeout": "4 s", "kalcal.fanout": 1}):
            run(scenes["small"], tmp_path / "out.h5", scheduler=client.scheduler.address, progress=freeze)
    finally:
        os.kill(pid, signal.SIGCONT)
    assert_same(tmp_path / "out.h5", alone["small"])
    assert re.search(rf"{address}, .* silent for 4 s(.|\n)* on 1 worker", caplog.text)
    assert not leftovers(client)


def test_data_on_a_lost_worker_alone_wait_for_its_replacement(scenes, alone, tmp_path, monkeypatch):
    scene, home = scenes["small"], tmp_path / "home"
    for ms in scene.subbands:
        shutil.copytree(ms, home / ms.name)
    monkeypatch.chdir(tmp_path)
    with cluster(home) as client, ExitStack() as stack:

        def kill():
            os.kill(*client.run(os.getpid).values(), signal.SIGKILL)

        def replace():
            kill()
            stack.enter_context(worker(client.scheduler.address, home))

        how = {"ms": [ms.name for ms in scene.subbands], "scheduler": client.scheduler.address}
        assert_same(run(scene, "out.h5", EVERY_STEP, progress=at_step(4, replace), **how), alone["small"])
        message = r"has died.* No worker that sees small-SB000.ms has come within 1 s.*--resume"
        brief = {"kalcal.wait": "1 s", "kalcal.timeout": "4 s"}
        with dask.config.set(brief), pytest.raises(InputError, match=message):
            run(scene, "again.h5", EVERY_STEP, progress=at_step(4, kill), **how)
    monkeypatch.chdir(home)
    assert_same(run(scene, tmp_path / "again.h5", ms=how["ms"], resume=True), alone["small"])


def test_losses_without_progress_end_the_run():
    reached = iter([5, 5, 6, 6, 4, 9])

    def attempt(lost, progress):
        progress(next(reached), 10)
        raise WorkerLost("The worker w has died", "w", 2)

    with pytest.raises(InputError, match=r"w has died, and .* no further in 3 losses.* Resume"):
        surviving(attempt, lambda done, total: None, "Resume.")
    assert list(reached) == [9]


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
        [address] = old.nthreads()
        refused(f"{address} has kalcal 0.0.1, but this is", scheduler=old.scheduler.address)
        old.run(exec, f"import kalcal_cli; kalcal_cli.__version__ = {__version__!r}", {})
        refused(f"{address} has other code under the name", scheduler=old.scheduler.address)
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
