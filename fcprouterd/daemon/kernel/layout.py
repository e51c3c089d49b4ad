"""What one daemon takes for itself on a host."""

from __future__ import annotations

from typing import NamedTuple

PRIORITIES = 8
DEFAULT_PRIORITY = 32000
MAIN_PRIORITY = 32766  # of the kernel's rule for the main table

_FIRST_TAG, _STEPS = 470_000_000, 100


class Layout(NamedTuple):
    tun: str
    table: int  # and the next one, for exits
    priority: int  # the first of PRIORITIES
    mark: int

    @property
    def tag(self) -> int:
        """No two daemons share it. It numbers the last table, and with a step added it signs each rule."""
        return _FIRST_TAG + _STEPS * self.priority


def signer(signature: int) -> tuple[int, int] | None:
    """The priority of the layout whose tag this is, and the step."""
    priority, step = divmod(signature - _FIRST_TAG, _STEPS)
    return (priority, step) if 0 < priority < MAIN_PRIORITY else None
