"""The codecs of packets, hellos, traces, probes, notices and IP frames: each refuses, or reads it back."""

from fcprouterd.protocol.counters import DROPS, Drop
from fcprouterd.protocol.forwarding import scouts, trace
from fcprouterd.protocol.link.datagram import decode_hello
from fcprouterd.protocol.policy.probes import open_probe
from fcprouterd.protocol.wire import glance, icmp, ip, segments
from fcprouterd.protocol.wire import packet as wire
from fcprouterd.sim.network import udp_frame
from fuzz.samples import V2, from_json


def seeds():
    frames = [udp_frame("10.0.0.1", "10.0.0.2", bytes(30)), udp_frame("fd00::1", "fd00::2", bytes(30))]
    bursts = [segments.OFFLOAD.pack(1, segments.UDP, 28, 8, 20, 6) + frame[ip.VNET :] for frame in frames]
    return [*from_json("wire.json").values(), *from_json("notices.json", V2).values(), *frames, *bursts]


def _read(decode, data):
    try:
        return decode(data)
    except Drop as drop:
        assert drop.reason in DROPS
        return None


def check(data):
    if decoded := _read(wire.decode, data):
        packet, label = decoded
        assert wire.decode(wire.encode_header(packet, label, define=True) + packet.payload) == decoded
    if hello := _read(decode_hello, data):
        assert decode_hello(hello.encode()) == hello
    if report := _read(trace.decode, data):
        assert trace.decode(trace.encode(report)) == report
    if notice := _read(scouts.decode_notice, data):
        assert scouts.decode_notice(notice.encode()) == notice
    if answer := _read(lambda data: scouts.open_answer(data, 7), data):
        assert scouts.open_answer(answer.seal(7), 7) == answer
    open_probe(data, bytes(32), wire.PROBE)
    glance.flow_key(data)
    glance.lane_of(data)
    segments.join([data, data])
    pieces = segments.split(data)
    if header := _read(ip.parse, data):
        assert ip.destination_of(data) == header.destination
        assert ip.parse(ip.patched(data, 7, True)).ttl == 7
        assert all(ip.parse(piece).destination == header.destination for piece in pieces)
        for reason in icmp.ERRORS if icmp.deserves_error(data, header) else ():
            error = icmp.error(reason, data, header.destination, header.source, 1360)
            assert ip.parse(error).destination == header.source
