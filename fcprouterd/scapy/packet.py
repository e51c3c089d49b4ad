"""The packet's header and its extensions."""

from __future__ import annotations

from typing import Any

from scapy.fields import (
    ByteEnumField,
    ByteField,
    ConditionalField,
    Field,
    FieldLenField,
    FieldListField,
    FlagsField,
    IntField,
    PacketListField,
    ShortField,
    XByteField,
    XShortField,
    XStrFixedLenField,
    XStrLenField,
)
from scapy.packet import Packet, bind_layers, bind_top_down

from fcprouterd.scapy.payloads import FCPAnswer, FCPFrame, FCPNotice, FCPProbe, FCPRun, FCPTrace

KINDS = {1: "ip", 2: "trace", 3: "trace_reply", 4: "probe", 5: "probe_reply", 6: "notice", 7: "answer"}


class Record(Packet):
    """An item of a list: what follows it is the next item, and no payload."""

    def extract_padding(self, s: bytes) -> tuple[bytes, bytes]:
        return b"", s


class _LinkField(Field[Any, Any]):
    """An id, as a number; in a portable packet a tag, as bytes."""

    def __init__(self) -> None:
        super().__init__("link", 0, "H")

    def addfield(self, pkt: Packet, s: bytes, val: Any) -> bytes:
        return s + (val if isinstance(val, bytes) else int(val).to_bytes(2))

    def i2len(self, pkt: Packet, x: int | bytes) -> int:
        return len(self.addfield(pkt, b"", x))

    def getfield(self, pkt: Packet, s: bytes) -> tuple[bytes, int | bytes]:
        header = pkt if isinstance(pkt, FCP) else pkt.parent
        size = 8 if header is not None and header.flags.PORTABLE else 2
        if len(s) < size:
            raise ValueError("a list of links is cut short")
        return s[size:], s[:size] if size == 8 else int.from_bytes(s[:size])

    def i2repr(self, pkt: Packet | None, x: int | bytes) -> str:
        return x.hex() if isinstance(x, bytes) else str(x)


class _Extension(Record):
    def post_build(self, pkt: bytes, pay: bytes) -> bytes:
        if self.length is None:
            pkt = pkt[:1] + (len(pkt) - 3).to_bytes(2) + pkt[3:]
        return pkt + pay


def _extension(number: int, *value: Any) -> list[Any]:
    return [XByteField("type", number), ShortField("length", None), *value]


def _length(extension: Packet) -> int:
    return int(extension.length)


class FCPExtension(_Extension):
    """Of an unknown type, or of a length that its type does not allow."""

    name = "FCP extension"
    fields_desc = _extension(0x7F, XStrLenField("value", b"", length_from=_length))


class FCPRoute(_Extension):
    name = "FCP route"
    fields_desc = _extension(
        0x81, FieldListField("links", [], _LinkField(), length_from=_length, max_count=1 << 15)
    )


class FCPEnds(_Extension):
    name = "FCP ends"
    fields_desc = _extension(
        0x82, XStrFixedLenField("ingress", bytes(8), 8), XStrFixedLenField("egress", bytes(8), 8)
    )


class FCPPolicy(_Extension):
    name = "FCP policy"
    fields_desc = _extension(0x83, XStrFixedLenField("fingerprint", bytes(8), 8), ByteField("stage", 0))


class FCPSpares(_Extension):
    name = "FCP spare identifiers"
    fields_desc = _extension(
        0x04, FieldListField("identifiers", [], XStrFixedLenField("", bytes(16), 16), length_from=_length)
    )


class FCPScout(_Extension):
    name = "FCP scout"
    fields_desc = _extension(0x05)


class FCPWaypoints(_Extension):
    name = "FCP waypoints"
    fields_desc = _extension(0x06, ByteField("waypoints", 0))


class FCPWaited(_Extension):
    name = "FCP waited"
    fields_desc = _extension(0x07, ShortField("milliseconds", 0))


class FCPMoreFailures(_Extension):
    """The first `failed_count` links have failed, and the rest are suspect."""

    name = "FCP more failures"
    fields_desc = _extension(
        0x88,
        ShortField("failed_count", 0),
        FieldListField("links", [], _LinkField(), length_from=lambda e: e.length - 2, max_count=1 << 15),
    )


def _next_extension(header: Packet, before: object, last: object, rest: bytes) -> type[Packet]:
    length = int.from_bytes(rest[1:3])
    size = 8 if header.flags.PORTABLE else 2
    layer, fits = {
        0x81: (FCPRoute, length % size == 0),
        0x82: (FCPEnds, length == 16),
        0x83: (FCPPolicy, length == 9),
        0x04: (FCPSpares, length % 16 == 0),
        0x05: (FCPScout, length == 0),
        0x06: (FCPWaypoints, length == 1),
        0x07: (FCPWaited, length == 2),
        0x88: (FCPMoreFailures, length > 2 and (length - 2) % size == 0),
    }.get(rest[0] if rest else 0, (FCPExtension, True))
    return layer if fits and 3 + length <= len(rest) else FCPExtension


class FCP(Packet):
    """Counts and lengths that are left at None are filled in."""

    name = "FCP"
    fields_desc = [
        ByteEnumField("kind", 1, KINDS),
        FlagsField(
            "flags",
            0,
            8,
            ["RETRY", "PORTABLE", "LABEL", "UNHELD", "LAST_RESORT", "NOTICES", "GUESS", "SAME_EXIT"],
        ),
        ByteField("count", None),
        ByteField("ttl", 64),
        XByteField("tos", 0),
        ByteField("flow", 0),
        FieldLenField("failed_count", None, count_of="failed", fmt="B"),
        FieldLenField("suspect_count", None, count_of="suspect", fmt="B"),
        IntField("revision", 1),
        XStrFixedLenField("digest", bytes(4), 4),
        ShortField("ingress", 0),
        ShortField("egress", 0),
        XStrFixedLenField("identifier", bytes(16), 16),
        FieldLenField("extension_bytes", None, length_of="extensions", fmt="H"),
        ConditionalField(XShortField("label", 0), lambda header: header.flags.LABEL),
        FieldListField("failed", [], _LinkField(), count_from=lambda h: h.failed_count, max_count=255),
        FieldListField("suspect", [], _LinkField(), count_from=lambda h: h.suspect_count, max_count=255),
        PacketListField(
            "extensions",
            [],
            next_cls_cb=_next_extension,
            length_from=lambda header: header.extension_bytes,
            max_count=1 << 15,
        ),
    ]

    def post_build(self, pkt: bytes, pay: bytes) -> bytes:
        if self.count is None:
            count = len(self.payload.frames) if isinstance(self.payload, FCPRun) else 1
            pkt = pkt[:2] + bytes([count]) + pkt[3:]
        return pkt + pay

    def do_dissect_payload(self, s: bytes) -> None:
        if self.kind != 1 or self.count < 2 or not s:
            super().do_dissect_payload(s)
            return
        # A capture knows how much its snap length cut off.
        whole = getattr(self.underlayer, "fields", {}).get("packet_length") or len(self.original)
        size = max(1, (len(s) + whole - len(self.original)) // self.count)
        self.add_payload(FCPRun.of(s, size))

    def mysummary(self) -> str:
        lists = "".join(
            self.sprintf(f" {name}=%{name}%") for name in ("failed", "suspect") if getattr(self, name)
        )
        return self.sprintf("FCP %kind% %ingress% > %egress%") + lists


bind_layers(FCP, FCPFrame, kind=1)
bind_top_down(FCP, FCPRun, kind=1)
# The last binding of a layer is the one that building uses.
bind_layers(FCP, FCPTrace, kind=3)
bind_layers(FCP, FCPTrace, kind=2)
bind_layers(FCP, FCPProbe, kind=5)
bind_layers(FCP, FCPProbe, kind=4)
bind_layers(FCP, FCPNotice, kind=6)
bind_layers(FCP, FCPAnswer, kind=7)
