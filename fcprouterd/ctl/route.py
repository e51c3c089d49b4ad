"""Where a packet goes: fcpctl route get, from the map, and fcpctl trace, from a real probe."""

from __future__ import annotations

from typing import Any

import click

from fcprouterd.ctl import words
from fcprouterd.ctl.client import Refused
from fcprouterd.ctl.completion import names_in_map
from fcprouterd.ctl.output import json_option, print_fields, print_json
from fcprouterd.ctl.target import ask, routers_in
from fcprouterd.netmap.addresses import is_address, pack
from fcprouterd.netmap.errors import FcpError, quote, suggest
from fcprouterd.netmap.names import from_argument
from fcprouterd.netmap.units import PROTOCOLS, PROTOCOLS_WITH_PORTS, parse_protocol

_NO_PROTOCOL = -1  # matches only the policies that name none


@click.group()
def route() -> None:
    """Look a route up."""


@route.command()
@click.argument("address")
@click.option("--from", "source", metavar="ADDRESS", help="The packet's source. The default is this router.")
@click.option("--protocol", type=parse_protocol, metavar="NAME", help="Its protocol; tcp if it has a port.")
@click.option("--port", type=click.IntRange(0, 0xFFFF), help="Its destination port.")
@click.option("--dscp", type=click.IntRange(0, 63), default=0, help="Its DSCP.")
@json_option
@click.pass_context
def get(
    ctx: click.Context,
    address: str,
    source: str | None,
    protocol: int | None,
    port: int | None,
    dscp: int,
    as_json: bool,
) -> None:
    """Print the route and policy that the map gives ADDRESS.

    Exits with 1 if there is no route.
    """
    if source is not None and not (is_address(source) and (":" in source) == (":" in address)):
        raise click.UsageError("--from takes an address of the same IP version as ADDRESS")
    if protocol is None:
        protocol = _NO_PROTOCOL if port is None else PROTOCOLS["tcp"]
    if port is not None and protocol not in PROTOCOLS_WITH_PORTS:
        raise click.UsageError("only tcp, udp and sctp have ports")
    result = ask("route_get", address=address)
    result["policy"] = _policy(result, source, protocol, port, dscp) if result["prefix"] else None
    if as_json:
        print_json(result)
    elif result["prefix"] is None:
        print_fields([("address", result["address"]), ("prefix", "none in the map covers it")])
    else:
        print_fields((name, result[name]) for name in ("address", "prefix", "egress", "cost"))
        print_fields([("path", words.path(result["path"]) or "none")])
        if result["policy"]:
            print_fields([("policy", f"{result['policy']}, which decides; `trace --policy` follows it")])
    ctx.exit(0 if result["path"] else 1)


def _policy(
    found: dict[str, Any], source: str | None, protocol: int, port: int | None, dscp: int
) -> str | None:
    """The policy that takes this packet, by the ingress's own classifier on the router's map."""
    if not ask("policies"):
        return None
    import msgspec

    from fcprouterd.netmap.build import build_map
    from fcprouterd.netmap.network import Network
    from fcprouterd.protocol.maps.match import Classifier
    from fcprouterd.protocol.wire.ip import Header

    netmap = build_map(msgspec.convert(ask("map")["file"], Network))
    me = netmap.router_by_name.get(ask("status")["router"])
    shared = (node for node in netmap.shared if node.prefix == found["prefix"])
    egress = next(shared, None) or netmap.router_by_name.get(found["egress"])
    if me is None or egress is None:
        raise FcpError("the map changed meanwhile; try again")
    destination = pack(found["address"].partition("%")[0])
    source = source or (me.address if len(destination) == 4 else me.address6)
    header = Header(
        source=pack(source) if source else bytes(len(destination)),
        destination=destination,
        protocol=protocol,
        tos=dscp << 2,
        ttl=64,
        transport=0,
        ports=b"" if port is None else port.to_bytes(4),
        fragment=b"",
        may_fragment=False,
    )
    policy = Classifier(netmap, me.id).match(header, egress.id)
    return policy.name if policy else None


@click.command()
@click.argument("target", shell_complete=names_in_map("routers"))
@click.option("--policy", shell_complete=names_in_map("policies"), help="Send the probe under this policy.")
@click.option("--current", is_flag=True, help="Go as traffic does now, round the failures in `notices`.")
@json_option
@click.pass_context
def trace(ctx: click.Context, target: str, policy: str | None, current: bool, as_json: bool) -> None:
    """Send a probe, and print its path and the failures it met.

    TARGET is a router, a prefix with several exits, or an address. Exits with 1 if the probe was not
    delivered, except with --json, where `delivered` says so.

    Without --current, the probe is a fresh packet that knows of no failure.
    """
    under: dict[str, Any] = {} if policy is None else {"policy": from_argument(policy)}
    if current:
        under["current"] = True
    target = from_argument(target)
    try:
        result = ask("trace", router=target, **under)
    except Refused as refusal:
        if current and refusal.code == "bad_arguments" and "`current`" in str(refusal):
            raise FcpError(f"{words.NO_NOTICES}; leave out --current, or upgrade it") from None
        result = ask("trace", router=_meant(target, refusal), **under)
    if as_json:
        print_json(result)
        return
    print_fields(
        [
            ("delivered", "yes" if result["delivered"] else f"no, {_why(result['reason'])}"),
            ("path", words.path(result["path"]) or "unknown"),
            ("failed", words.link_list(result["failed"]) or "none"),
        ]
    )
    ctx.exit(0 if result["delivered"] else 1)


def _meant(target: str, refusal: Refused) -> str:
    """The router or shared prefix for a target that the router did not take as either."""
    try:
        file = ask("map")["file"]
    except Refused:
        raise refusal from None
    shared = {way["prefix"] for way in file.get("exits", ())}
    if target in file["routers"] or target in shared:
        raise refusal
    if not is_address(target):
        routers = routers_in(file)
        if name := routers.get(target):
            return name
        raise FcpError(f"{refusal}{routers.hint(target) or suggest(target, shared)}")
    found = ask("route_get", address=target)
    if found["prefix"] is None:
        raise FcpError(f"no prefix in the map covers {quote(target)}; `fcpctl routes` lists them")
    return str(found["prefix"] if found["prefix"] in shared else found["egress"])


def _why(reason: str) -> str:
    from fcprouterd.protocol.counters import DROPS

    meanings = DROPS | {"no_answer": "the probe or the report on it was lost"}
    return f"{reason} ({meanings[reason]})" if reason in meanings else reason
