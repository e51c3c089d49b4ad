"""A lab as plain data: what `fcplab show --json` prints. docs/lab.md lists the keys."""

from __future__ import annotations

from typing import Any

from msgspec import structs

from fcprouterd.lab.control import programs
from fcprouterd.lab.record.folder import Folder
from fcprouterd.lab.record.state import State
from fcprouterd.netmap.model import DEFAULT_PORT

VERSION = 1


def describe(folder: Folder, state: State) -> dict[str, Any]:
    network = state.network
    routers = {name: spec for name, spec in network.routers.items() if name in state.nodes}
    links = []
    for link, wire in zip(network.links, state.links(), strict=False):
        order = 1 if wire.ends == link.ends else -1
        links.append(
            {
                "ends": list(link.ends),
                "interfaces": [wire.interface] * 2,
                "addresses": list(wire.addresses[::order]),
                "prefix_length": wire.prefix_length,
                "ports": [DEFAULT_PORT] * 2,
                "ordinal": wire.ordinal,
                "cost": link.cost if isinstance(link.cost, int) else list(link.cost),
                "state": wire.state,
                "blackholed": wire.blackholed[::order],
                "shapes": [structs.asdict(shape) for shape in wire.shapes[::order]],
            }
        )
    return {
        "version": VERSION,
        "name": folder.name,
        "network": network.name,
        "folder": str(folder.path),
        "ready": state.ready,
        "hello_interval_ms": round(state.options.hello_interval * 1000, 3),
        "routers": [
            {
                "name": name,
                "pid": state.nodes[name].holder.pid,
                "address": spec.address,
                "address6": spec.address6,
                "prefixes": list(spec.prefixes),
                **programs.router(folder, state, name).describe(),
            }
            for name, spec in routers.items()
        ],
        "hosts": [
            {"name": host, "pid": state.nodes[host].holder.pid, "address": address, "router": name}
            for name, spec in routers.items()
            for host, address in spec.hosts.items()
            if host in state.nodes
        ],
        "links": links,
        "coordinators": [
            {"rank": rank, **programs.coordinator(folder, state, rank).describe()}
            for rank in state.coordinators
        ],
    }
