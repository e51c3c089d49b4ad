"""The daemons and coordinators of a lab: their keys and files, and starting and stopping them."""

from __future__ import annotations

import contextlib
import json
import signal
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from fcprouterd.ctl import client
from fcprouterd.lab.record.folder import Folder
from fcprouterd.lab.record.state import State
from fcprouterd.lab.site.site import CROWD, Site, tail
from fcprouterd.lab.system import linux
from fcprouterd.lab.system.processes import Process
from fcprouterd.netmap import keys
from fcprouterd.netmap.atomic import write_atomically
from fcprouterd.netmap.build import build_map
from fcprouterd.netmap.encoding import encode_map
from fcprouterd.netmap.errors import FcpError, quote
from fcprouterd.netmap.netfile import dump_network
from fcprouterd.netmap.network import CoordinatorSpec, Network

STOP_SECONDS = 30.0
_TURN = 0.05  # seconds
_SEED = "network.yaml"


class Program(NamedTuple):
    """A daemon or a coordinator, whether or not it runs."""

    title: str
    folder: Path
    process: Process | None

    @property
    def socket(self) -> Path:
        return self.folder / "sock"

    @property
    def config(self) -> Path:
        return self.folder / "config.yaml"

    @property
    def log(self) -> Path:
        return self.folder / "log"

    @property
    def state(self) -> str:
        return self.process.state if self.process else "stopped"

    def describe(self) -> dict[str, Any]:
        state = self.state
        return {
            "daemon_pid": self.process.pid if self.process and state != "stopped" else None,
            "state": state,
            "socket": str(self.socket),
            "config": str(self.config),
            "log": str(self.log),
        }

    def request(self, name: str, /, **arguments: Any) -> Any:
        if (state := self.state) != "running":
            cure = "thaw it" if state == "frozen" else "start it"
            reason = "silent" if state == "frozen" else "stale"
            raise client.Unreachable(reason, f"{self.title} is {state}", f"{cure} first")
        return client.request(self.socket, name, **arguments)

    def status(self) -> dict[str, Any] | None:
        """None while it is starting or too busy. Raises if it has died."""
        with contextlib.suppress(client.Unreachable, client.Refused):
            status: dict[str, Any] = self.request("status", timeout=10)
            return status
        self.check_alive()
        return None

    def check_alive(self) -> None:
        if self.state == "stopped":
            raise FcpError(f"{self.title} has stopped. The end of its log:\n{tail(self.log)}")

    def pause(self, frozen: bool) -> None:
        if self.process is None or self.state == "stopped":
            raise FcpError(f"{self.title} is stopped; start it first")
        self.process.signal(signal.SIGSTOP if frozen else signal.SIGCONT)
        deadline = time.monotonic() + STOP_SECONDS
        while self.state == ("running" if frozen else "frozen") and time.monotonic() < deadline:
            time.sleep(0.001)

    def end(self, number: int) -> None:
        """Returns once it is gone."""
        if self.process:
            self.process.signal(number)
            self.process.signal(signal.SIGCONT)
            if not self.process.wait(STOP_SECONDS):
                raise FcpError(f"{self.title} has not stopped after {STOP_SECONDS:g} s; kill it")


def router(folder: Folder, state: State, name: str) -> Program:
    node = state.nodes[name]
    return Program(f"the router {quote(name)}", folder.router(node.number), node.daemon)


def coordinator(folder: Folder, state: State, rank: int) -> Program:
    if rank not in state.coordinators:
        ranks = f"its ranks are 1 to {len(state.coordinators)}" if state.coordinators else "it has none"
        raise FcpError(f"the lab has no coordinator {quote(rank)}; {ranks}")
    return Program(f"coordinator {rank}", folder.coordinator(rank), state.coordinators[rank])


def _private_key(folder: Path) -> bytes:
    folder.mkdir(exist_ok=True)
    path = folder / "key"
    if not path.exists():
        path.touch(0o600)
        path.write_text(keys.encode_key(keys.generate_private()) + "\n")
    return keys.read_private(path)


def _yaml(settings: dict[str, Any]) -> str:
    return "".join(
        f"{json.dumps(name)}: {json.dumps(value, ensure_ascii=False)}\n" for name, value in settings.items()
    )


def add_coordinators(site: Site, network: Network) -> None:
    for rank in range(1, site.state.options.replicas + 1):
        public = keys.coordinator_public(_private_key(site.folder.coordinator(rank)))
        network.coordinators.append(CoordinatorSpec(rank, keys.encode_key(public)))
        site.state.coordinators[rank] = None


def configure_router(site: Site, name: str, network: Network) -> None:
    """Also puts its key into `network`."""
    program, options = router(site.folder, site.state, name), site.state.options
    network.routers[name].key = keys.encode_key(keys.router_public(_private_key(program.folder)))
    settings = {
        "version": 1,
        "key": "key",
        "coordinators": [listed.key for listed in network.coordinators],
        "state": "state",
        "socket": program.socket.name,
        "hello_interval": f"{options.hello_interval * 1000:g}ms",
    }
    program.config.write_text(_yaml(settings | options.config), encoding="utf-8")


def configure_coordinator(folder: Folder, state: State, rank: int, entrances: Iterable[str]) -> bool:
    """Whether that changed its file."""
    program, routers = coordinator(folder, state, rank), state.network.routers
    settings = {
        "version": 1,
        "key": "key",
        "rank": rank,
        "state": "state",
        "socket": program.socket.name,
        "network": f"../{_SEED}",
        "routers": [f"{routers[name].key}@{routers[name].endpoint}" for name in entrances],
    }
    data = _yaml(settings).encode()
    if program.config.exists() and program.config.read_bytes() == data:
        return False
    write_atomically(program.config, data)
    return True


def write_seed(folder: Folder, network: Network) -> None:
    (folder.path / _SEED).write_text(dump_network(network), encoding="utf-8")


def warm_up(site: Site) -> None:
    """Shows the keeper one router's configuration, and the map that the coordinators will make."""
    network, sample = site.state.network, site.folder.path / "first-map"
    sample.write_bytes(encode_map(build_map(network)))
    site.warm_up(router(site.folder, site.state, next(iter(network.routers))).config, sample)
    sample.unlink()


def start_router(site: Site, name: str) -> None:
    program = router(site.folder, site.state, name)
    if program.state == "stopped":
        argv = ["fcprouterd", "--config", str(program.config)]
        site.state.nodes[name].daemon = site.spawn(argv, program.log, name)


def crowd(site: Site, names: Iterable[str], crowded: bool) -> None:
    """While hundreds start, each that interrupts another finds the processor's caches cold."""
    for name in names if len(site.state.nodes) > CROWD else ():
        if (daemon := site.state.nodes[name].daemon) and daemon.alive:
            with contextlib.suppress(OSError):  # it only saves time
                linux.take_long_turns(daemon.pid, _TURN if crowded else 0)


def start_coordinator(site: Site, rank: int) -> None:
    program = coordinator(site.folder, site.state, rank)
    if program.state == "stopped":
        argv = ["fcp-coordinator", "--config", str(program.config)]
        site.state.coordinators[rank] = site.spawn(argv, program.log)
