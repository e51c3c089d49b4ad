"""A whole network on one machine: a namespace and a real daemon for each router, and faults to order.

Each layer imports only those below it:

    main, cli                the `fcplab` command
    scenario, compare, web   what is done with a lab
    lab                      `Lab`
    control, traffic         daemons and maps; streams and pings
    site                     namespaces, wires and their faults
    record                   what to build, and what is built
    system                   system calls and processes

`drawing` and `containers` need no running lab.

Only the keeper and its children ever change namespace. A caller gets sockets from the keeper, so it
may have threads, and needs no privileges of its own. May import anything.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fcprouterd.lab.lab import Lab
    from fcprouterd.lab.traffic.ping import PingResult
    from fcprouterd.lab.traffic.stream import Stream
    from fcprouterd.lab.traffic.tally import StreamResult

__all__ = ["Lab", "PingResult", "Stream", "StreamResult"]

_MODULES = {
    "Lab": "lab",
    "PingResult": "traffic.ping",
    "Stream": "traffic.stream",
    "StreamResult": "traffic.tally",
}


def __getattr__(name: str) -> object:
    """Imported late, so that commands with no lab, and the keeper's children, stay small."""
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
