"""`Lab`, the public face of a lab. docs/lab.md describes it."""

from __future__ import annotations

import contextlib
import copy
import os
import secrets
import shlex
import signal
import socket
import subprocess
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from socket import socket as Socket
from typing import Any, Self

from msgspec import structs

from fcprouterd.lab.control import programs, readiness, view
from fcprouterd.lab.control.revisions import Revisions
from fcprouterd.lab.record import edits, limits
from fcprouterd.lab.record.folder import DEFAULT_NAME, LAB_VARIABLE, STATE_VARIABLE, Folder, new_token
from fcprouterd.lab.record.state import Options, Record, State, Wire
from fcprouterd.lab.site import links
from fcprouterd.lab.site.site import Progress, Site, await_keeper, start_keeper
from fcprouterd.lab.system import channel
from fcprouterd.lab.traffic import ping
from fcprouterd.netmap.errors import FcpError, quote, to_stderr
from fcprouterd.netmap.network import Network
from fcprouterd.netmap.validate import validate_network
from fcprouterd.service.cores import cores

Topology = Network | str | os.PathLike[str]
Command = str | Sequence[str | os.PathLike[str]]
Note = Callable[[str], None]


def _load(topology: Topology, note: Note) -> Network:
    if isinstance(topology, Network):
        validate_network(topology)
        return copy.deepcopy(topology)
    from fcprouterd.topology import load

    return load(topology, note=note)


class Lab:
    """A network of real routers in namespaces. `with` brings it up and takes it down.

    Methods may be called from any thread, and raise `FcpError` for what the caller can put right.
    """

    def __init__(
        self,
        topology: Topology,
        name: str | None = None,
        *,
        replicas: int = 1,
        delays: bool = False,
        hello_interval: float | None = None,
        config: Mapping[str, Any] | None = None,
        underlay: int = 4,
        daemons: bool = True,
        progress: Progress | None = None,
        note: Note = to_stderr,
    ) -> None:
        self._bind(name or f"lab-{secrets.token_hex(4)}", progress, note)
        self._wanted = network = _load(topology, note)
        self._fitted = hello_interval is None
        if hello_interval is None:
            hello_interval = limits.fit_hello_interval(len(network.links), cores())
        self._options = Options(replicas, delays, hello_interval, dict(config or {}), underlay, daemons)
        limits.check_options(self._options)

    def _bind(self, name: str, progress: Progress | None, note: Note) -> None:
        self._folder = Folder.named(name)
        self._record = Record(self._folder)
        self._progress: Progress = progress or (lambda *_: None)
        self._note = note
        self._token: str | None = None
        self._keeper: subprocess.Popen[str] | None = None

    @classmethod
    def attach(
        cls, name: str = DEFAULT_NAME, *, progress: Progress | None = None, note: Note = to_stderr
    ) -> Self:
        """A lab that is already up. `with` leaves it up."""
        lab = cls.__new__(cls)
        lab._bind(name, progress, note)
        state = lab._record.read()
        lab._token, lab._wanted, lab._options, lab._fitted = (
            lab._folder.token,
            state.network,
            state.options,
            False,
        )
        return lab

    def __enter__(self) -> Self:
        return self if self._token else self.up()

    def __exit__(self, *_: object) -> None:
        if self._keeper:
            self.down()

    @property
    def name(self) -> str:
        return self._folder.name

    @property
    def folder(self) -> Path:
        """Goes with the lab, and with whatever else is put there."""
        return self._folder.path

    @property
    def network(self) -> Network:
        """A copy, with the lab's keys and addresses once it is up. Edit it, and give it to `apply`."""
        return copy.deepcopy(self._record.read().network if self._token else self._wanted)

    def up(self, *, detach: bool = False) -> Self:
        """Returns once every link is up. The lab ends with this process, unless it is detached."""
        network, options, folder = self._wanted, self._options, self._folder
        limits.check_machine(folder, network, options)
        if options.daemons and self._fitted and options.hello_interval > limits.HELLO_INTERVALS[0]:
            self._note(
                f"hellos every {options.hello_interval * 1000:g} ms, to fit {len(network.links)} links on "
                f"{cores():g} cores; --hello-interval overrides that"
            )
        token = new_token()
        try:
            lock = folder.claim(token)
            try:
                self._token = token
                self._record.write(State(network, options))
                self._keeper = start_keeper(folder, token, lock)
            finally:
                os.close(lock)
            await_keeper(folder, self._keeper)
            self._revisions().first(network)
            if detach:
                channel.call(folder.keeper_socket, "release")
        except BaseException:
            if folder.token == token:
                self._token = token
                self.down()
            raise
        return self

    def down(self) -> None:
        """Removes the lab, with every process that was started in it."""
        if self._token:
            self._folder.remove(self._token)
        if self._keeper:
            self._keeper.kill()  # if it had not got as far as being recognisable
            self._keeper.wait()
        self._token = self._keeper = None

    def show(self) -> dict[str, Any]:
        return view.describe(self._folder, self._record.read())

    def apply(self, topology: Topology, *, force: bool = False) -> int:
        """Publishes the next revision, and returns its number once the live routers use it."""
        return self._revisions().next(_load(topology, self._note), force)

    def link_add(self, a: str, b: str, cost: int = 1) -> int:
        """Like `apply`, as the next two are, but it changes only this in the newest map."""
        return self._revisions().edit(lambda network: edits.add_link(network, a, b, cost))

    def link_remove(self, a: str, b: str, ordinal: int | None = None, *, force: bool = False) -> int:
        return self._revisions().edit(lambda network: edits.remove_link(network, a, b, ordinal), force)

    def link_cost(
        self, a: str, b: str, cost: int, ordinal: int | None = None, *, one_way: bool = False
    ) -> int:
        return self._revisions().edit(lambda network: edits.set_cost(network, a, b, cost, ordinal, one_way))

    # Inside a router or a host

    def address(self, node: str, family: int = 4) -> str:
        state = self._record.read()
        if address := state.addresses(family).get(state.node_name(node)):
            return address
        raise FcpError(f"{quote(node)} has no IPv{family} address")

    def command(
        self, node: str, argv: Command, env: Mapping[str, str] | None = None
    ) -> tuple[list[str], dict[str, str]]:
        """The arguments and the environment that run `argv` on a node. A string goes to `sh`."""
        state = self._record.read()
        node = state.node_name(node)
        words = ["/bin/sh", "-c", argv] if isinstance(argv, str) else [os.fspath(word) for word in argv]
        if not words:
            raise FcpError("there is no command to run")
        if not (holder := state.nodes[node].holder).alive:
            raise FcpError(
                f"the process that held {quote(node)} has been killed; take the lab down and up again"
            )
        environment = dict(os.environ if env is None else env)
        path = [
            *environment.get("PATH", os.defpath).split(":"),
            str(Path(sys.executable).parent),
            "/usr/sbin",
            "/sbin",
        ]
        environment |= {
            "PATH": ":".join(dict.fromkeys(path)),
            STATE_VARIABLE: str(self._folder.path.parent),
            LAB_VARIABLE: self.name,
            "FCPCTL_SOCKET": str(programs.router(self._folder, state, node).socket),
        }
        enter = str(Path(__file__).with_name("site") / "enter.py")
        return [sys.executable, "-IS", enter, str(holder.pid), *words], environment

    def popen(self, node: str, argv: Command, **options: Any) -> subprocess.Popen[Any]:
        """Like `subprocess.Popen`. The process ends with the lab at the latest."""
        words, environment = self.command(node, argv, options.pop("env", None))
        return subprocess.Popen(words, env=environment, **options)

    def run(
        self, node: str, argv: Command, *, check: bool = True, **options: Any
    ) -> subprocess.CompletedProcess[Any]:
        """Like `subprocess.run`, but by default output is captured as text, and a failure raises."""
        words, environment = self.command(node, argv, options.pop("env", None))
        defaults: dict[str, Any] = {"text": True}
        if "capture_output" not in options:
            defaults |= {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        done = subprocess.run(words, env=environment, **(defaults | options))
        done.args = argv
        if check and done.returncode:
            error = subprocess.CalledProcessError(
                done.returncode, shlex.join(words[4:]), done.stdout, done.stderr
            )
            error.add_note(f"on {node}: {done.stdout or ''}{done.stderr or ''}")
            raise error
        return done

    def socket(
        self, node: str, family: int = socket.AF_INET, type: int = socket.SOCK_STREAM, proto: int = 0
    ) -> Socket:
        """A socket of this process that lives in the node's network."""
        site = self._site()
        return site.open_socket(site.state.node_name(node), family, type, proto)

    def request(self, router: str, name: str, /, **arguments: Any) -> Any:
        """One request on the router's status socket."""
        return self._router(router).request(name, **arguments)

    def coordinator_request(self, rank: int, name: str, /, **arguments: Any) -> Any:
        return self._coordinator(rank).request(name, **arguments)

    def log(self, router: str) -> str:
        log = self._router(router).log
        return log.read_text(errors="replace") if log.exists() else ""

    def pingall(
        self,
        family: int = 4,
        size: int = 56,
        *,
        pairs: Iterable[tuple[str, str]] | None = None,
        attempts: int = 3,
        timeout: float = 1.0,
    ) -> ping.PingResult:
        """Pings from every router and host to every other, or just between `pairs`."""
        return ping.pingall(self._site(), family, size, pairs, attempts, timeout, self._progress)

    # Links. With no ordinal, these act on all the parallel links of a pair. None waits for the routers.

    def link_down(self, a: str, b: str, ordinal: int | None = None) -> None:
        """Both ends lose carrier."""
        with self._wires(a, b, ordinal) as wires:
            for site, wire, _ in wires:
                links.cut(site, wire)

    def link_blackhole(self, a: str, b: str, ordinal: int | None = None, *, one_way: bool = False) -> None:
        """Carrier stays and frames vanish: with `one_way`, only those from `a` to `b`."""
        with self._wires(a, b, ordinal) as wires:
            for site, wire, side in wires:
                both = not one_way or wire.blackholed[1 - side]
                links.blackhole(site, wire, [0, 1] if both else [side])

    def link_up(self, a: str, b: str, ordinal: int | None = None) -> None:
        """Repairs a cut or a blackhole. What `link_set` set stays."""
        with self._wires(a, b, ordinal) as wires:
            for site, wire, _ in wires:
                links.repair(site, wire)

    def link_set(
        self,
        a: str,
        b: str,
        ordinal: int | None = None,
        *,
        delay: float | None = None,
        jitter: float | None = None,
        loss: float | None = None,
        rate: int | None = None,
        one_way: bool = False,
    ) -> None:
        """For each direction: milliseconds, a share from 0 to 1, bits a second. None keeps, and 0 clears."""
        given = {"delay": delay, "jitter": jitter, "loss": loss, "rate": rate}
        changes = {name: value for name, value in given.items() if value is not None}
        with self._wires(a, b, ordinal) as wires:
            for site, wire, side in wires:
                for sender in [side] if one_way else [0, 1]:
                    shape = links.check_shape(structs.replace(wire.shapes[sender], **changes))
                    links.reshape(site, wire, sender, shape)

    def wait_for_links(self, timeout: float = readiness.PATIENCE) -> None:
        """Until every intact link between two running routers is up at both ends."""
        site = self._site()
        live = set(readiness.running(site, site.state.network.routers))
        readiness.wait_for_links(site, readiness.intact(site, site.state.links(), live), patience=timeout)

    # Routers and coordinators. Each returns once it has taken effect, and may be repeated.

    def router_kill(self, name: str) -> None:
        self._router(name).end(signal.SIGKILL)

    def router_stop(self, name: str) -> None:
        self._router(name).end(signal.SIGTERM)

    def router_freeze(self, name: str) -> None:
        self._router(name).pause(True)

    def router_thaw(self, name: str) -> None:
        self._router(name).pause(False)

    def router_start(self, name: str, *, wait: bool = True) -> None:
        """Waits until it has a map and routes, and its intact links are up."""
        with self._record.edit() as state:
            name = state.router_name(name)
            if not state.options.daemons:
                raise FcpError("this lab has no daemons")
            programs.start_router(Site(self._folder, state), name)
        self.router_thaw(name)
        if wait:
            readiness.wait_for_router(self._site(), name, self._note)

    def coordinator_kill(self, rank: int) -> None:
        self._coordinator(rank).end(signal.SIGKILL)

    def coordinator_stop(self, rank: int) -> None:
        self._coordinator(rank).end(signal.SIGTERM)

    def coordinator_start(self, rank: int, *, wait: bool = True) -> None:
        """Waits until it answers, and has caught up with the routers."""
        with self._record.edit() as state:
            programs.start_coordinator(Site(self._folder, state), rank)
        if wait:
            readiness.wait_for_coordinator(self._site(), rank, self._note)

    def _revisions(self) -> Revisions:
        return Revisions(self._record, self._progress, self._note)

    def _site(self) -> Site:
        return Site(self._folder, self._record.read())

    def _router(self, name: str) -> programs.Program:
        state = self._record.read()
        return programs.router(self._folder, state, state.router_name(name))

    def _coordinator(self, rank: int) -> programs.Program:
        return programs.coordinator(self._folder, self._record.read(), rank)

    @contextlib.contextmanager
    def _wires(self, a: str, b: str, ordinal: int | None) -> Iterator[list[tuple[Site, Wire, int]]]:
        """Each wire, with the side that `a` is on."""
        with self._record.edit() as state:
            site, name = Site(self._folder, state), state.router_name(a)
            try:
                yield [(site, wire, wire.ends.index(name)) for wire in state.between(a, b, ordinal)]
            except OSError as error:
                raise FcpError(
                    f"cannot change the link between {quote(a)} and {quote(b)}: {error.strerror}"
                ) from None
