"""From symptoms to findings, each with its cure. No I/O. Every check gives at least one finding."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

from fcprouterd.daemon.inspect.symptoms import Symptoms
from fcprouterd.protocol.link.datagram import OVERHEAD
from fcprouterd.protocol.wire.packet import FIXED

CLOCK_TOLERANCE = 5.0
LISTED = 5


class Problem(NamedTuple):
    level: Literal["ok", "warning", "error"]
    message: str
    cure: str | None = None


def _some(items: list[str]) -> str:
    return ", ".join(items[:LISTED]) + (f" and {len(items) - LISTED} more" if len(items) > LISTED else "")


def _peers(s: Symptoms) -> dict[str, dict[str, Any]]:
    return {peer["name"]: peer for peer in s.status["flooding"]["peers"]}


def _map(s: Symptoms) -> Iterator[Problem]:
    trust = "`coordinators` in the configuration must list the key of the coordinator that signs the map"
    if s.newest_revision is None and s.drops.get("map_forged"):
        yield Problem("error", "a map was offered, but no trusted coordinator signed it", trust)
    elif s.newest_revision is None:
        yield Problem(
            "error",
            "this router has no map",
            f"check that the map lists this host's key, {s.status['public_keys'][0]}, and its endpoint; "
            f"start the coordinator or a neighbour, and let them reach TCP {s.status['listen']}; "
            f"if this router has no endpoint, list a neighbour under `join` in the configuration; {trust}",
        )
    if error := s.status["flooding"]["store_error"]:
        yield Problem("error", f"the map is not stored: {error}", "make room in the state folder")
    for name, peer in _peers(s).items():
        theirs = [link["neighbour_revision"] for link in s.links if link["neighbour"] == name]
        revision = max(filter(None, [*theirs, peer["revision"]]), default=None)
        if revision and s.newest_revision and revision > s.newest_revision:
            yield Problem(
                "error",
                f"this router's map is stale: it has revision {s.newest_revision} and {name} has {revision}",
                f"see with `fcpctl map show` on {name} whether this router was removed or given another key; "
                f"if not, let {name} reach TCP {s.status['listen']}; {trust}",
            )
        elif revision and s.newest_revision and revision < s.newest_revision:
            yield Problem(
                "warning",
                f"{name} has a stale map: revision {revision}, against {s.newest_revision} here",
                f"if this lasts, run `fcpctl doctor` on {name}",
            )


def _keys(s: Symptoms) -> Iterator[Problem]:
    if s.newest_revision and not s.in_map:
        yield Problem(
            "error",
            f"map {s.newest_revision} has no router with this host's key, {s.status['public_keys'][0]}",
            "put that key in the network file and apply it, or point `key` at the right file",
        )
    for clone in s.status["flooding"]["clones"]:
        problem = f"two hosts use the key of {clone['name']}, at {' and '.join(clone['addresses'])}"
        yield Problem("error", problem, "stop the copy, or give it a key of its own with `fcpctl keygen`")
    down = sorted({link["neighbour"] for link in s.links if link["state"] == "down"})
    suspects = [name for name in down if "handshake" in (_peers(s).get(name, {}).get("problem") or "")]
    if suspects:
        yield Problem(
            "error",
            f"handshakes are refused, and there is no link to {_some(suspects)}: a key may be wrong",
            "compare `fcpctl pubkey` on each end with its `key` in the network file",
        )


def _neighbours(s: Symptoms) -> Iterator[Problem]:
    for problem in s.lookup_problems:
        yield Problem("error", problem, "correct the endpoint in the network file, or this host's resolver")
    for link in s.links:
        name, endpoint, underlay = link["neighbour"], link["endpoint"], s.underlays.get(link["tag"])
        if link["state"] in ("up", "suspect"):
            peer = _peers(s).get(name)
            if peer and not peer["connected"] and peer["problem"]:
                cure = f"allow TCP as well as UDP to {endpoint}"
                yield Problem("warning", f"maps cannot be sent to {name}: {peer['problem']}", cure)
        elif link["state"] == "held-down":
            yield Problem("warning", f"the link to {name} keeps failing", "look for loss or load on its path")
        elif link["state"] == "leaving":
            yield Problem("warning", f"{name} is stopping", f"start fcprouterd on {name} again")
        elif link["dials"] == "neither":
            cure = "give one of the two an `endpoint` in the network file, or remove the link"
            yield Problem("error", f"neither this router nor {name} has an endpoint", cure)
        elif link["dials"] == "neighbour":
            cure = (
                f"run `fcpctl doctor` on {name}, and allow UDP and TCP from anywhere to {s.status['listen']}"
            )
            yield Problem("error", f"{name} has no endpoint, and does not call: {link['reason']}", cure)
        elif underlay and underlay.interface is None and underlay.local:
            cure = f"add {underlay.local} to the wire's interface, or correct the link's endpoints"
            yield Problem("error", f"no interface has {underlay.local}, this end of the wire to {name}", cure)
        elif underlay and underlay.interface is None:
            yield Problem(
                "error", f"this host has no route to {name} at {endpoint}", "add one to its main table"
            )
        elif underlay and underlay.interface and not underlay.interface.carrier:
            interface = underlay.interface.name
            cure = f"check the cable and the far end, or run `ip link set {interface} up`"
            yield Problem("error", f"{interface}, towards {name}, has no carrier", cure)
        elif link["reason"] == "one-way":
            cure = (
                f"check that {name} is at {endpoint}, or correct the network file; allow UDP to it from here"
            )
            yield Problem("error", f"{name} is unreachable at {endpoint}, though its packets arrive", cure)
        else:
            cure = (
                f"start fcprouterd on {name}, check both routers' endpoints in `fcpctl map show`, "
                f"and allow UDP between {endpoint} and this host both ways"
            )
            if link["dials"] == "self":
                cure += f"; upgrade {name} if its release cannot answer a router with no endpoint"
            yield Problem("error", f"{name} is unreachable at {endpoint}: {link['reason']}", cure)


def _tunnel_loop(s: Symptoms) -> Iterator[Problem]:
    for link in s.links:
        if (underlay := s.underlays.get(link["tag"])) and underlay.through_tun:
            yield Problem(
                "error",
                f"the link to {link['neighbour']} is itself routed into {s.status['tun']}",
                f"remove the route or rule of your own that sends {link['endpoint']} there",
            )


def _routes(s: Symptoms) -> Iterator[Problem]:
    if s.kernel_problem:
        yield Problem(
            "error", s.kernel_problem, "give the daemon CAP_NET_ADMIN, and a `routing.table` of its own"
        )
    if s.ipv6_disabled:
        cure = f"run `sysctl -w net/ipv6/conf/{s.status['tun']}/disable_ipv6=0`, and set `default` likewise"
        yield Problem("warning", "the map gives this router an IPv6 address, but IPv6 is off", cure)
    if s.diverted and s.status["routes_settled"]:
        yield Problem(
            "error",
            f"packets for {_some(s.diverted)} do not enter {s.status['tun']}",
            "find the earlier rule with `ip rule`, and set `routing.priority` below it",
        )
    if s.unrouted:
        yield Problem(
            "warning",
            f"the host has lost its route to {_some(s.unrouted)}, behind this router; packets for it are "
            "dropped, not sent by the default route",
            "bring its card up, or add a route for it",
        )
    if s.overlaps:
        yield Problem(
            "warning",
            "the map overlaps connected subnets: " + _some([f"{a} in {b}" for a, b in s.overlaps]),
            "renumber one side, or list the subnet in `routing.exclude`",
        )
    if s.repairs:
        yield Problem(
            "warning",
            f"routes or rules went missing and were put back ({s.repairs} so far)",
            "find what removes them with `ip monitor route rule`, and have it leave this router's alone",
        )


def _rp_filter(s: Symptoms) -> Iterator[Problem]:
    if s.strict_interfaces:
        yield Problem(
            "warning",
            f"rp_filter is strict on {_some(s.strict_interfaces)}: links work, but the kernel drops other "
            "packets that arrive there from an address that the map routes",
            f"run `sysctl -w net/ipv4/conf/{s.strict_interfaces[0]}/rp_filter=2`, and so for each",
        )


def _forwarding(s: Symptoms) -> Iterator[Problem]:
    for version in s.not_forwarding:
        name = "net.ipv4.ip_forward" if version == 4 else "net.ipv6.conf.all.forwarding"
        message = f"IPv{version} forwarding is off, so hosts behind this router are cut off"
        yield Problem("error", message, f"run `sysctl -w {name}=1`, and put it in /etc/sysctl.d")
    for chain in s.dropping_chains:
        tun, tool = s.status["tun"], "ip6tables" if chain.startswith("ip6 ") else "iptables"
        cure = f'add `iifname "{tun}" accept` and `oifname "{tun}" accept` to that chain'
        if chain in ("ip filter FORWARD", "ip6 filter FORWARD"):
            cure = f"Docker and ufw set that; run `{tool} -I FORWARD -i {tun} -j ACCEPT`, and again with -o"
        message = f"the firewall's chain {chain} drops by default and no rule names {tun}"
        yield Problem("warning", f"{message}, so hosts behind this router may be cut off", cure)


def _mtu(s: Symptoms) -> Iterator[Problem]:
    for link in s.links:
        if link["state"] == "up" and link["datagram_size"] - OVERHEAD - FIXED.size < s.mtu:
            yield Problem(
                "warning",
                f"the underlay to {link['neighbour']} carries datagrams of {link['datagram_size']} bytes, "
                "so full-size packets cross it in pieces",
                "raise the underlay's MTU, or lower `mtu` in the network file",
            )


def _exits(s: Symptoms) -> Iterator[Problem]:
    for entry in s.status["exits"]:
        if entry["reason"]:
            message = f"the exit to {entry['prefix']} is down: {entry['reason']}"
            yield Problem("warning", message, "repair that; until then, traffic takes the other exits")


def _netlink(s: Symptoms) -> Iterator[Problem]:
    if s.overflows:
        message = (
            f"the kernel's notifications overflowed ({s.overflows} so far), and its state was read again"
        )
        yield Problem("warning", message, "if the count grows, find what keeps changing with `ip monitor`")


def _loop_lag(s: Symptoms) -> Iterator[Problem]:
    if (worst := s.status["loop_lag_ms"]["max"]) > 2e3 * s.hello_interval:
        yield Problem(
            "warning",
            f"the daemon stood still for {worst:.0f} ms in the last minute, long enough to miss hellos",
            "give it more CPU, or raise `hello_interval`",
        )


def _clock(s: Symptoms) -> Iterator[Problem]:
    if abs(s.clock_shift) > CLOCK_TOLERANCE:
        yield Problem(
            "ok", f"the clock was stepped or the host slept ({s.clock_shift:+.0f} s); only logs show it"
        )


def _start(s: Symptoms) -> Iterator[Problem]:
    if s.after_crash:
        yield Problem("ok", "the previous run did not stop cleanly; what it left was cleaned up")


def _configuration(s: Symptoms) -> Iterator[Problem]:
    if s.reload_problem:
        message = f"the file is not what is running: {s.reload_problem}"
        yield Problem("warning", message, "correct the file and reload")
    elif s.restart_needed:
        message = f"the file is not what is running: only a restart changes {', '.join(s.restart_needed)}"
        yield Problem("warning", message, "restart the daemon, or undo that edit and reload")


def _logs(s: Symptoms) -> Iterator[Problem]:
    if s.suppressed_lines:
        message = f"{s.suppressed_lines} repeated log lines were left out"
        yield Problem("warning", message, "look in the log for the event that repeats")


CHECKS: dict[str, tuple[Callable[[Symptoms], Iterator[Problem]], str]] = {
    "map": (_map, "no neighbour has a different revision"),
    "keys": (_keys, "nothing points to a wrong key"),
    "neighbours": (_neighbours, "no link is down"),
    "tunnel_loop": (_tunnel_loop, "the links' own packets stay out of the TUN"),
    "routes": (_routes, "routes and rules are in place"),
    "rp_filter": (_rp_filter, "no interface has a strict reverse path filter"),
    "forwarding": (_forwarding, "forwarding is on, or not needed"),
    "mtu": (_mtu, "every working link carries full-size packets whole"),
    "exits": (_exits, "no exit of this router is down"),
    "netlink": (_netlink, "no notification from the kernel was lost"),
    "loop_lag": (_loop_lag, "timers run on time"),
    "clock": (_clock, "the clock has not jumped"),
    "start": (_start, "nothing was left over from an earlier run"),
    "configuration": (_configuration, "no reload has failed"),
    "logs": (_logs, "no log line was left out"),
}


def diagnose(symptoms: Symptoms) -> list[dict[str, Any]]:
    return [
        {"check": name, **problem._asdict()}
        for name, (check, fine) in CHECKS.items()
        for problem in dict.fromkeys(check(symptoms)) or [Problem("ok", fine)]  # parallel links repeat
    ]
