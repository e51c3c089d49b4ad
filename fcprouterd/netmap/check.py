"""What is valid in a map but probably not meant."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

from fcprouterd.netmap.check_policies import check_policies
from fcprouterd.netmap.check_prefixes import check_prefixes
from fcprouterd.netmap.endpoint import split_endpoint
from fcprouterd.netmap.finding import Finding, some
from fcprouterd.netmap.model import Link, NetworkMap
from fcprouterd.netmap.reach import Reach

__all__ = ["Finding", "check_map", "components", "newly_disconnected"]


def check_map(netmap: NetworkMap, *, for_hosts: bool = False) -> list[Finding]:
    """Errors first, then warnings, then notes.

    A map with no endpoint at all is taken to be for the lab or the simulator, unless it is `for_hosts`.
    """
    dead = _undialled(netmap, for_hosts)
    findings = [
        *_check_shape(netmap, [link.id for link in dead] if _endpoints(netmap) else []),
        *_check_endpoints(netmap, dead),
        *check_prefixes(netmap),
        *check_policies(netmap),
    ]
    return sorted(findings, key=lambda finding: ("error", "warning", "note").index(finding.level))


def components(netmap: NetworkMap, for_hosts: bool = False) -> list[list[str]]:
    """The routers of each connected part, largest first. What is drained still connects."""
    return _parts(netmap, Reach(netmap, links=[link.id for link in _undialled(netmap, for_hosts)]))


def newly_disconnected(old: NetworkMap | None, new: NetworkMap) -> list[list[str]]:
    """The parts of `new` that are cut off by the change: from routers they could reach, or from all."""
    for_hosts = any(_endpoints(netmap) for netmap in (old, new) if netmap)
    parts, old_parts = components(new, for_hosts), components(old, for_hosts) if old else []
    was_in = {name: index for index, part in enumerate(old_parts) for name in part}
    main = next((part for part in parts if not was_in.keys().isdisjoint(part)), parts[0])
    seen: set[int] = set()
    cut_off = []
    for part in parts:
        origins = {was_in[name] for name in part if name in was_in}
        if origins & seen or (part is not main and not origins):
            cut_off.append(part)
        seen |= origins
    return cut_off


def _parts(netmap: NetworkMap, reach: Reach) -> list[list[str]]:
    parts = defaultdict(list)
    for router, part in reach.part.items():
        parts[part].append(netmap.router_by_id[router].name)
    return sorted(map(sorted, parts.values()), key=lambda names: (-len(names), names))


def _endpoints(netmap: NetworkMap) -> list[str]:
    own = [router.endpoint for router in netmap.routers if router.endpoint]
    return own + [endpoint for link in netmap.links for endpoint in link.endpoints or ()]


def _undialled(netmap: NetworkMap, for_hosts: bool) -> list[Link]:
    """The links that can never come up, since neither end knows where the other is."""
    if not for_hosts and not _endpoints(netmap):
        return []
    routers = netmap.router_by_id
    return [
        link
        for link in netmap.links
        if not (link.endpoints or routers[link.ends[0]].endpoint or routers[link.ends[1]].endpoint)
    ]


def _check_shape(netmap: NetworkMap, dead: list[int]) -> Iterator[Finding]:
    reach = Reach(netmap, links=dead)
    main, *others = _parts(netmap, reach)
    if others:
        lost = some([name for part in others for name in part])
        which = "links with a reachable end" if dead else "links"
        message = f"the network is in {len(others) + 1} parts: no {which} lead from {main[0]} to {lost}"
        yield Finding("error", "disconnected", message)
    if reach.bridges:
        links = some([" -- ".join(netmap.link_names(link)) for link in reach.bridges])
        yield Finding("note", "single_link", f"there is no way around the failure of these links: {links}")
    if reach.cut_routers:
        routers = some([netmap.router_by_id[router].name for router in reach.cut_routers])
        yield Finding(
            "note", "single_router", f"there is no way around the failure of these routers: {routers}"
        )
    drained = [router.id for router in netmap.routers if router.drained]
    drained_links = [link.id for link in netmap.links if link.drained]
    if drained or drained_links:
        rest = Reach(netmap, drained, drained_links + dead).part
        if len(set(rest.values())) > len({reach.part[router] for router in rest}):
            message = "some traffic has no way around what is drained, and still crosses it"
            yield Finding("warning", "drained_in_use", message)


def _check_endpoints(netmap: NetworkMap, dead: list[Link]) -> Iterator[Finding]:
    if dead:
        links = some({" -- ".join(netmap.link_names(link)) for link in dead})
        message = f"neither end of these links can be reached: {links}"
        cure = "give one router of each an 'endpoint', or the link 'endpoints'"
        yield Finding("warning", "no_endpoint", f"{message}; {cure}")
    hosts = {split_endpoint(endpoint)[0] for endpoint in _endpoints(netmap)}
    if inside := [r.name for r in netmap.routers if r.address in hosts or r.address6 in hosts]:
        message = f"the address of {some(inside)} is also an endpoint; an address lies inside the network"
        yield Finding(
            "warning", "address_is_endpoint", f"{message} and an endpoint outside it, so change one"
        )
