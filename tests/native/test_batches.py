"""The system calls of both paths, on loopback."""

import errno
import random
import select
import socket
from contextlib import ExitStack

import pytest

from fcprouterd.daemon.datapath import batches
from fcprouterd.daemon.datapath.turns import merged
from fcprouterd.daemon.datapath.udp import Udp
from fcprouterd.protocol.outputs import Send


@pytest.fixture(params=["python", "c"])
def calls(request):
    return batches if request.param == "python" else request.getfixturevalue("native")


@pytest.fixture(params=["127.0.0.1", "::1"])
def pair(request):
    with ExitStack() as stack:
        ends = [Udp((request.param, 0), 0, 1 << 20, offloads=True) for _ in range(2)]
        for end in ends:
            stack.enter_context(end.socket)
        ends[0].socket.connect(ends[1].socket.getsockname())
        yield ends


def datagrams(sends):
    return [(datagram, send.tos) for send in sends for datagram in send.datagrams()]


@pytest.mark.parametrize("gso", [True, False])
def test_datagrams_arrive_in_order_with_their_tos(calls, pair, gso):
    rng, (near, far) = random.Random(1), pair
    for _ in range(30):
        shapes = rng.choice(
            ([(50, 0)] * 70, [(50, 0), (51, 0), (700, 100)] * 4, [(66_000, 1400)], [(9000, 100)])
        )
        sends = [
            Send(b"", rng.randbytes(size), segment, rng.choice((0, 0, 0, 0xBA))) for size, segment in shapes
        ]
        assert calls.send(near.socket, merged(sends) if gso else sends, near.ipv6, gso) == []
        wanted, arrived = datagrams(sends), []
        while len(arrived) < len(wanted):
            assert select.select([far.socket], [], [], 30)[0]
            most = rng.choice((1, 9, 64))
            arrivals, more = calls.receive(far.socket, most, 1 << 20)
            assert len(arrivals) <= most and more == (len(arrivals) == most)
            arrived += datagrams([Send(b"", *arrival) for arrival in arrivals])
        assert arrived == wanted


def test_a_refused_datagram_stops_no_other(calls, pair):
    near, far = pair
    sends = [Send(b"", b"before"), Send(b"", bytes(70_000)), Send(b"", b"after")]
    assert calls.send(near.socket, sends, near.ipv6, True) == [(sends[1], errno.EMSGSIZE)]
    far.socket.settimeout(30)
    assert [far.socket.recv(100), far.socket.recv(100)] == [b"before", b"after"]


def test_an_icmp_error_is_raised(calls, pair):
    near, far = pair
    far.socket.close()
    calls.send(near.socket, [Send(b"", b"anyone?")], near.ipv6, True)
    assert select.select([near.socket], [], [], 30)[0]
    with pytest.raises(ConnectionRefusedError):
        calls.receive(near.socket, 64, 1 << 20)
    assert calls.receive(near.socket, 64, 1 << 20) == ([], False)


def test_frames_are_read_in_bounded_batches(calls):
    near, far = socket.socketpair(type=socket.SOCK_SEQPACKET | socket.SOCK_NONBLOCK)
    with near, far:
        frames = [b"a", b"b", bytes(batches.LARGEST_READ), b"c", b"d"]
        assert calls.write_frames(near.fileno(), frames) == []
        assert calls.read_frames(far.fileno(), 1, 1000) == (frames[:1], True)
        assert calls.read_frames(far.fileno(), 64, 1000) == (frames[1:3], True)
        assert calls.read_frames(far.fileno(), 64, 1000) == (frames[3:], False)
    assert calls.write_frames(-1, frames[:2]) == [(b"a", errno.EBADF), (b"b", errno.EBADF)]
