"""Interfaces, addresses and routes, as pyroute2's messages on a socket from inside a namespace."""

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
from pyroute2.netlink.rtnl.ifaddrmsg import IFA_F_NODAD, ifaddrmsg
from pyroute2.netlink.rtnl.ifinfmsg import IFF_LOWER_UP, IFF_UP, ifinfmsg
from pyroute2.netlink.rtnl.ndmsg import NUD_PERMANENT, ndmsg
from pyroute2.netlink.rtnl.rtmsg import rtmsg

from fcprouterd.lab.record.state import Wire

LOOPBACK = 1
PUT: int = NLM_F_CREATE | NLM_F_REPLACE
NEW: int = NLM_F_CREATE | NLM_F_EXCL
_MAIN_TABLE, _STATIC, _UNICAST = 254, 4, 1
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


def add_veth(wire: Wire, far_pid: int | None) -> bytes:
    """To be sent in the namespace of the second end; `far_pid` holds that of the first."""

    def end(side: int) -> dict[str, object]:
        return {
            "IFLA_IFNAME": wire.interface,
            "IFLA_ADDRESS": wire.mac(side),
            "IFLA_NUM_TX_QUEUES": 1,
            "IFLA_NUM_RX_QUEUES": 1,
        }

    peer = {"index": wire.index(0), **nested(**end(0), IFLA_NET_NS_PID=far_pid)}
    info = nested(IFLA_INFO_KIND="veth", IFLA_INFO_DATA=nested(VETH_INFO_PEER=peer))
    return request(ifinfmsg, rtnl.RTM_NEWLINK, NEW, index=wire.index(1), **end(1), IFLA_LINKINFO=info)


def delete_interface(index: int) -> bytes:
    return request(ifinfmsg, rtnl.RTM_DELLINK, index=index)


def set_up(index: int, up: bool = True, **attributes: object) -> bytes:
    return request(ifinfmsg, rtnl.RTM_SETLINK, index=index, flags=IFF_UP * up, change=IFF_UP, **attributes)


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
    six = ":" in address
    return request(
        ifaddrmsg,
        kind,
        flags,
        family=_family(address),
        prefixlen=length or (128 if six else 32),
        flags=IFA_F_NODAD * six,
        index=index,
        IFA_LOCAL=address,
        IFA_ADDRESS=peer or address,
    )


def add_neighbour(index: int, address: str, mac: str) -> bytes:
    """Permanent entries are outside the limit on the neighbour table, which all namespaces share."""
    fields = {"family": _family(address), "ifindex": index, "state": NUD_PERMANENT}
    return request(ndmsg, rtnl.RTM_NEWNEIGH, PUT, **fields, NDA_DST=address, NDA_LLADDR=mac)


def add_default_route(index: int, gateway: str) -> bytes:
    fields = {"family": _family(gateway), "table": _MAIN_TABLE, "proto": _STATIC, "type": _UNICAST}
    onlink = 4  # the route to the peer may not be there yet
    return request(rtmsg, rtnl.RTM_NEWROUTE, PUT, **fields, flags=onlink, RTA_GATEWAY=gateway, RTA_OIF=index)
