"""The answer to `status`, which the doctor and the metrics also start from."""

from __future__ import annotations

import os
import time
from typing import Any

from fcprouterd import __version__
from fcprouterd.daemon.inspect.view import DaemonView
from fcprouterd.netmap.keys import encode_key
from fcprouterd.protocol import report


def status(daemon: DaemonView) -> dict[str, Any]:
    now, config, host = time.monotonic(), daemon.config, daemon.host
    address, port = config.listen
    return report.status(daemon.router, now) | {
        "version": __version__,
        "pid": os.getpid(),
        "uptime_s": round(now - daemon.started, 3),
        "tun": config.layout.tun,
        "listen": f"[{address}]:{port}" if ":" in address else f"{address}:{port}",
        "public_keys": [encode_key(key.public) for key in config.keys],
        "loop_lag_ms": {"last": round(daemon.lag.last * 1e3, 3), "max": round(daemon.lag.worst * 1e3, 3)},
        "routes_settled": host.steering.settled,
        "datapath": daemon.datapath.describe(),
        "flooding": daemon.flooding.status(),
        "exits": [
            {"prefix": prefix, "state": "up" if prefix in host.announced else "down", "reason": reason}
            for prefix, (_, reason) in host.exits.verdicts.items()
        ],
    }
