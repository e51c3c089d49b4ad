"""The daemon's side of a capture, on the virtual clock."""

import json

import pytest

from fcprouterd.daemon.inspect import capture
from fcprouterd.daemon.inspect.capture import Capture, Captures, names_in
from fcprouterd.netmap.errors import FcpError
from fcprouterd.protocol.wire import packet as wire
from tests.protocol.rig import Stream, counted, link, started


async def lines_of(stream):
    stream.close()
    return [json.loads(line)["result"] for line in (await stream.take()).splitlines()]


async def test_readers_have_their_own_filters_and_the_last_one_takes_the_tap_away():
    net = started([("a", "b"), ("b", "c")])
    captures = Captures(net["b"])
    wishes = [Capture(), Capture(direction="in", count=3), Capture(frozenset("c")), Capture(detoured=True)]
    streams = [captures.start(wish) for wish in wishes]
    with pytest.raises(FcpError, match="4 captures are running"):
        captures.start(Capture())
    Stream(net, "a", "c", 0.05).finish(0.1).assert_whole()
    assert [stream.closed for stream in streams] == [False, True, False, False] and net["b"].tap
    seen = [[(row["direction"], row["neighbour"]) for row in (await lines_of(s))[1:-1]] for s in streams]
    assert seen == [[("in", "a"), ("out", "c")] * 10, [("in", "a")] * 3, [("out", "c")] * 10, []]
    assert net["b"].tap is None


async def test_what_does_not_fit_is_counted_up_to_the_very_end(monkeypatch):
    monkeypatch.setattr(capture, "BACKLOG_BYTES", 2000)
    net = started([("a", "b")])
    stream = Captures(net["b"]).start(Capture())
    Stream(net, "a", "b", 0.5).finish(0.1).assert_whole()
    _, *packets, ended = await lines_of(stream)
    assert 0 < len(packets) < 10 and counted(net, "capture_missed") == 100 - len(packets)
    assert ended == {"kind": "ended", "captured": len(packets), "missed": 100 - len(packets)}


def test_names_come_from_the_packets_own_map_or_from_its_tags():
    net = started([("a", "b"), ("b", "c")])
    maps, tag = net["a"].maps, link(net, "b", "c").tag

    def names(name=maps.active.name, **fields):
        return names_in(wire.encode_header(wire.Packet(name, 1, 99, **fields)), maps)

    assert names(failed=(2, 77)) == {"nodes": {"0001": "a"}, "links": {"0002": ("b", "c")}, "policies": {}}
    assert (
        names(bytes(8), failed=(2,)) == names_in(b"junk", maps) == {"nodes": {}, "links": {}, "policies": {}}
    )
    assert names(portable=wire.Portable(bytes(8), bytes(8), (tag,)))["links"] == {tag.hex(): ("b", "c")}
    assert names(failed=(77,) * capture.MAX_NAMED_LINKS, route=(2,))["links"] == {}
