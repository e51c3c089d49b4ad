"""What a node asks of its driver."""

from __future__ import annotations

from typing import NamedTuple

from fcprouterd.protocol.flood.edition import Edition, Load
from fcprouterd.protocol.flood.messages import Message


class Send(NamedTuple):
    peer: int
    message: Message


class Close(NamedTuple):
    """The node has already forgotten the peer."""

    peer: int


class Refused(NamedTuple):
    """Something to count and, sparingly, to log."""

    peer: int
    reason: str
    detail: str


class Adopted(NamedTuple):
    """A greater map, or the same one under another replica's signature."""

    edition: Edition


class Surveyed(NamedTuple):
    """Seal a report to `key`, and give it to `Node.answer`."""

    replica: bytes
    key: bytes


class Answered(NamedTuple):
    """A sealed report for this replica."""

    report: bytes


class Dismissed(NamedTuple):
    """A router says that this replica's key has been withdrawn. The node has closed its stream."""

    peer: int


Output = Send | Close | Refused | Load | Adopted | Surveyed | Answered | Dismissed
