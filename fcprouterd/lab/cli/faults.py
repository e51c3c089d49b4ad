"""`fcplab link`, `router` and `coordinator`."""

from __future__ import annotations

from collections.abc import Callable

import click

from fcprouterd.lab.cli.misses import Group, command_line
from fcprouterd.lab.cli.terminal import Quantity, attach, progress_bar, remark
from fcprouterd.netmap.units import parse_milliseconds, parse_rate, parse_share

_TIME = Quantity("time", parse_milliseconds)
_one_way = click.option("--one-way", is_flag=True, help="Only from A to B.")


@click.group(cls=Group, lazy={})
def link() -> None:
    """Break, repair or shape a link's wire, or change the link in the map."""


def _link_command(name: str) -> Callable[[Callable[..., None]], click.Command]:
    def decorate(function: Callable[..., None]) -> click.Command:
        function = click.option("--ordinal", type=int, help="One of several parallel links.  [default: all]")(
            function
        )
        return link.command(name)(click.argument("a")(click.argument("b")(function)))

    return decorate


@_link_command("down")
def link_down(a: str, b: str, ordinal: int | None) -> None:
    """Cut the link: both ends lose carrier."""
    attach().link_down(a, b, ordinal)


@_link_command("blackhole")
@_one_way
def link_blackhole(a: str, b: str, ordinal: int | None, one_way: bool) -> None:
    """Drop every frame silently, and keep carrier."""
    attach().link_blackhole(a, b, ordinal, one_way=one_way)


@_link_command("up")
@click.option("--wait", is_flag=True, help="Return only once the routers use all intact links.")
def link_up(a: str, b: str, ordinal: int | None, wait: bool) -> None:
    """Repair a cut or a blackhole."""
    lab = attach()
    lab.link_up(a, b, ordinal)
    if wait:
        lab.wait_for_links()


@_link_command("set")
@click.option("--delay", type=_TIME, help="Each way, such as 20ms.")
@click.option("--jitter", type=_TIME, help="Added to the delay or taken from it, at random.")
@click.option("--loss", type=Quantity("percent", lambda text: parse_share(text) / 1e6), help="Such as 1%.")
@click.option(
    "--rate", type=Quantity("rate", lambda text: text != "0" and parse_rate(text)), help="Such as 10mbit."
)
@click.option("--clear", is_flag=True, help="Set to 0 whatever is not given.")
@click.option("--cost", hidden=True)
@_one_way
def link_set(
    a: str, b: str, ordinal: int | None, one_way: bool, clear: bool, cost: str | None, **given: int | None
) -> None:
    """Give the link a delay, jitter, loss or rate. What is not given stays, and 0 takes it away."""
    if cost is not None:
        words = ["link", "cost", a, b, cost, *["--one-way"] * one_way]
        words += [] if ordinal is None else ["--ordinal", str(ordinal)]
        meant = command_line(click.get_current_context(), words)
        raise click.UsageError(f"`set` shapes the wire, and a cost is in the map; did you mean `{meant}`?")
    if not clear and all(value is None for value in given.values()):
        raise click.UsageError("give --delay, --jitter, --loss, --rate or --clear")
    shape = {name: 0 if clear and value is None else value for name, value in given.items()}
    attach().link_set(a, b, ordinal, one_way=one_way, **shape)


@_link_command("cost")
@click.argument("cost", type=int)
@_one_way
def link_cost(a: str, b: str, ordinal: int | None, cost: int, one_way: bool) -> None:
    """Publish a map in which the link has this cost."""
    with progress_bar() as progress:
        revision = attach(progress).link_cost(a, b, cost, ordinal, one_way=one_way)
    click.echo(f"revision {revision} is in use")


@link.command("add")
@click.argument("a")
@click.argument("b")
@click.option("--cost", type=int, default=1, show_default=True)
def link_add(a: str, b: str, cost: int) -> None:
    """Wire two routers together, and publish a map with the new link."""
    with progress_bar() as progress:
        lab = attach(progress)
        revision = lab.link_add(a, b, cost)
    click.echo(f"revision {revision} is in use")
    if (ordinal := lab.network.links[-1].ordinal) is not None:
        remark(f"those two had a link already; the new one is parallel to it, and has --ordinal {ordinal}")


@_link_command("remove")
@click.option("--force", is_flag=True, help="Even if that disconnects the network.")
def link_remove(a: str, b: str, ordinal: int | None, force: bool) -> None:
    """Publish a map without the link, and then take its wire away."""
    with progress_bar() as progress:
        revision = attach(progress).link_remove(a, b, ordinal, force=force)
    click.echo(f"revision {revision} is in use")


@click.group(cls=Group, lazy={})
def router() -> None:
    """Crash, stop, start, freeze or thaw a router's daemon. Its wires keep their carrier."""


@click.group(cls=Group, lazy={})
def coordinator() -> None:
    """Crash, stop or start a coordinator."""


def _add(group: click.Group, verb: str, summary: str) -> None:
    @group.command(verb, help=summary)
    @click.argument(
        "which", metavar="NAME" if group is router else "RANK", type=str if group is router else int
    )
    def command(which: str | int) -> None:
        getattr(attach(), f"{group.name}_{verb}")(which)


for _group in (router, coordinator):
    _add(_group, "kill", "Crash it, with SIGKILL.")
    _add(_group, "stop", "Stop it cleanly, with SIGTERM.")
    _add(_group, "start", "Start it, and return once it is working.")
_add(router, "freeze", "Hang it, with SIGSTOP.")
_add(router, "thaw", "Let a frozen one go on.")
