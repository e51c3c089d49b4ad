"""Real FRR (zebra, bfdd and ospfd) in each namespace of a lab that has no daemons of its own."""

from __future__ import annotations

import contextlib
import grp
import json
import os
import signal
import socket
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx

from fcprouterd.lab.compare.census import Census
from fcprouterd.lab.compare.crossings import Crossing, in_the_kernel
from fcprouterd.lab.lab import Lab
from fcprouterd.lab.site.site import tail
from fcprouterd.netmap.errors import FcpError, quote
from fcprouterd.netmap.network import Network

DAEMONS = ("zebra", "bfdd", "ospfd")
PATIENCE = 60.0
MAX_COST = 65_534
_FOLDERS = ("/usr/lib/frr", "/usr/libexec/frr")
_GROUP = "frrvty"  # FRR runs only as a member of it
# FRR writes to these whatever it is told. The mounts are the node's own, and go with it.
_SCRATCH = ("/var/tmp", "/var/run/frr")


class Tuning(NamedTuple):
    bfd_ms: int
    paced: bool  # FRR's default SPF and LSA timers


TUNINGS = {"frr-stock": Tuning(300, True), "frr-50ms": Tuning(50, False), "frr-10ms": Tuning(10, False)}


def programs() -> Path:
    """Raises FcpError if FRR cannot be run here."""
    for folder in map(Path, _FOLDERS):
        with contextlib.suppress(KeyError):
            if all((folder / daemon).exists() for daemon in DAEMONS) and grp.getgrnam(_GROUP):
                break
    else:
        raise FcpError("FRR is not installed; run `sudo apt install frr`, or give --system fcp")
    if os.geteuid():
        raise FcpError("FRR changes its group, which needs real root; use sudo, or give --system fcp")
    return folder


def version() -> str:
    said = subprocess.run([programs() / "zebra", "--version"], capture_output=True, text=True).stdout
    return said.partition("\n")[0].rpartition(" ")[2]


def check_costs(network: Network) -> None:
    for link in network.links:
        if max(link.costs) > MAX_COST:
            raise FcpError(
                f"the link between {quote(link.ends[0])} and {quote(link.ends[1])} costs {max(link.costs)}, "
                f"and OSPF's costs end at {MAX_COST}; scale the topology's costs down"
            )


def configuration(tuning: Tuning, address: str, costs: dict[str, int]) -> dict[str, str]:
    """Each daemon's file, for a router with this address and these interfaces."""
    bfdd = ["bfd", " profile lab", "  detect-multiplier 3"]
    bfdd += [f"  {way}-interval {tuning.bfd_ms}" for way in ("receive", "transmit")]
    ospfd = ["interface lo", " ip ospf area 0", " ip ospf passive"]
    for interface, cost in costs.items():
        settings = ["area 0", "network point-to-point", f"cost {cost}", "hello-interval 1", "dead-interval 4"]
        settings += ["bfd", "bfd profile lab"] + ([] if tuning.paced else ["retransmit-interval 1"])
        ospfd += [f"interface {interface}", *(f" ip ospf {setting}" for setting in settings)]
    ospfd += ["router ospf", f" ospf router-id {address}"]
    if not tuning.paced:
        ospfd += [" timers throttle spf 0 0 0", " timers throttle lsa all 0", " timers lsa min-arrival 0"]
    return {"zebra": "!\n", "bfdd": "\n".join(bfdd) + "\n", "ospfd": "\n".join(ospfd) + "\n"}


class Frr:
    """The router faults have the names and meanings of `Lab`'s."""

    def __init__(self, lab: Lab, tuning: Tuning) -> None:
        self.lab, self._tuning, self._programs = lab, tuning, programs()
        shown = lab.show()
        self._addresses = {router["name"]: router["address"] for router in shown["routers"]}
        self._folders = {name: lab.folder / f"frr{n}" for n, name in enumerate(self._addresses)}
        self._costs: dict[str, dict[str, int]] = {name: {} for name in self._addresses}
        graph: nx.MultiDiGraph[str] = nx.MultiDiGraph()
        graph.add_nodes_from(self._addresses)
        for wire, link in zip(shown["links"], lab.network.links, strict=True):
            for side, cost in enumerate(link.costs):
                self._costs[link.ends[side]][wire["interfaces"][side]] = cost
                graph.add_edge(link.ends[side], link.ends[1 - side], weight=cost)
        self._distances = dict(nx.all_pairs_dijkstra_path_length(graph))
        self._processes: dict[str, dict[str, subprocess.Popen[bytes]]] = {name: {} for name in self._folders}
        self._censuses: dict[str, list[Census]] = {}

    def start(self) -> None:
        scratch = [p for p in _SCRATCH if os.path.isdir(p) and not self.lab.folder.is_relative_to(p)]
        for name, folder in self._folders.items():
            folder.mkdir()
            for daemon, text in configuration(self._tuning, self._addresses[name], self._costs[name]).items():
                (folder / f"{daemon}.conf").write_text(text)
            self.lab.run(name, " && ".join(f"mount -t tmpfs frr {path}" for path in scratch))
            self._censuses[name] = [Census(self.lab, name, hellos) for hellos in (True, False)]
        self._start(list(self._folders))

    def close(self) -> None:
        for name in self._processes:
            self.router_kill(name)
        for censuses in self._censuses.values():
            for census in censuses:
                census.close()

    def _start(self, names: list[str]) -> None:
        """In order, since a daemon that does not find the one before it waits seconds to try again."""
        for daemon in DAEMONS:
            for name in names:
                folder = self._folders[name]
                argv = [str(self._programs / daemon), "--user=root", f"--group={_GROUP}", "--vty_port=0"]
                argv += [f"--config_file={folder}/{daemon}.conf", f"--pid_file={folder}/{daemon}.pid"]
                argv += [f"--socket={folder}/zserv", f"--vty_socket={folder}", "--log=stdout"]
                argv += ["--log-level=warn", *([f"--bfdctl={folder}/bfdctl"] if daemon == "bfdd" else [])]
                with (folder / f"{daemon}.out").open("a") as log:
                    # A session of its own gets the same share of a busy machine as the lab gives fcprouterd.
                    self._processes[name][daemon] = self.lab.popen(
                        name, argv, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True
                    )
            if not self._await(lambda name, daemon=daemon: self.ask(name, daemon, "show version"), names):  # type: ignore[misc]
                raise FcpError(f"FRR's {daemon} does not answer after {PATIENCE:g} s")

    def _await(self, ready: Callable[[str], object], names: list[str]) -> bool:
        deadline = time.monotonic() + PATIENCE
        while time.monotonic() < deadline:
            for name in names:
                for daemon, process in self._processes[name].items():
                    if process.poll() is not None:
                        log = tail(self._folders[name] / f"{daemon}.out")
                        raise FcpError(f"FRR's {daemon} on {quote(name)} has stopped:\n{log}")
            with contextlib.suppress(OSError):
                if all(map(ready, names)):
                    return True
            time.sleep(0.1)
        return False

    def ask(self, router: str, daemon: str, *commands: str) -> str:
        """The answer to the last command, as vtysh would get it."""
        with socket.socket(socket.AF_UNIX) as vty:
            vty.settimeout(PATIENCE)
            vty.connect(str(self._folders[router] / f"{daemon}.vty"))
            for command in ("enable", *commands):
                vty.sendall(command.encode() + b"\0")
                answer = b""
                while answer[-4:-1] != b"\0\0\0":  # and then the status
                    if not (more := vty.recv(1 << 16)):
                        raise ConnectionResetError
                    answer += more
                if answer[-1]:
                    raise FcpError(f"FRR's {daemon} refused `{command}`: {answer[:-4].decode().strip()}")
        return answer[:-4].decode()

    def _converged(self, name: str) -> bool:
        """BFD runs on every link at the wanted interval, and the kernel has every shortest route."""
        peers = json.loads(self.ask(name, "bfdd", "show bfd peers json"))
        wanted = "up", self._tuning.bfd_ms, self._tuning.bfd_ms
        states = [(p["status"], p.get("transmit-interval"), p.get("remote-transmit-interval")) for p in peers]
        if states != [wanted] * len(self._costs[name]):
            return False
        routes: dict[str, Any] = json.loads(self.ask(name, "zebra", "show ip route ospf json") or "{}")
        metrics = {prefix: r["metric"] for prefix, each in routes.items() for r in each if r.get("installed")}
        return all(
            metrics.get(f"{self._addresses[other]}/32") == distance
            for other, distance in self._distances[name].items()
            if other != name
        )

    def settle(self) -> bool:
        names = list(self._folders)
        if not self._await(self._converged, names):
            return False
        # Or the back-off that the last change started would count against the next fault.
        time.sleep(5.5 if self._tuning.paced else 0.3)
        return self._await(self._converged, names)

    def counters(self, router: str) -> dict[str, int]:
        hellos, updates = (census.total() for census in self._censuses[router])
        return {"hellos": hellos, "updates": updates}

    def crossings(self) -> contextlib.AbstractContextManager[list[Crossing]]:
        return in_the_kernel(self.lab)

    def router_start(self, name: str) -> None:
        if self._processes[name]:
            self._signal(name, signal.SIGCONT)
        else:
            self._start([name])

    def router_freeze(self, name: str) -> None:
        self._signal(name, signal.SIGSTOP)

    def router_kill(self, name: str) -> None:
        self._end(name, signal.SIGKILL)

    def router_stop(self, name: str) -> None:
        """When tuned, as a careful operator does it: traffic is moved away first."""
        if not self._tuning.paced:
            self.ask(
                name, "ospfd", "configure terminal", "router ospf", "max-metric router-lsa administrative"
            )
            time.sleep(0.5)
        self._end(name, signal.SIGTERM)

    def _signal(self, name: str, number: int) -> None:
        for process in self._processes[name].values():
            process.send_signal(number)

    def _end(self, name: str, number: int) -> None:
        while self._processes[name]:
            process = self._processes[name].popitem()[1]  # the last that was started
            process.send_signal(number)
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(10)
            process.kill()
            process.wait()
