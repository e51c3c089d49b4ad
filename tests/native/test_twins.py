"""Each C function beside its Python twin, on sound and on damaged input. .ci/sanitize runs more rounds."""

import gc
import random
import sys

import pytest

from fcprouterd import native as loader
from fcprouterd.netmap.errors import FcpError
from fcprouterd.protocol.counters import Drop
from fcprouterd.protocol.link.datagram import FRAME, OVERHEAD
from fcprouterd.protocol.link.session import REPLAY_WINDOW, Session
from fcprouterd.protocol.wire import glance, ip, segments
from fcprouterd.protocol.wire import packet as wire
from fcprouterd.protocol.wire.block import Block
from fcprouterd.protocol.wire.noise import TransportKeys
from tests.native.frames import ROUNDS, damaged, unfinished
from tests.protocol.cubic import tcp_frame

KEYS = TransportKeys(bytes(range(32)), bytes(range(32)), b"")
ENDS = [("10.0.0.1", "10.0.0.2"), ("fd00::1", "fd00::2")]
TAG = b"link tag"


def outcome(call, *arguments):
    try:
        return call(*arguments)
    except Drop as drop:
        return drop.reason


def test_the_replay_window(native):
    rng, sender = random.Random(1), Session(KEYS, 5)
    twins, seen = (Session(KEYS, 5), native.Session(KEYS, 5)), set()
    for _ in range(ROUNDS):
        step = rng.choice((0, 0, 1, -1, -2, 70, -REPLAY_WINDOW, 2 * REPLAY_WINDOW, rng.randint(-5000, 5000)))
        sender.sent = max(0, twins[0].expected + step + rng.randint(-1, 1))
        datagram = sender.seal(rng.randbytes(rng.randint(17, 60)))
        if rng.random() < 0.2:
            datagram = datagram[:8] + damaged(rng, datagram[8:])
        python, c = [(outcome(twin.read, datagram, 0, 999), twin.expected, twin.opened) for twin in twins]
        assert python == c
        seen.add(c[0] if isinstance(c[0], str) else "opened")
    assert seen == {"opened", "replayed", "not_authentic", "malformed_datagram"}


def test_a_session_never_uses_a_nonce_twice(native):
    session = native.Session(KEYS, 5)
    session.sent = 2**32 - 1
    session.seal(b"last")
    with pytest.raises(OverflowError):
        session.seal(b"one more")


def test_pieces(native):
    rng, lengths = random.Random(2), set()
    senders, receivers = [(Session(KEYS, 5), native.Session(KEYS, 5)) for _ in range(2)]
    for _ in range(ROUNDS):
        size = rng.choice((1, 7, 100))
        packet = rng.randbytes(rng.randint(size + 1, 6 * size))
        pieces, cut = -(-len(packet) // size), rng.randint(0, len(packet))
        start = rng.choice((0, rng.randrange(pieces)))
        first, word, stop = rng.getrandbits(62), rng.getrandbits(64), rng.randint(start + 1, pieces)
        arguments = packet[:cut], packet[cut:], size, first, word, start, stop
        data, twin = [sender.seal_pieces(*arguments) for sender in senders]
        assert data == twin
        segment, whole = size + OVERHEAD, (start, pieces, first + start, word)
        if rng.random() < 0.3 and stop > start + 1:  # authentic, but perhaps not what should come next
            senders[0].sent -= stop - start - 1
            frame = FRAME.pack(start + 1, pieces, first + start + 1, word) + bytes(size)
            data, whole = data[:segment] + senders[0].seal(damaged(rng, frame)), None
            senders[1].sent = senders[0].sent
        elif rng.random() < 0.5 and stop > start + 1:
            data, whole = data[:segment] + damaged(rng, data[segment:], reach=1000), None
        python, c = [(side.read(b"xy" + data, 2, segment), side.expected, side.opened) for side in receivers]
        assert python == c
        assert not whole or c[0] == (*whole, packet[start * size : stop * size], stop - start)
        lengths.add(c[0][5])
    assert lengths == set(range(1, 7))


def test_blocks(native):
    for encrypt in (True, False):
        python, c = (kind(KEYS.send, encrypt) for kind in (Block, native.Block))
        assert python.transform(bytes(range(16))) == c.transform(bytes(range(16)))


def random_packet(rng):
    count = rng.choice((1, 1, 3))
    frame = unfinished(
        *rng.choice(ENDS), rng.randbytes(rng.randint(0, 30)), ttl=rng.randrange(256), tos=rng.randrange(4)
    )
    packet = wire.Packet(b"map name", 1, 2, frame * count, count=count, identifier=rng.randbytes(16))
    packet.failed, packet.route = (1, 2, 3)[: rng.randrange(4)], (4, 5)[: rng.randrange(3)]
    packet.spare_identifiers = rng.randbytes(16 * rng.choice((0, 0, 2)))
    return wire.encode_header(packet, rng.choice((None, 9)), rng.random() < 0.5) + packet.payload


def glance_at_packet(native, rng):
    data = random_packet(rng)
    if rng.random() < 0.7:
        data = damaged(rng, data, reach=150)
    found = glance.header_key(TAG, data)
    assert native.header_key(TAG, data) == found, data.hex()
    if not found or not data[2] or len(data) == found[2] or (len(data) - found[2]) % data[2]:
        return "no key"
    arguments = data[: found[1]], rng.randrange(256), rng.randbytes(16), data[found[1] : found[2]]
    assert native.header_like(*arguments) == glance.header_like(*arguments)
    ours = {ip.destination_of(unfinished(*ends, b"")) for ends in ENDS}
    arguments = ours, data, found[2], data[2], rng.randrange(256), rng.random() < 0.5
    frames = glance.frames_for(*arguments)
    assert native.frames_for(*arguments) == frames, data.hex()
    return "ours" if frames else "not ours"


def glance_at_frame(native, rng):
    tcp = tcp_frame(*ENDS[0], 1, rng.choice((0, 9)))
    six = unfinished(*ENDS[1], bytes(rng.randrange(30)))
    frame = rng.choice((tcp, six, six[:16] + b"\6" + six[17:], unfinished(*ENDS[0], b"data")))
    if rng.random() < 0.7:
        frame = damaged(rng, frame, reach=70)
    assert (native.flow_key(frame), native.lane_of(frame)) == (glance.flow_key(frame), glance.lane_of(frame))
    return glance.lane_of(frame) & 1


def test_glances(native):
    rng = random.Random(4)
    assert {glance_at_packet(native, rng) for _ in range(ROUNDS)} == {"no key", "ours", "not ours"}
    assert {glance_at_frame(native, rng) for _ in range(ROUNDS)} == {0, 1}


def join_both(native, rng):
    ends, size, first = rng.choice(ENDS), rng.choice((0, 1, 64, 1300)), rng.choice((0, 9, 65_534))
    count = rng.choice((1, 2, 2, 2, 3, 3, 64, 65) if rng.random() < 0.1 else (2, 3))
    frames = [unfinished(*ends, rng.randbytes(size), first + n) for n in range(count)]
    if (how := rng.randrange(4)) == 0:
        at = rng.randrange(count)
        frames[at] = damaged(rng, frames[at], reach=60)
    elif how == 1:
        seed = rng.random()
        frames = [damaged(random.Random(seed), frame, reach=60) for frame in frames]
    joined = segments.join(frames)
    assert native.join(frames) == joined, [frame[:60].hex() for frame in frames]
    if how > 1:
        assert bool(joined) == (size > 0 and 2 <= count <= 64 and count * size < 65_000)
    return frames, joined


def test_a_joined_burst_splits_into_the_same_packets(native):
    def without_checksums(frame):
        return frame[10:20] + frame[22:36] + frame[38:] if frame[10] == 0x45 else frame[10:56] + frame[58:]

    rng, joins = random.Random(6), 0
    for _ in range(ROUNDS):
        frames, joined = join_both(native, rng)
        if joined:
            assert list(map(without_checksums, segments.split(joined))) == list(
                map(without_checksums, frames)
            )
            joins += 1
    assert joins > ROUNDS / 4


@pytest.mark.parametrize("exercise", [glance_at_packet, glance_at_frame, join_both])
def test_no_reference_is_leaked(native, exercise):
    def blocks_after(rounds):
        rng = random.Random(7)
        for _ in range(rounds):
            exercise(native, rng)
        gc.collect()
        sys._clear_type_cache()  # it keeps the names of attributes
        return sys.getallocatedblocks()

    before = blocks_after(300)
    assert blocks_after(300) - before < 30


def test_wrong_arguments_raise(native):
    rng, session = random.Random(8), native.Session(KEYS, 5)
    calls = [session.seal, session.seal_pieces, session.read, native.Block(bytes(32), True).transform]
    calls += [native.flow_key, native.lane_of, native.header_key, native.header_like, native.frames_for]
    calls += [native.join, native.Session, native.Block]
    values = [None, -1, 0, 1, 30, 2**70, b"", bytes(60), "text", [], [1, 2], (), set(), 0.5]
    raised = 0
    for _ in range(ROUNDS):
        try:
            rng.choice(calls)(*rng.choices(values, k=rng.randrange(8)))
        except (TypeError, ValueError, OverflowError, AttributeError, Drop):
            raised += 1
    assert raised > ROUNDS / 2


def test_a_stale_build_is_not_used(native, monkeypatch):
    monkeypatch.setattr(loader, "digest", lambda: "of other sources")
    with pytest.raises(FcpError, match="install fcprouterd again"):
        loader.load()
