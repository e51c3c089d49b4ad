"""`--close` and `--open`: the map's prefixes while no daemon of this release runs."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from fcprouterd.daemon.config import read_config, read_layout
from fcprouterd.daemon.kernel import interfaces
from fcprouterd.daemon.kernel.netlink import Netlink
from fcprouterd.daemon.kernel.plan import plan_map
from fcprouterd.daemon.kernel.routes import THROW
from fcprouterd.daemon.kernel.routing import Routing, Wishes
from fcprouterd.daemon.kernel.rules import Installed
from fcprouterd.daemon.mapstore import parse_stored
from fcprouterd.netmap.endpoint import split_endpoint
from fcprouterd.netmap.errors import FcpError
from fcprouterd.protocol.flood.messages import FloodError


def close_prefixes(path: Path) -> str:
    config = read_config(path)
    layout, stored = config.layout, config.state / "map"
    try:
        netmap = parse_stored(stored.read_bytes()).netmap
    except FileNotFoundError:
        return f"nothing to close: there is no map in {config.state}"
    except (OSError, FloodError) as error:
        raise FcpError(f"cannot read {stored}: {getattr(error, 'strerror', None) or error}") from None
    keys = [key.public for key in config.keys]
    me = next((router for router in netmap.routers if router.key in keys), None)
    if me is None:
        return f"nothing to close: map {netmap.revision} has no router with this host's key"
    plan = plan_map(netmap, me)
    wires = [
        link.endpoints[link.ends.index(me.id)]
        for link in netmap.links
        if me.id in link.ends and link.endpoints
    ]
    wishes = Wishes(
        plans=(plan,),
        live_exits=dict.fromkeys(plan.exits, THROW),
        excluded=config.excluded,
        local_ports=frozenset({config.listen[1], *(split_endpoint(wire)[1] for wire in wires)}),
        uses_names=True,
    )
    with _netlink() as netlink:
        tun = interfaces.interface_named(netlink, layout.tun)
        if tun and tun.carrier and not any(r.iif == layout.tun for r in Installed(netlink).unsigned):
            return f"nothing to do: the router on {layout.tun} keeps its prefixes closed itself"
        routing = Routing(netlink, layout)
        routing.claim()
        routing.survey(tun.ifindex if tun else 0)
        if failures := routing.make(wishes, 0, live=None):
            raise FcpError("the kernel refused " + "; ".join(failures))
        routing.leave_closed()
    return f"closed the prefixes of map {netmap.revision}"


def open_prefixes(path: Path) -> str:
    layout = read_layout(path)
    with _netlink() as netlink:
        if (tun := interfaces.interface_named(netlink, layout.tun)) and tun.carrier:
            raise FcpError(f"a router is running on {layout.tun}; stop it first")
        routing = Routing(netlink, layout)
        routing.claim()
        routing.clear()
    return "open: no route or rule of this router is left"


@contextmanager
def _netlink() -> Iterator[Netlink]:
    try:
        with closing(Netlink()) as netlink:
            yield netlink
    except OSError as error:
        cure = "; run this as root" if isinstance(error, PermissionError) else ""
        raise FcpError(f"cannot change the host's routing: {error.strerror}{cure}") from None
