"""fcpctl map, drain and undrain: the commands that check and change the map."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import click
from msgspec import structs, to_builtins

from fcprouterd.ctl import map_views
from fcprouterd.ctl.client import Refused
from fcprouterd.ctl.map_target import (
    SHORT_DIGEST,
    NoCoordinator,
    ask_coordinator,
    fetch_network,
    is_revision,
    revision_arguments,
)
from fcprouterd.ctl.output import json_option, note, print_json, printable
from fcprouterd.netmap.build import build_map, draft_map
from fcprouterd.netmap.check import check_map
from fcprouterd.netmap.diff import diff_maps
from fcprouterd.netmap.model import NetworkMap
from fcprouterd.netmap.netfile import read_network
from fcprouterd.netmap.network import Network
from fcprouterd.netmap.text import MAX_FILE_SIZE, decode_text, read_text

F = TypeVar("F", bound=Callable[..., Any])

_REFUSALS = ("outdated", "disconnects", "never_forwarded")
_COLOURS = {"add": "green", "remove": "red", "change": "yellow"}


@click.group("map", commands=[map_views.show, map_views.history, map_views.routers, map_views.propose])
def map_group() -> None:
    """Check, publish and look back on the map."""


def _edit_options(command: F) -> F:
    for option in (
        json_option,
        click.option(
            "--wait",
            type=click.FloatRange(0, min_open=True),
            metavar="SECONDS",
            help="Wait this long at most for every router to have the revision, and fail if one lacks it.",
        ),
        click.option("-m", "--note", default="", help="A remark for the history."),
        click.option("--dry-run", is_flag=True, help="Show what would change, and publish nothing."),
    ):
        command = option(command)
    return command


_force_option = click.option("--force", is_flag=True, help="Publish even if it disconnects the network.")


@map_group.command()
@click.argument("file", type=click.Path(readable=False))
@json_option
def check(file: str, as_json: bool) -> None:
    """Look for faults in a network file. Needs no coordinator."""
    network = read_network(file)
    keyless = sorted(name for name, router in network.routers.items() if router.key is None)
    findings = check_map(draft_map(network), for_hosts=not keyless)
    ok = not any(finding.level == "error" for finding in findings)
    if as_json:
        counts = {"routers": len(network.routers), "links": len(network.links)}
        print_json({"ok": ok, **counts, "without_key": keyless, "findings": to_builtins(findings)})
    else:
        for finding in findings:
            click.echo(printable(f"{file}: {finding}"))
        if keyless:
            click.echo(printable(f"{file}: note: only a lab can run it until every router has a key"))
        if ok:
            click.echo(
                printable(f"{file}: ok, {len(network.routers)} routers and {len(network.links)} links")
            )
    sys.exit(0 if ok else 1)


@map_group.command()
@click.argument("first", metavar="[OLD]", type=click.Path(readable=False))
@click.argument("second", metavar="NEW", required=False, type=click.Path(readable=False))
@click.option("--exit-code", is_flag=True, help="Exit with 1 if there is a difference.")
@json_option
def diff(first: str, second: str | None, exit_code: bool, as_json: bool) -> None:
    """Show what changes from OLD to NEW. Each is a file or a revision; OLD is the current map by default."""
    result = None if second or _names_a_revision(first) else _rehearse(first)
    if result is None:
        old, new = (_network(first), _network(second)) if second else (fetch_network(None), _network(first))
        new.coordinators = new.coordinators or old.coordinators  # as an apply would keep them
        before = _as_map(old, None)
        changes = diff_maps(before, _as_map(new, before))
        result = {
            "changes": [{**structs.asdict(change), "text": str(change)} for change in changes],
            "findings": [],
        }
    if as_json:
        print_json({"changes": result["changes"], "findings": result["findings"]})
    else:
        _print_changes(result)
        if not result["changes"]:
            note("no difference")
    sys.exit(1 if exit_code and result["changes"] else 0)


@map_group.command()
@click.argument("file", type=click.Path(readable=False, allow_dash=True))
@_force_option
@_edit_options
def apply(file: str, **options: Any) -> None:
    """Publish a network file as the next revision. `-` is standard input."""
    _edit("apply", **_file_arguments(file), **options)


@map_group.command()
@click.argument("revision", required=False)
@_force_option
@_edit_options
def rollback(revision: str | None, **options: Any) -> None:
    """Publish an earlier revision, by default the last but one, as a new revision. Keys stay as they are."""
    _edit("rollback", **revision_arguments(revision), **options)


def _drain_command(name: str, drained: bool, help: str) -> click.Command:
    @click.command(name, help=help)
    @click.argument("router")
    @click.argument("other", required=False)
    @click.option("--ordinal", type=click.IntRange(0), help="Only this one of several parallel links.")
    @_edit_options
    def command(router: str, other: str | None, **options: Any) -> None:
        _edit("drain", routers=[router, other] if other else [router], drained=drained, **options)

    return command


drain = _drain_command("drain", True, "Move traffic off a router, or off the links from it to OTHER.")
undrain = _drain_command(
    "undrain", False, "Let a drained router, or its links to OTHER, carry traffic again."
)


def _edit(request: str, /, *, as_json: bool, wait: float | None, dry_run: bool, **arguments: Any) -> None:
    try:
        result = ask_coordinator(request, **arguments, dry_run=dry_run, if_changed=True)
    except Refused as refusal:
        if refusal.code in _REFUSALS and not as_json:
            _print_changes({**ask_coordinator(request, **arguments, dry_run=True), "findings": []})
        raise
    if not as_json:
        _print_changes(result)
        if result["published"]:
            click.echo(f"published revision {result['revision']} ({result['digest'][:SHORT_DIGEST]})")
        elif not result["changes"]:
            click.echo(f"no change; the map stays at revision {result['revision']}")
        elif dry_run:
            note("dry run: nothing was published")
    if result["published"] and not result["routers_connected"] and result["revision"] > 1:
        note("warning: this replica reaches no router now, and pushes the revision once it does")
    if wait and not dry_run:
        result["lacking"] = map_views.wait_for_routers(result["revision"], result["digest"], wait)
        if result["lacking"]:
            note(f"not every router has revision {result['revision']}: {', '.join(result['lacking'][:20])}")
        elif not as_json:
            click.echo("every router has it")
    if as_json:
        print_json(result)
    refused = any(f["check"] in _REFUSALS and f["level"] == "error" for f in result["findings"])
    sys.exit(1 if refused or result.get("lacking") else 0)


def _rehearse(file: str) -> Any:
    """What an apply would do and find. None for a user who may only read, or with only a router."""
    try:
        return ask_coordinator("apply", **_file_arguments(file), dry_run=True)
    except NoCoordinator:
        return None
    except Refused as refusal:
        if refusal.code not in ("denied", "unknown_request", "withdrawn"):
            raise
        return None


def _print_changes(result: Mapping[str, Iterable[Mapping[str, str]]]) -> None:
    for change in result["changes"]:
        click.secho(printable(change["text"]), fg=_COLOURS.get(change["action"]))
    for finding in result["findings"]:
        if finding["level"] != "note":
            note(f"{finding['level']}: {finding['message']}")


def _file_arguments(file: str) -> dict[str, Any]:
    if file == "-":
        source = "standard input"
        return {"network": decode_text(sys.stdin.buffer.read(MAX_FILE_SIZE + 1), source), "source": source}
    return {"network": read_text(file), "source": os.fsencode(file).decode(errors="replace")}


def _names_a_revision(text: str) -> bool:
    return is_revision(text) and not os.path.exists(text)


def _network(text: str) -> Network:
    return fetch_network(text) if _names_a_revision(text) else read_network(text)


def _as_map(network: Network, previous: NetworkMap | None) -> NetworkMap:
    if all(router.key for router in network.routers.values()):
        return build_map(network, previous)
    return draft_map(network, previous=previous)
