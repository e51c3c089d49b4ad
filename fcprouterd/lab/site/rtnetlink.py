"""Interfaces, addresses and routes, as netlink messages on a socket from inside a namespace."""

from __future__ import annotations

import os
import socket
import struct
from typing import Any

from pyroute2.netlink import (
    NLM_F_ACK,
    NLM_F_CREATE,
    NLM_F_EXCL,
    NLM_F_REPLACE,
    NLM_F_REQUEST,
    NLMSG_ERROR,
    rtnl,
)
from pyroute2.netlink.rtnl.ifaddrmsg import IFA_F_NODAD
from pyroute2.netlink.rtnl.ifinfmsg import IFF_LOWER_UP, IFF_UP, ifinfmsg
from pyroute2.netlink.rtnl.ndmsg import NUD_PERMANENT
from pyroute2.netlink.rtnl.rtmsg import rtmsg

from fcprouterd.lab.record.state import Wire

LOOPBACK = 1
PUT: int = NLM_F_CREATE | NLM_F_REPLACE
NEW: int = NLM_F_CREATE | NLM_F_EXCL
_MAIN_TABLE, _STATIC, _UNICAST = 254, 4, 1
_IFLA_ADDRESS, _IFLA_IFNAME, _IFLA_MTU, _IFLA_TXQLEN, _IFLA_LINKINFO, _IFLA_NET_NS_PID = 1, 3, 4, 13, 18, 19
_IFLA_NUM_TX_QUEUES, _IFLA_NUM_RX_QUEUES, _IFLA_INFO_KIND, _IFLA_INFO_DATA, _VETH_INFO_PEER = 31, 32, 1, 2, 1
_IFA_ADDRESS, _IFA_LOCAL, _NDA_DST, _NDA_LLADDR = 1, 2, 1, 2
_HEADER, _LINK = struct.Struct("=IHH8x"), struct.Struct("=4xiII")
_ANSWER = struct.Struct("=4xH10xi")  # its kind, and an error's number
_INTERFACE_FLAGS = struct.Struct("=24xI")


def request(codec: Any, kind: int, flags: int = 0, /, **values: object) -> bytes:
    """Lower-case names are the fixed header's fields, upper-case ones attributes."""
    message = codec()
    message["header"]["type"], message["header"]["flags"] = kind, NLM_F_REQUEST | NLM_F_ACK | flags
    for name, *_ in message.fields:
        message[name] = values.get(name, 0)
    message["attrs"] = nested(**{name: value for name, value in values.items() if name.isupper()})["attrs"]
    message.encode()
    return bytes(message.data)


def nested(**attributes: object) -> dict[str, Any]:
    return {"attrs": [[name, value] for name, value in attributes.items() if value is not None]}


def send(netlink: socket.socket, *requests: bytes) -> bytes:
    """Raises OSError at the first refusal. Returns the last answer that was more than an acknowledgement."""
    result = b""
    for message in requests:
        netlink.send(message)
        while (header := _ANSWER.unpack_from(answer := netlink.recv(1 << 16)))[0] != NLMSG_ERROR:
            result = answer
        if header[1]:
            raise OSError(-header[1], os.strerror(-header[1]))
    return result


def _family(address: str) -> int:
    return socket.AF_INET6 if ":" in address else socket.AF_INET


def _packed(kind: int, flags: int, body: bytes) -> bytes:
    """For what a large lab sends by the thousand: `request` would take longer than the kernel does."""
    return _HEADER.pack(_HEADER.size + len(body), kind, NLM_F_REQUEST | NLM_F_ACK | flags) + body


def _attribute(name: int, value: bytes | int) -> bytes:
    data = struct.pack("=I", value) if isinstance(value, int) else value
    return struct.pack("=HH", 4 + len(data), name) + data + bytes(-len(data) % 4)


def _mac(text: str) -> bytes:
    return bytes.fromhex(text.replace(":", ""))


def add_veth(wire: Wire, pids: list[int | None], mtu: int) -> bytes:
    """To be sent in the keeper's namespace, where an end with no pid to hold it stays."""

    def end(side: int) -> bytes:
        attributes: dict[int, bytes | int | None] = {
            _IFLA_IFNAME: wire.interface.encode() + b"\0",
            _IFLA_ADDRESS: _mac(wire.mac(side)),
            _IFLA_MTU: mtu,
            _IFLA_NUM_TX_QUEUES: 1,
            _IFLA_NUM_RX_QUEUES: 1,
            _IFLA_NET_NS_PID: pids[side],
        }
        given = (_attribute(name, value) for name, value in attributes.items() if value is not None)
        return _LINK.pack(wire.index(side), 0, 0) + b"".join(given)

    peer = _attribute(_IFLA_INFO_DATA, _attribute(_VETH_INFO_PEER, end(0)))
    info = _attribute(_IFLA_LINKINFO, _attribute(_IFLA_INFO_KIND, b"veth") + peer)
    return _packed(rtnl.RTM_NEWLINK, NEW, end(1) + info)


def delete_interface(index: int) -> bytes:
    return request(ifinfmsg, rtnl.RTM_DELLINK, index=index)


def set_up(index: int, up: bool = True, queue: int | None = None) -> bytes:
    more = b"" if queue is None else _attribute(_IFLA_TXQLEN, queue)
    return _packed(rtnl.RTM_SETLINK, 0, _LINK.pack(index, IFF_UP * up, IFF_UP) + more)


def has_carrier(netlink: socket.socket, index: int) -> bool:
    try:
        answer = send(netlink, request(ifinfmsg, rtnl.RTM_GETLINK, index=index))
    except OSError:
        return False
    return bool(_INTERFACE_FLAGS.unpack_from(answer)[0] & IFF_LOWER_UP)


def add_address(index: int, address: str, length: int | None = None, peer: str | None = None) -> bytes:
    return _address(rtnl.RTM_NEWADDR, PUT, index, address, length, peer)


def delete_address(index: int, address: str) -> bytes:
    return _address(rtnl.RTM_DELADDR, 0, index, address, None, None)


def _address(kind: int, flags: int, index: int, address: str, length: int | None, peer: str | None) -> bytes:
    six, family = ":" in address, _family(address)
    fixed = struct.pack("=BBBxI", family, length or (128 if six else 32), IFA_F_NODAD * six, index)
    near, far = (socket.inet_pton(family, text) for text in (address, peer or address))
    return _packed(kind, flags, fixed + _attribute(_IFA_LOCAL, near) + _attribute(_IFA_ADDRESS, far))


def add_neighbour(index: int, address: str, mac: str) -> bytes:
    """Permanent entries are outside the limit on the neighbour table, which all namespaces share."""
    fixed = struct.pack("=B3xiH2x", _family(address), index, NUD_PERMANENT)
    destination = _attribute(_NDA_DST, socket.inet_pton(_family(address), address))
    return _packed(rtnl.RTM_NEWNEIGH, PUT, fixed + destination + _attribute(_NDA_LLADDR, _mac(mac)))


def add_default_route(index: int, gateway: str) -> bytes:
    fields = {"family": _family(gateway), "table": _MAIN_TABLE, "proto": _STATIC, "type": _UNICAST}
    onlink = 4  # the route to the peer may not be there yet
    return request(rtmsg, rtnl.RTM_NEWROUTE, PUT, **fields, flags=onlink, RTA_GATEWAY=gateway, RTA_OIF=index)
