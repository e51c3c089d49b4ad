"""The engine's model of hellos and holding, against whole routers that run the real ones."""

from functools import partial
from random import Random
from statistics import fmean

import pytest
from msgspec.structs import replace

from fcprouterd.netmap.model import NO_NOTICES
from fcprouterd.protocol.forwarding.lease import ROUND_EVERY
from fcprouterd.protocol.settings import Settings
from fcprouterd.protocol.wire import packet as wire
from fcprouterd.sim.failures import Outage
from fcprouterd.sim.network import VirtualNetwork, udp_frame
from fcprouterd.sim.scheme import Packet
from fcprouterd.sim.world import Wiring
from tests.sim.rig import FAST, cut, scheme_of, send
from tests.support import map_of


def whole_routers(netmap, outages, hold, times):
    """The delay of each packet from a to b that arrives."""
    net = VirtualNetwork(replace(netmap, extensions=(NO_NOTICES,)), Settings(hold=hold), delays=True)
    net.link_set("a", "b", delay=0.001)
    net.settle()
    start = net.now
    for outage in outages:
        ends = netmap.link_names(netmap.link_by_id[outage.link])
        net.at(start + outage.start, partial(net.link_blackhole if outage.silent else net.link_down, *ends))
        net.at(start + outage.end, partial(net.link_up, *ends))
    for number, time in enumerate(times):
        net.at(start + time, partial(net.send, "a", udp_frame("10.0.0.1", "10.0.0.2", number.to_bytes(4))))
    net.run(times[-1] + 3)
    return [a.time - start - times[int.from_bytes(a.frame[-4:])] for a in net.delivered if a.router == "b"]


@pytest.mark.parametrize("kind", ["fcp", "fcp-hold"])
@pytest.mark.parametrize(
    ("cuts", "length", "silent"),
    [(["ab"], 1, True), (["ab"], 1, False), (["ab"], 0.03, True), (["ab", "xb"], 1, True)],
)
def test_the_model_of_detection_and_holding_agrees_with_whole_routers(kind, cuts, length, silent):
    netmap = map_of([("a", "b", 1), ("a", "x", 1), ("x", "b", 1), ("a", "y", 2), ("y", "b", 2)])
    outages = [cut(netmap, *ends, 1.0, 1.0 + length, silent) for ends in cuts]
    times = [0.9012 + n / 200 for n in range(240)]
    scheme = scheme_of(netmap, kind, outages)
    fates = [(time, scheme.carry(Packet(time, 1, 2, 0))) for time in times]
    modelled = [fate.time - time for time, fate in fates if not fate.loss]
    real = whole_routers(netmap, outages, kind == "fcp-hold", times)
    if kind == "fcp-hold":
        assert len(modelled) == len(real) == len(times)
        assert max(modelled) == pytest.approx(max(real), abs=0.02)
    else:
        assert abs(len(modelled) - len(real)) <= 200 * FAST.hello  # the hellos' phases differ
        assert (len(modelled) < len(times)) == (len(real) < len(times)) == silent


@pytest.mark.parametrize("silent", [True, False])
def test_the_model_of_notices_agrees_with_whole_routers(silent):
    """The best way round m-b has a failure too, which only a second scout meets."""
    short = [("a", "m", 1), ("m", "b", 1), ("a", "x", 2), ("x", "b", 2)]
    netmap = map_of([*short, ("a", "y", 3), ("y", "b", 3), ("m", "y", 3)])
    outages = [cut(netmap, *ends, 1.0, 3.0, silent) for ends in ("mb", "xb")]
    times = [0.9012 + n / 100 for n in range(300)]
    scheme, wiring = scheme_of(netmap, "fcp-notices", outages), Wiring(netmap)
    modelled = [wiring.cost_of(1, scheme.carry(Packet(time, 1, 2, 0)).links) for time in times]

    net = VirtualNetwork(netmap)
    for link in netmap.links:
        net.link_set(*netmap.link_names(link), delay=wiring.delay[link.id])
    net.settle()
    start, real = net.now, [0] * len(times)

    def count(way, neighbour, data):
        packet, _ = wire.decode(data)
        if way == "in" and packet.kind == wire.IP:
            [link] = (link for link in netmap.links if netmap.link_tag(link) == neighbour.tag)
            real[int.from_bytes(packet.payload[-4:])] += link.costs[0]

    for name in net.hosts:
        net[name].tap = count
    for outage in outages:
        ends = netmap.link_names(netmap.link_by_id[outage.link])
        net.at(start + outage.start, partial(net.link_blackhole if silent else net.link_down, *ends))
        net.at(start + outage.end, partial(net.link_up, *ends))
    for number, time in enumerate(times):
        net.at(start + time, partial(net.send, "a", udp_frame("10.0.0.1", "10.0.0.2", number.to_bytes(4))))
    net.run(times[-1] + 1)

    def spans(costs):
        """When the best live path, at 6, is first taken, and when the repaired one is again."""
        best = costs.index(6)
        return times[best], times[costs.index(2, best)]

    assert len(net.delivered) == len(times)
    for costs in (modelled, real):
        assert (set(costs[40:205]), set(costs[-20:])) == ({6}, {2})
    assert spans(modelled)[0] == pytest.approx(spans(real)[0], abs=0.1)
    assert spans(modelled)[1] == pytest.approx(spans(real)[1], abs=ROUND_EVERY)  # the rounds' phases differ
    published = scheme_of(netmap, "fcp-hold", outages).carry(Packet(2.0, 1, 2, 0))
    assert wiring.cost_of(1, published.links) > 6


@pytest.mark.parametrize(("length", "loss"), [(0.5, None), (3, "no_path")])
def test_a_held_packet_waits_a_while_for_the_only_link(length, loss):
    netmap = map_of([("a", "b")])
    outages = [cut(netmap, "a", "b", 1.0, 1.0 + length, silent=True)]
    assert send(netmap, scheme_of(netmap, "fcp-hold", outages), 1.01, "a", "b")[0] == loss
    assert len(whole_routers(netmap, outages, True, [1.01])) == (loss is None)


def storm_on_whole_routers(netmap, outages, hold, packets):
    """The delay of each packet that arrives, by its number."""
    net = VirtualNetwork(replace(netmap, extensions=(NO_NOTICES,)), Settings(hold=hold), delays=True)
    net.settle()
    start, routers = net.now, netmap.router_by_id
    for outage in outages:
        ends = netmap.link_names(netmap.link_by_id[outage.link])
        net.at(start + outage.start, partial(net.link_blackhole if outage.silent else net.link_down, *ends))
        net.at(start + outage.end, partial(net.link_up, *ends))
    for number, (time, source, destination, _) in enumerate(packets):
        frame = udp_frame(routers[source].address, routers[destination].address, number.to_bytes(4))
        net.at(start + time, partial(net.send, routers[source].name, frame))
    net.run(packets[-1].time + 3)
    numbers = [int.from_bytes(arrival.frame[-4:]) for arrival in net.delivered]
    return {
        n: arrival.time - start - packets[n].time for n, arrival in zip(numbers, net.delivered, strict=True)
    }


def storm(seed, hold):
    """Two overlapping silent cuts on a mesh that survives them. No two paths tie."""
    rng, names = Random(seed), "abcdef"
    pairs = [(names[n], names[(n + step) % 6]) for n in range(6) for step in (1, 2)]
    netmap = map_of([(*pair, 4096 * rng.randint(1, 3) + 2**n) for n, pair in enumerate(pairs)])
    links = tuple(replace(link, delay_us=rng.randint(1, 20) * 1000) for link in netmap.links)
    netmap = replace(netmap, links=links)
    outages = [Outage(link.id, start := rng.uniform(0.1, 0.4), start + 1) for link in rng.sample(links, 2)]
    packets = [Packet(n / 400, *rng.sample(sorted(netmap.router_by_id), 2), 0) for n in range(600)]
    scheme = scheme_of(netmap, "fcp-hold" if hold else "fcp", outages, seed=seed)
    fates = enumerate(map(scheme.carry, packets))
    modelled = {number: fate.time - packets[number].time for number, fate in fates if not fate.loss}
    return modelled, storm_on_whole_routers(netmap, outages, hold, packets)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("hold", [False, True])
def test_the_model_gives_each_packet_of_a_storm_the_fate_that_whole_routers_do(hold, seed):
    modelled, real = storm(seed, hold)
    lost = 600 - len(real)
    assert (lost == 0) == (len(modelled) == 600) == hold
    assert abs(len(modelled) - len(real)) <= lost / 3  # the hellos' phases differ
    assert sum(abs(modelled[n] - real[n]) < 0.001 for n in modelled.keys() & real.keys()) > 0.9 * 600
    assert fmean(modelled.values()) == pytest.approx(fmean(real.values()), rel=0.15)
    assert max(modelled.values()) == pytest.approx(max(real.values()), abs=FAST.hello)
