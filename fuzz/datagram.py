"""Datagrams from someone who has watched a link and has no key: each is counted, and none is answered."""

from fuzz.line import started

_watched = []
_net = started(lambda sender, _, datagram: (sender == "a" and _watched.append(datagram)) or [datagram])
_net.intercept = None
_net.run(0.01)  # until all that was watched has arrived, and is a replay
_router = _net["b"]


def seeds():
    return [b"\0" + datagram for datagram in _watched[:6]] + [b"\x20" + _watched[-1]]


def check(data):
    segment, datagrams = int.from_bytes(data[:1]), data[1:]
    before = sum(_router.counters.drops.values())
    _router.from_wire(datagrams, _net.now, segment)
    assert not _router.take(_net.now)
    assert sum(_router.counters.drops.values()) - before == (
        max(1, -(-len(datagrams) // segment)) if segment else 1
    )
