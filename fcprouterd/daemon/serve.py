"""Joins the daemon to what inspects it, and runs both until told to stop."""

from __future__ import annotations

import asyncio
import gc
import sys
from contextlib import AsyncExitStack
from pathlib import Path

from fcprouterd.daemon.config import Config, read_config
from fcprouterd.daemon.daemon import Daemon
from fcprouterd.daemon.datapath.loop import Loop
from fcprouterd.daemon.inspect.requests import add_requests
from fcprouterd.daemon.signals import Signals
from fcprouterd.service import logs, notify
from fcprouterd.service.statelock import locked_state

SWITCH_INTERVAL = 0.0005  # the loop waits this long for a busy thread after each system call

log = logs.Log("daemon")


def serve(path: Path, signals: Signals) -> None:
    config = read_config(path)
    logs.configure(config.log.level, config.log.format)
    sys.setswitchinterval(SWITCH_INTERVAL)
    gc.freeze()  # or each full collection walks every module while hellos wait
    with locked_state(config.state):
        # Not asyncio.run, which would wait for any name lookup that hangs in its pool.
        Loop().run_until_complete(_serve(config, signals))


async def _serve(config: Config, signals: Signals) -> None:
    async with AsyncExitStack() as stack:
        daemon = Daemon(config, stack)
        add_requests(daemon.control, daemon)
        await daemon.open()
        if config.metrics:  # before any link is up: the import is slow, and the port may be taken
            from fcprouterd.daemon.inspect.metrics import MetricsServer

            metrics = MetricsServer(daemon)
            await metrics.start(*config.metrics)
            stack.callback(metrics.close)
        await daemon.start()
        signals.deliver(asyncio.get_running_loop(), daemon.stopping.set, daemon.reload_soon)
        notify.ready()
        await daemon.stopping.wait()
        notify.stopping()
        await daemon.leave()
    log.info("stopped")
