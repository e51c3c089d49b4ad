"""What the doctor looks at: the daemon's own state, and what the kernel says when asked."""

from __future__ import annotations

import socket
import time
from dataclasses import dataclass, field
from typing import Any

from fcprouterd.daemon.inspect.status import status
from fcprouterd.daemon.inspect.view import DaemonView
from fcprouterd.daemon.kernel import firewall, interfaces, prefixes, routes
from fcprouterd.daemon.kernel.carrier import Ends
from fcprouterd.daemon.kernel.host import Host
from fcprouterd.daemon.kernel.interfaces import Interface
from fcprouterd.protocol import report
from fcprouterd.service import logs
from fcprouterd.service.threads import in_thread

ROUTERS_SAMPLED = 64


@dataclass
class Underlay:
    """What one link runs over."""

    local: str | None
    interface: Interface | None
    through_tun: bool = False


@dataclass
class Symptoms:
    status: dict[str, Any]
    links: list[dict[str, Any]] = field(default_factory=list)
    drops: dict[str, int] = field(default_factory=dict)
    newest_revision: int | None = None
    in_map: bool = False
    mtu: int = 0
    hello_interval: float = 0.05
    underlays: dict[str, Underlay] = field(default_factory=dict)  # by tag; none while a name is unresolved
    lookup_problems: list[str] = field(default_factory=list)
    kernel_problem: str | None = None
    reload_problem: str | None = None
    restart_needed: list[str] = field(default_factory=list)
    diverted: list[str] = field(default_factory=list)  # routers' addresses that miss the TUN
    overlaps: list[tuple[str, str]] = field(default_factory=list)  # the map's prefix, a connected subnet
    unrouted: list[str] = field(default_factory=list)
    strict_interfaces: list[str] = field(default_factory=list)
    not_forwarding: list[int] = field(default_factory=list)  # IP versions
    dropping_chains: list[str] = field(default_factory=list)
    ipv6_disabled: bool = False
    repairs: int = 0
    overflows: int = 0
    after_crash: bool = False
    suppressed_lines: int = 0
    clock_shift: float = 0.0


async def gather(daemon: DaemonView) -> Symptoms:
    host, newest, active = daemon.host, daemon.router.maps.newest, daemon.router.maps.active
    symptoms = Symptoms(
        status(daemon),
        daemon.links(),
        report.counters(daemon.router)["drops"],
        newest_revision=newest.netmap.revision if newest else None,
        in_map=bool(newest and newest.me),
        mtu=active.netmap.mtu if active else 0,
        hello_interval=daemon.config.settings.hello_interval,
        lookup_problems=[job.problem for job in daemon.endpoints.lookups.values() if job.problem],
        kernel_problem=host.steering.job.problem,
        reload_problem=daemon.reload_problem,
        restart_needed=daemon.restart_needed,
        repairs=host.steering.routing.repairs,
        unrouted=[prefixes.show(prefix) for prefix in host.steering.routing.unrouted],
        overflows=host.monitor.overflows,
        after_crash=host.steering.routing.after_crash,
        suppressed_lines=logs.suppressed_lines(),
        clock_shift=time.time() - time.monotonic() - daemon.lag.clock_offset,
    )
    others = [r for r in active.netmap.routers if r.id != active.id] if active and active.me else []
    addresses = [a for router in others[:ROUTERS_SAMPLED] for a in (router.address, router.address6) if a]
    known = dict(host.monitor.interfaces)
    ends = daemon.endpoints.resolved()
    await in_thread(_ask_kernel, symptoms, host, daemon.config.layout.mark, known, ends, addresses)
    return symptoms


def _ask_kernel(
    symptoms: Symptoms, host: Host, mark: int, known: dict[int, Interface], ends: Ends, addresses: list[str]
) -> None:
    name, wishes = symptoms.status["tun"], host.steering.wishes
    tun = next((interface.ifindex for interface in known.values() if interface.name == name), None)
    plan = wishes.plans[0]

    def enters_tun(address: str, mark: int) -> bool:
        route = routes.lookup(host.questions, address, mark)
        return route is not None and route.target.ifindex == tun

    for tag, (local, remote) in ends.items():
        interface = known.get(host.carrier.interface_of.get(tag) or 0)
        symptoms.underlays[tag.hex()] = Underlay(local and local[0], interface, enters_tun(remote[0], mark))
    has_ipv6 = interfaces.setting("ipv6", name, "disable_ipv6") == 0
    symptoms.ipv6_disabled = socket.AF_INET6 in plan.addresses and not has_ipv6
    symptoms.diverted = [
        address
        for address in addresses
        if (has_ipv6 or ":" not in address)
        and not any(prefixes.covering(prefixes.parse(address), wishes.excluded))
        and not enters_tun(address, 0)
    ]
    for default in set(prefixes.DEFAULT.values()) & plan.remote - plan.behind:
        samples = prefixes.samples(default, 6)
        family_works = has_ipv6 or prefixes.family_of(default) == socket.AF_INET
        if family_works and default not in wishes.excluded and not any(enters_tun(a, 0) for a in samples):
            symptoms.diverted.append(prefixes.show(default))
    connected = {a.subnet for a in interfaces.addresses(host.questions) if a.ifindex != tun and a.is_global}
    behind = plan.behind
    lengths = {subnet[-1] for subnet in connected - behind}
    symptoms.overlaps = sorted(
        (prefixes.show(prefix), prefixes.show(subnet))
        for prefix in plan.remote - behind
        for length in lengths
        if length <= prefix[-1] and (subnet := prefixes.shorten(prefix, length)) in connected - behind
    )
    symptoms.strict_interfaces = sorted(
        interface.name
        for interface in known.values()
        if interface.up
        and interface.name != "lo"
        and interfaces.rp_filter(interface.name) == interfaces.STRICT
    )
    families = {prefixes.family_of(prefix) for prefix in behind}
    if socket.AF_INET in families and not interfaces.setting("ipv4", name, "forwarding"):
        symptoms.not_forwarding.append(4)
    if socket.AF_INET6 in families and not interfaces.setting("ipv6", "all", "forwarding"):
        symptoms.not_forwarding.append(6)
    if families:
        versions = {4 if family == socket.AF_INET else 6 for family in families}
        symptoms.dropping_chains = firewall.dropping_chains(name, versions)
