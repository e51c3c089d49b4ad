"""The rules of a network file. Each fault says where it is, as a path of keys and indexes."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable
from typing import TypeVar

from fcprouterd.netmap import model, units
from fcprouterd.netmap.addresses import canonical_prefix, host_prefix, span, unicast_address
from fcprouterd.netmap.endpoint import canonical_endpoint
from fcprouterd.netmap.errors import FcpError, quote, suggest
from fcprouterd.netmap.keys import decode_key
from fcprouterd.netmap.names import MAX_NAME_BYTES, check_interface, check_label, check_name
from fcprouterd.netmap.network import (
    FILE_VERSION,
    ExitSpec,
    LinkSpec,
    MatchSpec,
    Network,
    PolicySpec,
    RouterSpec,
)

Path = tuple[str | int, ...]
T = TypeVar("T")


class NetworkError(FcpError):
    """`earlier` is the other party to a clash."""

    def __init__(self, path: Path, cause: str, earlier: Path | None = None) -> None:
        super().__init__(cause)
        self.path = path
        self.cause = cause
        self.earlier = earlier


def validate_network(network: Network, *, need_keys: bool = False) -> None:
    """Raises NetworkError at the first fault."""
    _Rules(network, need_keys).check()


def is_prefix(word: str) -> bool:
    """For a word in `from` or `to` that names no router or group: was it meant as a prefix?"""
    return "/" in word or ":" in word or (word.count(".") == 3 and word.replace(".", "").isdigit())


def _at(path: Path, read: Callable[..., T], *arguments: object) -> T:
    try:
        return read(*arguments)
    except ValueError as error:
        raise NetworkError(path, str(error)) from None


def _within(path: Path, what: str, value: float, low: int, high: int, unit: str = "") -> None:
    if not low <= value <= high:
        raise NetworkError(path, f"{what} must be from {low} to {high}{unit}, not {value}")


class _Rules:
    def __init__(self, network: Network, need_keys: bool) -> None:
        self._network = network
        self._need_keys = need_keys
        self._claims: dict[Hashable, tuple[Path, str]] = {}
        self._router_groups: set[str] = set()
        self._link_groups: set[str] = set()
        self._pairs: set[frozenset[str]] = set()
        self._shared: set[str] = set()

    def check(self) -> None:
        network = self._network
        self._settings()
        for name, router in network.routers.items():
            self._router(("routers", name), name, router)
        for index, link in enumerate(network.links):
            self._link(("links", index), link)
        for index, way_out in enumerate(network.exits):
            self._exit(("exits", index), way_out)
        if len(network.routers) + len(self._shared) > model.MAX_ID:
            raise NetworkError(("exits",), f"more than {model.MAX_ID:,} routers and shared prefixes")
        for index, coordinator in enumerate(network.coordinators):
            path, owner = ("coordinators", index), f"coordinator {coordinator.rank}"
            _within((*path, "rank"), "a rank", coordinator.rank, 1, model.MAX_RANK)
            self._claim(("rank", coordinator.rank), path, f"rank {coordinator.rank}", "another coordinator")
            self._key((*path, "key"), coordinator.key, owner)
        for index, policy in enumerate(network.policies):
            self._policy(("policies", index), policy)

    def _settings(self) -> None:
        network = self._network
        if network.version != FILE_VERSION:
            cause = f"this is a version {network.version} file, and this release reads version {FILE_VERSION}"
            raise NetworkError(("version",), cause)
        _at(("name",), check_label, network.name, MAX_NAME_BYTES)
        _within(("mtu",), "the mtu", network.mtu, model.MIN_MTU, model.MAX_MTU)
        if network.revision is not None:
            _within(("revision",), "the revision", network.revision, 0, model.MAX_REVISION)
        if network.based_on is not None and not re.fullmatch("[0-9]{1,10}:[0-9a-f]{1,64}", network.based_on):
            raise NetworkError(("based_on",), "write a revision and the start of its digest, like 7:3fa2")
        if not network.routers:
            raise NetworkError(("routers",), "a network needs at least one router")
        for field, count, what, limit in (
            ("routers", len(network.routers), "routers", model.MAX_ID),
            ("links", len(network.links) + len(network.exits), "links and exits", model.MAX_ID),
            ("policies", len(network.policies), "policies", model.MAX_POLICIES),
        ):
            if count > limit:
                raise NetworkError((field,), f"{count:,} {what} are more than the limit of {limit:,}")

    def _claim(self, thing: Hashable, path: Path, what: str, owner: str, cure: str = "") -> None:
        earlier, first_owner = self._claims.setdefault(thing, (path, owner))
        if earlier != path:
            raise NetworkError(path, f"{what} is already used by {first_owner}{cure}", earlier)

    def _key(self, path: Path, text: str, owner: str) -> None:
        cure = "; make each its own with `fcpctl keygen`"
        self._claim(_at(path, decode_key, text), path, f"repeated key: the key of {owner}", owner, cure)

    def _known(self, path: Path, name: str) -> None:
        if name not in self._network.routers:
            hint = suggest(name, self._network.routers) or "; add it under 'routers'"
            raise NetworkError(path, f"unknown router {quote(name)}{hint}")

    def _groups(self, path: Path, groups: list[str], seen: set[str]) -> None:
        for index, group in enumerate(groups):
            seen.add(_at((*path, "groups", index), check_name, group))
            if group in self._network.routers:
                raise NetworkError((*path, "groups", index), f"the group {quote(group)} has a router's name")

    def _router(self, path: Path, name: str, router: RouterSpec) -> None:
        _at(path, check_name, name)
        owner = f"router {quote(name)}"
        if router.key is not None:
            self._key((*path, "key"), router.key, owner)
        elif self._need_keys:
            raise NetworkError(
                path, f"{owner} has no key; run `fcpctl keygen` on it and add what that prints"
            )
        for field, version, text in (("address", 4, router.address), ("address6", 6, router.address6)):
            if text is not None:
                address = _at((*path, field), unicast_address, text, version)
                self._claim(host_prefix(address), (*path, field), f"address clash: {address}", owner)
        if router.endpoint is not None:
            endpoint = _at((*path, "endpoint"), canonical_endpoint, router.endpoint)
            self._claim(("endpoint", endpoint), (*path, "endpoint"), f"the endpoint {endpoint}", owner)
        for index, text in enumerate(router.prefixes):
            prefix = _at((*path, "prefixes", index), canonical_prefix, text)
            cure = "; a prefix behind several routers goes under 'exits'"
            self._claim(prefix, (*path, "prefixes", index), f"address clash: {prefix}", owner, cure)
        if router.label is not None:
            _at((*path, "label"), check_label, router.label)
        if router.position is not None:
            _within((*path, "position"), "the longitude, which comes first,", router.position[0], -180, 180)
            _within((*path, "position"), "the latitude, which comes second,", router.position[1], -90, 90)
        self._groups(path, router.groups, self._router_groups)
        for host, text in router.hosts.items():
            self._host((*path, "hosts", host), host, text, router)

    def _host(self, path: Path, name: str, text: str, router: RouterSpec) -> None:
        _at(path, check_name, name)
        if name in self._network.routers:
            raise NetworkError(path, f"the host {quote(name)} has a router's name")
        self._claim(("host", name), path, f"the name {quote(name)}", "another host")
        address = _at(path, unicast_address, text)
        self._claim(host_prefix(address), path, f"address clash: {address}", f"host {quote(name)}")
        number = span(address)[0]
        if not any(first <= number <= last for first, last in map(span, router.prefixes)):
            raise NetworkError(path, f"{address} is in none of the prefixes of its router")

    def _link(self, path: Path, link: LinkSpec) -> None:
        for side, name in enumerate(link.ends):
            self._known((*path, "ends", side), name)
        pair = frozenset(link.ends)
        if len(pair) == 1:
            raise NetworkError(
                (*path, "ends"), f"a link joins two routers, not {quote(link.ends[0])} to itself"
            )
        self._pairs.add(pair)
        for cost in link.costs:
            _within((*path, "cost"), "a cost", cost, 1, model.MAX_COST)
        if link.delay is not None:
            _within((*path, "delay"), "a delay", link.delay, 0, model.MAX_TIME_US // 1000, " ms")
        if link.endpoints is not None:
            here = (*path, "endpoints")
            if len({_at((*here, side), canonical_endpoint, link.endpoints[side]) for side in (0, 1)}) == 1:
                raise NetworkError(here, "the two endpoints of a link must differ")
        if link.ordinal is not None:
            _within((*path, "ordinal"), "an ordinal", link.ordinal, 0, model.MAX_ID)
            owner = "another link between these routers"
            self._claim((pair, link.ordinal), (*path, "ordinal"), f"ordinal {link.ordinal}", owner)
        self._groups(path, link.groups, self._link_groups)

    def _exit(self, path: Path, way_out: ExitSpec) -> None:
        prefix = _at((*path, "prefix"), canonical_prefix, way_out.prefix)
        self._known((*path, "router"), way_out.router)
        if prefix not in self._shared:
            cure = "; list all of its routers under 'exits' instead"
            self._claim(prefix, (*path, "prefix"), f"address clash: {prefix}", "an exit", cure)
            self._shared.add(prefix)
        what = f"{prefix} at router {quote(way_out.router)}"
        self._claim(("exit", prefix, way_out.router), path, what, "another exit")
        _within((*path, "cost"), "a cost", way_out.cost, 1, model.MAX_COST)
        if way_out.interface is not None:
            _at((*path, "interface"), check_interface, way_out.interface)
        if (text := way_out.next_hop) is not None:
            next_hop = _at((*path, "next_hop"), lambda: unicast_address(text, link_local=True))
            if next_hop.startswith("fe80:") and way_out.interface is None:
                raise NetworkError((*path, "next_hop"), "a link-local next hop needs 'interface' as well")

    def _policy(self, path: Path, policy: PolicySpec) -> None:
        _at((*path, "name"), check_name, policy.name)
        self._claim(("policy", policy.name), (*path, "name"), f"the name {quote(policy.name)}", "a policy")
        if policy.match is not None:
            self._match((*path, "match"), policy.match)
        for index, entry in enumerate(policy.avoid):
            self._avoided((*path, "avoid", index), entry)
        for index, name in enumerate(policy.via):
            self._known((*path, "via", index), name)
        if len(set(policy.via)) != len(policy.via) or len(policy.via) > model.MAX_VIA:
            raise NetworkError((*path, "via"), f"'via' takes at most {model.MAX_VIA} routers, each once")
        if policy.rate is not None:
            _at((*path, "rate"), units.parse_rate, policy.rate)
        if policy.max_loss is not None:
            _at((*path, "max_loss"), units.parse_share, policy.max_loss)
        if policy.max_rtt is not None and not 1 <= policy.max_rtt * 1000 <= model.MAX_TIME_US:
            raise NetworkError((*path, "max_rtt"), "'max_rtt' must be from 0.001 to 60000 ms")
        if policy.drop and policy != PolicySpec(policy.name, policy.match, drop=True):
            raise NetworkError((*path, "drop"), "a policy that drops takes only 'name' and 'match' besides")

    def _avoided(self, path: Path, entry: str | tuple[str, str]) -> None:
        if isinstance(entry, str):
            known = (self._network.routers, self._router_groups, self._link_groups)
            if not any(entry in names for names in known):
                hint = suggest(entry, (name for names in known for name in names))
                hint = hint or "; a link is written as its two ends, like avoid: [[sea, den]]"
                raise NetworkError(path, f"unknown router or group {quote(entry)}{hint}")
            return
        for name in entry:
            self._known(path, name)
        if frozenset(entry) not in self._pairs:
            raise NetworkError(path, f"there is no link between {quote(entry[0])} and {quote(entry[1])}")

    def _match(self, path: Path, match: MatchSpec) -> None:
        for field, words in (("from", match.from_), ("to", match.to)):
            for index, word in enumerate(words):
                if word in self._network.routers or word in self._router_groups:
                    continue
                if not is_prefix(word):
                    hint = suggest(word, [*self._network.routers, *self._router_groups])
                    cause = f"unknown router {quote(word)}{hint or '; name a router, group or prefix'}"
                    raise NetworkError((*path, field, index), cause)
                _at((*path, field, index), canonical_prefix, word)
        for index, ports in enumerate(match.port):
            _at((*path, "port", index), units.parse_ports, ports)
        if match.protocol is not None:
            protocol = _at((*path, "protocol"), units.parse_protocol, match.protocol)
            if match.port and protocol not in units.PROTOCOLS_WITH_PORTS:
                raise NetworkError((*path, "port"), "only tcp, udp and sctp have ports")
        if match.dscp is not None:
            _within((*path, "dscp"), "a dscp", match.dscp, 0, 63)
