"""What the extension is built from. setup.py runs this file too, so it imports nothing of the package."""

from __future__ import annotations

import hashlib
import re
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).parent.parent
# mypyc compiles these as one module, so their top-level names must differ. Each follows what it imports.
COMPILED = (
    "protocol.ranges",
    *("protocol.link." + name for name in ("datagram", "parcel", "owner", "station", "roundtrip", "size")),
    "protocol.link.roaming",
    *(
        "protocol.link." + name
        for name in ("loss", "keying", "liveness", "watch", "meter", "pace", "queue", "flight")
    ),
    *(
        "protocol.link." + name
        for name in ("buffer", "sender", "rescue", "order", "receiver", "link", "links")
    ),
    *("protocol.forwarding." + name for name in ("identifiers", "labels", "shortcuts", "neighbour")),
    "daemon.datapath.turns",
)
# These are made for each packet and are never in a cycle, so the garbage collector need not know them.
ACYCLIC = ("Parcel", "Receipt", "Shipment")
_START = """from __future__ import annotations
from typing import TYPE_CHECKING
if TYPE_CHECKING:
    from mypy_extensions import mypyc_attr
"""
# There, their twins in C stand in for these.
TWINNED = ("protocol.link.session", "protocol.wire.block", "protocol.wire.glance", "daemon.datapath.batches")


def _path(module: str) -> Path:
    return PACKAGE / (module.replace(".", "/") + ".py")


@cache
def digest() -> str:
    """Of the sources, so that a build which they have outdated is not used."""
    files = [*map(_path, COMPILED), *sorted(Path(__file__).parent.glob("*.[ch]"))]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def joined() -> str:
    """The text of the compiled module."""
    inner = "|".join(re.escape(f"fcprouterd.{module}") for module in COMPILED)
    twinned = "|".join(re.escape(f"fcprouterd.{module}") for module in TWINNED)
    text = "\n".join(_path(module).read_text() for module in COMPILED)
    text = re.sub(rf"^from (__future__|{inner}) import (\([^)]*\)|.*)\n", "", text, flags=re.MULTILINE)
    text = re.sub(
        rf"^from ({twinned}) import", "from fcprouterd.native._native import", text, flags=re.MULTILINE
    )
    text = re.sub(rf"^(?=class ({'|'.join(ACYCLIC)}):)", "@mypyc_attr(acyclic=True)\n", text, flags=re.M)
    return f"{_START}{text}\nDIGEST = {digest()!r}\n"


if __name__ == "__main__":  # for make
    print(*(_path(module).resolve().relative_to(Path.cwd()) for module in COMPILED))
