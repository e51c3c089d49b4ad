"""A router with no endpoint, behind a modelled NAT, on the virtual clock."""

import random
from functools import partial

import pytest
from hypothesis import given
from msgspec.structs import replace

from fcprouterd.protocol.link.roaming import FORGET_AFTER
from fcprouterd.protocol.maps.tables import Tables
from fcprouterd.protocol.outputs import MOVED, REPLY, Origin, Send
from fcprouterd.protocol.router import Router
from fcprouterd.protocol.settings import Settings
from fcprouterd.sim.network import VirtualNetwork, key_of
from tests.protocol.rig import Stream, counted, link, record, seeds, slow, warmed
from tests.support import map_of

ELSEWHERE = Origin("203.0.113.66", 66, "192.0.2.1")


class Events(list):
    def __init__(self, net):
        self.net = net

    def append(self, item):
        super().append(item)
        if item[2].kind == REPLY:
            self.net.reply(**item[2].fields)


class Natted(VirtualNetwork):
    """`home` calls `hub`. Only what is sent to the NAT's present address and port gets in."""

    def __init__(self, settings=None, seed=0):
        self.outside = Origin("198.51.100.1", 1024, "192.0.2.1")
        self.strays = []  # sent anywhere else
        netmap = map_of([("home", "hub")])
        home, hub = netmap.routers
        super().__init__(
            replace(netmap, routers=(home, replace(hub, endpoint="192.0.2.1:4747"))), settings, seed=seed
        )
        self.events = Events(self)
        [self.tag] = self.wires

    def rebind(self):
        self.outside = self.outside._replace(port=self.outside.port + 1)

    def hear(self, datagram, origin):
        self._call("hub", lambda router: router.from_wire(datagram, self.now, origin=origin))

    def reply(self, data, to):
        self._transmit("hub", Send(self.tag, data, 0, 0), to)

    def _transmit(self, name, send, to=None):
        origin = self.outside if name == "home" else to or link(self, "hub", "home").link.roaming.origin
        self._origin = origin
        if origin == self.outside:
            super()._transmit(name, send)
        elif origin:
            self.strays += [(origin, datagram) for datagram in send.datagrams()]

    def at(self, when, action):
        if getattr(action, "func", None) == self._arrive:
            action = partial(action, origin=self._origin)
        super().at(when, action)

    def _arrive(self, wire, way, name, datagram, tos, origin):
        if name == "hub" and not way.blackhole:
            self.hear(datagram, origin)
        elif origin == self.outside:
            super()._arrive(wire, way, name, datagram, tos)

    def moves(self):
        return [event.fields["endpoint"] for _, _, event in self.events if event.kind == MOVED]

    def both_ways(self, seconds):
        return [Stream(self, *ends, seconds, rate=1000) for ends in (("home", "hub"), ("hub", "home"))]


@slow
@given(seeds)
def test_no_change_of_the_nat_loses_a_packet(seed):
    """With a single link, so that there is no way round, and with keys that change meanwhile."""
    rng = random.Random(seed)
    net = Natted(Settings(rekey_after=rng.choice([1, 120])), seed)
    delay = rng.choice([0.0002, 0.01, 0.1])
    net.link_set("home", "hub", delay=delay, jitter=delay * rng.choice([0, 0.2]))
    warmed(net)
    ways = rng.sample([("home", "hub"), ("hub", "home")], rng.randint(1, 2))
    streams = [Stream(net, *ends, 2, rate=rng.choice([5, 300])) for ends in ways]
    for _ in range(rng.randint(1, 4)):
        net.at(net.now + rng.uniform(0, 2), net.rebind)
    for stream in streams:
        stream.finish().assert_whole()
    assert net.moves()[-1] == f"198.51.100.1:{net.outside.port}"


@pytest.mark.parametrize("delay", [0.001, 0.04])
@pytest.mark.parametrize(("restarted", "other"), [("hub", "home"), ("home", "hub")])
@pytest.mark.parametrize("how", ["kill", "stop"])
def test_what_waits_for_a_restarting_end_arrives(how, restarted, other, delay):
    """The hub comes back knowing no address, and the home from another port."""
    net = Natted()
    net.link_set("home", "hub", delay=delay)
    warmed(net)
    getattr(net, how)(restarted)
    assert net.run_until(lambda: net.hosts[restarted].router is None)
    stream = Stream(net, other, restarted, 2)
    net.run(0.5)
    net.rebind()
    net.start(restarted)
    stream.finish().assert_whole()


@pytest.mark.parametrize("phase", [0, 0.25, 0.5, 0.75])
def test_a_home_whose_hellos_are_slow_calls_a_restarted_hub_in_time(phase):
    net = warmed(Natted(Settings(hello_interval=1)))
    net.run(2 + phase)
    net.kill("hub")
    net.start("hub")
    Stream(net, "hub", "home", 4, rate=20).finish().assert_whole()


def test_no_copy_of_a_datagram_moves_the_link():
    net = Natted()
    seen = record(net, "home")
    warmed(net)
    streams = net.both_ways(0.5)
    net.run(0.25)
    for datagram in list(seen):
        net.hear(datagram, ELSEWHERE)
    for stream in streams:
        stream.finish(1).assert_whole()
    assert (net.moves(), net.strays) == (["198.51.100.1:1024"], [])
    assert counted(net, "replayed") > 200


def test_a_copy_that_outruns_its_original_holds_the_link_only_until_the_next_hello():
    net = warmed(Natted())
    streams = net.both_ways(1)

    def outrun(name, _, datagram):
        if name == "home":
            net.at(net.now, partial(net.hear, datagram, ELSEWHERE))
        return [datagram]

    net.intercept = outrun
    net.run(0.2)
    net.intercept = None
    for stream in streams:
        stream.finish().assert_whole()
    assert net.moves()[1:] == ["203.0.113.66:66", "198.51.100.1:1024"]


def test_an_old_initiation_gets_one_smaller_answer_and_moves_nothing():
    net = Natted()
    seen = record(net, "home")
    net.link_blackhole("home", "hub")
    net.run(0.5)
    net.kill("home")
    for _ in range(3):
        net.hear(seen[0], ELSEWHERE)
    net.run(5)
    [(to, answer)] = net.strays
    assert (to, len(answer) < len(seen[0]), net.moves()) == (ELSEWHERE, True, [])


def test_a_second_host_with_the_key_does_not_take_a_link_in_use():
    net = warmed(Natted())
    streams = net.both_ways(1)
    keys, settings = [key_of("home")], Settings()
    clone = Router(keys, settings, net.now)
    clone.learn(Tables(net.hosts["home"].netmap, keys, settings), net.now)
    for _ in range(20):
        net.run(0.05)
        clone.wake(net.now)
        for output in clone.take(net.now):
            if isinstance(output, Send):
                net.hear(output.datagrams()[0], ELSEWHERE)
    for stream in streams:
        stream.finish(1).assert_whole()
    assert (net.strays, counted(net, "handshake_elsewhere") > 1) == ([], True)


def test_a_silent_address_is_forgotten_and_the_link_returns_all_the_same():
    net = warmed(Natted())
    net.freeze("home")
    net.rebind()
    net.run(FORGET_AFTER + 1)
    assert net.moves()[-1] is None
    net.strays.clear()
    net.run(5)
    assert net.strays == []
    net.thaw("home")
    net.settle()
    for stream in net.both_ways(0.2):
        stream.finish(1).assert_whole()
