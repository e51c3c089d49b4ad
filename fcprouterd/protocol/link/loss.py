"""The share of a neighbour's datagrams that go missing, read from the gaps in their counters."""

from __future__ import annotations

from typing import Final

from fcprouterd.protocol.link.session import Session

LOSS_HALF_LIFE: Final = 5.0


class LossMeter:
    def __init__(self) -> None:
        self._session: Session | None = None
        self._mark = (0, 0)
        self._read_at = 0.0
        self._expected = self._opened = 0.0

    @property
    def share(self) -> float:
        return max(0.0, 1 - self._opened / self._expected) if self._expected else 0.0

    def restart(self) -> None:
        """An outage is no part of a link's loss."""
        self._session = None

    def read(self, session: Session, now: float) -> None:
        if session is self._session:
            kept = 0.5 ** ((now - self._read_at) / LOSS_HALF_LIFE)
            self._expected = self._expected * kept + session.expected - self._mark[0]
            self._opened = self._opened * kept + session.opened - self._mark[1]
        self._session, self._mark, self._read_at = session, (session.expected, session.opened), now
