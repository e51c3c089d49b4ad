"""What native/turns.c needs to know in order to take the data path's turns. It reads these by position."""

from __future__ import annotations

import select
from collections.abc import Callable
from typing import NamedTuple

from fcprouterd.daemon.datapath.backlog import Backlog
from fcprouterd.daemon.datapath.loop import REST
from fcprouterd.daemon.datapath.udp import READ_OVERHEAD
from fcprouterd.protocol.context import Context
from fcprouterd.protocol.outputs import Send

BATCH = 64  # reads
BATCH_BYTES = 128 << 10
# Longer than the TUN's one batch, so that what the network has already carried goes before what is new.
LINK_TURN = 0.001


class Source(NamedTuple):
    is_link: bool
    backlog: Backlog
    failed: Callable[[], None]  # when a read fails


class Sink(NamedTuple):
    fd: int
    ipv6: bool
    bursts: bool  # whether the kernel takes several datagrams in one


class Plan(NamedTuple):
    epoll: select.epoll
    context: Context
    sources: dict[int, Source]  # by descriptor
    sinks: dict[bytes | None, Sink]  # by link, and None for the TUN
    take_frames: Callable[[list[bytes], float], None]
    take_datagrams: Callable[[bytes, float, int, int], None]
    flush: Callable[[], None]
    not_sent: Callable[[list[tuple[Send, int]]], None]
    not_written: Callable[[list[tuple[bytes, int]]], None]
    batch: int = BATCH
    batch_bytes: int = BATCH_BYTES
    read_overhead: int = READ_OVERHEAD
    link_turn: float = LINK_TURN
    rest: float = REST
