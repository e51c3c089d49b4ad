"""The data path's answers to a kernel that refuses, and its place in the event loop."""

import asyncio
import errno
import socket
import time
from types import SimpleNamespace

import pytest

from fcprouterd import native
from fcprouterd.daemon.datapath import batches, turns
from fcprouterd.daemon.datapath.driver import DataPath
from fcprouterd.daemon.datapath.loop import Loop
from fcprouterd.netmap.errors import FcpError
from fcprouterd.protocol.outputs import Deliver, Send
from fcprouterd.protocol.router import Router
from fcprouterd.protocol.settings import Settings
from fcprouterd.protocol.wire import segments
from fcprouterd.sim.network import key_of
from tests.native.frames import burst


@pytest.fixture
def loop():
    loop = Loop()
    yield loop
    loop.close()


@pytest.fixture
def rig(loop, monkeypatch):
    """A data path whose extension is missing, with sockets in place of its TUN and of its one neighbour."""

    def absent():
        raise FcpError("not built")

    monkeypatch.setattr(native, "load", absent)
    device, host = socket.socketpair(type=socket.SOCK_SEQPACKET)
    neighbour = socket.socket(type=socket.SOCK_DGRAM)
    neighbour.bind(("127.0.0.1", 0))
    router = Router([key_of("a")], Settings(), time.monotonic())

    async def start():
        tun = SimpleNamespace(fd=device.fileno(), name="none", offloads=(), drops=lambda: 0, inherited=False)
        path = DataPath(router, tun, ("127.0.0.1", 0), 0, print)
        path.start()
        device.setblocking(False)
        path.read_tun(True)
        path.connect({b"link": (None, neighbour.getsockname())}, {})
        return path

    path = loop.run_until_complete(start())
    with device, host, neighbour:
        host.settimeout(30)
        neighbour.settimeout(30)
        output = lambda output: path.run(lambda now: router.station.outbox.append(output))  # noqa: E731
        yield SimpleNamespace(
            path=path,
            router=router,
            output=output,
            host=host,
            neighbour=neighbour,
            drops=router.counters.drops,
        )
        path.close()


def test_without_the_extension_it_runs_in_python_and_says_why(rig):
    assert rig.path.describe() == {"path": "python", "reason": "not built", "offloads": ["gso", "gro"]}


def test_a_burst_that_the_tun_refuses_is_delivered_in_segments(rig, monkeypatch):
    def no_bursts(fd, frames, write=batches.write_frames):
        return [(frame, errno.EINVAL) for frame in frames if frame[1] or write(fd, [frame])]

    monkeypatch.setattr(turns, "write_frames", no_bursts)
    frame = burst("10.0.0.1", "10.0.0.2", bytes(range(250)) * 12, segment=1000)
    rig.output(Deliver([frame]))
    assert [rig.host.recv(2000) for _ in range(3)] == segments.split(frame)
    assert not any(rig.drops.values())


def test_a_route_that_cannot_segment_loses_nothing_and_is_not_asked_again(rig, monkeypatch):
    asked = []

    def no_gso(sock, sends, ipv6, gso, send=batches.send):
        asked.append(gso)
        return [(one, errno.EIO) for one in sends] if gso else send(sock, sends, ipv6, gso)

    monkeypatch.setattr(turns, "send", no_gso)
    for _ in range(2):
        rig.output(Send(b"link", b"aabbc", 2))
        assert [rig.neighbour.recv(10) for _ in range(3)] == [b"aa", b"bb", b"c"]
    assert asked == [True, False, False] and not any(rig.drops.values())


def test_a_reader_that_is_always_ready_and_fails_starves_nothing(loop, rig, monkeypatch):
    errors, happened = [], asyncio.Event()
    loop.set_exception_handler(lambda _, context: errors.append(context["exception"]))
    monkeypatch.setattr(turns, "read_frames", lambda *_: 1 / 0)
    monkeypatch.setattr(rig.router.wires, "wake", lambda now: happened.set())
    rig.router.station.wake_by(time.monotonic() + 0.01)
    rig.host.send(b"never read")

    async def others():
        await happened.wait()
        await asyncio.sleep(0.01)
        return await loop.run_in_executor(None, str, 1)

    assert loop.run_until_complete(others()) == "1"
    assert errors and all(isinstance(error, ZeroDivisionError) for error in errors)
