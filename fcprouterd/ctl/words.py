"""Quantities and paths as people read them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from fcprouterd.ctl.output import cell

NO_NOTICES = "this daemon is from before notices, so its traffic goes as `fcpctl trace` shows"


def duration(seconds: float) -> str:
    minutes, second = divmod(int(seconds), 60)
    hours, minute = divmod(minutes, 60)
    days, hour = divmod(hours, 24)
    if days:
        return f"{days} d {hour} h"
    if hours:
        return f"{hour} h {minute} min"
    return f"{minute} min {second} s" if minute else f"{second} s"


def percent(share: float | None) -> str | None:
    return None if share is None else f"{share:.1%}"


def bit_rate(bits: float) -> str:
    for unit, scale in (("Gbit/s", 1e9), ("Mbit/s", 1e6), ("kbit/s", 1e3)):
        if bits >= scale:
            return f"{bits / scale:.1f} {unit}"
    return f"{bits:.0f} bit/s"


def path(routers: Iterable[str]) -> str:
    return " > ".join(map(cell, routers))


def link_list(pairs: Iterable[Sequence[str]]) -> str:
    return ", ".join(" -- ".join(map(cell, pair)) for pair in pairs)


def measurements(link: dict[str, Any]) -> tuple[float | None, str | None]:
    """A link's round trip and loss. Those from before it went down would mislead."""
    return (None, None) if link["state"] == "down" else (link["rtt_ms"], percent(link["loss"]))


def load(link: dict[str, Any]) -> tuple[float | None, float | None]:
    """A link's rate in Mbit/s, and the wait in its queue. Daemons before pacing report neither."""
    if link["state"] == "down" or "rate_bps" not in link:
        return None, None
    return link["rate_bps"] / 1e6, link["queue_ms"]


def neighbour(link: dict[str, Any]) -> str:
    return f"{link['neighbour']}#{link['ordinal']}" if link["ordinal"] else str(link["neighbour"])
