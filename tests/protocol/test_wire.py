"""Version 1 of the wire format stays as docs/wire.md has it. Nothing frozen here may ever be edited."""

import hashlib
import hmac
import json
import struct

import pytest
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from hypothesis import given
from hypothesis import strategies as st
from noise.connection import Keypair, NoiseConnection

from fcprouterd.protocol.counters import DROPS, Drop
from fcprouterd.protocol.forwarding import trace
from fcprouterd.protocol.link.datagram import Hello, decode_hello
from fcprouterd.protocol.maps.tables import Tables
from fcprouterd.protocol.outputs import Deliver, Send
from fcprouterd.protocol.policy.probes import Probe, open_probe
from fcprouterd.protocol.router import Router
from fcprouterd.protocol.settings import Settings
from fcprouterd.protocol.wire import packet as wire
from fcprouterd.protocol.wire.packet import Packet, Portable
from fcprouterd.sim.network import key_of, udp_frame
from tests.protocol.rig import Stream, counted, drops, link, packet_for, say, started, tap
from tests.support import FIXTURES, map_of

FROZEN = {
    name: bytes.fromhex(text) for name, text in json.loads((FIXTURES / "v1/wire.json").read_text()).items()
}
MAP = bytes.fromhex("00000007aabbccdd")
NAMES = Portable(b"I" * 8, b"E" * 8, (b"F" * 8,), (), (b"R" * 8,))
PACKETS = {
    "plain": (Packet(MAP, 1, 2, b"frame", ttl=64, tos=0xB8, flow=5, identifier=bytes(range(16))), None),
    "detour": (Packet(MAP, 1, 2, b"onetwo", count=2, failed=(3, 4), suspect=(5,), route=(6, 7)), None),
    "label": (Packet(MAP, 1, 2, b"x", flags=wire.RETRY, failed=(3, 4)), 0x0102),
    "policy": (Packet(MAP, 1, 2, b"x", policy=b"policy..", stage=1, spare_identifiers=bytes(16)), None),
    "portable": (Packet(MAP, 1, 2, b"x", portable=NAMES), None),
}
HELLO = Hello(0x11, 900, 500, 880, 520, 3_000_000, 2_000_000, 1500, 50_000, 1452, (MAP,), (500, 502), (258,))
PROBE = Probe(1, 2, MAP, b"policy..", (3, 4))
TRACE = trace.Trace(77, ["a", "b"], [("b", "c")], "no_path")


@pytest.mark.parametrize("name", PACKETS)
def test_frozen_packets(name):
    packet, label = PACKETS[name]
    assert wire.decode(FROZEN[name]) == (packet, label)
    assert wire.encode_header(packet, label, define=True) + packet.payload == FROZEN[name]


def test_frozen_hello_probe_and_trace():
    assert (decode_hello(FROZEN["hello"] + b"later fields"), HELLO.encode()) == (HELLO, FROZEN["hello"])
    assert open_probe(FROZEN["probe"], bytes(32), wire.PROBE) == PROBE
    assert (trace.decode(FROZEN["trace"]), trace.encode(TRACE)) == (TRACE, FROZEN["trace"])


def test_a_peer_written_from_the_specification_gets_a_packet_delivered_once():
    netmap, a, b = map_of([("a", "b")]), key_of("a"), key_of("b")
    router = Router([b], Settings(), 0.0)
    router.learn(Tables(netmap, [b], Settings()), 0.0)

    def exchange(datagram, kind):
        router.from_wire(datagram, 0.0)
        return [output for output in router.take(0.0) if isinstance(output, kind)]

    def secret(purpose):
        return hmac.digest(a.agree(b.public), purpose + a.public + b.public, "sha256")

    tag = hashlib.sha256(b"link\0a\0b\0" + b"0").digest()[:8]
    noise = NoiseConnection.from_name(b"Noise_IK_25519_AESGCM_SHA256")
    noise.set_as_initiator()
    noise.set_prologue(b"fcp link 1\0test\0" + tag)
    noise.set_keypair_from_private_bytes(Keypair.STATIC, hashlib.sha256(b"a").digest())
    noise.set_keypair_from_public_bytes(Keypair.REMOTE_STATIC, b.public)
    noise.start_handshake()
    initiation = b"\x11\0\0\0" + tag + noise.write_message(b"my epoch\0\1\2\3")
    [response] = exchange(
        initiation + hmac.digest(secret(b"fcp initiation 1"), initiation, "sha256")[:16], Send
    )
    assert response.data[:4] == b"\x12\1\2\3"
    index = bytes(noise.read_message(response.data[4:]))[9:12]

    block = Cipher(algorithms.AES(secret(b"fcp identifier 1")), modes.ECB()).encryptor()
    frame = udp_frame("10.0.0.1", "10.0.0.2", b"hello")
    packet = bytes([1, 0, 1, 64, 0, 0, 0, 0]) + b"\0\0\0\1" + netmap.digest[:4] + b"\0\1\0\2"
    packet += block.update(b"an epoch\0\0\0\1\0\0\0\0") + b"\0\0" + frame
    for counter, expected in enumerate(([Deliver([frame])], [])):
        sealed = noise.encrypt(struct.pack(">BBQQ", 0, 1, counter, 0) + packet)
        assert exchange(b"\x13" + index + counter.to_bytes(4) + sealed, Deliver) == expected

    router.wake(0.01)
    hello = next(out.data for out in router.take(0.0) if isinstance(out, Send) and out.data[0] == 0x13)
    assert hello[1:8] == b"\1\2\3\0\0\0\0"
    assert struct.unpack_from(">BBQQ", noise.decrypt(hello[8:])) == (0x31, 0, 0, 2)


def test_unknown_extensions_are_carried_on_or_drop_the_packet_as_they_ask():
    net = started([("a", "b"), ("b", "c")])
    seen = tap(net, "c")
    for extension in (b"\x7f\0\2hi", b"\xff\0\0"):
        say(net, "a", "b", packet_for(net, "a", "c", unknown=extension))
    say(net, "a", "b", packet_for(net, "a", "c", kind=99))
    net.run(0.1)
    assert [(packet.kind, packet.unknown) for packet in seen] == [(wire.IP, b"\x7f\0\2hi"), (99, b"")]
    assert drops(net) == {"unknown_extension": 1, "unknown_payload": 1}


def changed(data, changes, length):
    data = bytearray(data)
    for at, value in changes:
        data[at % len(data)] = value
    return bytes(data[:length])


edits = st.lists(st.tuples(st.integers(0, 99), st.sampled_from([0, 1, 2, 3, 4, 5, 0x81, 255])), max_size=4)


@given(st.builds(changed, st.sampled_from([FROZEN[name] for name in PACKETS]), edits, st.integers(0, 300)))
def test_a_packet_is_refused_by_name_or_encodes_back_to_itself(data):
    try:
        packet, label = wire.decode(data)
    except Drop as drop:
        assert drop.reason in DROPS
    else:
        assert wire.decode(wire.encode_header(packet, label, define=True) + packet.payload) == (packet, label)


@given(st.lists(st.tuples(st.sampled_from(list(PACKETS)), edits), min_size=10, max_size=40))
def test_nonsense_from_a_neighbour_harms_nobody_elses_traffic(samples):
    net = started([("a", "b"), ("b", "c"), ("d", "b")])
    stream = Stream(net, "a", "c", 0.1)
    for name, changes in samples:
        data = changed(FROZEN[name][:8] + net["d"].maps.active.name + FROZEN[name][16:], changes, 999)
        sequence = link(net, "d", "b").link.sender.next
        link(net, "d", "b").link.sender.next += 1
        session = link(net, "d", "b").link.keying.current.session
        net.inject("b", session.seal(struct.pack(">BBQQ", 0, 1, sequence, 0) + data))
    stream.finish(0.1).assert_whole()
    assert set(drops(net)) <= set(DROPS) and counted(net, "link_failures") == 0
