"""fcpctl doctor: the router's own findings, a coordinator's, or why neither can be asked."""

from __future__ import annotations

import os
import stat
from typing import Any

import click

from fcprouterd.ctl.client import COORDINATOR_SOCKET, ROUTER_SOCKET, Refused, Unreachable, request
from fcprouterd.ctl.output import cell, json_option, print_json
from fcprouterd.ctl.target import daemon_socket, in_container

_COLOURS = {"ok": "green", "warning": "yellow", "error": "red"}


@click.command()
@click.option(
    "--timeout", type=click.FloatRange(0.1, 600), default=20.0, help="Seconds to wait for the router."
)
@json_option
@click.pass_context
def doctor(ctx: click.Context, timeout: float, as_json: bool) -> None:
    """Look for faults, and name their cures.

    Exits with 1 if there is an error, and with 0 if there are only warnings.
    """
    path = daemon_socket()
    try:
        findings = _findings(path, timeout)
    except Unreachable as error:
        findings = [_error(error.cause, _cure(error, path))]
    except Refused as error:
        findings = [
            _error(str(error), "check that --socket names a router's socket, and that you may read it")
        ]
    if as_json:
        print_json(findings)
    else:
        width = max((len(cell(finding["check"])) for finding in findings), default=0)
        for finding in findings:
            level = click.style(f"{cell(finding['level']):7}", fg=_COLOURS.get(finding["level"]))
            click.echo(f"{level}  {cell(finding['check']):{width}}  {cell(finding['message'])}")
            if finding.get("cure"):
                click.echo(f"{'':{width + 9}}  cure: {cell(finding['cure'])}")
    ctx.exit(int(any(finding["level"] == "error" for finding in findings)))


def _findings(path: str, timeout: float) -> Any:
    try:
        return request(path, "doctor", timeout=timeout)
    except Refused as error:
        if error.code != "unknown_request":
            raise
    return _of_coordinator(request(path, "status", timeout=timeout))


def _of_coordinator(status: dict[str, Any]) -> list[dict[str, Any]]:
    def finding(check: str, level: str, message: str, cure: str | None = None) -> dict[str, Any]:
        return {"check": check, "level": level, "message": message, "cure": cure}

    held, routers = status["map"], status["routers"]
    connected = sum(router["connected"] for router in routers)
    found = [
        finding("map", "ok", f"this coordinator holds revision {held['revision']}")
        if held
        else finding("map", "error", "this coordinator has no map", "publish one with `fcpctl map apply`"),
        finding("store", "error", status["store_error"], "repair the store; routers keep their map meanwhile")
        if status["store_error"]
        else finding("store", "ok", f"its store, {status['store']}, works"),
    ]
    if connected:
        found.append(finding("routers", "ok", f"it is connected to {connected} of {len(routers)} routers"))
    cure = "start that router, allow TCP to it, and check `routers` in the coordinator's configuration"
    return found + [
        finding(
            "routers",
            "warning" if connected else "error",
            f"maps cannot be sent to {router['name']}: {router['problem'] or 'not connected yet'}",
            cure,
        )
        for router in routers
        if not router["connected"]
    ]


def _error(message: str, cure: str) -> dict[str, Any]:
    return {"check": "socket", "level": "error", "message": message, "cure": cure}


def _cure(error: Unreachable, path: str) -> str:
    role, unit = (
        ("coordinator", "fcp-coordinator") if path == COORDINATOR_SOCKET else ("router", "fcprouterd")
    )
    start = f"start the {role} (`systemctl start {unit}`); if it stops, `journalctl -u {unit}` says why"
    if in_container() and path in (ROUTER_SOCKET, COORDINATOR_SOCKET):
        start = f"run this in the {role}'s container; if that stops, `docker logs` says why"
    if error.reason == "missing":
        return f"{start}. If it runs with another `socket:` setting, give that as --socket"
    try:
        status = os.stat(path)
    except OSError:
        return (
            "run this with sudo: you may not enter the socket's folder"
            if error.reason == "denied"
            else error.cure
        )
    if not stat.S_ISSOCK(status.st_mode):
        return "that is not a socket; give the `socket:` setting of the router's configuration as --socket"
    if error.reason == "stale":
        return f"the {role} died and left its socket behind; {start}"
    return error.cure
