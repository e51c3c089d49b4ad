"""Traffic control requests: what happens to the frames that one end of a wire sends."""

from __future__ import annotations

import socket
import struct

import pyroute2.protocols  # noqa: F401  # before tcmsg, for a process with the daemon's partial pyroute2
from pyroute2.netlink import nla, nlmsg, rtnl
from pyroute2.netlink.rtnl.tcmsg import common_act, tcmsg

from fcprouterd.lab.record.state import Shape
from fcprouterd.lab.site.rtnetlink import PUT, nested, request

RELAYED = 0xFC1AB  # the mark of a frame that the relay sends on
QUEUE_SECONDS = 0.1  # of waiting for a limited rate, beyond which frames are dropped

_ROOT, _CLSACT, _EGRESS = 0xFFFFFFFF, 0xFFFFFFF1, 0xFFFFFFF3
_ALL_PROTOCOLS = 1 << 16 | socket.htons(3)  # with priority 1
_MOST = 0xFFFFFFFF
_INSTRUCTION = struct.Struct("=HBBI")
_UNLESS_RELAYED = (
    (0x20, 0, 0, 0xFFFFF000 + 20),  # load the mark
    (0x15, 0, 1, RELAYED),
    (0x06, 0, 0, 0),  # no match
    (0x06, 0, 0, _MOST),  # match
)


class _BpfFilter(nlmsg):  # type: ignore[misc]
    """pyroute2 knows no filter in classic BPF, the one kind that needs no privilege on the host."""

    fields = tcmsg.fields
    nla_map = (("TCA_UNSPEC", "none"), ("TCA_KIND", "asciiz"), ("TCA_OPTIONS", "options"))

    class options(nla):  # type: ignore[misc]
        nla_map = (
            (1, "TCA_BPF_ACT", "actions"),
            (4, "TCA_BPF_OPS_LEN", "uint16"),
            (5, "TCA_BPF_OPS", "cdata"),
        )
        actions = common_act.tca_act_prio


class _Netem(nlmsg):  # type: ignore[misc]
    """pyroute2's own has 32-bit rates and times."""

    fields = tcmsg.fields
    nla_map = (("TCA_UNSPEC", "none"), ("TCA_KIND", "asciiz"), ("TCA_OPTIONS", "options"))

    class options(nla):  # type: ignore[misc]
        fields = tuple((name, "I") for name in ("latency", "limit", "loss", "gap", "duplicate", "jitter"))
        nla_map = (
            (6, "TCA_NETEM_RATE", "cdata"),
            (8, "TCA_NETEM_RATE64", "uint64"),
            (10, "TCA_NETEM_LATENCY64", "uint64"),
            (11, "TCA_NETEM_JITTER64", "uint64"),
        )


def blackhole(index: int) -> bytes:
    """This discipline drops every frame, and tells its sender that all is well."""
    return request(
        tcmsg, rtnl.RTM_NEWQDISC, PUT, index=index, handle=1 << 16, parent=_ROOT, TCA_KIND="blackhole"
    )


def netem(index: int, shape: Shape) -> bytes:
    """Names every setting, since a change keeps those that it leaves out."""
    rate = max(1, shape.rate // 8) if shape.rate else 0
    seconds = (shape.delay + shape.jitter) / 1000 + QUEUE_SECONDS
    options = nested(
        TCA_NETEM_RATE=struct.pack("=IiIi", min(rate, _MOST), 0, 0, 0),
        TCA_NETEM_RATE64=rate if rate >= _MOST else None,
        TCA_NETEM_LATENCY64=round(shape.delay * 1e6),
        TCA_NETEM_JITTER64=round(shape.jitter * 1e6),
    )
    limit = min(100_000, 32 + round(rate * seconds / 1500)) if rate else 100_000
    options |= {"limit": limit, "loss": round(shape.loss * _MOST)}
    for name, milliseconds in (("latency", shape.delay), ("jitter", shape.jitter)):
        options[name] = min(_MOST, round(milliseconds * 1e6) // 64)  # in ticks, as iproute2 also sends them
    place = {"index": index, "handle": 2 << 16, "parent": _ROOT}
    return request(_Netem, rtnl.RTM_NEWQDISC, PUT, **place, TCA_KIND="netem", TCA_OPTIONS=options)


def plain(index: int) -> bytes:
    return request(tcmsg, rtnl.RTM_DELQDISC, index=index, parent=_ROOT)


def allow_filters(index: int) -> bytes:
    return request(
        tcmsg, rtnl.RTM_NEWQDISC, PUT, index=index, handle=0xFFFF0000, parent=_CLSACT, TCA_KIND="clsact"
    )


def divert(index: int, tap: int) -> bytes:
    redirect = {"kind": "mirred", "direction": "egress", "action": "redirect", "ifindex": tap}
    options = nested(
        TCA_BPF_ACT=common_act.get_tca_action({"action": redirect}),
        TCA_BPF_OPS_LEN=len(_UNLESS_RELAYED),
        TCA_BPF_OPS=b"".join(_INSTRUCTION.pack(*instruction) for instruction in _UNLESS_RELAYED),
    )
    place = {"index": index, "handle": 1, "parent": _EGRESS, "info": _ALL_PROTOCOLS}
    return request(_BpfFilter, rtnl.RTM_NEWTFILTER, PUT, **place, TCA_KIND="bpf", TCA_OPTIONS=options)


def stop_diverting(index: int) -> bytes:
    return request(tcmsg, rtnl.RTM_DELTFILTER, index=index, parent=_EGRESS, info=_ALL_PROTOCOLS)
