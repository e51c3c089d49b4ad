"""Lemmas 1 and 2 with notices, on random networks: no notice or answer, however wrong, loses a packet."""

import itertools
import json
import random
from functools import partial

import networkx as nx
import pytest
from hypothesis import given, settings

from fcprouterd.protocol import report
from fcprouterd.protocol.counters import Drop
from fcprouterd.protocol.forwarding import leases, scouts
from fcprouterd.protocol.forwarding.scouts import Answer, Notice
from fcprouterd.protocol.settings import Settings
from fcprouterd.protocol.wire import packet as wire
from tests.protocol.failures import KITE, Ways, best_cost, running, sent_since
from tests.protocol.rig import Stream, counted, graph_of, random_edges, say, seeds, slow
from tests.protocol.test_forward import some, styles, uniform, with_exits
from tests.support import FIXTURES, map_of

pytestmark = pytest.mark.usefixtures("compiled")

few = settings(slow, max_examples=max(1, slow.max_examples // 3))
CALM = Settings(hello_interval=0.2)
KINDS = (wire.NOTICE, wire.ANSWER)


@slow
@given(seeds, styles)
def test_guesses_and_wrong_suspects_leave_lemma_1(seed, style):
    rng = random.Random(seed)
    netmap = map_of(random_edges(rng, spare=2.5), mode=style[1])
    routers = rng.sample(sorted(netmap.router_by_name), 3)
    netmap, tags = with_exits(netmap, routers, [rng.randint(1, 9) for _ in routers])
    up, down = some(rng, routers, 0.7), some(rng, netmap.link_by_id, rng.choice((0.2, 0.5)))
    silent = some(rng, netmap.link_by_id, 0.2) - down
    mesh = uniform(netmap, style[0], down, silent=silent, exits=[(name, tags[name]) for name in up])
    alive, exits = graph_of(netmap, down), [virtual.id for virtual in netmap.shared[0].exits]
    for source, target in itertools.product(alive, [*alive, 500]):
        told = tuple(some(rng, [*netmap.link_by_id, *exits], rng.choice((0, 0.3))))
        kept = {"route": (rng.choice(exits),)} if target == 500 and rng.random() < 0.5 else {}
        flags = wire.NOTICES | wire.GUESS | wire.SAME_EXIT * bool(kept)
        journey, ends = mesh.send(source, target, flags=flags, suspect=told, **kept), [target]
        ends = up if target == 500 else ends
        assert (journey.dropped is None) == any(nx.has_path(alive, source, end) for end in ends)
        assert journey.dropped or journey.routers[-1] in ends


class Broken:
    """A random network with cuts, and two routers still joined, whose path is cut beyond its first link."""

    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        self.cuts = set()
        while not self.cuts:
            self.netmap = map_of(random_edges(rng, most=8, spare=0.8, costs=range(1, 1 << 16)))
            self.ends = rng.sample(sorted(self.netmap.router_by_name), 2)
            cuts = some(rng, self.netmap.link_by_id, 0.3)
            self.best = best_cost(self.netmap, cuts, *self.ends)
            own = {link.id for link in self.netmap.links if self.ends[0] in self.netmap.link_names(link)}
            if self.best and self.best > best_cost(self.netmap, cuts & own, *self.ends):
                self.cuts = cuts
        self.net = running(self.netmap, 0.002, CALM, seed=seed)
        self.set_cuts(up=False)

    def set_cuts(self, up):
        for link in self.cuts:
            self.net.set_carrier(self.netmap.link_tag(self.netmap.link_by_id[link]), up)

    def lie(self, liar):
        """A notice about the traffic, or an answer, of the liar's own making."""
        rng, net, tables = self.rng, self.net, self.net[liar].maps.active
        source, target = (self.netmap.router_by_name[name] for name in self.ends)
        payloads = [(wire.NOTICE, Notice(target.tag, b"", flow).encode()) for flow in range(64)]
        links = tuple(some(rng, tables.index.link_ids, 0.5))
        payloads.append((wire.ANSWER, Answer(rng.randrange(8), 0, links).seal(rng.getrandbits(63))))
        for kind, payload in payloads:
            net[liar].switch.launch(wire.Packet(tables.name, tables.id, source.id, payload, kind), net.now)
        net.send(liar)


@few
@given(seeds)
def test_traffic_settles_on_the_best_path_left(seed):
    broken = Broken(seed)
    ways, stream = Ways(broken.net), Stream(broken.net, *broken.ends, 1.3, 20).finish(0.2)
    stream.assert_whole()
    assert {ways.cost(stream, number) for number in sent_since(stream, stream.start + 1)} == {broken.best}


@few
@given(seeds)
def test_false_stale_replayed_and_lost_notices_lose_no_packet(seed):
    broken = Broken(seed)
    net, rng, source = broken.net, broken.rng, broken.ends[0]
    receive = net[source].switch.receive

    def meddle(packet, link, now):
        if packet.kind not in KINDS:
            return receive(packet, link, now)
        for _ in range(rng.choice((0, 1, 1, 3))):
            again = partial(net._call, source, lambda _: receive(packet.copy(), link, net.now))
            net.at(now + rng.choice((0, rng.uniform(0, 1.5))), again)
        return None

    net[source].switch.receive = meddle
    stream = Stream(net, *broken.ends, 2.5, 40)
    for name in rng.sample(sorted(net.hosts), 2):
        net.at(net.now + rng.uniform(0, 2), partial(broken.lie, name))
    # What the scouts found is now wrong, and the way that they found is cut, if the plain way can do without.
    net.run(rng.uniform(0.3, 1))
    broken.set_cuts(up=True)
    net.run(0.3)
    tables = net[source].maps.active
    plain = tables.paths.route(broken.netmap.router_by_name[broken.ends[1]].id, frozenset(), 0)
    broken.cuts = some(rng, broken.netmap.link_by_id, 0.7) - set(plain)
    broken.set_cuts(up=False)
    stream.finish(1).assert_whole()


@few
@given(seeds)
def test_no_router_off_the_paths_of_a_packet_and_its_scouts_affects_it(seed):
    def run(liars):
        broken = Broken(seed)
        net = broken.net
        ways, stream = Ways(net), Stream(net, *broken.ends, 1.2, 20)
        for liar, wait in itertools.product(liars, (0.3, 0.7)):
            net.at(net.now + wait, partial(broken.lie, liar))
        stream.finish(0.2).assert_whole()
        return [ways.routers(stream, n) for n in range(stream.count)], sorted(
            net.hosts.keys() - ways.carriers
        )

    honest, bystanders = run([])
    assert run(bystanders[:2])[0] == honest


def test_a_false_notice_costs_a_scout_and_changes_nothing():
    broken = Broken(0)
    net = broken.net
    broken.set_cuts(up=True)
    net.run(1)
    liar = next(name for name in sorted(net.hosts) if name != broken.ends[0])
    broken.lie(liar)
    net.run(0.1)
    assert counted(net, "scouts_sent") == 0  # there is no such traffic
    for wait in range(20):
        net.at(net.now + wait / 20, partial(broken.lie, liar))
    Stream(net, *broken.ends, 1, 50).finish(0).net.run(0.05)
    assert 1 <= counted(net, "scouts_sent") <= 3 and counted(net, "detoured") == 0
    assert counted(net, "notices_ignored") >= 21 * 64 - 2.2 * leases.SENDER_RATE


def test_a_notice_counts_only_from_the_router_that_it_names():
    net = running(map_of(KITE))
    tables = net["b"].maps.active
    notice = Notice(tables.netmap.router_by_name["d"].tag, b"", 0).encode()
    say(net, "b", "a", wire.Packet(tables.name, 3, 1, notice, wire.NOTICE))
    net.run(0.01)
    assert counted(net, "bad_notice") == 1


def test_a_router_that_carries_only_the_answer_cannot_change_it():
    net = running(map_of(KITE))
    net.link_down("c", "d")
    receive = net["x"].switch.receive

    def alter(packet, link, now):
        if packet.kind == wire.ANSWER:
            packet.payload = packet.payload[:8] + bytes([scouts.NO_PATH]) + packet.payload[9:]
        return receive(packet, link, now)

    net["x"].switch.receive = alter
    Stream(net, "a", "d", 1, 20).finish(0.1).assert_whole()
    assert counted(net, "bad_notice") and report.notices(net["a"], net.now) == []


@pytest.mark.parametrize("fault", ["detour", "no_path"])
def test_silence_ends_a_lease(fault):
    net = running(map_of(KITE), settings=CALM)
    cuts = [("c", "d"), ("x", "d")][: 1 + (fault == "no_path")]
    for ends in cuts:
        net.link_down(*ends)
    Stream(net, "a", "d", 0.5, 20).finish(0)
    assert report.notices(net["a"], net.now)[0]["state"] == fault
    net["a"].switch.leases.take_answer = lambda *_: None
    for ends in cuts:
        net.link_up(*ends)
    stream = Stream(net, "a", "d", 3.6, 20).finish(0.1)
    stream.assert_whole()
    assert report.notices(net["a"], net.now) == [] and stream.arrivals[-1].frame[18] == 62


def test_the_frozen_samples_read_and_write_as_they_did():
    frozen = {k: bytes.fromhex(v) for k, v in json.loads((FIXTURES / "v2/notices.json").read_text()).items()}
    notice, answer = (
        Notice(b"egress..", b"policy..", 9),
        Answer(scouts.GUESSED, 254, (b"link one", b"link two")),
    )
    assert frozen["notice"] == notice.encode() and scouts.decode_notice(frozen["notice"] + b"more") == notice
    assert frozen["answer"] == answer.seal(7) and scouts.open_answer(frozen["answer"], 7) == answer
    with pytest.raises(Drop):
        scouts.open_answer(frozen["answer"], 8)
    packets = {
        "data": wire.Packet(b"map name", 1, 2, b"data", flags=0xE0, policy=b"policy..", waypoints=1),
        "scout": wire.Packet(
            b"map name", 1, 2, b"\x94\x07\x90\x90\xc0", wire.TRACE, 0x40, suspect=(3,), scout=True
        ),
        "search": wire.Packet(
            b"map name", 1, 2, b"data", flags=0x31, failed=(3,), suspect=tuple(range(256)), waited=210
        ),
    }
    for name, packet in packets.items():
        assert wire.encode_header(packet) + packet.payload == frozen[name]
        assert wire.decode(frozen[name]) == (packet, None)
