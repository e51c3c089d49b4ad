"""The router that the running command line is about."""

from __future__ import annotations

from typing import Any

import click

from fcprouterd.ctl.client import ROUTER_SOCKET, TIMEOUT, request
from fcprouterd.netmap.spellings import Spellings


def router_socket(ctx: click.Context | None = None) -> str:
    chosen: str | None = (ctx or click.get_current_context()).find_root().params.get("socket")
    return chosen or ROUTER_SOCKET


def ask(name: str, timeout: float = TIMEOUT, /, **arguments: Any) -> Any:
    return request(router_socket(), name, timeout=timeout, **arguments)


def routers_in(file: dict[str, Any]) -> Spellings:
    """`file` is that of a `map` request."""
    return Spellings({name: router.get("label") for name, router in file["routers"].items()})
