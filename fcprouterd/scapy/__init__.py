"""Scapy layers that dissect and build FCP. docs/capture.md describes them.

They follow docs/wire.md and import nothing of the router, so each is a check on the other. They check
no limits, so that they can build what a router must refuse. Scapy is GPL-2.0-only, and nothing else
in fcprouterd imports it.
"""

try:
    import scapy  # noqa: F401
except ModuleNotFoundError:
    raise ModuleNotFoundError("these layers need scapy: install fcprouterd[scapy]", name="scapy") from None

from fcprouterd.scapy.capture import FCPCapture, FCPName
from fcprouterd.scapy.link import FCPBundle, FCPBundled, FCPDatagram, FCPGap, FCPHello, FCPPiece
from fcprouterd.scapy.packet import (
    FCP,
    FCPEnds,
    FCPExtension,
    FCPMoreFailures,
    FCPPolicy,
    FCPRoute,
    FCPScout,
    FCPSpares,
    FCPWaited,
    FCPWaypoints,
)
from fcprouterd.scapy.payloads import FCPAnswer, FCPFrame, FCPNotice, FCPProbe, FCPRun, FCPTrace

__all__ = [
    "FCP",
    "FCPAnswer",
    "FCPBundle",
    "FCPBundled",
    "FCPCapture",
    "FCPDatagram",
    "FCPEnds",
    "FCPExtension",
    "FCPFrame",
    "FCPGap",
    "FCPHello",
    "FCPMoreFailures",
    "FCPName",
    "FCPNotice",
    "FCPPiece",
    "FCPPolicy",
    "FCPProbe",
    "FCPRoute",
    "FCPRun",
    "FCPScout",
    "FCPSpares",
    "FCPTrace",
    "FCPWaited",
    "FCPWaypoints",
]
