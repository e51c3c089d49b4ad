"""A lab's keeper, nodes and wires: making them, reaching into them, and taking them away."""

from __future__ import annotations

import contextlib
import errno
import os
import socket
import subprocess
import sys
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import fcprouterd
from fcprouterd.lab.record.folder import Folder
from fcprouterd.lab.record.plan import CORE
from fcprouterd.lab.record.state import Node, State, Wire
from fcprouterd.lab.site import keeper, rtnetlink
from fcprouterd.lab.system import channel, linux, processes
from fcprouterd.lab.system.processes import Process
from fcprouterd.netmap.errors import FcpError
from fcprouterd.netmap.network import RouterSpec

Progress = Callable[[str, int, int], None]  # the stage, how many are done, and of how many

ETHERNET = 1500
_HEADERS = 200  # on the jumbo wires that a network with a jumbo MTU would have
CROWD = 64  # nodes
_NAMES_IN_A_CALL = 500
_TITLE_ROOM = " " * 100  # children write their own command lines over the keeper's


def start_keeper(folder: Folder, token: str, lock: int) -> subprocess.Popen[str]:
    """The caller's process becomes its owner."""
    environment = {name: value for name, value in os.environ.items() if name != "NOTIFY_SOCKET"}
    search = [str(Path(fcprouterd.__file__).parent.parent), environment.get("PYTHONPATH")]
    environment["PYTHONPATH"] = os.pathsep.join(filter(None, search))
    environment.setdefault("MALLOC_ARENA_MAX", "1")  # or each thread of each daemon dirties an arena
    owner = linux.pidfd_open(os.getpid())
    arguments = [token, str(folder.path), str(owner), str(lock), _TITLE_ROOM]
    try:
        with folder.keeper_log.open("w") as log:
            return subprocess.Popen(
                [sys.executable, "-m", keeper.__name__, *arguments],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
                pass_fds=(owner, lock),
                cwd="/",
                env=environment,
                start_new_session=True,
            )
    finally:
        os.close(owner)


def await_keeper(folder: Folder, process: subprocess.Popen[str]) -> None:
    assert process.stdout
    with process.stdout:
        said = process.stdout.readline().strip()
    if said != keeper.READY:
        raise FcpError(said or f"the lab's keeper did not start:\n{tail(folder.keeper_log)}")


def tail(log: Path, lines: int = 12) -> str:
    try:
        return "\n".join(log.read_text(errors="replace").splitlines()[-lines:])
    except OSError:
        return "(its log is gone)"


class Site:
    """Changes `state` to match what it does to the kernel."""

    def __init__(self, folder: Folder, state: State) -> None:
        self.folder, self.state = folder, state

    def holder(self, node: str) -> Process | None:
        return None if node == CORE else self.state.nodes[node].holder

    def open_socket(self, node: str, family: int, kind: int, protocol: int = 0) -> socket.socket:
        made: socket.socket = channel.call(
            self.folder.keeper_socket,
            "socket",
            node=self.holder(node),
            family=family,
            kind=kind,
            protocol=protocol,
        )
        return made

    def netlink(self, node: str) -> socket.socket:
        return self.open_socket(node, socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)

    def change(self, node: str, *requests: bytes) -> None:
        with self.netlink(node) as netlink:
            rtnetlink.send(netlink, *requests)

    def spawn(self, argv: list[str], log: Path, node: str = CORE) -> Process:
        # The scheduler shares the CPU out by session. In one of its own, a daemon keeps time on a busy
        # machine; but hundreds of them would starve the user's other work.
        own_session = node == CORE or len(self.state.nodes) <= CROWD
        arguments = {"argv": argv, "log": str(log), "node": self.holder(node), "own_session": own_session}
        return Process(*channel.call(self.folder.keeper_socket, "program", **arguments))

    def warm_up(self, config: Path, netmap: Path) -> None:
        channel.call(self.folder.keeper_socket, "warm", config=str(config), netmap=str(netmap))

    def add_node(self, name: str, forward: bool) -> None:
        holder = Process(*channel.call(self.folder.keeper_socket, "node", name=name, forward=forward))
        self.state.nodes[name] = Node(self.state.take_number(), holder)
        self.change(name, rtnetlink.set_up(rtnetlink.LOOPBACK))

    def raise_ttl(self, name: str) -> None:
        """Before it has interfaces, which copy the limit of IPv6."""
        settings = {"ipv4/ip_default_ttl": 255, "ipv6/conf/default/hop_limit": 255}
        channel.call(self.folder.keeper_socket, "sysctl", node=self.holder(name), settings=settings)

    def remove_node(self, name: str) -> None:
        processes.end(processes.in_mount_namespace_of(self.state.nodes[name].holder))
        del self.state.nodes[name]

    def readdress(self, name: str, old: RouterSpec | None, new: RouterSpec) -> None:
        """For a router with no daemon to put its addresses on a TUN."""
        before, after = ({a for a in (r.address, r.address6) if a} if r else set() for r in (old, new))
        self.change(
            name,
            *(rtnetlink.delete_address(rtnetlink.LOOPBACK, address) for address in before - after),
            *(rtnetlink.add_address(rtnetlink.LOOPBACK, address) for address in after - before),
        )

    def add_wires(self, wires: list[Wire], mtu: int, progress: Progress = lambda *_: None) -> None:
        """All the pairs, and then each node's ends at once: entering a namespace is what takes time."""
        ends = defaultdict(list)
        with self.netlink(CORE) as netlink:
            for done, wire in enumerate(wires, 1):
                pids = [holder and holder.pid for holder in map(self.holder, wire.ends)]
                size = ETHERNET if mtu <= ETHERNET else mtu + _HEADERS
                try:
                    rtnetlink.send(netlink, rtnetlink.add_veth(wire, pids, size))
                except OSError as error:
                    if error.errno == errno.EOPNOTSUPP:
                        raise FcpError("this kernel has no veth devices; run `sudo modprobe veth`") from None
                    raise
                self.state.wires.append(wire)
                for side, node in enumerate(wire.ends):
                    ends[node].append((wire, side))
                progress("wires", done, len(wires))
        for done, (node, own) in enumerate(ends.items(), 1):
            self._raise_ends(node, own)
            progress("addresses", done, len(ends))

    def _raise_ends(self, node: str, ends: list[tuple[Wire, int]]) -> None:
        # Or their multicast alone would fill the neighbour table that the host shares.
        fours = [wire.interface for wire, _ in ends if ":" not in wire.addresses[0]]
        for at in range(0, len(fours), _NAMES_IN_A_CALL):
            some = fours[at : at + _NAMES_IN_A_CALL]
            settings = {f"ipv6/conf/{name}/disable_ipv6": 1 for name in some}
            channel.call(self.folder.keeper_socket, "sysctl", node=self.holder(node), settings=settings)
        requests = []
        for wire, side in ends:
            index, (near, far) = wire.index(side), wire.addresses[:: 1 - 2 * side]
            requests += [
                rtnetlink.set_up(index),
                rtnetlink.add_address(index, near, wire.prefix_length, far if wire.kind == "host" else None),
                rtnetlink.add_neighbour(index, far, wire.mac(1 - side)),
            ]
            if wire.kind == "host" and side:
                requests.append(rtnetlink.add_default_route(index, far))
        self.change(node, *requests)

    def remove_wire(self, wire: Wire) -> None:
        with contextlib.suppress(OSError):  # its user may have deleted it
            self.change(wire.ends[0], rtnetlink.delete_interface(wire.index(0)))
        self.state.wires.remove(wire)

    def has_carrier(self, wire: Wire) -> bool:
        with self.netlink(wire.ends[0]) as netlink:
            return rtnetlink.has_carrier(netlink, wire.index(0))
