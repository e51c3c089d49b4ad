"""The requests of the router's status socket. docs/status-socket.md is the specification."""

from __future__ import annotations

from typing import Annotated

import msgspec

from fcprouterd.daemon.inspect.capture import Capture, Captures
from fcprouterd.daemon.inspect.status import status
from fcprouterd.daemon.inspect.view import DaemonView
from fcprouterd.netmap.errors import FcpError
from fcprouterd.netmap.model import NetworkMap
from fcprouterd.protocol import report
from fcprouterd.service.control import ControlServer
from fcprouterd.service.envelope import Arguments
from fcprouterd.service.streams import Stream
from fcprouterd.service.threads import in_thread

Name = Annotated[str, msgspec.Meta(max_length=256)]


class Trace(Arguments, frozen=True):
    router: Name
    policy: Name | None = None
    current: bool = False


class RouteGet(Arguments, frozen=True):
    address: Name


class Events(Arguments, frozen=True):
    follow: bool = False


def add_requests(server: ControlServer, daemon: DaemonView) -> None:
    router = daemon.router
    server.add("status", lambda _: status(daemon))
    server.add("links", lambda _: daemon.links())
    server.add("routes", lambda _: in_thread(report.routes, router))  # may be 100,000 rows
    server.add("counters", lambda _: report.counters(router))
    server.add("policies", lambda _: report.policies(router))
    server.add("route_get", lambda arguments: report.route_get(router, arguments.address), RouteGet)
    server.add("trace", lambda asked: daemon.trace(asked.router, asked.policy, asked.current), Trace)
    server.add("notices", lambda _: daemon.notices())
    server.add("events", lambda arguments: _events(daemon, arguments), Events)
    server.add("map", lambda _: _map(daemon))
    server.add("doctor", lambda _: _doctor(daemon))
    server.add("capture", Captures(router).start, Capture, admin=True)
    server.add("reload", lambda _: _reload(daemon), admin=True)
    server.add("restart", lambda _: _restart(daemon), admin=True)


def _events(daemon: DaemonView, arguments: Events) -> list[object] | Stream:
    events = daemon.events
    return events.subscribe(events.recent) if arguments.follow else list(events.recent)


async def _map(daemon: DaemonView) -> object:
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


async def _doctor(daemon: DaemonView) -> object:
    from fcprouterd.daemon.inspect.doctor import diagnose
    from fcprouterd.daemon.inspect.symptoms import gather

    return diagnose(await gather(daemon))


async def _restart(daemon: DaemonView) -> object:
    socket = (await daemon.restart()).socket
    return {"socket": None if socket == daemon.config.socket else str(socket)}


async def _reload(daemon: DaemonView) -> object:
    return {"restart_needed": await daemon.reload()}
