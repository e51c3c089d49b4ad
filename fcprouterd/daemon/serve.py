"""Joins the daemon to what inspects it, and runs both until told to stop."""

from __future__ import annotations

import asyncio
import gc
import signal
import sys
from collections.abc import Callable
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path

from fcprouterd.daemon import handover
from fcprouterd.daemon.config import Config, read_config
from fcprouterd.daemon.daemon import Daemon, Ending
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
    with locked_state(config.state, must_write=False):
        # Not asyncio.run, which would wait for any name lookup that hangs in its pool.
        Loop().run_until_complete(_serve(config, signals))


async def _serve(config: Config, signals: Signals) -> None:
    async with AsyncExitStack() as stack:
        daemon = Daemon(config, stack, handover.inherit())
        add_requests(daemon.control, daemon)
        await daemon.open()
        if config.metrics:  # before any link is up: the import is slow, and the port may be taken
            from fcprouterd.daemon.inspect.metrics import MetricsServer

            metrics = MetricsServer(daemon)
            await metrics.start(*config.metrics)
            stack.callback(metrics.close)
        await daemon.start()
        actions: dict[int, Callable[[], None]] = {
            signal.SIGTERM: partial(daemon.end, Ending.STOP),
            signal.SIGINT: partial(daemon.end, Ending.STOP),
            signal.SIGUSR2: partial(daemon.end, Ending.HAND_OVER),
            signal.SIGUSR1: partial(daemon.soon, daemon.restart),
            signal.SIGHUP: partial(daemon.soon, daemon.reload),
        }
        signals.deliver(asyncio.get_running_loop(), actions)
        notify.ready()
        await daemon.stopping.wait()
        ending = daemon.ending
        (notify.reloading if ending == Ending.RUN_AGAIN else notify.stopping)()
        kept = await daemon.leave()
        if ending == Ending.HAND_OVER:
            handover.store(kept)
        signals.hold()
    log.info("stopped")
    if ending == Ending.RUN_AGAIN:
        if daemon.ending != ending:  # asked for meanwhile, so the next run must see to it
            signal.raise_signal(signal.SIGTERM if daemon.ending == Ending.STOP else signal.SIGUSR2)
        handover.run_again(handover.own_command(config.path), kept)
