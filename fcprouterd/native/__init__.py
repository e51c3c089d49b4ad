"""The optional extension: the code that runs for every packet, as machine code.

The links, the shortcuts and the data path's turns have one source, in Python, which mypyc also compiles into
`_compiled`. Its types own their state, and have the names and methods of the Python classes.

What works on bytes or calls OpenSSL or the kernel is written twice, and tests/native compares the twins:

    session.c    protocol/link/session.py
    block.c      protocol/wire/block.py
    glance.c     protocol/wire/glance.py
    segments.c   `join` in protocol/wire/segments.py
    batches.c    daemon/datapath/batches.py
"""

from __future__ import annotations

import importlib
from types import ModuleType

from fcprouterd.native.sources import digest
from fcprouterd.netmap.errors import FcpError

_CURE = "install a C compiler and the headers of OpenSSL and Python, then install fcprouterd again"


def load() -> ModuleType:
    """Raises FcpError, which says why the extension cannot be used."""
    try:
        module = importlib.import_module("fcprouterd.native._compiled")
    except ModuleNotFoundError:
        raise FcpError(f"the C extension was not built: {_CURE}") from None
    except ImportError as error:
        raise FcpError(f"the C extension does not load ({error}): {_CURE}") from None
    if digest() != module.DIGEST:
        raise FcpError("the C extension was built from other sources: install fcprouterd again")
    return module
