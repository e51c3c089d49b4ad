"""A set of whole numbers that mostly arrive in order, kept as ranges."""

from __future__ import annotations

from array import array
from bisect import bisect_right


class Ranges:
    """Holds at most `limit` ranges. Past that it forgets the lowest, so `has` never errs toward yes."""

    __slots__ = ("_limit", "edges")

    def __init__(self, limit: int) -> None:
        self.edges: array[int] = array("Q")  # start, end, start, end...; an end is not a member
        self._limit = limit

    def has(self, number: int) -> bool:
        return bisect_right(self.edges, number) % 2 == 1

    def add(self, number: int) -> bool:
        """Return whether the number is new."""
        edges = self.edges
        if edges and edges[-1] == number:
            edges[-1] = number + 1
            return True
        at = bisect_right(edges, number)
        if at % 2:
            return False
        joins_lower = at > 0 and edges[at - 1] == number
        joins_upper = at < len(edges) and edges[at] == number + 1
        if joins_lower and joins_upper:
            del edges[at - 1 : at + 1]
        elif joins_lower:
            edges[at - 1] = number + 1
        elif joins_upper:
            edges[at] = number
        else:
            edges[at:at] = array("Q", (number, number + 1))
            if len(edges) > 2 * self._limit:
                del edges[:2]
        return True

    def take_through(self, number: int) -> int:
        """Remove all that is below `number` or runs on from it; return the first absent number from there."""
        edges = self.edges
        at = bisect_right(edges, number)
        if at % 2:
            number = edges[at]
            at += 1
        del edges[:at]
        return number
