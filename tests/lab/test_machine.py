"""Limits, state folders and process identity: all that needs no namespace."""

import json
import os
import signal
import subprocess

import msgspec
import pytest

from fcprouterd.lab import Lab
from fcprouterd.lab.record import limits, state
from fcprouterd.lab.record.folder import Folder
from fcprouterd.lab.record.state import Options, Shape
from fcprouterd.lab.site import names
from fcprouterd.lab.system.processes import Process
from fcprouterd.netmap.errors import FcpError
from tests.labs import fcplab, own_state_folder, ring  # noqa: F401
from tests.support import FIXTURES

pytestmark = pytest.mark.usefixtures("labs")


@pytest.fixture
def bystander():
    with subprocess.Popen(["sleep", "300"]) as process:
        yield process
        process.kill()


def stale(labs, name, text):
    folder = labs / name
    (folder / "r1").mkdir(parents=True)
    (folder / "id").symlink_to("0" * 32)
    (folder / "lab.json").write_text(text)
    return folder


@pytest.mark.parametrize(
    "sysctl",
    [
        "user.max_net_namespaces",
        "user.max_mnt_namespaces",
        "kernel.pid_max",
        "net.ipv6.neigh.default.gc_thresh3",
    ],
)
def test_a_low_limit_is_named_with_a_value_that_is_enough(tmp_path, sysctl):
    path = tmp_path / "sys" / sysctl.replace(".", "/")
    path.parent.mkdir(parents=True)
    path.write_text("20\n")
    with pytest.raises(FcpError, match=f"sudo sysctl -w {sysctl}=") as caught:
        limits.check_limits(ring(26), Options(underlay=6), tmp_path)
    path.write_text(str(caught.value).rpartition("=")[2].strip("`"))
    limits.check_limits(ring(26), Options(underlay=6), tmp_path)


def test_too_little_memory_is_refused(tmp_path):
    (tmp_path / "meminfo").write_text("MemTotal: 999999 kB\nMemAvailable: 102400 kB\n")
    with pytest.raises(FcpError, match="100 MB of memory are free"):
        limits.check_limits(ring(26), Options(), tmp_path)
    limits.check_limits(ring(26), Options(daemons=False), tmp_path)


def test_hellos_slow_down_with_links_and_speed_up_with_cores():
    assert limits.fit_hello_interval(14, 2) == 0.05
    assert limits.fit_hello_interval(972, 2) > limits.fit_hello_interval(972, 16) > 0.05


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"name": "../etc"}, "cannot name a lab"),
        ({"replicas": 0}, "1 to 255 replicas"),
        ({"underlay": 5}, "4 or 6"),
        ({"hello_interval": 0}, "from 1 ms"),
        ({"hello_interval": float("nan")}, "from 1 ms"),
        ({"config": {"socket": "x"}}, "sets the daemons' `socket`"),
    ],
)
def test_bad_options_are_refused_before_anything_is_made(labs, options, message):
    with pytest.raises(FcpError, match=message):
        Lab(ring(2), **options).up()
    assert not list(labs.iterdir())


def test_a_folder_too_deep_for_sockets_is_refused(labs, monkeypatch):
    monkeypatch.setenv("FCPLAB_STATE", str(labs / ("x" * 90)))
    with pytest.raises(FcpError, match="shorten the lab's name or FCPLAB_STATE"):
        Lab(ring(2)).up()


def test_a_reused_pid_is_not_signalled(bystander):
    real = Process.of(bystander.pid)
    earlier = Process(real.pid, real.started - 1)
    earlier.signal(signal.SIGKILL)
    assert earlier.state == "stopped" and not real.wait(0.05)
    real.signal(signal.SIGKILL)
    assert real.wait(60) and real.state == "stopped"  # though nobody has reaped it


def test_state_from_before_a_reboot_is_cleared_and_its_pids_are_left_alone(labs, bystander):
    recorded = json.loads((FIXTURES / "v1" / "lab.json").read_text())
    for node in recorded["nodes"].values():
        node["holder"] = node["daemon"] = Process.of(bystander.pid)
    stale(labs, "old", json.dumps(recorded))
    stale(labs, "torn", '{"netw')
    assert [row["state"] for row in json.loads(fcplab("list", "--json").stdout)] == ["stale", "stale"]
    assert "before a reboot" in fcplab("--lab", "old", "router", "kill", "a", status=1).stderr
    assert fcplab("down", "--all").stdout == "old is down\ntorn is down\n"
    assert not list(labs.iterdir()) and bystander.poll() is None


def test_what_is_not_a_lab_is_left_alone(labs, tmp_path):
    (labs / "notes").mkdir()
    (labs / "notes" / "id").write_text("mine")
    (tmp_path / "precious").write_text("")
    (stale(labs, "old", "") / "link").symlink_to(tmp_path)
    fcplab("down", "--all")
    assert "not up" in fcplab("--lab", "notes", "down").stderr
    with pytest.raises(FcpError, match="is not a lab's"):
        Folder.named("notes").claim("1" * 32)
    assert (
        os.listdir(labs) == ["notes"]
        and (labs / "notes" / "id").exists()
        and (tmp_path / "precious").exists()
    )


def test_a_lab_that_is_not_up_says_how_to_start_it():
    with pytest.raises(FcpError, match="fcplab --lab x up TOPOLOGY"):
        Lab.attach("x")


def test_version_1_of_the_state_stays_readable():
    data = (FIXTURES / "v1" / "lab.json").read_bytes()
    read = state.decode(data)
    assert [wire.state for wire in read.links()] == ["blackhole", "down"]
    assert read.links()[0].shapes == [Shape(5, 1, 0.01, 10**7)] * 2
    assert read.addresses(4) == {"a": "10.255.0.1", "h": "10.1.0.5", "b": "10.255.0.2"}
    assert read.options.replicas == 2 and read.nodes["a"].daemon.pid
    with pytest.raises(ValueError, match="version 2"):
        state.decode(msgspec.json.encode(json.loads(data) | {"version": 2}))


@pytest.mark.parametrize(
    ("name", "word"),
    [("denver", "denver"), ("new york #1", "new-york--1"), ("zürich", "xn--zrich-kva"), ("x" * 99, "x" * 64)],
)
def test_a_host_name_is_one_ascii_word(name, word):
    assert names.hostname(name) == word
