"""`fcplab link`, `router` and `coordinator`."""

from __future__ import annotations

from collections.abc import Callable

import click

from fcprouterd.lab.cli.terminal import Quantity, attach
from fcprouterd.netmap.units import parse_milliseconds, parse_rate, parse_share

_TIME = Quantity("time", parse_milliseconds)
_one_way = click.option("--one-way", is_flag=True, help="Only from A to B.")


@click.group()
def link() -> None:
    """Cut, blackhole, repair or shape a link."""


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
@_one_way
def link_set(a: str, b: str, ordinal: int | None, one_way: bool, clear: bool, **given: int | None) -> None:
    """Give the link a delay, jitter, loss or rate. What is not given stays, and 0 takes it away."""
    if not clear and all(value is None for value in given.values()):
        raise click.UsageError("give --delay, --jitter, --loss, --rate or --clear")
    shape = {name: 0 if clear and value is None else value for name, value in given.items()}
    attach().link_set(a, b, ordinal, one_way=one_way, **shape)


@click.group()
def router() -> None:
    """Crash, stop, start, freeze or thaw a router's daemon. Its wires keep their carrier."""


@click.group()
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
