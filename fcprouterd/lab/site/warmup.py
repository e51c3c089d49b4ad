"""What every daemon would load while it starts, loaded once in the keeper before they are forked."""

from __future__ import annotations

import contextlib
import importlib

from fcprouterd.netmap import keys

_LATE = ("fcprouterd.daemon.serve", "fcprouterd.daemon.main", "fcprouterd.native._compiled", "encodings.idna")


def warm_up() -> None:
    for name in _LATE:
        with contextlib.suppress(ImportError):  # the C extension is optional, and a daemon reports the rest
            importlib.import_module(name)
    keys.router_public(bytes(keys.KEY_SIZE))  # `cryptography` loads its backend on first use
