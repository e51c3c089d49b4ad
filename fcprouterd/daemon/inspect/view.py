"""All that inspection may use of a running daemon."""

from __future__ import annotations

from typing import Any, Protocol

from fcprouterd.daemon.config import Config
from fcprouterd.daemon.datapath.driver import DataPath
from fcprouterd.daemon.endpoints import Endpoints
from fcprouterd.daemon.flooding import Flooding
from fcprouterd.daemon.kernel.host import Host
from fcprouterd.daemon.lag import LoopLag
from fcprouterd.protocol.router import Router
from fcprouterd.service.streams import Feed


class DaemonView(Protocol):
    """Read the fields anew for each answer: a reload replaces some of them."""

    config: Config
    started: float
    reload_problem: str | None
    restart_needed: list[str]
    router: Router
    datapath: DataPath
    host: Host
    flooding: Flooding
    endpoints: Endpoints
    events: Feed
    lag: LoopLag

    def links(self) -> list[dict[str, Any]]: ...

    def notices(self) -> list[dict[str, Any]]: ...

    async def trace(self, target: str, policy: str | None, current: bool = False) -> dict[str, Any]: ...

    async def restart(self) -> Config: ...

    async def reload(self) -> list[str]: ...
