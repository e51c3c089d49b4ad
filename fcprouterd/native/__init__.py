"""The optional C extension: twins of the loops that run for every datagram. It decides nothing.

    turns.c         daemon/datapath/loop.py and daemon/datapath/driver.py, while nothing but packets comes
    wire.c          Router.from_wire
    session.c       protocol/link/session.py
    link.c          protocol/link/adjacency.py: `carry`, and `receive` for what comes in order
    hellos.c        the same, for hellos with no news
    shortcuts.c     protocol/forwarding/shortcuts.py
    identifiers.c   protocol/forwarding/identifiers.py
    segments.c      `join` in protocol/wire/segments.py
    batches.c       daemon/datapath/batches.py

A twin handles the usual case, and calls Python for any other. Apart from keys and the replay window it has
no state: it works on the Python objects' own fields, which fields.h lists.
Twins give the same output for the same input, and tests/native compares them.
"""

from __future__ import annotations

import importlib
from types import ModuleType

from fcprouterd.netmap.errors import FcpError

INTERFACE = 3  # raise it here and in native.h whenever a twin changes

_CURE = "install a C compiler and the headers of OpenSSL and Python, then install fcprouterd again"


def load() -> ModuleType:
    """Raises FcpError, which says why the extension cannot be used."""
    try:
        module = importlib.import_module("fcprouterd.native._native")
    except ModuleNotFoundError:
        raise FcpError(f"the C extension was not built: {_CURE}") from None
    except ImportError as error:
        raise FcpError(f"the C extension does not load ({error}): {_CURE}") from None
    if module.INTERFACE != INTERFACE:
        raise FcpError("the C extension was built from other sources: install fcprouterd again")
    return module
