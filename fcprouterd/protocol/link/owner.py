"""What a link is given: its terms, and an owner that knows what the packets mean."""

from __future__ import annotations

from typing import Final

from fcprouterd.protocol.link.parcel import Parcel

# Why a link hands a packet back.
SUSPECTED: Final = 0  # the link may have failed
FAILED: Final = 1
ANEW: Final = 2  # the link is sound, but its far end has restarted


class Terms:
    def __init__(self, hello_interval: float, rekey_after: float, hold: bool, hold_bytes: int) -> None:
        """A `hold_bytes` of 0 lets the buffer size itself."""
        self.hello_interval = hello_interval
        self.rekey_after = rekey_after
        self.hold = hold
        self.hold_bytes = hold_bytes


class Owner:
    def take(self, packet: bytes, marked: bool, now: float) -> None:
        """A packet has come. `marked` means that the underlay marked congestion on it."""
        raise NotImplementedError

    def take_back(self, parcel: Parcel, why: int, now: float) -> bool:
        """Find the packet another way. False leaves it with the link."""
        raise NotImplementedError

    def mark(self, parcel: Parcel) -> bool:
        """Mark congestion on a packet. False means that it cannot carry the mark."""
        raise NotImplementedError

    def write_note(self) -> tuple[tuple[bytes, ...], tuple[int, ...]]:
        """For a hello: words of eight bytes that stand until the next, and numbers that are said once."""
        raise NotImplementedError

    def read_note(self, words: tuple[bytes, ...] | None, numbers: tuple[int, ...]) -> None:
        """`words` is None in a hello that a later one has overtaken."""
        raise NotImplementedError

    def changed(self) -> None:
        """The link's state is new."""
        raise NotImplementedError

    def moved(self) -> None:
        """The far end, which the link follows, is at another address or at none."""
        raise NotImplementedError

    def restarted(self) -> None:
        """The far end has lost all that it knew."""
        raise NotImplementedError
