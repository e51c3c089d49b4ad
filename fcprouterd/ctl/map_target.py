"""The coordinator that the running command line is about, and how its revisions are named."""

from __future__ import annotations

import os
import re
from typing import Any

import click
import msgspec

from fcprouterd.ctl.client import COORDINATOR_SOCKET, ROUTER_SOCKET, Refused, Unreachable, request
from fcprouterd.netmap.errors import FcpError, quote
from fcprouterd.netmap.netfile import based_on
from fcprouterd.netmap.network import Network

TIMEOUT = 300.0  # a file of the largest size takes a while to read
SHORT_DIGEST = 12

_REVISION = re.compile(r"([1-9][0-9]{0,9})(?::([0-9a-f]{1,64}))?")


class NoCoordinator(Unreachable):
    """None runs on this host, and the command line named no socket."""


def ask_coordinator(name: str, **arguments: Any) -> Any:
    chosen = click.get_current_context().find_root().params.get("socket")
    path = chosen or COORDINATOR_SOCKET
    try:
        return request(path, name, timeout=TIMEOUT, **arguments)
    except Unreachable as error:
        if chosen or error.reason != "missing":
            raise
        cure = "run this on a coordinator's host, start fcp-coordinator here, or give --socket PATH"
        raise NoCoordinator(error.reason, error.cause, cure) from None
    except Refused as error:
        if error.code == "unknown_request":
            cure = f"give --socket {COORDINATOR_SOCKET} on its host"
            raise Refused(error.code, f"{path} is not a coordinator's socket; {cure}") from None
        raise


def is_revision(text: str) -> bool:
    return _REVISION.fullmatch(text) is not None


def revision_arguments(text: str | None) -> dict[str, Any]:
    """`7`, or `7:3fa2` for the revision 7 whose digest starts so."""
    if text is None:
        return {}
    if not (found := _REVISION.fullmatch(text)):
        raise FcpError(
            f"{quote(text)} is not a revision; write it like 7, or 7:3fa2 with the start of its digest"
        )
    return {"revision": int(found[1]), "digest": found[2] or ""}


def fetch_network(revision: str | None) -> Network:
    shown = ask_coordinator("show", **revision_arguments(revision)) if revision else _current()
    base = based_on(shown["revision"], shown["digest"])
    return msgspec.convert(shown["file"] | {"based_on": base}, Network)


def _current() -> Any:
    """A router answers `map` too, with the one revision that it uses."""
    try:
        return ask_coordinator("map")
    except NoCoordinator:
        if not os.path.exists(ROUTER_SOCKET):
            raise
        return request(ROUTER_SOCKET, "map", timeout=TIMEOUT)
