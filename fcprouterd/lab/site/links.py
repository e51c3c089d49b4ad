"""Faults and shapes of wires, made in the kernel where no daemon can tell them from real ones."""

from __future__ import annotations

import contextlib
import errno
import math
import time

from msgspec import structs

from fcprouterd.lab.record.state import Shape, Wire
from fcprouterd.lab.site import rtnetlink, tc
from fcprouterd.lab.site.site import Site, tail
from fcprouterd.lab.system import channel
from fcprouterd.netmap.errors import FcpError

MAX_DELAY = 60_000
_TAP_QUEUE = 10_000


def cut(site: Site, wire: Wire) -> None:
    for side, node in enumerate(wire.ends):
        site.change(node, rtnetlink.set_up(wire.index(side), False))
    wire.down = True


def blackhole(site: Site, wire: Wire, sides: list[int]) -> None:
    """Exactly those ends send into nothing, and the wire has carrier."""
    for side in (0, 1):
        if wire.blackholed[side] != (side in sides):
            wire.blackholed[side] = side in sides
            _set_discipline(site, wire, side)
    for side, node in enumerate(wire.ends):
        index = wire.index(side)
        neighbour = rtnetlink.add_neighbour(index, wire.addresses[1 - side], wire.mac(1 - side))
        site.change(node, rtnetlink.set_up(index), neighbour)
    wire.down = False


def repair(site: Site, wire: Wire) -> None:
    blackhole(site, wire, [])


def check_shape(shape: Shape) -> Shape:
    limits = {"delay": MAX_DELAY, "jitter": MAX_DELAY, "loss": 1, "rate": 10**13}
    for name, most in limits.items():
        value = getattr(shape, name)
        if not isinstance(value, int | float) or math.isnan(value) or not 0 <= value <= most:
            unit = {"loss": "", "rate": " bits a second"}.get(name, " ms")
            raise FcpError(f"a link's {name} must be from 0 to {most:,}{unit}, not {value!r}")
    return structs.replace(shape, rate=math.ceil(shape.rate))


def reshape(site: Site, wire: Wire, side: int, shape: Shape) -> None:
    before, wire.shapes[side] = wire.shapes[side], shape
    try:
        if wire.relayed[side] or (shape != Shape() and not _has_netem(site)):
            _relay(site, wire, side)
        elif shape != before:
            _set_discipline(site, wire, side)
    except BaseException:
        wire.shapes[side] = before
        raise


def _has_netem(site: Site) -> bool:
    """Tried on the keeper's loopback, which nothing uses."""
    if site.state.relay:
        return False
    try:
        site.change("", tc.netem(rtnetlink.LOOPBACK, Shape()), tc.plain(rtnetlink.LOOPBACK))
    except FileNotFoundError:
        return False
    return True


def _set_discipline(site: Site, wire: Wire, side: int) -> None:
    node, index = wire.ends[side], wire.index(side)
    if wire.blackholed[side]:
        site.change(node, tc.blackhole(index))
    elif wire.shapes[side] != Shape() and not wire.relayed[side]:
        site.change(node, tc.netem(index, wire.shapes[side]))
    else:
        with contextlib.suppress(FileNotFoundError):
            site.change(node, tc.plain(index))


def _relay(site: Site, wire: Wire, side: int) -> None:
    node, index, tap = wire.ends[side], wire.index(side), wire.index(side + 2)
    path = site.folder.relay_socket
    if wire.shapes[side] == Shape():
        with contextlib.suppress(OSError):
            site.change(node, tc.stop_diverting(index))
        with contextlib.suppress(channel.Gone):
            channel.call(path, "forget", index=tap)
        wire.relayed[side] = False
        return
    _start_relay(site)
    names = {"interface": wire.interface, "tap": f"relay{wire.number}"}
    try:
        channel.call(
            path,
            "shape",
            node=site.holder(node),
            index=tap,
            shape=structs.astuple(wire.shapes[side]),
            **names,
        )
        if not wire.relayed[side]:
            raised = rtnetlink.set_up(tap, queue=_TAP_QUEUE)
            site.change(node, raised, tc.allow_filters(index), tc.divert(index, tap))
            wire.relayed[side] = True
    except OSError as error:
        if error.errno not in (errno.ENOENT, errno.EOPNOTSUPP, errno.EACCES):
            raise
        channel.call(path, "forget", index=tap)
        raise FcpError(
            "this kernel has neither netem nor all that the lab's relay needs (/dev/net/tun, sch_ingress, "
            "cls_bpf, act_mirred); run `sudo modprobe sch_netem`"
        ) from None


def _start_relay(site: Site) -> None:
    if site.state.relay:
        return
    log = site.folder.path / "relay.log"
    relay = site.spawn(["fcplab-relay", str(site.folder.relay_socket)], log)
    while relay.alive:
        with contextlib.suppress(channel.Gone):
            channel.call(site.folder.relay_socket, "forget", index=0)
            site.state.relay = relay
            return
        time.sleep(0.02)
    raise FcpError(f"the lab's relay did not start:\n{tail(log)}")
