"""`notices: false`, from the file to the map's bytes and back, also through a released reader."""

import subprocess
import sys

import pytest
from msgspec import msgpack
from msgspec.structs import replace

from fcprouterd.netmap.build import build_map, network_of
from fcprouterd.netmap.delta import make_delta
from fcprouterd.netmap.diff import diff_maps
from fcprouterd.netmap.encoding import decode_map, encode_map
from fcprouterd.netmap.netfile import dump_network, parse_network, read_network
from fcprouterd.netmap.signed import sign_map
from tests.netmap.samples import COORDINATOR
from tests.released import RELEASES, build
from tests.support import FIXTURES

NETWORK = read_network(FIXTURES / "v2" / "no-notices.yaml")
OFF = build_map(NETWORK)
ON = build_map(replace(NETWORK, notices=True), OFF)

FOLLOW_DELTAS = """
import sys
from msgspec import msgpack
from fcprouterd.netmap import delta, encoding, signed

body, steps = msgpack.decode(sys.stdin.buffer.read())
netmap = encoding.decode_map(body)
assert not hasattr(netmap, "notices"), "this is not the released code"
for change, statement in steps:
    netmap = delta.apply_delta(netmap, change, signed.read_statement(statement)).netmap
print(netmap.digest.hex())
"""


def test_the_frozen_map_is_written_and_read_byte_for_byte():
    body = bytes.fromhex((FIXTURES / "v2" / "no-notices.hex").read_text())
    assert (encode_map(OFF), decode_map(body).notices) == (body, False)
    assert (msgpack.decode(body)[12], ON.extensions, ON.notices) == ([[4, False, b""]], (), True)


def test_the_file_and_the_diff_name_it_only_when_it_is_off():
    assert not build_map(parse_network(dump_network(network_of(OFF)))).notices
    assert "notices" not in dump_network(network_of(ON)) + str(diff_maps(None, ON))
    assert list(map(str, diff_maps(OFF, ON))) == ["~ network published: notices false -> true"]


@pytest.mark.parametrize("release", RELEASES)
def test_a_released_reader_follows_it_on_and_off(release):
    again = build_map(NETWORK, ON)
    steps = [
        (make_delta(old, new), sign_map(new, COORDINATOR).statement.encoded)
        for old, new in ((OFF, ON), (ON, again))
    ]
    given = msgpack.encode([encode_map(OFF), steps])
    argv = [sys.executable, "-c", FOLLOW_DELTAS]
    done = subprocess.run(argv, cwd=build(release), input=given, capture_output=True, timeout=60)
    assert done.stdout.decode().strip() == again.digest.hex(), done.stderr
