"""Restarts, crashes and upgrades: nothing leaves in the clear, and a restart loses nothing."""

import os
import signal
import socket
import subprocess
import time
from collections import Counter
from contextlib import ExitStack, contextmanager, suppress

import pytest

from fcprouterd.ctl import client
from tests.hosts import ENVIRONMENT, Site, Traffic
from tests.support import until

pytestmark = [
    pytest.mark.root,
    pytest.mark.needs("ip", "iproute2"),
    pytest.mark.needs("ping", "iputils-ping"),
    pytest.mark.needs("nft", "nftables"),
]

ROUTERS = {"a": {}, "b": {"prefixes": ["0.0.0.0/0", "::/0", "10.2.0.0/16"]}}
FAR = ("10.0.0.2", "fd00::2", "10.2.0.9", "203.0.113.9", "2001:db8::9")
URGENT = -15  # a restart must be over in 8 s, however busy the machine
CALM = {"hello_interval": "200ms"}


@pytest.fixture
def site():
    with Site() as site:
        yield site


@contextmanager
def never_leaking(site):
    """Host a sends to each of FAR all along, and its gateway must see none of it."""
    leaked = site["net"].count("iifname to1 udp dport 5999")
    with ExitStack() as stack:
        streams = [stack.enter_context(Traffic(site["a"], x, rate=200).flowing()) for x in FAR]

        def go_on():
            goals = [stream.sent + 10 for stream in streams]
            until(lambda: all(s.sent >= goal for s, goal in zip(streams, goals, strict=True)), "datagrams")
            assert leaked() == 0

        go_on()
        yield go_on
        go_on()


def is_open(host):
    return {host.device_for(address) for address in FAR} == {"eth0"}


def test_nothing_leaks_from_a_crash_a_restart_or_a_lost_tun(site):
    a, _ = site.behind_gateway("a", "b")
    site.wire("a", "lan", "10.2.1.1/24", "net", "lan", "10.2.1.2/24")
    clean = a.routing()
    site.boot(ROUTERS, ["ab"], CALM)
    with never_leaking(site) as go_on:
        a.run("ip link set fcp0 down; ip link del fcp0")
        until(lambda: a.reaches("10.0.0.2"))
        a.stop(signal.SIGKILL)
        go_on()
        assert a.reaches("198.18.1.1") and a.reaches("10.2.1.2"), "its own subnets still work"

        a.configure(**CALM, listen="192.0.2.1:1", metrics="192.0.2.1:1")
        a.launch()
        assert a.daemon.wait(60) == 1
        go_on()

        stored = a.folder / "state" / "map"
        stored.rename(a.folder / "aside")
        a.configure(**CALM, listen=4800)  # where no neighbour offers a map
        a.start()
        go_on()
        assert a.stop(signal.SIGUSR2) == 0
        go_on()

        (a.folder / "aside").rename(stored)
        a.configure(**CALM, routing={"table": 900, "priority": 32100, "stay_closed": True})
        a.start()
        until(lambda: a.is_ready() and a.reaches("10.0.0.2"))
        assert not any("did not stop cleanly" in finding["message"] for finding in a.request("doctor"))
        assert "stop it first" in a.command("--open").stderr
        assert a.stop() == 0
    assert a.command("--open").returncode == 0
    assert a.routing() == clean
    assert is_open(a)


def test_a_restart_under_another_name_table_and_priority_leaves_nothing_of_the_old(site):
    a, _ = site.behind_gateway("a", "b")
    clean = a.routing()
    site.boot(ROUTERS, ["ab"], CALM)
    with never_leaking(site):
        a.configure(**CALM, tun="fcp5", routing={"table": 900, "priority": 32100})
        subprocess.run(["fcpctl", "-s", a.folder / "sock", "restart"], check=True, env=ENVIRONMENT)
        until(lambda: a.is_ready() and "fcp0" not in a.run("ip rule"), "the old rules to go")
        until(lambda: a.reaches("10.0.0.2"))
    assert a.stop() == 0
    assert a.routing() == clean


class Store:
    """What systemd does with FileDescriptorStoreMax=."""

    def __init__(self, host):
        self._host, self.fds = host, {}
        self._socket = host.socket(socket.AF_UNIX)
        self._socket.bind("\0store")
        self._socket.setblocking(False)
        host.site.stack.callback(lambda: [os.close(fd) for fd in self.fds.values()])

    def listen(self):
        with suppress(BlockingIOError):
            while True:
                data, fds, _, _ = socket.recv_fds(self._socket, 4096, 1)
                said = dict(line.split("=", 1) for line in data.decode().split("\n"))
                if "FDSTORE" in said:
                    self.fds[said["FDNAME"]] = fds[0]
                elif "FDSTOREREMOVE" in said:
                    os.close(self.fds.pop(said["FDNAME"]))

    def restart(self, pause):
        self.listen()
        assert self._host.stop(signal.SIGUSR2) == 0
        self.listen()
        time.sleep(pause)
        self.start()

    def start(self):
        fds = list(self.fds.values())
        moves = " ".join(f"{3 + n}<&{fd} {fd}<&-" for n, fd in enumerate(fds))
        passed = {
            "NOTIFY_SOCKET": "@store",
            "LISTEN_FDS": str(len(fds)),
            "LISTEN_FDNAMES": ":".join(self.fds),
        }
        script = f'LISTEN_PID=$$ exec "$@" {moves}'
        self._host.start(
            prefix=["nice", "-n", str(URGENT - os.nice(0)), "bash", "-c", script, "-"],
            environment=passed,
            pass_fds=fds,
        )


def test_a_restart_of_an_ingress_or_egress_loses_and_repeats_nothing(site):
    """From a through b to a server behind c's exit, and from c back to a."""
    a, _, c = site.behind_gateway("a", "b", "c")
    site.wire("c", "out", "192.0.2.1/24", "server", "eth0", "192.0.2.2/24 203.0.113.9/32")
    site["server"].run("ip route add default via 192.0.2.1")
    c.forward()
    exits = [{"prefix": "203.0.113.0/24", "router": "c", "next_hop": "192.0.2.2"}]
    site.boot({"a": {}, "b": {}, "c": {}}, ["ab", "bc"], CALM | {"next_hop_interval": "1s"}, exits=exits)
    os.setpriority(os.PRIO_PROCESS, a.daemon.pid, URGENT)
    store = Store(c)
    c.stop()
    store.start()
    until(lambda: a.reaches("203.0.113.9") and c.reaches("fd00::1"))
    tuns = [host.ip("link show fcp0")[0]["ifindex"] for host in (a, c)]
    out, back = Traffic(a, "203.0.113.9", site["server"], rate=1000), Traffic(c, "fd00::1", a, rate=1000)

    def in_place():
        a.configure(**CALM, metrics=True)
        subprocess.run(["fcpctl", "-s", a.folder / "sock", "restart"], check=True, env=ENVIRONMENT)
        assert a.request("status")["pid"] == a.daemon.pid
        assert "9747" in a.run("ss -ltn")

    with out.flowing(), back.flowing():
        # The pause is longer than a neighbour waits for a router that has merely fallen silent.
        for restart in (in_place, lambda: store.restart(pause=1.5)):
            restart()
            for traffic, sink in ((out, site["server"]), (back, a)):
                traffic.wait_for(sink)
                sent = set(range(traffic.sent))  # those that waited may be overtaken
                until(lambda t=traffic, sent=sent: sent <= {n for n, _ in t.arrived}, "every datagram")
                assert max(Counter(traffic.arrived).values()) == 1
    assert [host.ip("link show fcp0")[0]["ifindex"] for host in (a, c)] == tuns

    a.configure(hello_interval="soon")
    with pytest.raises(client.Refused, match="runs on"):
        a.request("restart")
    store.listen()
    assert (c.stop(), a.stop()) == (0, 0)
    assert "fcp0" not in a.run("ip link") + c.run("ip link")
