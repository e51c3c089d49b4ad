"""Interfaces, their addresses and their IP settings."""

from __future__ import annotations

import errno
import socket
import struct
from pathlib import Path
from typing import NamedTuple

from fcprouterd.daemon.kernel import netlink as nl
from fcprouterd.daemon.kernel import prefixes
from fcprouterd.daemon.kernel.messages import ifaddrmsg, ifinfmsg, linkconfmsg
from fcprouterd.daemon.kernel.netlink import Netlink
from fcprouterd.daemon.kernel.prefixes import Prefix

IFF_UP, IFF_LOWER_UP = 0x1, 0x10000
IFA_F_NODAD, IFA_F_TENTATIVE, IFA_F_NOPREFIXROUTE = 0x2, 0x40, 0x200
SKIP_STATISTICS = 0x8
NO_GENERATED_ADDRESS = 1
STRICT, LOOSE = 1, 2
IFLA_IFNAME, IFLA_MTU, IFA_ADDRESS, IFA_LOCAL = 3, 4, 1, 2

_LINK, _ADDRESS = struct.Struct("=20xiI4x"), struct.Struct("=16xBBBBI")  # with netlink's own header


class Interface(NamedTuple):
    ifindex: int
    name: str
    up: bool
    carrier: bool  # not IFF_RUNNING, which the kernel may update a second later
    mtu: int


class Address(NamedTuple):
    ifindex: int
    local: str
    subnet: Prefix
    is_global: bool
    usable: bool  # not while IPv6 looks for a duplicate, or has found one


def parse_interface(data: bytes) -> Interface:
    ifindex, flags = _LINK.unpack_from(data)
    found, up = nl.attributes(data, _LINK.size), bool(flags & IFF_UP)
    carrier = up and bool(flags & IFF_LOWER_UP)
    return Interface(ifindex, nl.text(found[IFLA_IFNAME]), up, carrier, nl.number(found[IFLA_MTU]))


def interfaces(netlink: Netlink) -> list[Interface]:
    request = nl.question(ifinfmsg, nl.GETLINK, nl.DUMP, IFLA_EXT_MASK=SKIP_STATISTICS)
    return [parse_interface(data) for data in netlink.dump(request)]


def interface_named(netlink: Netlink, name: str) -> Interface | None:
    return _get(netlink, nl.question(ifinfmsg, nl.GETLINK, IFLA_IFNAME=name))


def interface_at(netlink: Netlink, ifindex: int) -> Interface | None:
    return _get(netlink, nl.question(ifinfmsg, nl.GETLINK, index=ifindex))


def _get(netlink: Netlink, request: bytes) -> Interface | None:
    try:
        return parse_interface(netlink.get(request))
    except OSError as error:
        if error.errno in (errno.ENODEV, errno.ERANGE, errno.EINVAL):
            return None
        raise


def addresses(netlink: Netlink) -> list[Address]:
    found = []
    for data in netlink.dump(nl.question(ifaddrmsg, nl.GETADDR, nl.DUMP)):
        family, length, flags, scope, ifindex = _ADDRESS.unpack_from(data)
        if family in prefixes.FAMILIES:
            given = nl.attributes(data, _ADDRESS.size)
            far = given.get(IFA_ADDRESS) or given[IFA_LOCAL]  # the peer's, on a point-to-point interface
            local = socket.inet_ntop(family, given.get(IFA_LOCAL, far))
            subnet = prefixes.shorten(far + b"\0", length)
            found.append(Address(ifindex, local, subnet, scope == 0, not flags & IFA_F_TENTATIVE))
    return found


def setting(family: str, interface: str, name: str) -> int | None:
    """One of this namespace's `net.FAMILY.conf` values; None where there is no such thing."""
    try:
        return int(Path("/proc/sys/net", family, "conf", interface, name).read_text())
    except (OSError, ValueError):
        return None


def rp_filter(interface: str) -> int:
    """The mode in force: the kernel takes the greater of the interface's own and `all`."""
    return max(setting("ipv4", name, "rp_filter") or 0 for name in ("all", interface))


def prepare_tun(netlink: Netlink, tun: Interface, mtu: int) -> None:
    # The router's ICMP errors come out of the TUN with one of this host's addresses as their source.
    # A strict reverse path check would drop packets from a shared prefix that has an exit here too.
    # Each change is announced and leads back here, so one that cannot be read back is made only once.
    is_unset = not tun.up or setting("ipv4", tun.name, "accept_local") == 0
    conf = [["ACCEPT_LOCAL", 1]] if is_unset else []
    if rp_filter(tun.name) == STRICT:
        conf.append(["RP_FILTER", LOOSE])
    if conf:
        netlink.change(_set_family(tun, "AF_INET", "IFLA_INET_CONF", {"attrs": conf}))
    if not tun.up:  # a link-local address would only send router solicitations into the network
        request = _set_family(tun, "AF_INET6", "IFLA_INET6_ADDR_GEN_MODE", NO_GENERATED_ADDRESS)
        netlink.change(request, tolerate=(errno.EAFNOSUPPORT,))
    if not tun.up or tun.mtu != mtu:
        netlink.change(
            nl.encode(ifinfmsg, nl.SETLINK, index=tun.ifindex, flags=IFF_UP, change=IFF_UP, IFLA_MTU=mtu)
        )


def _set_family(interface: Interface, family: str, name: str, value: object) -> bytes:
    spec = {"attrs": [[family, {"attrs": [[name, value]]}]]}
    return nl.encode(linkconfmsg, nl.SETLINK, index=interface.ifindex, IFLA_AF_SPEC=spec)


def add_address(netlink: Netlink, ifindex: int, address: str) -> None:
    family = prefixes.family_of_text(address)
    request = nl.encode(
        ifaddrmsg,
        nl.NEWADDR,
        nl.CREATE | nl.REPLACE,
        family=family,
        prefixlen=prefixes.parse(address)[-1],
        index=ifindex,
        IFA_LOCAL=address,
        IFA_FLAGS=IFA_F_NODAD | IFA_F_NOPREFIXROUTE if family == socket.AF_INET6 else None,
    )
    netlink.change(request)


def remove_address(netlink: Netlink, address: Address) -> None:
    request = nl.encode(
        ifaddrmsg,
        nl.DELADDR,
        family=prefixes.family_of(address.subnet),
        prefixlen=address.subnet[-1],
        index=address.ifindex,
        IFA_LOCAL=address.local,
    )
    netlink.change(request, tolerate=(errno.EADDRNOTAVAIL, errno.ENODEV))
