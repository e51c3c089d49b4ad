"""Sweeps on a real Dask scheduler and worker, on loopback."""

import json
import socket
import subprocess
import sys
from functools import partial

import pytest

from fcprouterd.netmap.errors import FcpError
from fcprouterd.sim import cluster
from tests.support import until

distributed = pytest.importorskip("distributed", reason="needs the dask extra")
LOCAL = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dask")
    file = folder / "scheduler.json"
    start = partial(subprocess.Popen, cwd=folder, stderr=subprocess.DEVNULL)
    dask = [sys.executable, "-m", "dask"]
    processes = [
        start([*dask, "scheduler", "--port", "0", "--scheduler-file", file, *LOCAL]),
        start([*dask, "worker", "--nthreads", "2", "--no-nanny", "--scheduler-file", file, *LOCAL]),
    ]
    try:
        until(lambda: file.exists() and file.read_text().endswith("}"), "the scheduler", deadline=120)
        yield json.loads(file.read_text())["address"]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def executed(address):
    with distributed.Client(address, set_as_default=False) as client:
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_a_cluster_gives_the_results_of_local_processes(fcplab, address):
    sim = ("sim", "random:12", "--duration", "60s", "--rate", "0.3", "--packets", "5000", "--json")
    before = executed(address)
    there = fcplab(*sim, "--scheduler", address)
    assert there == fcplab(*sim, "--jobs", "1") != fcplab(*sim, "--scheduler", address, "--seed", "2")
    assert "modelled" in there["model"]
    assert executed(address) - before == 2 * len(there["results"])


def test_reproduce_runs_there_too(fcplab, address, tmp_path):
    sweep = (
        "reproduce",
        "torus:4x5",
        "--quick",
        "--only-notices",
        "--packets",
        "1000",
        "--out",
        tmp_path,
        "--json",
    )
    before = executed(address)
    assert len(fcplab(*sweep, "--scheduler", address)["runs"]) == executed(address) - before > 0


def test_a_worker_with_other_code_is_refused(address, monkeypatch):
    monkeypatch.setattr(cluster, "source_digest", lambda: "another")
    with pytest.raises(FcpError, match="needs this version of fcprouterd"):
        cluster.Cluster(address, print)([float])


def test_no_scheduler(fcplab, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        where = f"127.0.0.1:{deaf.getsockname()[1]}"
        assert "no Dask scheduler answers" in fcplab("sim", "ring:9", "--scheduler", where, status=1)
    for wrong in ("", "127.0.0.1:x", "127.0.0.1:99999", f"foo://{where}"):
        assert "not a scheduler's address" in fcplab("sim", "ring:9", "--scheduler", wrong, status=1)
    assert "certificates" in fcplab("sim", "ring:9", "--scheduler", f"tls://{where}", status=1)
    assert "does not go with" in fcplab("sim", "ring:9", "--scheduler", where, "--jobs", "2", status=2)
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "fcprouterd[dask]" in fcplab("sim", "ring:9", "--scheduler", where, status=1)
