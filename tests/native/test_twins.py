"""Each C function beside its Python twin, on sound and on damaged input. .ci/sanitize runs more rounds."""

import gc
import math
import random
import sys

import pytest

from fcprouterd import native as loader
from fcprouterd.netmap.errors import FcpError
from fcprouterd.protocol.counters import Counters, Drop
from fcprouterd.protocol.forwarding.shortcuts import Homeward, Onward, Shortcuts, key_of
from fcprouterd.protocol.link.datagram import FRAME, OUTER, OVERHEAD
from fcprouterd.protocol.link.inbound import Inbound
from fcprouterd.protocol.link.session import REPLAY_WINDOW, Session
from fcprouterd.protocol.wire import ip, segments
from fcprouterd.protocol.wire import packet as wire
from fcprouterd.protocol.wire.noise import TransportKeys
from tests.native.frames import ROUNDS, damaged, unfinished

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
        counter = sender.sent = max(0, twins[0].expected + step + rng.randint(-1, 1))
        datagram = sender.seal(rng.randbytes(rng.randint(17, 60)))
        if rng.random() < 0.2:
            datagram = damaged(rng, datagram)
        python, c = [(outcome(twin.open, counter, datagram), twin.expected, twin.opened) for twin in twins]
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
        arguments = (
            rng.randbytes(rng.randint(size + 1, 6 * size)),
            size,
            rng.getrandbits(62),
            rng.getrandbits(64),
        )
        data, twin = [sender.seal_pieces(*arguments) for sender in senders]
        assert data == twin
        segment = size + OVERHEAD
        if rng.random() < 0.3:  # authentic, but perhaps not what should come next
            senders[0].sent -= -(-len(data) // segment) - 1
            frame = FRAME.pack(1, -(-len(data) // segment), arguments[2] + 1, arguments[3]) + bytes(size)
            data = data[:segment] + senders[0].seal(damaged(rng, frame))
            senders[1].sent = senders[0].sent
        elif rng.random() < 0.5:
            data = data[:segment] + damaged(rng, data[segment:], reach=1000)
        results = []
        for receiver in receivers:
            frame = receiver.open(OUTER.unpack_from(data)[1], data[:segment])
            results.append(
                (receiver.open_following(frame, data, segment, segment), receiver.expected, receiver.opened)
            )
        assert results[0] == results[1]
        lengths.add(len(results[0][0]))
    assert lengths == set(range(6))


def test_following_pieces_are_taken_as_if_one_by_one():
    rng, whole = random.Random(3), 0
    for _ in range(ROUNDS // 10):
        counters = Counters(), Counters()
        together, singly = map(Inbound, counters)
        for _ in range(10):
            first, number = 6 * rng.randrange(3), rng.choice((0, 0, 0, 1, 2, 3))
            following = [bytes([first + n]) for n in range(number + 1, rng.randint(number + 2, 6))]
            lead = [
                outcome(side.receive, number, 6, first + number, b"x", False, 0.0)
                for side in (together, singly)
            ]
            assert lead[0] == lead[1]
            if lead[0] is None:
                expected = None
                for n, data in enumerate(following, number + 1):
                    result = outcome(singly.receive, n, 6, first + n, data, False, 0.0)
                    expected = result if isinstance(result, tuple) else expected
                frame = FRAME.pack(number, 6, first + number, 0)
                assert together.receive_following(frame, following, False, 0.0) == expected
                whole += bool(expected)
            assert (together.ack, together.report()) == (singly.ack, singly.report())
    assert whole


def random_packet(rng):
    count = rng.choice((1, 1, 3))
    frame = unfinished(
        *rng.choice(ENDS), rng.randbytes(rng.randint(0, 30)), ttl=rng.randrange(256), tos=rng.randrange(4)
    )
    packet = wire.Packet(b"map name", 1, 2, frame * count, count=count, identifier=rng.randbytes(16))
    packet.failed, packet.route = (1, 2, 3)[: rng.randrange(4)], (4, 5)[: rng.randrange(3)]
    packet.spare_identifiers = rng.randbytes(16 * rng.choice((0, 0, 2)))
    return wire.encode_header(packet, rng.choice((None, 9)), rng.random() < 0.5) + packet.payload


def follow_both(native, rng):
    """Whatever has a key at all is given a shortcut, so that damaged packets reach all of the C."""
    data = random_packet(rng)
    if rng.random() < 0.7:
        data = damaged(rng, data, reach=150)
    ours = {ip.destination_of(unfinished(*ends, b"")) for ends in ENDS}
    onward, verdict, flag = rng.random() < 0.4, rng.choice((True, True, False, None)), rng.random() < 0.5
    ttl, until = rng.randrange(256), rng.choice((math.inf, 1.0, 1.0, 0.5))
    results = []
    for in_c in (False, True):
        counters, calls = Counters(), []
        kept, record = Shortcuts(counters), lambda *arguments, calls=calls: calls.append(arguments) or verdict
        if found := key_of(TAG, data):
            header = bytes(range(44))
            kept.by_header[found[0]] = (
                Onward(until, record, None, header, flag)
                if onward
                else Homeward(until, record, ours, record, ttl, flag)
            )
        count = (native.Shortcuts(kept, None) if in_c else kept).follow(TAG, data, 1.0)
        results.append((count, calls, counters.counts, counters.drops))
    assert results[0] == results[1], data.hex()
    return onward, len(results[0][1])


def test_following_a_shortcut(native):
    rng = random.Random(4)
    seen = {follow_both(native, rng) for _ in range(ROUNDS)}
    assert seen == {(True, 0), (True, 1), (False, 0), (False, 1), (False, 2)}


def launch_in_c(native, rng):
    frames = [unfinished(*rng.choice(ENDS), bytes(rng.choice((0, 30))))] * rng.choice((1, 2, 70))
    frames = [damaged(rng, frame, reach=60) if rng.random() < 0.3 else frame for frame in frames]
    kept, order = Shortcuts(Counters()), []

    def carry(key, header, payload, now):
        run = ip.frames_of(payload, header[2])
        assert len(run) <= 64 and set(map(ip.flow_key, run)) == {key}
        order.extend((frame, True) for frame in run)

    for key in set(map(ip.flow_key, frames)) - {None}:
        kept.by_flow[key] = Onward(1.0, carry, key, bytes(38), False, (lambda: bytes(16),) * 2, 70)
    native.Shortcuts(kept, lambda missed, now: order.extend((frame, False) for frame in missed)).from_tun(
        frames, 0.0
    )
    assert order == [(frame, bool(ip.flow_key(frame) and (len(frame) <= 70 or frame[1]))) for frame in frames]


def test_frames_from_the_tun_keep_their_order_and_their_flows(native):
    rng = random.Random(5)
    for _ in range(ROUNDS // 3):
        launch_in_c(native, rng)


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


@pytest.mark.parametrize("exercise", [follow_both, launch_in_c, join_both])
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
    rng, session, shortcuts = (
        random.Random(8),
        native.Session(KEYS, 5),
        native.Shortcuts(Shortcuts(Counters()), print),
    )
    calls = [session.seal, session.seal_pieces, session.open, session.open_following, shortcuts.follow]
    calls += [shortcuts.from_tun, native.join, native.Session, native.Shortcuts]
    values = [None, -1, 0, 1, 30, 2**70, b"", bytes(60), "text", [], [1, 2], (), 0.5]
    raised = 0
    for _ in range(ROUNDS):
        try:
            rng.choice(calls)(*rng.choices(values, k=rng.randrange(5)))
        except (TypeError, ValueError, OverflowError, AttributeError, Drop):
            raised += 1
    assert raised > ROUNDS / 2


def test_a_stale_build_is_not_used(native, monkeypatch):
    monkeypatch.setattr(loader, "INTERFACE", loader.INTERFACE + 1)
    with pytest.raises(FcpError, match="install fcprouterd again"):
        loader.load()
