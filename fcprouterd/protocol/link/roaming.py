"""A link of which only one end has an address that the other can be told, as when one is behind NAT.

* That other end *calls*. Nobody can tell it of a restart, so it starts a handshake at the first silence.
* The end that is called *follows*: it sends to wherever the newest hello came from. Newest means later than
  every hello and, in its session, than every datagram. So what is replayed or overtaken moves nothing.
* An initiation can be replayed, so it moves nothing either. Its response alone goes back to where it came
  from, and not even that while the neighbour is heard elsewhere: a second host with the same key would
  take the link from the first.
* An address that has long been silent may be somebody else's by now, and is forgotten.
"""

from __future__ import annotations

from typing import Final

from fcprouterd.protocol.bucket import Bucket
from fcprouterd.protocol.outputs import Origin

MOVE_RATE: Final = 10  # a second; each costs the driver a socket
FORGET_AFTER: Final = 30.0


class Roaming:
    def __init__(self) -> None:
        self.calls = False
        self.follows = False
        self.origin: Origin | None = None
        self._moves = Bucket(MOVE_RATE, MOVE_RATE)

    def set_roles(self, calls: bool, follows: bool) -> None:
        self.calls, self.follows = calls, follows
        if not follows:
            self.origin = None

    def move(self, origin: Origin, now: float) -> bool:
        """Take the origin of the newest hello. Return whether the link has moved."""
        if origin == self.origin or not self._moves.take(now):
            return False
        self.origin = origin
        return True

    def forget(self, silent_for: float) -> bool:
        if self.origin is None or silent_for < FORGET_AFTER:
            return False
        self.origin = None
        return True
