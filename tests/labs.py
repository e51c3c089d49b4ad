"""Labs for end-to-end tests. For one that a module shares:

@pytest.fixture(scope="module")
def shared():
    with running(ring(4)) as lab:
        yield lab

@pytest.fixture
def lab(shared):
    yield shared
    restore(shared)
"""

import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path
from string import ascii_lowercase

import pytest

from fcprouterd.lab import Lab
from fcprouterd.lab.record.folder import lab_folders
from fcprouterd.netmap.netfile import parse_network
from fcprouterd.netmap.network import LinkSpec, Network, RouterSpec

FCPLAB = [sys.executable, "-m", "fcprouterd.lab"]
HELLO_INTERVAL = 0.2  # tests share few cores, and idle routers should leave them to the busy ones


@pytest.fixture(name="labs")
def own_state_folder(monkeypatch):
    """A state folder with only this test's labs, on a path that is short enough for sockets."""
    with tempfile.TemporaryDirectory(prefix="labs") as folder:
        monkeypatch.setenv("FCPLAB_STATE", folder)
        yield Path(folder)
        monkeypatch.setenv("FCPLAB_STATE", folder)
        for left in lab_folders():
            left.remove(left.token)


def ring(size):
    """Routers a, b, c..., each linked to the next at cost 1."""
    names = ascii_lowercase[:size]
    pairs = zip(names, names[1:] + names[0] * (size > 2), strict=False)
    return Network("ring", {name: RouterSpec() for name in names}, [LinkSpec(pair) for pair in pairs])


@contextmanager
def running(topology, **options):
    """Takes a network file's text too. Shows the logs' ends if a test fails, and fails on a traceback."""
    if isinstance(topology, str) and "\n" in topology:
        topology = parse_network(topology)
    with Lab(topology, **{"hello_interval": HELLO_INTERVAL} | options) as lab:
        try:
            yield lab
        finally:
            logs = {path: path.read_text(errors="replace") for path in Path(lab.folder).rglob("*log")}
            for path, text in logs.items():
                print(f"--- {path}", *text.splitlines()[-30:], sep="\n")
        tracebacks = [text[text.index("Traceback") :][:3000] for text in logs.values() if "Traceback" in text]
        assert not tracebacks, tracebacks[0]


def restore(lab):
    """Undoes every fault, and waits until all links are up."""
    shown = lab.show()
    for link in shown["links"]:
        lab.link_up(*link["ends"], link["ordinal"])
        if any(any(shape.values()) for shape in link["shapes"]):
            lab.link_set(*link["ends"], link["ordinal"], delay=0, jitter=0, loss=0, rate=0)
    for router in shown["routers"]:
        if router["state"] != "running":
            lab.router_start(router["name"])
    for coordinator in shown["coordinators"]:
        if coordinator["state"] != "running":
            lab.coordinator_start(coordinator["rank"])
    lab.wait_for_links()


def fcplab(*arguments, lab=None, status=0, env=None, **options):
    """Runs the command, on `lab` if one is given, and checks its exit status unless that is None."""
    argv = [*FCPLAB, *(["--lab", lab.name] if lab else []), *map(str, arguments)]
    environment = os.environ | (env or {})
    done = subprocess.run(argv, capture_output=True, text=True, timeout=200, env=environment, **options)
    assert "Traceback" not in done.stderr and status in (None, done.returncode), done.stdout + done.stderr
    return done
