"""Signals are held back from the first moment until the loop can act on them."""

from __future__ import annotations

import contextlib
import os
import signal
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from asyncio import AbstractEventLoop

HANDLED = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2)


class Signals:
    def __init__(self) -> None:
        self.hold()

    def hold(self) -> None:
        signal.pthread_sigmask(signal.SIG_BLOCK, HANDLED)

    def deliver(self, loop: AbstractEventLoop, actions: Mapping[int, Callable[[], None]]) -> None:
        for number in HANDLED:
            loop.add_signal_handler(number, actions[number])
        if os.getpid() == 1:
            loop.add_signal_handler(signal.SIGCHLD, _reap)
            _reap()  # those that ended during the start
        signal.pthread_sigmask(signal.SIG_UNBLOCK, HANDLED)


def _reap() -> None:
    """The daemon starts no process, but as PID 1 it inherits the orphans of `docker exec`."""
    with contextlib.suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
