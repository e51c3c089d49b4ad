"""The UDP sockets: one that listens, and one connected to each neighbour.

All share the router's port. The kernel gives a neighbour's datagrams to its connected socket, so each
neighbour has buffers of its own that no other, and no stranger, can fill.
"""

from __future__ import annotations

import contextlib
import errno
import socket
import struct

from fcprouterd.daemon.datapath.batches import UDP_SEGMENT
from fcprouterd.netmap.errors import FcpError
from fcprouterd.service.abi import HERE

Address = tuple[str, int]

BUFFER = 4 << 20
LISTENER_BUFFER = 1 << 20
SHORTEST_QUEUE = 512 << 10
MAX_DATAGRAM = 8972

_SO_SNDBUFFORCE, _SO_RCVBUFFORCE, _SO_MEMINFO = HERE.so_sndbufforce, 33, 55
_IP_MTU_DISCOVER, _IP_RECVERR, _IP_FREEBIND = 10, 11, 15
_IPV6_MTU_DISCOVER, _IPV6_RECVERR = 23, 25
_PMTUDISC_PROBE = 3  # set DF, and ignore what ICMP claims about the path
UDP_GRO = 104

_EXTENDED_ERROR = struct.Struct("8xI")  # its `ee_info` has the MTU
_MEMINFO = struct.Struct("32xI")  # the ninth number counts drops


def _try(sock: socket.socket, level: int, option: int, value: int) -> bool:
    try:
        sock.setsockopt(level, option, value)
    except OSError:
        return False
    return True


def _size_buffer(sock: socket.socket, forced: int, plain: int, size: int) -> None:
    """Only root outside a user namespace may exceed net.core.rmem_max and wmem_max."""
    if not _try(sock, socket.SOL_SOCKET, forced, size):
        _try(sock, socket.SOL_SOCKET, plain, size)


def _family(host: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in host else socket.AF_INET


class Udp:
    def __init__(
        self, local: Address, mark: int, buffer: int, offloads: bool, bound: socket.socket | None = None
    ) -> None:
        self.family = _family(local[0])
        self.ipv6 = self.family == socket.AF_INET6
        self._buffer, self._mark, self._host = buffer, mark, local[0]
        self.socket = sock = bound or socket.socket(self.family, socket.SOCK_DGRAM)
        try:
            sock.setblocking(False)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
            if mark:
                _try(sock, socket.SOL_SOCKET, socket.SO_MARK, mark)
            _size_buffer(sock, _SO_RCVBUFFORCE, socket.SO_RCVBUF, buffer)
            _size_buffer(sock, _SO_SNDBUFFORCE, socket.SO_SNDBUF, buffer)
            _try(sock, socket.IPPROTO_IP, _IP_FREEBIND, 1)  # the interface may appear later
            _try(sock, socket.IPPROTO_IP, socket.IP_RECVTOS, 1)
            _try(sock, socket.IPPROTO_IP, _IP_MTU_DISCOVER, _PMTUDISC_PROBE)
            if self.ipv6:
                _try(sock, socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)  # refused once it is bound
                _try(sock, socket.IPPROTO_IPV6, socket.IPV6_RECVTCLASS, 1)
                _try(sock, socket.IPPROTO_IPV6, _IPV6_MTU_DISCOVER, _PMTUDISC_PROBE)
            self.gso = offloads and _try(sock, socket.IPPROTO_UDP, UDP_SEGMENT, 0)
            self.gro = _try(sock, socket.IPPROTO_UDP, UDP_GRO, offloads) and offloads
            if not bound:
                sock.bind(local)
        except BaseException:
            sock.close()
            raise

    @classmethod
    def listen(cls, address: Address, mark: int, offloads: bool, inherited: int | None = None) -> Udp:
        if inherited is not None:
            sock = socket.socket(fileno=inherited)
            if sock.getsockname()[:2] == address:
                with contextlib.suppress(OSError):  # what waits there was sealed for the last run
                    for _ in range(LISTENER_BUFFER // 256):
                        sock.recv(1, socket.MSG_DONTWAIT)
                return cls(address, mark, LISTENER_BUFFER, offloads, sock)
            sock.close()
        try:
            try:
                return cls(address, mark, LISTENER_BUFFER, offloads)
            except OSError as error:
                if address[0] != "::" or error.errno != errno.EAFNOSUPPORT:
                    raise
                return cls(("0.0.0.0", address[1]), mark, LISTENER_BUFFER, offloads)
        except OSError as error:
            raise FcpError(
                f"cannot listen on UDP port {address[1]} of {address[0]} ({error.strerror}): "
                "stop what uses it, or set another with `listen:`"
            ) from None

    @classmethod
    def connect(cls, local: Address, remote: Address, mark: int, offloads: bool) -> Udp:
        """Raises OSError while there is no route."""
        if _family(local[0]) != _family(remote[0]) or local[0] in ("::", "0.0.0.0"):
            local = "::" if ":" in remote[0] else "0.0.0.0", local[1]
        udp = cls(local, mark, BUFFER, offloads)
        try:
            udp.socket.connect(remote)
        except BaseException:
            udp.socket.close()
            raise
        return udp

    def largest_datagram(self) -> int | None:
        """What the interface takes. IP_MTU would give the path's MTU, which any ICMP can lower.

        So a second socket starts a datagram that is too large, and reads the MTU from the refusal. It is
        corked, and never leaves the host.
        """
        errors = (socket.IPPROTO_IPV6, _IPV6_RECVERR) if self.ipv6 else (socket.IPPROTO_IP, _IP_RECVERR)
        try:
            with Udp((self._host, 0), self._mark, SHORTEST_QUEUE, False).socket as sock:
                sock.setsockopt(*errors, 1)
                sock.connect(self.socket.getpeername())
                with contextlib.suppress(OSError):
                    return sock.send(bytes(MAX_DATAGRAM), socket.MSG_MORE)
                control = sock.recvmsg(0, 512, socket.MSG_ERRQUEUE)[1]
        except OSError:
            return None
        error = next(value for level, kind, value in control if (level, kind) == errors)
        return int(_EXTENDED_ERROR.unpack_from(error)[0]) - (48 if self.ipv6 else 28)

    def limit_queue(self, size: int | None) -> None:
        """In bytes of the kernel's memory, of which it grants twice what is asked."""
        size = self._buffer if size is None else min(max(size, SHORTEST_QUEUE) // 2, self._buffer)
        _size_buffer(self.socket, _SO_RCVBUFFORCE, socket.SO_RCVBUF, size)

    def drops(self) -> int:
        with contextlib.suppress(OSError, struct.error):
            return int(
                _MEMINFO.unpack(self.socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size))[0]
            )
        return 0
