"""A router's state as plain data, for the status socket. docs/status-socket.md lists the keys."""

from __future__ import annotations

import ipaddress
from typing import Any

from fcprouterd.netmap.errors import FcpError
from fcprouterd.protocol.forwarding import detours
from fcprouterd.protocol.forwarding.lease import Lease
from fcprouterd.protocol.link.liveness import UP
from fcprouterd.protocol.maps.tables import Tables
from fcprouterd.protocol.policy.gateway import Account
from fcprouterd.protocol.policy.monitor import Monitor
from fcprouterd.protocol.router import Router
from fcprouterd.protocol.wire.packet import GUESS, revision_of

Json = dict[str, Any]


def _map(tables: Tables | None) -> Json | None:
    if tables is None:
        return None
    return {
        "revision": tables.netmap.revision,
        "digest": tables.netmap.digest.hex(),
        "author": tables.netmap.author,
    }


def _ms(seconds: float | None) -> float | None:
    return None if seconds is None else round(seconds * 1000, 3)


def status(router: Router, now: float) -> Json:
    active = router.maps.active
    me = active.me if active else None
    return {
        "router": me.name if me else None,
        "network": active.netmap.name if active else None,
        "map": _map(active),
        "newest_map": _map(router.maps.newest),
        "address": me.address if me else None,
        "address6": me.address6 if me else None,
        "links_up": sum(link.condition == UP for link in router.links.values()),
        "links_total": len(router.links),
    }


def _dials(calls: bool, follows: bool) -> str:
    return ("neither" if calls else "neighbour") if follows else ("self" if calls else "both")


def links(router: Router, now: float) -> list[Json]:
    rows = []
    for tag, neighbour in router.links.items():
        link, sender = neighbour.link, neighbour.link.sender
        tables = next(tables for tables in router.maps.newest_first() if tag in tables.index.link_ids)
        spec = tables.netmap.link_by_id[tables.index.link_ids[tag]]
        rows.append(
            {
                "neighbour": neighbour.name,
                "ordinal": spec.ordinal,
                "id": spec.id,
                "tag": tag.hex(),
                "state": neighbour.state,
                "reason": link.liveness.reason or None,
                "cost": spec.costs[spec.ends.index(tables.id)],
                "endpoint": neighbour.endpoint,
                "dials": _dials(link.roaming.calls, link.roaming.follows),
                "rtt_ms": _ms(link.trip.smoothed if link.trip.known else None),
                "loss": round(link.loss.share, 5),
                "datagram_size": link.size.size,
                "held_packets": sender.buffer.packets,
                "held_bytes": sender.buffer.bytes,
                "neighbour_revision": max(map(revision_of, neighbour.told_maps or ()), default=None),
                "sent": neighbour.sent,
                "received": neighbour.received,
                "rate_bps": round(8 * sender.pace.meter.delivered),
                "paced": sender.pace.window > 0,
                "queue_bytes": sender.queue.bytes,
                "queue_ms": _ms(sender.queue.delay if sender.buffer.packets else 0.0),
                "resent": sender.resent,
            }
        )
    return sorted(rows, key=lambda row: (row["neighbour"], row["ordinal"]))


def routes(router: Router) -> list[Json]:
    """The active map's routes. Failures never enter them."""
    tables = router.maps.active
    if tables is None or tables.me is None:
        return []
    index, by_node = tables.index, {}
    for node in index.node_tags:
        hops = [
            index.node_name(index.visited(tables.id, (link,))[-1]) for link in tables.paths.next_hops(node)
        ]
        by_node[node] = {
            "egress": index.node_name(node),
            "cost": tables.paths.distance(node),
            "next_hops": hops,
        }
    return [{"prefix": known.prefix, **by_node[known.node]} for known in index.destinations]


def route_get(router: Router, address: str) -> Json:
    try:
        packed = ipaddress.ip_address(address).packed
    except ValueError:
        raise FcpError(f"{address!r} is not an IPv4 or IPv6 address") from None
    tables = router.maps.active
    if tables is None or tables.me is None:
        raise FcpError("this router has no map that lists it, so it has no routes")
    destination = tables.index.prefixes.longest(packed)
    if destination is None:
        return {"address": address, "prefix": None, "egress": None, "cost": None, "path": []}
    route = tables.paths.route(destination.node, frozenset(), 0)
    path = (
        []
        if route is None
        else [tables.index.node_name(node) for node in tables.index.visited(tables.id, route)]
    )
    return {
        "address": address,
        "prefix": destination.prefix,
        "egress": path[-1] if path else tables.index.node_name(destination.node),
        "cost": tables.paths.distance(destination.node),
        "path": path,
    }


def counters(router: Router) -> Json:
    return {"counts": dict(router.counters.counts), "drops": dict(router.counters.drops)}


def _leased_path(router: Router, lease: Lease, tables: Tables, now: float) -> list[str]:
    """As far as the ingress plans it: to the egress, or to the next waypoint."""
    packet = lease.model.copy()
    packet.flags |= GUESS
    lease.write(packet)
    if lease.waypoints == 0:
        packet.policy, packet.route = b"", ()
        router.switch.leases.write_trace(packet)
    own = ((tables.index.link_ids.get(tag), link) for tag, link in router.links.items())
    packet.suspect += tuple(id for id, link in own if id is not None and link.condition != UP)
    shunned = detours.take_exit(packet, tables)
    route = None if lease.holding else packet.route or detours.choose(packet, tables, shunned, None, now)
    return [] if route is None else list(map(tables.index.node_name, tables.index.visited(tables.id, route)))


def notices(router: Router, now: float) -> list[Json]:
    """What this ingress has learned from its scouts, for each path that a failure affects."""
    rows = []
    for lease in router.switch.leases:
        if lease.believes and (tables := router.maps.by_name.get(lease.model.map)):
            policy = tables.index.policies.get(lease.model.policy)
            rows.append(
                {
                    "egress": tables.index.node_name(lease.model.egress),
                    "policy": policy.name if policy else None,
                    "state": "no_path" if lease.holding or lease.waypoints is not None else "detour",
                    "suspects": [list(tables.index.link_names(link)) for link in lease.suspects],
                    "path": _leased_path(router, lease, tables, now),
                    "age_s": round(now - lease.since, 3),
                    "held_packets": sum(packet.count for _, packet in lease.held),
                }
            )
    return sorted(rows, key=lambda row: (row["egress"], row["policy"] or ""))


def _watched(monitor: Monitor) -> list[Json]:
    return [
        {
            "egress": monitor.tables.index.node_name(monitor.egress),
            "path": monitor.names(track.route),
            "in_use": number == 0 or monitor.policy.duplicate,
            "rtt_ms": _ms(track.rtt),
            "loss": round(track.loss(), 5) if track.outcomes else None,
            "misses": track.misses(monitor.policy),
        }
        for number, track in enumerate(monitor.tracks)
    ]


def policies(router: Router) -> list[Json]:
    """What entered the network here under each policy of the active map."""
    gateway = router.switch.gateway
    rows: dict[str, Json] = {}
    for policy in router.maps.active.netmap.policies if router.maps.active else ():
        account = gateway.accounts.get(policy.name) or Account()
        row: Json = {"name": policy.name, "packets": account.packets, "bytes": account.bytes}
        rows[policy.name] = row | {
            "dropped": account.dropped,
            "unwatched": account.unwatched,
            "moves": 0,
            "routes": [],
        }
    for (name, _), monitor in gateway.monitors.items():
        if name in rows:
            rows[name]["moves"] += monitor.moves
            rows[name]["routes"] += _watched(monitor)
    return list(rows.values())
