"""The router that the running command line is about."""

from __future__ import annotations

import os
from typing import Any

import click

from fcprouterd.ctl.client import COORDINATOR_SOCKET, ROUTER_SOCKET, TIMEOUT, request
from fcprouterd.netmap.spellings import Spellings

ROUTER_CONFIG = "/etc/fcprouterd/fcprouterd.yaml"
ENGINE_MARKS = ("/.dockerenv", "/run/.containerenv", "/run/secrets/kubernetes.io")
SYSTEMD_MARK = "/run/systemd/system"


def router_socket(ctx: click.Context | None = None) -> str:
    chosen: str | None = (ctx or click.get_current_context()).find_root().params.get("socket")
    return chosen or ROUTER_SOCKET


def in_container() -> bool:
    """One that runs a single daemon, with no systemd."""
    return any(map(os.path.exists, ENGINE_MARKS)) and not os.path.exists(SYSTEMD_MARK)


def daemon_socket() -> str:
    """For commands that suit either daemon: the coordinator's socket, where no router is meant to run."""
    if click.get_current_context().find_root().params.get("socket"):
        return router_socket()
    router_ran, coordinator_ran = (
        os.path.exists(os.path.dirname(path)) for path in (ROUTER_SOCKET, COORDINATOR_SOCKET)
    )
    # The containers of one host share its configuration.
    has_router = router_ran or (os.path.exists(ROUTER_CONFIG) and not in_container())
    return COORDINATOR_SOCKET if coordinator_ran and not has_router else ROUTER_SOCKET


def ask(name: str, timeout: float = TIMEOUT, /, **arguments: Any) -> Any:
    return request(router_socket(), name, timeout=timeout, **arguments)


def routers_in(file: dict[str, Any]) -> Spellings:
    """`file` is that of a `map` request."""
    return Spellings({name: router.get("label") for name, router in file["routers"].items()})
