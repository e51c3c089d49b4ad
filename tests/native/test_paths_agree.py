"""One random history, run three ways: every datagram, frame, event and counter must be the same."""

import random
from dataclasses import replace
from functools import partial
from itertools import groupby

import pytest
from hypothesis import given, settings

from fcprouterd.netmap.model import Match, Policy, SharedPrefix, VirtualLink
from fcprouterd.protocol import report
from fcprouterd.protocol.link.datagram import EXTENDED, FRAME, HEARS, HOLDING, Hello
from fcprouterd.protocol.outputs import Send
from fcprouterd.protocol.settings import Settings
from fcprouterd.protocol.wire import packet as wire
from fcprouterd.protocol.wire.ip import CE
from fcprouterd.sim.network import VirtualNetwork
from tests.native.frames import ROUNDS, burst, damaged, unfinished
from tests.protocol.cubic import tcp_frame
from tests.protocol.rig import address, counted, link, random_edges, seeds, slow, warmed
from tests.support import map_of

OUTSIDE = "203.0.113.0/24"


class Recorded(VirtualNetwork):
    """Keeps all that the routers send. Its wires join datagrams as GRO does, and mistreat a few."""

    def __init__(self, native, *arguments, **options):
        self.native, self.sends = native, []
        super().__init__(*arguments, **options)

    def _learn(self, name, router):
        if self.native and not router.maps.held:
            router.use_extension(self.native)
        super()._learn(name, router)

    def _transmit(self, name, send):
        self.sends.append((self.now, name, send))
        way = self.wires[send.link].leaving[name]
        far_end = next(end for end in self.wires[send.link].ends if end != name)
        if way.blackhole or not self.wires[send.link].carrier:
            return
        kept = [d for d in send.datagrams() for _ in range(self._copies(way))]
        whole = kept == send.datagrams() and self.random.random() < 0.7
        for _, joined in groupby(kept, lambda d: whole or (len(d), self.random.random() < 0.05)):
            tos, group = send.tos | (CE if self.random.random() < 0.01 else 0), list(joined)
            data = b"".join(group)
            if len(group) > 1 and self.random.random() < 0.05:
                data = damaged(self.random, data, reach=len(data))
            run = Send(send.link, data, len(group[0]), tos)
            self.at(self.now + way.delay, partial(self._call, far_end, partial(self._take, run)))

    def _copies(self, way):
        return 0 if self.random.random() < way.loss else 1 + (self.random.random() < 0.002)

    def _take(self, run, router):
        router.from_wire(run.data, self.now, run.segment, run.tos)


def random_map(rng, edges, revision):
    names = sorted({name for edge in edges for name in edge[:2]})
    exits = tuple(VirtualLink(100 + n, n) for n in sorted(rng.sample(range(1, len(names) + 1), 2)))
    policies = (
        Policy("around", Match(ports=((1, 1),)), avoid_links=(rng.randint(1, len(edges)),), fallback=True),
        Policy("twice", Match(ports=((2, 2),)), duplicate=True),
    )
    return map_of(
        [(a, b, rng.choice((cost, cost, 5))) for a, b, cost in edges],
        revision,
        shared=(SharedPrefix(100, OUTSIDE, exits),),
        policies=policies,
        mode=rng.choice(("hop-by-hop", "hop-by-hop", "source-routed")),
    )


def random_flow(rng, net):
    source, target = rng.sample(sorted(net.hosts), 2)
    family = rng.choice((4, 4, 6))
    to = "203.0.113.9" if family == 4 and rng.random() < 0.3 else address(net, target, family)
    fields = {
        "port": rng.choice((1, 2, 9, 9, 10, 11)),
        "ttl": rng.choice((2, 64, 64)),
        "tos": rng.choice((0, 2, 3, 184)),
    }
    return source, (address(net, source, family), to), fields


def offer(rng, net, flows):
    source = rng.choice(flows)[0]
    frames = []
    for _, ends, fields in rng.choices([flow for flow in flows if flow[0] == source], k=rng.randint(1, 3)):
        if rng.random() < 0.15:
            frames += [burst(*ends, rng.randbytes(rng.choice((3000, 20_000, 65_000))), **fields)] * 2
        else:
            size = rng.choice((20, 20, 1300, 1400))
            frames += [unfinished(*ends, rng.randbytes(size), **fields)] * rng.choice((1, 1, 1, 1, 3, 3, 70))
        if rng.random() < 0.2 and ":" not in ends[0]:
            frames += [tcp_frame(*ends, number, rng.choice((0, 1300))) for number in range(3)]
        if rng.random() < 0.05:
            frames.append(damaged(rng, frames[-1]))
    net.send(source, *frames)


def disturb(rng, net, edges):
    a, b, _ = rng.choice(edges)
    revision = 1 + max(host.netmap.revision for host in net.hosts.values())
    netmap = random_map(rng, edges, revision)
    rng.choice(
        [
            *[partial(fault, a, b) for fault in (net.link_down, net.link_blackhole, net.link_up)] * 2,
            partial(net.link_set, a, b, loss=0.05),
            partial(net.set_exit, a, OUTSIDE, rng.random() < 0.4),
            partial(net.publish, netmap, rng.sample(sorted(net.hosts), rng.randint(1, len(net.hosts)))),
            lambda: (net.kill(a), net.start(a)),
        ]
    )()


def history(seed, native, shortcuts):
    rng = random.Random(seed)
    edges = random_edges(rng, most=6)
    chosen = Settings(
        hello_interval=0.1, switch_delay=0.1, rekey_after=1.0, source_route_on_failure=seed % 2 == 0
    )
    net = warmed(Recorded(native, random_map(rng, edges, 1), replace(chosen, shortcuts=shortcuts), seed=seed))
    flows = [random_flow(rng, net) for _ in range(5)]
    for _ in range(100):
        if rng.random() < 0.12:
            disturb(rng, net, edges)
        offer(rng, net, flows)
        net.run(rng.choice((0, 0.001, 0.01, 0.05)))
    net.run(0.3)
    return net


def assert_alike(one, other):
    for record in ("sends", "delivered", "events"):
        for number, (left, right) in enumerate(
            zip(getattr(one, record), getattr(other, record), strict=True)
        ):
            if left != right:  # not an assertion, which would print megabytes
                pytest.fail(f"{record}[{number}]: {repr(left)[:300]} and {repr(right)[:300]}")
    for name in one.hosts:
        assert state_of(one[name]) == state_of(other[name])


def state_of(router):
    return router.counters.counts, router.counters.drops, report.links(router, 0.0)


@settings(slow, max_examples=settings().max_examples // 7)
@given(seeds)
def test_the_long_way_python_and_c_agree_packet_for_packet(native, seed):
    long_way = history(seed, None, shortcuts=False)
    assert counted(long_way, "ingress_packets") and long_way.sends
    assert_alike(long_way, history(seed, None, shortcuts=True))
    assert_alike(long_way, history(seed, native, shortcuts=True))


def with_a_faulty_neighbour(seed, native):
    """Between sound packets, a seals frames that are nearly what b expects."""
    rng = random.Random(seed)
    net = warmed(Recorded(native, map_of([("a", "b"), ("b", "c")]), seed=seed))
    liar, name = link(net, "a", "b").link, net["a"].maps.active.name
    for _ in range(25):
        egress = rng.choice((2, 3))
        frame = unfinished("10.0.0.1", f"10.0.0.{egress}", b"data")
        net.send("a", frame)
        net.send("b", unfinished("10.0.0.2", "10.0.0.1", b"held"))
        net.run(rng.choice((0.001, 0.01)))
        sent, ack = liar.sender.next, liar.receiver.ack
        if rng.random() < 0.5:
            liar.trip.stamped += 1
            times = liar.trip.stamped, liar.trip.heard + rng.randint(0, 9000), 10, 50_000
            lie = Hello(HEARS | HOLDING | EXTENDED, sent, ack, sent, ack, *times, maps=(name,)).encode()
        else:
            packet = wire.Packet(name, 1, egress, ttl=64, flow=rng.randrange(2), identifier=rng.randbytes(16))
            lie = FRAME.pack(0, 1, sent, ack) + wire.encode_header(packet) + frame
            liar.sender.next += 1
        net.inject("b", liar.keying.current.session.seal(damaged(rng, lie) if rng.random() < 0.6 else lie))
    net.run(0.2)
    return net


def test_c_and_python_agree_on_authentic_nonsense(native):
    for seed in range(ROUNDS // 100):
        assert_alike(with_a_faulty_neighbour(seed, None), with_a_faulty_neighbour(seed, native))
