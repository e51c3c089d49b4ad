"""Whatever a neighbour with good keys sends, or the host writes to the TUN: the other link carries on."""

from functools import cache

from fcprouterd.daemon.inspect.capture import names_in
from fcprouterd.protocol.counters import DROPS
from fcprouterd.protocol.forwarding import scouts
from fcprouterd.protocol.link.datagram import BUNDLE, FRAME, ORDERED, Hello
from fcprouterd.protocol.wire import packet as wire
from fcprouterd.sim.network import udp_frame
from fuzz import line
from fuzz.samples import MAX_STEPS, from_json, script, steps_of

PACKET, SEALED, TUN, WAIT, TAP, NOTICE, ANSWER = range(7)
_NAME = wire.map_name(line.MAP.revision, line.MAP.digest)


@cache
def seeds():
    index, frozen = line.started()["a"].maps.active.index, from_json("wire.json")
    frame = udp_frame("10.0.0.1", "10.0.0.3", b"data")
    tags = wire.Portable(
        index.node_tags[1], index.node_tags[3], (index.link_tags[2],), (), (index.link_tags[3],)
    )
    packets = [
        wire.Packet(_NAME, 1, 3, frame * 2, count=2),
        wire.Packet(_NAME, 1, 2, udp_frame("fd00::1", "fd00::2", b"data")),
        wire.Packet(_NAME, 1, 3, frame, failed=(2,), suspect=(3,), route=(3,), ttl=2),
        wire.Packet(_NAME, 1, 4, udp_frame("10.0.0.1", "192.0.2.1", b""), spare_identifiers=bytes(16)),
        wire.Packet(_NAME, 1, 3, frame, policy=index.fingerprints["p"]),
        wire.Packet(_NAME, 1, 3, frame, portable=tags),
        wire.Packet(bytes(8), 1, 3, frame),
        wire.Packet(_NAME, 1, 3, frozen["trace"], wire.TRACE, failed=(2, 5)),
        wire.Packet(_NAME, 1, 2, frozen["trace"], wire.TRACE_REPLY),
        wire.Packet(_NAME, 1, 2, frozen["probe"], wire.PROBE),
        wire.Packet(_NAME, 1, 3, frame, flags=0xE0, suspect=(1, 2, 3)),
        wire.Packet(_NAME, 1, 4, frame, flags=0xE0, failed=(4,), route=(5,)),
        wire.Packet(_NAME, 1, 3, frame, flags=0x60, policy=index.fingerprints["p"], waypoints=0),
        wire.Packet(_NAME, 1, 3, frozen["trace"], wire.TRACE, wire.GUESS, failed=(2, 3), scout=True),
        wire.Packet(_NAME, 1, 3, frozen["trace"], wire.TRACE, 0x70, suspect=(3,) * 256, scout=True, waited=9),
        wire.Packet(_NAME, 1, 2, frozen["trace"], wire.TRACE, portable=tags, scout=True),
    ]
    # The traffic goes toward the neighbour, which may do as it likes with what it carries.
    own, outcomes = (TUN, udp_frame("10.0.0.2", "10.0.0.1", b"x")), range(scouts.RETRIED + 1)
    notices = [(NOTICE, index.node_tags[1] + bytes(8)), own, (WAIT, b"\0")]
    encoded = [wire.encode_header(packet) + packet.payload for packet in packets]
    labelled = [wire.encode_header(packets[2], 1, define) + frame for define in (True, False)]
    hello = Hello(0x13, 9, 0, 0, 3, 1 << 40, 1, 0, 50_000, 1400, (_NAME,), (0, 2), (1,)).encode()
    pieces = [FRAME.pack(n, 2, 5 + n, 0) + part for n, part in enumerate((encoded[0][:50], encoded[0][50:]))]
    extended = Hello(0x33, 9, 0, 0, 3, 1 << 41, 1, 0, 50_000, 0, (_NAME,), (0, 2), (), 2, 900, 3).encode()
    bundle = FRAME.pack(0, 1, 0, BUNDLE) + b"".join(len(data).to_bytes(2) + data for data in encoded[:3])
    ordered = [FRAME.pack(0, 1, n, ORDERED | n - 1) + encoded[0] for n in (3, 2, 1)]
    return [
        script((SEALED, extended), *((SEALED, data) for data in (*ordered, bundle)), (WAIT, b"\x50")),
        *(script((PACKET, data), (PACKET, data)) for data in encoded),
        script((TAP, b""), *((PACKET, data) for data in labelled)),
        script(*((SEALED, piece) for piece in pieces)),
        script((TUN, udp_frame("10.0.0.2", "10.0.0.1", b"x")), (SEALED, hello), (WAIT, b"\5")),
        *(script(*notices, (ANSWER, bytes([n, 255]) + index.link_tags[5]), own) for n in outcomes),
        script((TUN, udp_frame("fd00::2", "fd00::3", b"x", port=5060))),
    ]


def mutate(data, rng):
    """Starting three routers costs more than many steps, so every input gets its fill of them."""
    steps = steps_of(data)[: rng.randrange(MAX_STEPS)]
    while len(steps) < MAX_STEPS:
        for action, argument in steps_of(rng.choice(seeds())):
            edited = bytearray(argument)
            for _ in range(rng.randrange(4) if edited else 0):
                at = rng.randrange(min(len(edited), rng.choice((8, 20, 64, 999))))
                edited[at] = rng.choice((0, 1, 2, 3, 4, 5, 0x81, 0x82, 0x83, 0xFF, rng.randrange(256)))
            steps += [(action, bytes(edited[: rng.choice((None, None, None, rng.randrange(99)))]))]
    return script(*steps)


def _launch(net, kind, payload):
    """Hand b a packet that a has stamped, with no wait: the true answer to a scout would overtake it."""
    packet = wire.Packet(_NAME, 1, 2, payload, kind)
    net["a"].switch.ingress.stamp(packet)
    net["b"].switch.forward(packet, net.now)


def check(data):
    net = line.started()
    router, link = net["b"], next(iter(net["a"].links.values()))
    session = link.link.keying.current.session
    for action, argument in steps_of(data):
        if action == PACKET:
            link.link.sender.next += 1
            net.inject("b", session.seal(FRAME.pack(0, 1, link.link.sender.next - 1, 0) + argument))
        elif action == SEALED:
            net.inject("b", session.seal(argument))
        elif action == TUN:
            net.send("b", argument, argument)
        elif action == WAIT:
            net.run(int.from_bytes(argument[:1]) / 2000)
        elif action == NOTICE:
            for flow in range(64):
                _launch(net, wire.NOTICE, argument + bytes([flow]))
        elif action == ANSWER and len(argument) >= 2:
            links = tuple(argument[at : at + 8] for at in range(2, len(argument), 8))
            for token in [scout.token for lease in router.switch.leases for scout in lease.out.values()]:
                _launch(net, wire.ANSWER, scouts.Answer(*argument[:2], links).seal(token))
        elif action == TAP:
            router.tap = lambda way, link, packet: names_in(packet, router.maps)
    witness = udp_frame("10.0.0.3", "10.0.0.2", net.random.randbytes(8))
    net.send("c", witness)
    net.run(0.006)
    assert [arrival.frame for arrival in net.delivered].count(witness) == 1
    assert all(link.state == "up" for link in net["c"].links.values())
    assert set(router.counters.drops) == set(DROPS)
