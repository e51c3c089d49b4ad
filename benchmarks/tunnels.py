"""Rows of namespaces joined by fcprouterd or by one of its peers, and the loads that cross them.

Every tunnel decrypts and encrypts again at each hop, and has the same MTU.
"""

import ctypes
import json
import re
import subprocess
import time
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from statistics import median

from benchmarks.figures import summed
from benchmarks.traffic import End, Flood
from fcprouterd.netmap.model import DEFAULT_MTU
from tests import released
from tests.hosts import Host, Site
from tests.support import until

PATHS = {"extension": True, "pure Python": False}
PROGRAMS = "iperf3", "ping", "nebula", "nebula-cert", "wireguard-go", "wg"
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


def cpu_seconds(pid):
    clock = ctypes.c_int()
    ctypes.CDLL(None).clock_getcpuclockid(pid, ctypes.byref(clock))
    return time.clock_gettime(clock.value)


@dataclass
class Row:
    """Host n (from 1) has the address 10.0.0.n. A load goes from the first to the last.

    Each load returns its figure, and the CPU time that the tunnel's processes spent for each unit.
    """

    hosts: list[Host]
    pids: list[int]

    @property
    def ends(self):
        return [
            End(self.hosts[n - 1].pid, f"10.0.0.{n}", self.hosts[n - 1].socket) for n in (1, len(self.hosts))
        ]

    @property
    def routers(self):
        """The hosts that run fcprouterd."""
        return [host for host in self.hosts if host.daemon]

    def load(self, name, seconds):
        return partial(getattr(self, name), seconds)

    def tcp(self, seconds):
        received, cpu = self._iperf(f"--time {seconds}")
        return received["bits_per_second"] / 1e9, cpu / (received["bytes"] * 8e-9)

    def udp(self, seconds):
        received, cpu = self._iperf(f"--time {seconds} --udp --bitrate 0 --length 64")
        packets = received["bytes"] / 64
        return packets / received["seconds"] / 1e3, cpu / packets * 1e6

    def flows(self, seconds):
        """Each packet is of another flow than the one before it, so that none can be joined into a burst."""
        before = sum(map(cpu_seconds, self.pids))
        with Flood([self.ends], seconds, rate=0, flows=500) as flood:
            flood.wait_until_sent()
            cpu = sum(map(cpu_seconds, self.pids)) - before
            result = flood.result()
        return result["delivered"] / 1e3, cpu / max(1, result["in_time"]) * 1e6

    def ping(self, seconds):
        output = self.hosts[0].run(f"ping -i 0.01 -c {seconds * 25} -I 10.0.0.1 10.0.0.{len(self.hosts)}")
        return median(float(ms) for ms in re.findall(r"time=([\d.]+)", output)) * 1e3, 0

    def counters(self):
        return summed(host.request("counters") for host in self.routers)

    def total(self, name):
        """One of fcprouterd's counts or drops, over the row."""
        return sum(table[name] for table in self.counters().values())

    def _iperf(self, options):
        sink, address = self.hosts[-1], f"10.0.0.{len(self.hosts)}"
        server = sink.site.spawn([*sink.enter, "iperf3", "--server", "--one-off", "-B", address], **QUIET)
        until(lambda: sink.run("ss -Hltn sport = 5201"), "iperf3 to listen")
        before = sum(map(cpu_seconds, self.pids))
        report = self.hosts[0].run(f"iperf3 --json -B 10.0.0.1 -c {address} {options}")
        cpu = sum(map(cpu_seconds, self.pids)) - before
        server.wait(30)
        return json.loads(report)["end"]["sum_received"], cpu


def _wired(site, hops, wire):
    """Wire n joins host n, at 198.18.n.1, to host n + 1, at 198.18.n.2."""
    hosts = [site[f"r{n}"] for n in range(1, hops + 2)]
    for n, (a, b) in enumerate(pairwise(hosts), 1):
        wire(site, a.name, "right", f"198.18.{n}.1/24", b.name, "left", f"198.18.{n}.2/24")
    return hosts


def _addressed(site, hops, wire=Site.wire):
    hosts = _wired(site, hops, wire)
    for n, host in enumerate(hosts, 1):
        host.sysctl(
            ipv4__ip_forward=1, ipv4__conf__all__send_redirects=0, ipv4__conf__default__send_redirects=0
        )
        host.run(f"ip addr add 10.0.0.{n}/32 dev lo")
    return hosts


def _sides(n, hops):
    """For each neighbour of host n: its number, its address on the wire, and the hosts that way."""
    if n > 1:
        yield n - 1, f"198.18.{n - 1}.1", [f"10.0.0.{m}/32" for m in range(1, n)]
    if n <= hops:
        yield n + 1, f"198.18.{n}.2", [f"10.0.0.{m}/32" for m in range(n + 1, hops + 2)]


def _working(hosts, processes):
    for n in range(2, len(hosts) + 1):
        until(lambda n=n: hosts[0].reaches(f"10.0.0.{n}", "-I 10.0.0.1"), f"a path to host {n}")
    return Row(hosts, [process.pid for process in processes])


@contextmanager
def veth(hops):
    with Site() as site:
        hosts = _addressed(site, hops)
        for n, host in enumerate(hosts, 1):
            for _, wire, beyond in _sides(n, hops):
                host.run("; ".join(f"ip route add {to} via {wire} mtu {DEFAULT_MTU}" for to in beyond))
        yield _working(hosts, [])


@contextmanager
def nebula(hops, wire=Site.wire):
    with Site() as site:
        hosts, processes = _addressed(site, hops, wire), []
        hosts[0].run(f"cd {site.folder}; nebula-cert ca -name benchmark")
        for n, host in enumerate(hosts, 1):
            host.run(f"cd {site.folder}; nebula-cert sign -name {n} -ip 10.9.0.{n}/24 -subnets 10.0.0.0/24")
            sides = list(_sides(n, hops))
            routes = [{"route": to, "via": f"10.9.0.{m}"} for m, _, beyond in sides for to in beyond]
            anything = [{"port": "any", "proto": "any", "host": "any", "local_cidr": "any"}]
            config = {
                "pki": {"ca": "../ca.crt", "cert": f"../{n}.crt", "key": f"../{n}.key"},
                "static_host_map": {f"10.9.0.{m}": [f"{address}:4242"] for m, address, _ in sides},
                "listen": {"host": "0.0.0.0", "port": 4242, "read_buffer": 4 << 20, "write_buffer": 4 << 20},
                "tun": {"dev": "nebula", "mtu": DEFAULT_MTU, "unsafe_routes": routes},
                "firewall": {"inbound": anything, "outbound": anything},
            }
            (host.folder / "nebula.yaml").write_text(json.dumps(config))
            command = ["env", "-C", host.folder, "nebula", "-config", "nebula.yaml"]
            processes.append(site.spawn([*host.enter, *command], **QUIET))
        yield _working(hosts, processes)


@contextmanager
def wireguard(hops, program="wireguard-go"):
    with Site() as site:
        hosts, processes = _addressed(site, hops), []
        public = [
            host.run(f"cd {host.folder}; umask 077; wg genkey | tee wg | wg pubkey").strip() for host in hosts
        ]
        for n, host in enumerate(hosts, 1):
            host.run("mount -t tmpfs tmpfs /run")  # each needs its own control socket
            processes.append(site.spawn([*host.enter, program, "--foreground", "wg0"], **QUIET))
            until(lambda host=host: host.run("wg show wg0", check=False), f"{program} to start")
            peers = " ".join(
                f"peer {public[m - 1]} endpoint {wire}:51820 allowed-ips {','.join(beyond)}"
                for m, wire, beyond in _sides(n, hops)
            )
            host.run(f"wg set wg0 listen-port 51820 private-key {host.folder}/wg {peers}")
            host.run(f"ip link set wg0 mtu {DEFAULT_MTU} up; ip route add 10.0.0.0/24 dev wg0")
        yield _working(hosts, processes)


@contextmanager
def fcprouterd(hops, extension, failures=0, wire=Site.wire, commit=None, **fields):
    """`extension` is for all hosts, or a list with a choice for each.

    `failures` links join the row's two ends in the map and have no wire, so every packet carries them.
    With a `commit`, the daemons are that release's.
    """
    with Site() as site:
        hosts = _wired(site, hops, wire)
        names = [host.name for host in hosts]
        links = [
            {"ends": list(ends), "cost": 10, "endpoints": [f"198.18.{n}.1:4747", f"198.18.{n}.2:4747"]}
            for n, ends in enumerate(pairwise(names), 1)
        ]
        links += [{"ends": [names[0], names[-1]], "cost": 1}] * failures
        routers = {name: {"endpoint": f"198.19.0.{n}:4747"} for n, name in enumerate(names, 1)}
        site.draw(routers, links, **fields)
        choices = extension if isinstance(extension, list) else [extension] * len(hosts)
        for host, choice in zip(hosts, choices, strict=True):
            host.tree = commit and released.build(commit)
            host.configure(extension=choice)
            host.store(site.netmap)
            host.launch()
        for host, choice in zip(hosts, choices, strict=True):
            host.wait()
            datapath = host.request("status")["datapath"]
            assert (datapath["path"] == "c") == choice, datapath["reason"]
        yield _working(hosts, [host.daemon for host in hosts])
