"""The kernel's notifications, and the table of interfaces that they keep current."""

from __future__ import annotations

import asyncio
import contextlib
import errno
import socket
import struct
from array import array

from fcprouterd.daemon.jobs import Job
from fcprouterd.daemon.kernel import netlink as nl
from fcprouterd.daemon.kernel.interfaces import Interface, interfaces, parse_interface
from fcprouterd.daemon.kernel.netlink import Netlink
from fcprouterd.daemon.kernel.routes import Route, parse_route
from fcprouterd.service.logs import Log
from fcprouterd.service.threads import in_thread

# RTNLGRP_: LINK; IPV4_IFADDR, _ROUTE, _RULE, _NETCONF; IPV6_IFADDR, _ROUTE, _RULE, _NETCONF
GROUPS = (1, 5, 7, 8, 24, 9, 11, 19, 25)
RECEIVE_BUFFER = 1 << 20
READS_PER_TURN = 64
SO_ATTACH_FILTER, SO_RCVBUFFORCE = 26, 33

log = Log("kernel")


class Listener:
    """Called on the loop, so each of these must be quick."""

    def interface_changed(self, ifindex: int) -> None:
        """`Monitor.interfaces` has the news already."""

    def route_changed(self, route: Route) -> None:
        pass

    def host_changed(self) -> None:
        """An address, a rule or an IP setting."""

    def anything_changed(self) -> None:
        """Notifications were lost."""


class Monitor:
    def __init__(self, netlink: Netlink, ignore_port: int) -> None:
        self.interfaces: dict[int, Interface] = {}
        self.listeners: list[Listener] = []
        self.overflows = 0
        self._netlink = netlink
        self._heard: dict[int, Interface | None] | None = None  # since the dump in progress began
        self._job = Job("interfaces", self._reread, rest=0.2)
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        self._socket.setblocking(False)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER)
        with contextlib.suppress(PermissionError):
            self._socket.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, RECEIVE_BUFFER)
        _ignore(self._socket, ignore_port)
        self._socket.bind((0, sum(1 << (group - 1) for group in GROUPS)))

    async def start(self) -> None:
        asyncio.get_running_loop().add_reader(self._socket, self._read)
        await self._job.run()

    async def close(self) -> None:
        await self._job.close()
        asyncio.get_running_loop().remove_reader(self._socket)
        self._socket.close()

    def has_carrier(self, ifindex: int | None) -> bool:
        return ifindex in self.interfaces and self.interfaces[ifindex].carrier

    def named(self, name: str) -> Interface | None:
        return next((interface for interface in self.interfaces.values() if interface.name == name), None)

    def _read(self) -> None:
        for _ in range(READS_PER_TURN):
            try:
                data = self._socket.recv(nl.READ_SIZE)
            except BlockingIOError:
                return
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
                self._overflowed()
                return
            for kind, message in nl.split(data):
                self._dispatch(kind, message)

    def _overflowed(self) -> None:
        # What is still queued is older than what was lost, so it must not outlive the dump.
        with contextlib.suppress(OSError):
            for _ in range(RECEIVE_BUFFER // 128):
                self._socket.recv(1)
        self.overflows += 1
        log.warning("netlink_overflow")
        self._job.poke()

    def _dispatch(self, kind: int, message: bytes) -> None:
        if kind in (nl.NEWROUTE, nl.DELROUTE):
            if route := parse_route(message):
                for listener in self.listeners:
                    listener.route_changed(route)
        elif kind not in (nl.NEWLINK, nl.DELLINK):
            for listener in self.listeners:
                listener.host_changed()
        elif message[nl.HEADER.size] == socket.AF_UNSPEC:  # a bridge reports its ports in another family
            interface = parse_interface(message)
            self._note(interface.ifindex, interface if kind == nl.NEWLINK else None)
            for listener in self.listeners:
                listener.interface_changed(interface.ifindex)

    def _note(self, ifindex: int, interface: Interface | None) -> None:
        if interface:
            self.interfaces[ifindex] = interface
        else:
            self.interfaces.pop(ifindex, None)
        if self._heard is not None:
            self._heard[ifindex] = interface

    async def _reread(self) -> None:
        heard = self._heard = {}
        try:
            dumped = await in_thread(interfaces, self._netlink)
        finally:
            self._heard = None
        self.interfaces = {interface.ifindex: interface for interface in dumped}
        for ifindex, interface in heard.items():
            self._note(ifindex, interface)
        for listener in self.listeners:
            listener.anything_changed()


def _ignore(monitor: socket.socket, port: int) -> None:
    """Have the kernel drop the echoes of our own changes: a large map's would overflow any buffer."""
    program = [
        (0x20, 0, 0, 12),  # load nlmsg_pid, as big-endian
        (0x15, 0, 1, socket.htonl(port)),  # equal?
        (0x06, 0, 0, 0),  # drop
        (0x06, 0, 0, 0xFFFFFFFF),  # keep
    ]
    code = array("B", b"".join(struct.pack("=HBBI", *instruction) for instruction in program))
    monitor.setsockopt(
        socket.SOL_SOCKET, SO_ATTACH_FILTER, struct.pack("HP", len(program), code.buffer_info()[0])
    )
