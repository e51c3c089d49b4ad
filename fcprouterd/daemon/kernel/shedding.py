"""A filter on the TUN that drops a share of some flows' packets before they are queued.

It is classic BPF, which needs no more than CAP_NET_ADMIN. The requests are packed here, since they are
made under overload, when importing pyroute2's codecs for traffic control would take seconds.
"""

from __future__ import annotations

import errno
import socket
import struct
from collections.abc import Collection

from fcprouterd.daemon.kernel.netlink import CREATE, DUMP, EXCLUSIVE, HEADER, REPLACE, REQUEST, Netlink
from fcprouterd.protocol.wire.ip import ICMP, ICMP6, TCP, VNET

MAX_FLOWS = 1024

_NEWQDISC, _GETQDISC, _NEWFILTER, _DELFILTER = 36, 38, 44, 45
_CLSACT, _CLSACT_HANDLE, _EGRESS = 0xFFFFFFF1, 0xFFFF0000, 0xFFFFFFF3
_OURS = 4747 << 16 | socket.htons(3)  # a priority, and all protocols
_KIND, _OPTIONS, _STATS = 1, 2, 3
_OPS_LEN, _OPS, _FLAGS, _DIRECT_ACTION = 4, 5, 8, 1
_TCMSG = struct.Struct("=4xiIII")
_ATTRIBUTE = struct.Struct("=HH")
_INSTRUCTION = struct.Struct("=HBBI")
_WORD, _BYTE, _TIMES, _PLUS_X, _TO_X = 0x20, 0x30, 0x24, 0x0C, 0x07
_SKIP, _IF_EQUAL, _IF_AT_LEAST, _RETURN = 0x05, 0x15, 0x35, 0x06
_RANDOM, _PASS, _DROP = 0xFFFFF000 + 56, 0, 2
_SPARED = TCP, ICMP, ICMP6
_LEAF = 16  # flows that are compared one by one
_MIX = 0x9E3779B1
# Where the protocol is, the last words of the two addresses, and the ports.
_IPV4, _IPV6 = (9, 12, 16, 20), (6, 20, 36, 40)
_FIELDS = struct.Struct(">9xB2xIII"), struct.Struct(">6xB13xI12xII")


def flow_of(frame: bytes) -> int | None:
    """The number by which the filter knows a frame's flow. TCP, which slows by itself, and ICMP have none."""
    fields = _FIELDS[frame[VNET : VNET + 1] >= b"\x60"]
    if len(frame) < VNET + fields.size:
        return None
    protocol, source, destination, ports = fields.unpack_from(frame, VNET)
    return None if protocol in _SPARED else int((source * _MIX + destination) * _MIX + ports) & 0xFFFFFFFF


def _program(flows: Collection[int], share: float) -> list[tuple[int, int, int, int]]:
    def mix(protocol: int, source: int, destination: int, ports: int) -> list[tuple[int, int, int, int]]:
        steps = [
            (_BYTE, 0, 0, protocol),
            (_IF_EQUAL, 0, 1, TCP),
            (_RETURN, 0, 0, _PASS),
            (_WORD, 0, 0, source),
        ]
        for at in (destination, ports):
            steps += [(_TIMES, 0, 0, _MIX), (_TO_X, 0, 0, 0), (_WORD, 0, 0, at), (_PLUS_X, 0, 0, 0)]
        return steps

    four, six = mix(*_IPV4), mix(*_IPV6)
    steps = [(_WORD, 0, 0, _RANDOM), (_IF_AT_LEAST, 1, 0, int(share * 0xFFFFFFFF)), (_RETURN, 0, 0, _PASS)]
    steps += [(_BYTE, 0, 0, 0), (_IF_AT_LEAST, len(four) + 1, 0, 0x60), *four, (_SKIP, 0, 0, len(six)), *six]
    return [*steps, *_search(sorted(flows))]


def _search(flows: list[int]) -> list[tuple[int, int, int, int]]:
    if len(flows) <= _LEAF:
        tests = [(_IF_EQUAL, len(flows) - at, 0, flow) for at, flow in enumerate(flows)]
        return [*tests, (_RETURN, 0, 0, _PASS), (_RETURN, 0, 0, _DROP)]
    middle = len(flows) // 2
    low, high = _search(flows[:middle]), _search(flows[middle:])
    return [(_IF_AT_LEAST, 0, 1, flows[middle]), (_SKIP, 0, 0, len(low)), *low, *high]


def _attribute(kind: int, value: bytes) -> bytes:
    return _ATTRIBUTE.pack(_ATTRIBUTE.size + len(value), kind) + value + bytes(-len(value) % 4)


class Filter:
    """Its methods raise OSError on a kernel with no sch_ingress or cls_bpf. It ends with the device."""

    def __init__(self, interface: str) -> None:
        self._index = socket.if_nametoindex(interface)
        self._netlink = Netlink()

    def close(self) -> None:
        self._netlink.close()

    def shed(self, flows: Collection[int], share: float) -> None:
        """Let this share of these flows pass."""
        hook = self._request(_NEWQDISC, CREATE | EXCLUSIVE, _CLSACT_HANDLE, _CLSACT, 0, b"clsact")
        self._netlink.change(hook, tolerate=(errno.EEXIST,))
        steps = _program(flows, share)
        options = _attribute(_OPS_LEN, struct.pack("=H", len(steps)))
        options += _attribute(_OPS, b"".join([_INSTRUCTION.pack(*step) for step in steps]))
        options += _attribute(_FLAGS, struct.pack("=I", _DIRECT_ACTION))
        self._netlink.change(self._request(_NEWFILTER, CREATE | REPLACE, 1, _EGRESS, _OURS, b"bpf", options))

    def stop(self) -> None:
        self._netlink.change(
            self._request(_DELFILTER, 0, 0, _EGRESS, _OURS, b"bpf"), tolerate=(errno.ENOENT,)
        )

    def drops(self) -> int:
        for message in self._netlink.dump(self._request(_GETQDISC, DUMP, 0, 0, 0)):
            at = HEADER.size + _TCMSG.size
            ours = _TCMSG.unpack_from(message, HEADER.size)[:3] == (self._index, _CLSACT_HANDLE, _CLSACT)
            while ours and at < len(message):
                length, kind = _ATTRIBUTE.unpack_from(message, at)
                if kind == _STATS:
                    return int(struct.unpack_from("=12xI", message, at + _ATTRIBUTE.size)[0])
                at += length + -length % 4
        return 0

    def _request(
        self,
        kind: int,
        flags: int,
        handle: int,
        parent: int,
        info: int,
        name: bytes = b"",
        options: bytes = b"",
    ) -> bytes:
        body = _TCMSG.pack(self._index, handle, parent, info)
        body += _attribute(_KIND, name + b"\0") if name else b""
        body += _attribute(_OPTIONS, options) if options else b""
        return HEADER.pack(HEADER.size + len(body), kind, REQUEST | flags, 0, 0) + body
