"""`fcplab demo`: Abilene, a numbered stream across it, and three cuts under that stream."""

from __future__ import annotations

import os
import time
from typing import TYPE_CHECKING, Any

import click

from fcprouterd.lab.cli.interruption import interruptible
from fcprouterd.lab.cli.terminal import progress_bar, remark
from fcprouterd.netmap.errors import FcpError

if TYPE_CHECKING:
    from fcprouterd.lab.lab import Lab
    from fcprouterd.lab.traffic.stream import Stream
    from fcprouterd.lab.traffic.tally import StreamResult

TOPOLOGY, SOURCE, DESTINATION = "topozoo/Abilene", "seattle", "new-york"
RATE = 1000
# Each is on the way round the one before, so in the end a packet carries all three. True is silent.
CUTS = (("denver", "kansas-city", False), ("houston", "atlanta", True), ("indianapolis", "chicago", True))
PACKETS_PER_STEP = 1500
PATIENCE = 30.0


@click.command()
@click.option("--no-hold", is_flag=True, help="Run FCP as published, which loses packets at a silent cut.")
def demo(no_hold: bool) -> None:
    """Cut three links of Abilene under a stream, and count what is lost.

    Exits with 1 if a packet is repeated, or is lost while routers hold. Everything is removed at the end.
    """
    from fcprouterd.lab.lab import Lab

    began = time.monotonic()
    with interruptible():
        config = {"hold": False} if no_hold else {}
        with progress_bar() as progress:
            lab = Lab(TOPOLOGY, f"demo-{os.getpid()}", config=config, progress=progress, note=remark)
            click.echo("Starting Abilene: a namespace and a real fcprouterd for each router.")
            lab.up()
        try:
            network = lab.network
            click.echo(
                f"{len(network.routers)} routers and {len(network.links)} encrypted links are up after "
                f"{time.monotonic() - began:.1f} s, on a map that the coordinator signed."
            )
            result = _play(lab)
            counters = _drops(lab) if result.lost or result.duplicated else []
        finally:
            lab.down()
            click.echo("\nThe lab is removed.")
    click.secho(f"In all: {result.sent:,} packets sent, {_losses(result)}.", bold=True)
    if result.duplicated or result.damaged or (result.lost and not no_hold):
        raise FcpError(f"not every packet arrived once. The routers dropped: {', '.join(counters) or 'none'}")
    click.echo(f"Next: `fcplab up {TOPOLOGY}`, then `fcplab web` to cut links yourself.")


def _play(lab: Lab) -> StreamResult:
    from fcprouterd.lab.traffic.stream import Stream

    click.secho(f"\nSending {RATE:,} numbered packets a second from Seattle to New York", bold=True)
    with Stream(lab, SOURCE, DESTINATION, rate=RATE) as stream:
        first = _step(lab, stream, 0, [])
        for number, (a, b, silent) in enumerate(CUTS, 1):
            how = "silently: carrier stays, and frames vanish" if silent else "both ends lose carrier"
            click.secho(f"\nCut {number}: {a}--{b}, {how}", bold=True)
            (lab.link_blackhole if silent else lab.link_down)(a, b)
            first = _step(lab, stream, first, [{cut[0], cut[1]} for cut in CUTS[:number]])
    return stream.result


def _step(lab: Lab, stream: Stream, first: int, cuts: list[set[str]]) -> int:
    """Reports on the packets from number `first`, and returns the number after the last of them."""
    stream.wait(PACKETS_PER_STEP, PATIENCE)
    trace = _trace(lab, cuts)
    result = stream.measure(first)
    click.echo(f"  path     {' > '.join(trace['path'])}")
    carried = ", ".join("--".join(pair) for pair in trace["failed"])
    click.echo(f"  carries  {click.style(carried, fg='yellow') if carried else 'no failures'}")
    gap = f"longest gap {result.longest_gap * 1000:.0f} ms"
    click.echo(f"  stream   {result.sent:,} sent, {_losses(result)}, {gap}")
    return first + result.sent


def _trace(lab: Lab, cuts: list[set[str]]) -> dict[str, Any]:
    """A real probe's report. On a busy machine a sound link may be suspect for a moment, so try again."""
    for _ in range(10):
        trace: dict[str, Any] = lab.request(SOURCE, "trace", router=DESTINATION)
        if trace["delivered"] and [set(pair) for pair in trace["failed"]] == cuts:
            break
        time.sleep(0.1)
    if not trace["delivered"]:
        raise FcpError(f"a probe from {SOURCE} did not reach {DESTINATION}: {trace['reason']}")
    return trace


def _losses(result: StreamResult) -> str:
    counts = ((result.lost, "lost"), (result.duplicated, "duplicated"))
    return ", ".join(
        click.style(f"{n:,} {what}", fg="red" if n else "green", bold=True) for n, what in counts
    )


def _drops(lab: Lab) -> list[str]:
    return [
        f"{count} {reason} at {router}"
        for router in lab.network.routers
        for reason, count in lab.request(router, "counters")["drops"].items()
        if count
    ]
