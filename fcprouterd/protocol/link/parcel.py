"""A packet in a link's care, and the receipt that keeps its previous holder from letting go."""

from __future__ import annotations

from typing import Final

PARCEL_OVERHEAD: Final = 512  # bytes of Python objects for each held packet


class Receipt:
    """For what came in one shipment. The neighbour is told that it was passed on once `open` is 0."""

    __slots__ = ("open",)

    def __init__(self) -> None:
        self.open = 1


class Parcel:
    __slots__ = (
        *("header", "payload", "count", "tos", "lane", "held", "model", "born", "offered_at"),
        *("size", "receipt", "arrived", "copy", "gone"),
    )

    def __init__(
        self, header: bytes, payload: bytes, count: int, tos: int, lane: int, held: bool, model: object
    ) -> None:
        """`lane` is alike for the packets of one flow, but odd for those that must stay in order.

        `count` is for the counters, and `model` for the owner, which gets it back in a rescue.
        """
        self.header = header
        self.payload = payload
        self.count = count
        self.tos = tos
        self.lane = lane
        self.held = held
        self.model = model
        self.size = len(header) + len(payload)
        self.born = 0.0  # when this router took it
        self.offered_at = 0.0  # and gave it to this link
        self.receipt: Receipt | None = None
        self.arrived = False
        self.copy = False  # it has arrived by some link, so to drop it is most likely no loss
        self.gone = False  # passed on, rescued, dropped or let go

    def settle(self) -> None:
        """The previous holder is needed no longer."""
        receipt = self.receipt
        if receipt is not None:
            receipt.open -= 1
            self.receipt = None
