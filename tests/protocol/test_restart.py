"""A router that says it will be back, and the errors of plain routers behind an egress."""

import ipaddress
import random

import pytest

from fcprouterd.protocol.wire import icmp, ip
from fcprouterd.sim.network import VirtualNetwork, udp_frame
from tests.protocol.rig import Stream, address, drops, random_edges, started, warmed
from tests.support import map_of

pytestmark = pytest.mark.usefixtures("compiled")


def restart(net, name, pause, returning=True):
    net[name].leave(net.now, returning)
    net.send(name)
    assert net.run_until(lambda: net.hosts[name].router is None)
    net.run(pause)
    net.start(name)


@pytest.mark.parametrize("seed", range(8))
def test_packets_wait_for_an_egress_that_restarts(seed):
    rng = random.Random(seed)
    net = VirtualNetwork(map_of(random_edges(rng, most=7, spare=rng.choice([0, 1, 2]))), seed=seed)
    for wire in net.wires.values():
        net.link_set(*wire.ends, delay=rng.choice([0.0001, 0.005, 0.05]))
    warmed(net)
    source, egress = rng.sample(sorted(net.hosts), 2)
    pause = rng.choice([0.3, 2, 6.5])
    stream = Stream(net, source, egress, pause + 2, rate=1000)
    net.run(0.5)
    restart(net, egress, pause)
    stream.finish(8).assert_whole()


@pytest.mark.parametrize(("returning", "pause"), [(False, 3), (True, 11)])
def test_they_do_not_wait_for_one_that_stays_away(returning, pause):
    net = started([("a", "b", 1), ("b", "c", 1)])
    Stream(net, "a", "c", pause, rate=20)
    net.run(0.2)
    restart(net, "c", pause, returning)
    assert drops(net)["no_path"] > 20


@pytest.mark.parametrize(("family", "stranger"), [(4, "192.168.9.2"), (6, "fd09::2")])
def test_only_a_sound_error_about_a_packet_that_left_here_is_relayed(family, stranger):
    net = started([("a", "b", 1), ("b", "c", 1)])
    a, b, c = (address(net, name, family) for name in "abc")

    def relayed(about, to=a, damage=lambda frame: frame):
        ends = (ipaddress.ip_address(text).packed for text in (stranger, to))
        net.delivered.clear()
        net.send("b", damage(icmp.error("too_big", udp_frame(*about, b"data"), *ends, 1300)))
        net.run(0.1)
        return [(arrival.router, arrival.frame) for arrival in net.delivered]

    ends = (ipaddress.ip_address(text).packed for text in (b, a))
    assert relayed((a, b)) == [("a", icmp.error("too_big", udp_frame(a, b, b"data"), *ends, 1300))]
    assert relayed((a, c)) == relayed((a, b), to=c) == []
    assert relayed((a, b), damage=lambda frame: frame[:-1] + b"!") == []
    assert relayed((a, b), damage=lambda frame: frame[: ip.VNET + 30]) == []
    assert drops(net) == {"bad_source": 3, "malformed_ip": 1}
