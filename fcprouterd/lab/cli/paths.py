"""`fcplab paths`: what if these links, routers or exits fail? Needs no root, and starts no daemon."""

from __future__ import annotations

import json
import sys
from collections.abc import Iterable
from typing import Any

import click

from fcprouterd.ctl.output import json_option, print_table
from fcprouterd.lab.cli.terminal import remark
from fcprouterd.lab.record.folder import Folder
from fcprouterd.netmap.errors import FcpError
from fcprouterd.netmap.model import NetworkMap
from fcprouterd.protocol.paths import FLOWS
from fcprouterd.sim.names import Names, load_named, named
from fcprouterd.sim.whatif import WhatIf
from fcprouterd.sim.workers import rare_collections

MAX_PAIRS = 4_000_000


@click.command()
@click.argument("spec", metavar="[TOPOLOGY]", required=False)
@click.option(
    "--fail", nargs=2, multiple=True, metavar="A B", help="Fail the link A--B, or A's exit to prefix B."
)
@click.option("--fail-router", multiple=True, metavar="NAME", help="Fail every link and exit of a router.")
@click.option("--from", "sources", multiple=True, metavar="NAME", help="Only packets from this router.")
@click.option(
    "--to", "targets", multiple=True, metavar="NAME", help="Only packets to this router, address or prefix."
)
@click.option("--policy", "policy_name", metavar="NAME", help="Route under this policy.")
@click.option("--flow", type=click.IntRange(0, FLOWS - 1), default=0, help="Chooses among equal-cost paths.")
@click.option("--affected", is_flag=True, help="Only pairs that meet a failure or are not delivered.")
@json_option
@rare_collections()
def paths(
    spec: str | None,
    fail: tuple[tuple[str, str], ...],
    fail_router: tuple[str, ...],
    sources: tuple[str, ...],
    targets: tuple[str, ...],
    policy_name: str | None,
    flow: int,
    affected: bool,
    as_json: bool,
) -> None:
    """Show each pair's path if these links or routers fail.

    With no TOPOLOGY, it takes the running lab: the map in use, and the faults that it has now.

    The pairs are all ordered pairs of routers, or those that --policy matches. Repeat --fail,
    --fail-router, --from and --to as needed.
    """
    netmap, names, down = _running_lab() if spec is None else (*load_named(spec), [])
    down += [link for a, b in fail for link in names.links_or_exit(a, b)]
    down += [link for name in fail_router for link in (*names.links_at(name), *names.exits(name))]
    routers = {router.id: router.name for router in netmap.routers}
    name_of = routers | {shared.id: shared.prefix for shared in netmap.shared}
    policy = None if policy_name is None else names.policy(policy_name)
    usual_starts, usual_ends = names.matched(policy) if policy else (list(routers), list(routers))
    starts = dict.fromkeys(map(names.source, sources) if sources else usual_starts)
    ends = dict.fromkeys(map(names.node, targets) if targets else usual_ends)
    if len(starts) * len(ends) > MAX_PAIRS:
        raise FcpError(f"that is over {MAX_PAIRS:,} pairs; choose some with --from or --to")
    what_if = WhatIf(netmap, down)
    records = (
        {"from": name_of[a], "to": name_of[b], **journey._asdict()}
        for a in starts
        for b in ends
        if a != b
        for journey in what_if.journeys(a, b, flow, policy)
        if not affected or journey.failed or not journey.delivered
    )
    if as_json:
        _print_as_they_come(records)
    else:
        print_table(("from", "to", "delivered", "cost", "path", "failed"), map(_row, records))


def _running_lab() -> tuple[NetworkMap, Names, list[int]]:
    """With the links and exits that are down."""
    from fcprouterd.lab.control import present
    from fcprouterd.lab.record.state import Record
    from fcprouterd.lab.site.site import Site

    folder = Folder.named(click.get_current_context().obj)
    if not folder.token:
        raise FcpError(f"give a TOPOLOGY, or start a lab with `{folder.command} up TOPOLOGY`")
    site = Site(folder, Record(folder).read())
    if not site.state.ready:
        raise FcpError("the lab is still starting")
    network = present.network_in_use(site)
    faults = present.faults(site, network)
    netmap, names = named(network)
    down = [link for name in faults.routers for link in (*names.links_at(name), *names.exits(name))]
    down += [link for spec in faults.links for link in names.links_between(*spec.ends, spec.ordinal or 0)]
    down += [link for router, prefix in faults.exits for link in names.links_or_exit(router, prefix)]
    broken = [*faults.routers, *map("--".join, [*(spec.ends for spec in faults.links), *faults.exits])]
    more = f" and {len(broken) - 10} more" * (len(broken) > 10)
    remark(f"down in the running lab: {', '.join(broken[:10]) or 'nothing'}{more}")
    return netmap, names, down


def _row(record: dict[str, Any]) -> tuple[object, ...]:
    delivered = record["delivered"] or f"no ({record['drop']})"
    path, failed = " > ".join(record["path"]), [f"{a}--{b}" for a, b in record["failed"]]
    return record["from"], record["to"], delivered, record["cost"], path, failed


def _print_as_they_come(records: Iterable[dict[str, Any]]) -> None:
    """A JSON list with a record on each line: all pairs of a large network are hundreds of megabytes."""
    opening = "["
    for record in records:
        sys.stdout.write(f"{opening}\n{json.dumps(record)}")
        opening = ","
    sys.stdout.write("[]\n" if opening == "[" else "\n]\n")
