"""The `fcplab compare` command."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import click

from fcprouterd.ctl.output import json_option, note, print_json, print_table, printable
from fcprouterd.lab.cli.interruption import interruptible
from fcprouterd.lab.cli.pictures import plot_option
from fcprouterd.lab.cli.terminal import remark
from fcprouterd.lab.compare import faults, frr, systems, trials
from fcprouterd.lab.traffic.stream import MAX_RATE
from fcprouterd.netmap.errors import FcpError
from fcprouterd.topology import load

_SYSTEMS = ("fcp", *frr.TUNINGS)
_FAULTS = ("carrier", "carrier-3", "silent", "silent-3", "one-way")
_COLUMNS = {
    "fault": "fault",
    "system": "system",
    "sent": "sent",
    "lost": "lost",
    "most-lost": "most_lost",
    "duplicated": "duplicated",
    "reordered": "reordered",
    "gap-ms": "longest_gap_ms",
    "hellos/s": "hellos_per_link_second",
    "acks/s": "acks_per_link_second",
    "updates": "updates_per_link",
}
_STRETCH_COLUMNS = {"worst-stretch": "worst", "lasting-stretch": "lasting", "best-from-ms": "best_from_ms"}


@click.command()
@click.argument("topology", default="topozoo/Abilene")
@click.option("--from", "source", metavar="ROUTER", help="Where the stream starts.")
@click.option("--to", "destination", metavar="ROUTER", help="Where it ends.")
@click.option(
    "--system",
    "names",
    type=click.Choice(list(systems.TITLES)),
    multiple=True,
    default=_SYSTEMS,
    show_default=True,
    help="May be repeated.",
)
@click.option(
    "--fault",
    "kinds",
    type=click.Choice([*faults.TITLES, "all"]),
    multiple=True,
    help=f"May be repeated.  [default: {', '.join(_FAULTS)}]",
)
@click.option("--delays", is_flag=True, help="Give each link the topology's own latency.")
@click.option("--rate", type=click.IntRange(10, MAX_RATE), default=1000, show_default=True, help="Packets/s.")
@click.option("--repeat", type=click.IntRange(1, 100), default=1, show_default=True, help="Trials of each.")
@click.option(
    "--seconds", type=click.IntRange(1, 300), default=10, show_default=True, help="Of flapping, and of load."
)
@click.option(
    "--stretch/--no-stretch", default=True, help="Follow packets' paths, in one more trial of each fault."
)
@click.option("--show-config", is_flag=True, help="Print FRR's configuration, and run nothing.")
@plot_option
@json_option
def compare(
    topology: str,
    source: str | None,
    destination: str | None,
    names: tuple[str, ...],
    kinds: tuple[str, ...],
    delays: bool,
    rate: int,
    repeat: int,
    seconds: int,
    stretch: bool,
    show_config: bool,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Run the same stream and faults on FCP and on real FRR.

    The systems run one after another, each in a lab of its own. TOPOLOGY is Abilene unless given.
    """
    if show_config:
        for name in [name for name in names if name in frr.TUNINGS]:
            for daemon, text in frr.configuration(frr.TUNINGS[name], "10.0.0.1", {"wire1": 892}).items():
                click.echo(f"! {name}: {daemon}.conf\n{text}")
        return
    network = load(topology, note=remark)
    ends = faults.choose_ends(network, source, destination)
    plan = []
    for kind in faults.TITLES if "all" in kinds else dict.fromkeys(kinds or _FAULTS):
        try:
            plan.append((faults.place(kind, network, *ends), repeat))
        except FcpError:
            if kind in kinds or not plan:
                raise
            remark(f"leaving out `{kind}`, since the topology has no way round it")
    report: dict[str, Any] = {
        "version": trials.VERSION,
        "network": network.name,
        "from": ends[0],
        "to": ends[1],
    }
    report |= {"rate": rate, "delays": delays, "repeat": repeat, "cores": len(os.sched_getaffinity(0))}
    report |= {"frr": None, "results": []}
    if frr.TUNINGS.keys() & names:
        frr.check_costs(network)
        report["frr"] = frr.version()
    with interruptible():
        for name in dict.fromkeys(names):
            note(f"starting {systems.TITLES[name]}")
            for row in trials.rows(
                name,
                network,
                ends,
                plan,
                delays=delays,
                rate=rate,
                seconds=seconds,
                note=remark,
                with_stretch=stretch,
            ):
                note(f"  {faults.TITLES[row['fault']]}: {row['lost']} lost")
                report["results"].append(row)
    if as_json:
        print_json(report)
    else:
        click.echo(
            printable(f"{rate:,} packets/s from {ends[0]} to {ends[1]}. Control messages are per link.")
        )
        order = [fault.kind for fault, _ in plan]
        rows = sorted(report["results"], key=lambda row: order.index(row["fault"]))
        print_table(list(_COLUMNS), ([row[key] for key in _COLUMNS.values()] for row in rows))
        _print_stretch([row for row in rows if row["stretch"]])
    if plot:
        from fcprouterd.lab.compare.plot import draw

        draw(report, plot)


def _print_stretch(rows: list[dict[str, Any]]) -> None:
    if rows:
        click.echo("\nPath cost of delivered packets over that of the best live path, while the fault lasts.")
        print_table(
            ["fault", "system", *_STRETCH_COLUMNS],
            (
                [r["fault"], r["system"], *(r["stretch"][key] for key in _STRETCH_COLUMNS.values())]
                for r in rows
            ),
        )
