"""What all daemons would do alike while they start, done once in the keeper before they are forked.

It only fills caches. Each daemon still reads its own configuration, and fetches and verifies its map.
"""

from __future__ import annotations

import gc
import sys
from pathlib import Path

from fcprouterd.lab.system import linux


def warm_up(config: str, netmap: str) -> None:
    gc.disable()  # a collection would leave holes in pages that children then copy to fill
    try:
        from fcprouterd.lab.site.rehearsal import rehearse

        with linux.returning("net"):
            linux.unshare(linux.NEWNET)
            rehearse(Path(config), Path(netmap))
    except Exception as error:  # the daemons do without, and each reports what stops it too
        print(f"no rehearsal: {error!r}", file=sys.stderr)
    gc.freeze()
    gc.enable()
