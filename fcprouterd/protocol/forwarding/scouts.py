"""The payloads of notices, scouts and their answers. docs/lasting-failures.md is the specification.

    notice  | egress tag (8) | policy (8) | flow (1) |
    answer  | scout (8) | outcome (1) | waypoints (1) | link tags, 8 bytes each | MAC (16) |

A scout is a trace, so a router that knows nothing of scouts still reports on it. An answer is sealed with
the scout's token and does not show it, so only a router that has carried the scout can write one.
"""

from __future__ import annotations

import hmac
import struct
from typing import NamedTuple

from fcprouterd.netmap.model import TAG_SIZE
from fcprouterd.protocol.counters import Drop
from fcprouterd.protocol.paths import FLOWS
from fcprouterd.protocol.wire.packet import MAX_MORE_FAILURES

# Outcomes.
THROUGH = 0
GUESSED = 1  # through, with failures that make some router look dead
REACHED = 2  # the same, but it passed such a router
WAITING = 3  # only silent links are left to try
NO_PATH = 4
UNKNOWN = 5
SEARCHING = 6  # it was to be brief, and has turned back from a long search
RETRIED = 7  # through, but it cleared its suspects on the way, so it names only some of what it met
ARRIVED = (THROUGH, GUESSED, REACHED, RETRIED)

# In place of the number of waypoints after which the scout left its policy.
POLICY_KEPT = 255
NOT_RECORDED = 254

NAME_SIZE = 8
MAC_SIZE = 16
MAX_LINKS = 2 * MAX_MORE_FAILURES

_NOTICE = struct.Struct(">8s8sB")
_ANSWER = struct.Struct(">8sBB")


class Notice(NamedTuple):
    egress: bytes
    policy: bytes
    flow: int

    def encode(self) -> bytes:
        return _NOTICE.pack(*self)


def decode_notice(payload: bytes) -> Notice:
    if len(payload) < _NOTICE.size:
        raise Drop("malformed_packet")
    egress, policy, flow = _NOTICE.unpack_from(payload)
    return Notice(egress, b"" if policy == bytes(TAG_SIZE) else policy, flow % FLOWS)


class Answer(NamedTuple):
    outcome: int
    waypoints: int = POLICY_KEPT
    links: tuple[bytes, ...] = ()

    def seal(self, token: int) -> bytes:
        body = _ANSWER.pack(name_of(token), self.outcome, self.waypoints) + b"".join(self.links[:MAX_LINKS])
        return body + _mac(token, body)


def name_of(token: int) -> bytes:
    """How an answer names its scout."""
    return _mac(token, b"fcp scout 1")[:NAME_SIZE]


def open_answer(payload: bytes, token: int) -> Answer:
    body, mac = payload[:-MAC_SIZE], payload[-MAC_SIZE:]
    count, odd = divmod(len(body) - _ANSWER.size, TAG_SIZE)
    if odd or not 0 <= count <= MAX_LINKS or not hmac.compare_digest(_mac(token, body), mac):
        raise Drop("bad_notice")
    _, outcome, waypoints = _ANSWER.unpack_from(body)
    links = tuple(body[at : at + TAG_SIZE] for at in range(_ANSWER.size, len(body), TAG_SIZE))
    return Answer(outcome if outcome <= RETRIED else UNKNOWN, waypoints, links)


def _mac(token: int, body: bytes) -> bytes:
    return hmac.digest((token % (1 << 64)).to_bytes(8), body, "sha256")[:MAC_SIZE]
