"""Datagrams as the underlay sees them, and the frames that are sealed inside."""

from __future__ import annotations

from typing import Any

from scapy.fields import (
    ByteEnumField,
    ByteField,
    ConditionalField,
    FieldLenField,
    FieldListField,
    FlagsField,
    IntField,
    LongField,
    NBytesField,
    PacketLenField,
    PacketListField,
    ShortField,
    X3BytesField,
    XShortField,
    XStrField,
    XStrFixedLenField,
)
from scapy.layers.inet import UDP
from scapy.packet import Packet, Raw, bind_bottom_up, bind_layers, bind_top_down

from fcprouterd.scapy.packet import FCP, Record

PORT = 4747
_INITIATION, _RESPONSE, _TRANSPORT = 0x11, 0x12, 0x13
_ORDERED, _BUNDLE = 1, 2


class FCPDatagram(Packet):
    """`sealed` is all that takes a key to read or write: a Noise message and its MAC, or a frame."""

    name = "FCP datagram"
    fields_desc = [
        ByteEnumField(
            "type", _TRANSPORT, {_INITIATION: "initiation", _RESPONSE: "response", _TRANSPORT: "transport"}
        ),
        X3BytesField("index", 0),
        ConditionalField(XStrFixedLenField("link", bytes(8), 8), lambda d: d.type == _INITIATION),
        ConditionalField(IntField("counter", 0), lambda d: d.type == _TRANSPORT),
        XStrField("sealed", b""),
    ]


class FCPGap(Record):
    """Offsets from the hello's `ack`."""

    name = "FCP gap"
    fields_desc = [ShortField("start", 0), ShortField("end", 0)]


class FCPHello(Packet):
    """Scapy's packets have a `time` of their own, so the hello's is `clock`."""

    name = "FCP hello"
    fields_desc = [
        FlagsField(
            "flags", 0, 8, ["HEARS", "ANSWER", "LEAVING", "SIZE_PROBE", "HOLDING", "EXTENDED", "RETURNING"]
        ),
        ByteField("pieces", 0),
        LongField("sent", 0),
        LongField("ack", 0),
        LongField("floor", 0),
        LongField("horizon", 0),
        LongField("clock", 1),
        LongField("echo", 0),
        IntField("echo_delay", 0),
        IntField("interval", 50_000),
        ShortField("size_seen", 0),
        FieldLenField("map_count", None, count_of="maps", fmt="B"),
        FieldLenField("gap_count", None, count_of="gaps", fmt="B"),
        FieldLenField("label_count", None, count_of="labels", fmt="B"),
        FieldListField("maps", [], XStrFixedLenField("", bytes(8), 8), count_from=lambda h: h.map_count),
        PacketListField("gaps", [], FCPGap, count_from=lambda h: h.gap_count, max_count=255),
        FieldListField("labels", [], XShortField("", 0), count_from=lambda h: h.label_count),
        ConditionalField(LongField("passed", 0), lambda h: h.flags.EXTENDED),
        ConditionalField(IntField("lag", 0), lambda h: h.flags.EXTENDED),
        ConditionalField(ByteField("backlog", 0), lambda h: h.flags.EXTENDED),
    ]


class FCPBundled(Record):
    name = "FCP bundled packet"
    fields_desc = [
        FieldLenField("length", None, length_of="packet", fmt="H"),
        PacketLenField("packet", FCP(), FCP, length_from=lambda item: item.length),
    ]


class FCPBundle(Packet):
    """Small packets that share a datagram."""

    name = "FCP bundle"
    fields_desc = [PacketListField("packets", [], FCPBundled, max_count=1 << 15)]


class _FormField(ByteEnumField):
    """The first byte of a piece's word. An acknowledgement has no form, and takes all eight bytes."""

    def addfield(self, pkt: Packet, s: bytes, val: Any) -> bytes:
        return s + bytes([val]) if val else s

    def getfield(self, pkt: Packet, s: bytes) -> tuple[bytes, int]:
        return (s[1:], s[0]) if s[0] in (_ORDERED, _BUNDLE) else (s, 0)


class FCPPiece(Packet):
    """Given the bytes of a hello, it makes an FCPHello: so it reads any opened frame."""

    name = "FCP piece"
    fields_desc = [
        ByteField("number", 0),
        ByteField("pieces", 1),
        LongField("sequence", 0),
        _FormField("form", 0, {0: "ack", _ORDERED: "ORDERED", _BUNDLE: "BUNDLE"}),
        ConditionalField(LongField("ack", 0), lambda piece: not piece.form),
        ConditionalField(NBytesField("after", 0, 7), lambda piece: piece.form),
    ]

    @classmethod
    def dispatch_hook(cls, _pkt: bytes | None = None, *_: object, **__: object) -> type[Packet]:
        return FCPHello if _pkt and _pkt[1:2] == b"\0" else cls

    def guess_payload_class(self, payload: bytes) -> type[Packet]:
        if self.pieces != 1:
            return Raw
        return FCPBundle if self.form == _BUNDLE else FCP


bind_top_down(FCPPiece, FCPBundle, form=_BUNDLE)
bind_bottom_up(UDP, FCPDatagram, sport=PORT)
bind_bottom_up(UDP, FCPDatagram, dport=PORT)
bind_layers(UDP, FCPDatagram, sport=PORT, dport=PORT)
