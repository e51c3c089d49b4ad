"""The receiving half of a link by itself, with an owner that knows no map."""

import json
import os
import random

from hypothesis import given
from hypothesis import strategies as st

from fcprouterd.protocol.counters import Counters
from fcprouterd.protocol.link.datagram import (
    BUNDLE,
    EXTENDED,
    FRAME,
    MAX_REPORTED,
    ORDERED,
    SEALING,
    Hello,
    decode_hello,
    gaps_within,
)
from fcprouterd.protocol.link.owner import Owner
from fcprouterd.protocol.link.receiver import Receiver
from fcprouterd.protocol.link.station import Station
from tests.protocol.rig import seeds
from tests.support import FIXTURES


class Keeper(Owner):
    def __init__(self):
        self.packets, self.station = [], Station(Counters(), os.urandom, 0.0, 0.0)
        self.receiver = Receiver(self.station, self)

    def take(self, packet, marked, now):
        self.packets.append(packet)

    def give(self, sequence, data, word=0):
        self.receiver.receive(0, 1, sequence, word, data, len(data), False, 0.0)


@given(seeds, st.sampled_from([50, 900, 3 * MAX_REPORTED]), st.sampled_from([512, 1452]))
def test_a_report_is_true_below_its_horizon_and_fits_its_datagram(seed, span, size):
    rng, keeper = random.Random(seed), Keeper()
    arrived = rng.sample(range(span), min(span // 2, rng.choice((5, 450))))
    for sequence in arrived:
        keeper.give(sequence, b"x")
    keeper.receiver.note_sender(0, span, 0)
    horizon, gaps = keeper.receiver.report(gaps_within(size))
    lists = (bytes(8),) * 8, gaps, (1,) * 16
    hello = Hello(EXTENDED, 0, keeper.receiver.ack, 0, horizon, 1, 0, 0, 1, 0, *lists, 7, 8, 9)
    assert decode_hello(hello.encode()) == hello and len(hello.encode()) + SEALING <= size
    missing = {n for start, end in zip(gaps[::2], gaps[1::2], strict=True) for n in range(start, end)}
    assert missing == set(range(horizon)) - set(arrived) and missing


@given(seeds)
def test_pieces_in_any_order_and_grouping_give_each_packet_once_and_each_flow_in_order(seed):
    rng, keeper, spans, flows, first = random.Random(seed), Keeper(), [], {0: [], 1: []}, 0
    last = {}
    for number in range(12):
        pieces, flow = rng.randint(1, 5), rng.randrange(2)
        packet = bytes([flow, number]) + rng.randbytes(4 * pieces - rng.randint(2, 4))
        word = ORDERED | last[flow] if flow in last else 0
        for _ in range(rng.randint(1, 2)):
            cut = rng.randint(0, pieces)
            spans += [
                (start, pieces, first + start, word, packet[4 * start : 4 * stop], 4)
                for start, stop in ((0, cut), (cut, pieces))
                if start < stop
            ]
        flows[flow].append(packet)
        last[flow], first = first, first + pieces
    for span in rng.sample(spans, len(spans)):
        keeper.receiver.receive(*span, False, 0.0)
    assert {flow: [p for p in keeper.packets if p[0] == flow] for flow in flows} == flows
    assert keeper.receiver.ack == keeper.receiver.passed() == first


def test_what_waits_has_arrived_but_is_not_passed_on_until_the_sender_gives_up_the_gap():
    keeper = Keeper()
    keeper.give(1, b"second", ORDERED | 0)
    assert (keeper.packets, keeper.receiver.report(9), keeper.receiver.passed()) == ([], (2, (0, 1)), 0)
    keeper.receiver.note_sender(2, 2, 0.0)
    assert (keeper.packets, keeper.receiver.passed()) == ([b"second"], 2)


def test_a_damaged_bundle_gives_its_whole_packets_and_is_counted():
    keeper = Keeper()
    keeper.give(0, b"\0\3one\0\3two\0\x09cut", BUNDLE)
    assert (keeper.packets, keeper.station.drops["malformed_packet"]) == ([b"one", b"two"], 1)


def test_the_frozen_frames_of_an_extended_link():
    texts = json.loads((FIXTURES / "v2/link.json").read_text())
    frames, keeper = {name: bytes.fromhex(text) for name, text in texts.items()}, Keeper()
    hello = decode_hello(frames["hello"] + b"later fields")
    assert (hello.gaps, hello.passed, hello.lag, hello.backlog) == ((500, 502), 490, 2500, 3)
    assert hello.encode() == frames["hello"]
    for frame in (frames["ordered"], frames["bundle"]):
        keeper.receiver.receive(*FRAME.unpack_from(frame), frame[FRAME.size :], 99, False, 0.0)
    assert keeper.packets == [b"one", b"two", b"second"]
