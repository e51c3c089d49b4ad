"""Frames as a TUN with offloads gives them, and damage for the fuzzers."""

import os
import struct

from fcprouterd.protocol.wire import ip
from fcprouterd.protocol.wire.segments import OFFLOAD, UDP
from fcprouterd.sim.network import udp_frame

ROUNDS = int(os.environ.get("FCP_FUZZ_ROUNDS", 3000))


def unfinished(source, destination, data, number=0, **fields):
    """A UDP packet whose checksum is left to the device. `number` is IPv4's identification."""
    frame = bytearray(udp_frame(source, destination, data, **fields))
    header = 40 if ":" in source else 20
    if header == 20:
        frame[14:16], frame[20:22] = (number & 0xFFFF).to_bytes(2), bytes(2)
        frame[20:22] = ip.checksum(bytes(frame[10:30])).to_bytes(2)
    addresses = bytes(frame[22 if header == 20 else 18 : 10 + header])
    pseudo = 0xFFFF - ip.checksum(addresses + struct.pack(">HH", ip.UDP, 8 + len(data)))
    frame[16 + header : 18 + header] = pseudo.to_bytes(2)
    return OFFLOAD.pack(1, 0, 0, 0, header, 6) + bytes(frame[10:])


def burst(source, destination, data, segment=1200, **fields):
    header = 40 if ":" in source else 20
    offload = OFFLOAD.pack(1, UDP, header + 8, segment, header, 6)
    return offload + unfinished(source, destination, data, **fields)[10:]


def damaged(rng, data, reach=100):
    """A few changes, most of them among the headers."""
    data = bytearray(data)
    for _ in range(rng.choice((1, 1, 2, 5))):
        at, how = rng.randrange(min(len(data), reach) + 1), rng.randrange(8)
        if how == 0:
            del data[at:]
        elif how == 1:
            data[at:at] = rng.randbytes(rng.randint(1, 20))
        elif how == 2:
            del data[at : at + rng.randint(1, 4)]
        elif at < len(data):
            data[at] = rng.choice((0, 1, 4, 255, data[at] ^ 1 << rng.randrange(8), rng.randrange(256)))
    return bytes(data)
