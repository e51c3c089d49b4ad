"""What a router tells a replica that asks.

A report is the first message of a Noise IK handshake from the router's key to a key that the
replica made for this one survey. Routers on the way can drop it, but cannot read, alter or forge
it, nor replay it into another survey.
"""

from __future__ import annotations

from typing import Annotated

from msgspec import Meta, Struct, msgpack

from fcprouterd.protocol.flood.messages import MALFORMED, Count, FloodError, Key, Run
from fcprouterd.protocol.wire.noise import HandshakeError, Initiator, KeyPair, Responder

MAX_LINKS = 2000  # with the doubts, fits one frame
MAX_DOUBTS = 32
_PROLOGUE = b"fcp report 1"


class LinkReport(Struct, frozen=True, array_like=True):
    tag: Annotated[bytes, Meta(min_length=8, max_length=8)]
    up: bool
    rtt_us: Annotated[int, Meta(ge=0, lt=1 << 32)] | None = None
    loss_ppm: Annotated[int, Meta(ge=0, le=1_000_000)] | None = None


class Doubt(Struct, frozen=True, array_like=True):
    """A neighbour's key calls from two hosts at once; or from one, while its endpoint does not answer."""

    key: Key
    addresses: Annotated[tuple[Annotated[str, Meta(max_length=64)], ...], Meta(min_length=1, max_length=2)]


class Report(Struct, frozen=True, array_like=True):
    """Later versions add fields at the end."""

    revision: Count
    digest: Key
    stored: bool  # false while the router cannot write its copy of this map
    links: Annotated[tuple[LinkReport, ...], Meta(max_length=MAX_LINKS)] = ()
    run: Run | None = None
    doubts: Annotated[tuple[Doubt, ...], Meta(max_length=MAX_DOUBTS)] = ()


def seal_report(report: Report, router: KeyPair, survey: bytes, entropy: bytes) -> bytes:
    try:
        return Initiator(router, KeyPair(entropy), survey, _PROLOGUE, msgpack.encode(report)).message
    except HandshakeError as error:
        raise FloodError("flood_malformed", str(error)) from None


def open_report(sealed: bytes, survey: KeyPair) -> tuple[bytes, Report]:
    """The key of the router that made the report, and the report."""
    try:
        opened = Responder(survey, _PROLOGUE, sealed)
        return opened.peer, msgpack.decode(opened.payload, type=Report)
    except (HandshakeError, *MALFORMED) as error:
        raise FloodError("report_refused", str(error)[:200]) from None
