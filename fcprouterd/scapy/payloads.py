"""What a packet carries: IP frames, a trace, a probe, a notice or the answer to a scout."""

from __future__ import annotations

from typing import Any

from msgspec import msgpack
from scapy.fields import (
    ByteEnumField,
    ByteField,
    Field,
    FieldListField,
    FlagsField,
    IntField,
    LEShortField,
    PacketListField,
    ShortField,
    XStrFixedLenField,
)
from scapy.layers.inet import IP
from scapy.layers.inet6 import IPv6
from scapy.packet import Packet, Raw

_VNET = 10
_MAC = 16
_TAG = 8
_OUTCOMES = ("through", "guessed", "reached", "waiting", "no_path", "unknown", "searching", "retried")


class FCPFrame(Packet):
    """Linux's virtio_net_hdr, which goes before each IP packet."""

    name = "FCP frame"
    fields_desc = [
        FlagsField("offload", 0, 8, ["NEEDS_CSUM", "DATA_VALID"]),
        ByteEnumField("gso_type", 0, {0: "none", 1: "tcp4", 4: "tcp6", 5: "udp"}),
        LEShortField("hdr_len", 0),
        LEShortField("gso_size", 0),
        LEShortField("csum_start", 0),
        LEShortField("csum_offset", 0),
    ]

    def guess_payload_class(self, payload: bytes) -> type[Packet]:
        return {4: IP, 6: IPv6}.get(payload[0] >> 4, Raw)


class FCPRun(Packet):
    """Several frames of one size, in a packet whose count is above 1."""

    name = "FCP run"
    fields_desc = [PacketListField("frames", [], FCPFrame, max_count=255)]

    @classmethod
    def of(cls, data: bytes, size: int) -> FCPRun:
        frames = (data[at : at + size] for at in range(0, len(data), size))
        return cls(frames=[FCPFrame(frame) if len(frame) >= _VNET else Raw(frame) for frame in frames])


class _ValueField(Field[Any, Any]):
    """Its layer encodes it. Scapy would take a list for several packets' values, but for `islist`."""

    def i2repr(self, pkt: Packet | None, x: object) -> str:
        return repr(x)

    def any2i(self, pkt: Packet | None, x: object) -> object:
        return x


class _ListField(_ValueField):
    islist = 1


class FCPTrace(Packet):
    name = "FCP trace"
    fields_desc = [
        _ValueField("token", 0),
        _ListField("path", []),
        _ListField("carried", []),
        _ValueField("reason", None),
    ]

    def self_build(self) -> bytes:
        return msgpack.encode([self.token, self.path, self.carried, self.reason])

    def do_dissect(self, s: bytes) -> bytes:
        values = msgpack.decode(s, type=tuple[int, list[str], list[list[str]], str | None])
        self.fields.update(zip(("token", "path", "carried", "reason"), values, strict=True))
        self.explicit = 1
        return b""


class _ProbeLinks(FieldListField):
    def getfield(self, pkt: Packet, s: bytes) -> tuple[bytes, list[int]]:
        size = max(0, len(s) - _MAC) // 2 * 2
        return s[size:], [int.from_bytes(s[at : at + 2]) for at in range(0, size, 2)]


class FCPProbe(Packet):
    name = "FCP probe"
    fields_desc = [
        IntField("track", 0),
        IntField("number", 0),
        IntField("revision", 1),
        XStrFixedLenField("digest", bytes(4), 4),
        XStrFixedLenField("fingerprint", bytes(8), 8),
        _ProbeLinks("links", [], ShortField("", 0)),
        XStrFixedLenField("mac", bytes(_MAC), _MAC),
    ]


class FCPNotice(Packet):
    name = "FCP notice"
    fields_desc = [
        XStrFixedLenField("egress_tag", bytes(_TAG), _TAG),
        XStrFixedLenField("fingerprint", bytes(8), 8),
        ByteField("flow_number", 0),
    ]


class _AnswerLinks(FieldListField):
    def getfield(self, pkt: Packet, s: bytes) -> tuple[bytes, list[bytes]]:
        size = max(0, len(s) - _MAC) // _TAG * _TAG
        return s[size:], [s[at : at + _TAG] for at in range(0, size, _TAG)]


class FCPAnswer(Packet):
    name = "FCP answer"
    fields_desc = [
        XStrFixedLenField("scout", bytes(8), 8),
        ByteEnumField("outcome", 0, dict(enumerate(_OUTCOMES))),
        ByteField("waypoints", 255),
        _AnswerLinks("links", [], XStrFixedLenField("", bytes(_TAG), _TAG)),
        XStrFixedLenField("mac", bytes(_MAC), _MAC),
    ]
