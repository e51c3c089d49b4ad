"""The requests of the router's status socket. docs/status-socket.md is the specification."""

from __future__ import annotations

import os
import time
from typing import TYPE_CHECKING, Annotated, Any

import msgspec

from fcprouterd import __version__
from fcprouterd.daemon.inspect.capture import Capture, Captures
from fcprouterd.netmap.errors import FcpError
from fcprouterd.netmap.keys import encode_key
from fcprouterd.netmap.model import NetworkMap
from fcprouterd.protocol import report
from fcprouterd.service.control import ControlServer
from fcprouterd.service.envelope import Arguments
from fcprouterd.service.streams import Stream
from fcprouterd.service.threads import in_thread

if TYPE_CHECKING:
    from fcprouterd.daemon.daemon import Daemon

Name = Annotated[str, msgspec.Meta(max_length=256)]


class Trace(Arguments, frozen=True):
    router: Name
    policy: Name | None = None


class RouteGet(Arguments, frozen=True):
    address: Name


class Events(Arguments, frozen=True):
    follow: bool = False


def add_requests(server: ControlServer, daemon: Daemon) -> None:
    router = daemon.router
    server.add("status", lambda _: status(daemon))
    server.add("links", lambda _: daemon.links())
    server.add("routes", lambda _: in_thread(report.routes, router))  # may be 100,000 rows
    server.add("counters", lambda _: report.counters(router))
    server.add("policies", lambda _: report.policies(router))
    server.add("route_get", lambda arguments: report.route_get(router, arguments.address), RouteGet)
    server.add("trace", lambda arguments: daemon.trace(arguments.router, arguments.policy), Trace)
    server.add("events", lambda arguments: _events(daemon, arguments), Events)
    server.add("map", lambda _: _map(daemon))
    server.add("doctor", lambda _: _doctor(daemon))
    server.add("capture", Captures(router).start, Capture, admin=True)
    server.add("reload", lambda _: _reload(daemon), admin=True)


def status(daemon: Daemon) -> dict[str, Any]:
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


def _events(daemon: Daemon, arguments: Events) -> list[object] | Stream:
    events = daemon.events
    return events.subscribe(events.recent) if arguments.follow else list(events.recent)


async def _map(daemon: Daemon) -> object:
    if daemon.router.maps.active is None:
        raise FcpError("this router has no map yet; `fcpctl doctor` says why")
    return await in_thread(_describe_map, daemon.router.maps.active.netmap)


def _describe_map(netmap: NetworkMap) -> object:
    from fcprouterd.netmap.build import network_of
    from fcprouterd.netmap.netfile import network_to_json

    return {
        "network": netmap.name,
        "revision": netmap.revision,
        "author": netmap.author,
        "digest": netmap.digest.hex(),
        "file": network_to_json(network_of(netmap)),
    }


async def _doctor(daemon: Daemon) -> object:
    from fcprouterd.daemon.inspect.doctor import diagnose
    from fcprouterd.daemon.inspect.symptoms import gather

    return diagnose(await gather(daemon))


async def _reload(daemon: Daemon) -> object:
    return {"restart_needed": await daemon.reload()}
