"""From an operator's request to the next revision. Nothing here has any effect, and all of it is slow."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

from msgspec import structs

from coordinator.lineage import first, stamp
from fcprouterd.netmap.build import build_map, network_of
from fcprouterd.netmap.check import check_map, newly_disconnected
from fcprouterd.netmap.check_prefixes import dropped_finding, never_forwarded
from fcprouterd.netmap.diff import Change, diff_maps
from fcprouterd.netmap.errors import FcpError, quote
from fcprouterd.netmap.finding import Finding, some
from fcprouterd.netmap.keys import encode_key
from fcprouterd.netmap.model import NetworkMap
from fcprouterd.netmap.network import CoordinatorSpec, Network
from fcprouterd.netmap.spellings import Spellings
from fcprouterd.protocol.flood.edition import Edition, sign_edition
from fcprouterd.protocol.flood.trust import Identity
from fcprouterd.service.envelope import RequestError


class Plan(NamedTuple):
    base: NetworkMap | None
    edition: Edition | None = None  # None if there is nothing to publish
    changes: tuple[Change, ...] = ()
    findings: tuple[Finding, ...] = ()


class Terms(NamedTuple):
    force: bool = False  # publish even what disconnects the network
    dry_run: bool = False
    if_changed: bool = False


def seed(network: Network, base: Edition | None, identity: Identity) -> Plan:
    """Revision 1 always has author 1, so replicas that start from one file make one map."""
    if base:
        return Plan(base.netmap)
    return Plan(None, sign_edition(first(build_map(network)), identity))


class Editor(NamedTuple):
    identity: Identity
    rank: int
    rivals: Callable[[NetworkMap], Iterable[NetworkMap]] = (
        lambda _: ()
    )  # the lost maps with this one's number

    def plan(self, network: Network, base: Edition | None, terms: Terms) -> Plan:
        old = base.netmap if base else None
        if old and network.name != old.name:
            raise FcpError(
                f"the file is for the network {quote(network.name)}, and this one is {quote(old.name)}; "
                "a network cannot be renamed, so correct `name` or --socket"
            )
        if old and not network.coordinators:
            network = structs.replace(network, coordinators=_coordinators(old))
        new = build_map(network, old, author=self.rank)
        changes = tuple(diff_maps(old, new))
        if terms.if_changed and not changes:
            return Plan(old)
        findings = check_map(new, for_hosts=True)
        refusals = []
        if old and (cause := self._outdated(network, old, changes)):
            cure = "make the edit on `fcpctl map show`, or, if `fcpctl map diff` shows only what you mean, "
            # No other number helps a file whose number is right.
            cure += (
                "remove `revision`" if network.revision == old.revision else f"set `revision: {old.revision}`"
            )
            refusals.append(Finding("error", "outdated", f"{cause}; {cure}"))
        if places := never_forwarded(new) - (never_forwarded(old) if old else set()):
            refusals.append(dropped_finding(places))
        if not terms.force and (parts := newly_disconnected(old, new)):
            names = some([name for part in parts for name in part])
            message = f"this would cut off {names} from the rest of the network; give --force if you mean it"
            refusals.append(Finding("error", "disconnects", message))
        new = stamp(new, old, self.identity)
        # What is at fault already must not bar other edits, so there it only warns.
        findings = [
            structs.replace(f, level="warning") if f.check == "never_forwarded" else f for f in findings
        ]
        if terms.dry_run:
            checks = {refusal.check for refusal in refusals}
            return Plan(old, None, changes, (*refusals, *(f for f in findings if f.check not in checks)))
        if refusals:
            raise RequestError(refusals[0].check, refusals[0].message)
        return Plan(old, sign_edition(new, self.identity).after(base), changes, tuple(findings))

    def _outdated(self, network: Network, old: NetworkMap, changes: Iterable[Change]) -> str | None:
        number = old.revision
        if network.revision is None:
            return None
        if network.revision != number:
            return (
                f"the file was edited from revision {network.revision}, and the map is at revision {number}"
            )
        current = f"{number}:{old.digest.hex()}"
        won = f"which lost to another replica's {number}:{old.digest.hex()[:12]}"
        if network.based_on and network.based_on.startswith(f"{number}:"):
            mine = current.startswith(network.based_on)
            return None if mine else f"the file was edited from revision {network.based_on}, {won}"
        # It does not say which map had that number, so it is judged by whose side it takes.
        for rival in self.rivals(old):
            if _steps(changes) & _steps(diff_maps(old, rival)):
                return f"the file seems to be edited from revision {number}:{rival.digest.hex()[:12]}, {won}"
        return None


def _steps(changes: Iterable[Change]) -> set[tuple[str, ...]]:
    return {
        (change.action, change.kind, change.name, detail)
        for change in changes
        for detail in (change.details if change.action == "change" else ("",))
    }


def rolled_back(current: NetworkMap, earlier: NetworkMap) -> Network:
    """Keys stay as they are now: the earlier ones may have been destroyed, or stolen."""
    network = network_of(earlier)
    network.revision, network.coordinators = None, _coordinators(current)
    for name, spec in network.routers.items():
        if router := current.router_by_name.get(name):
            spec.key = encode_key(router.key)
    return network


def drained(current: NetworkMap, names: list[str], ordinal: int | None, value: bool) -> Network:
    """One name is a router. Two are the links between them, or just the one with that ordinal."""
    network = network_of(current)
    names = [Spellings.of(network).find(name, "the map has no router") for name in names]
    if len(names) == 1:
        if ordinal is not None:
            raise FcpError("an ordinal chooses among parallel links; name both ends")
        network.routers[names[0]].drained = value
        return network
    links = [s for s in network.links if set(s.ends) == set(names) and ordinal in (None, s.ordinal or 0)]
    if not links:
        which = "link" if ordinal is None else f"link with ordinal {ordinal}"
        raise FcpError(f"the map has no {which} between {names[0]} and {names[1]}; see `fcpctl map show`")
    for link in links:
        link.drained = value
    return network


def _coordinators(netmap: NetworkMap) -> list[CoordinatorSpec]:
    return [CoordinatorSpec(listed.rank, encode_key(listed.key)) for listed in netmap.coordinators]
