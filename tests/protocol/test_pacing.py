"""Links with a rate and a queue: backlogs are kept, congestion costs only the excess, and others get room."""

import random
import statistics
from functools import partial
from types import SimpleNamespace

import pytest

from fcprouterd.protocol.link import station
from fcprouterd.protocol.link.flight import Flight, Shipment
from fcprouterd.protocol.link.meter import Meter
from fcprouterd.protocol.link.parcel import PARCEL_OVERHEAD
from fcprouterd.protocol.link.roundtrip import RoundTrip
from fcprouterd.protocol.settings import Settings
from fcprouterd.protocol.wire import ip
from fcprouterd.sim.network import VirtualNetwork
from tests.protocol.cubic import Beside, Through, tcp_frame
from tests.protocol.failures import as_published
from tests.protocol.rig import Stream, counted, drops, link
from tests.support import map_of

pytestmark = pytest.mark.usefixtures("compiled")

SIZE, ON_WIRE = 1200, 1318 * 8  # a UDP payload, and the bits that it takes on a link
TRIANGLE = [("a", "b", 1), ("a", "c", 1), ("c", "b", 1)]


def network(edges, settings=None, notices=True, **shape):
    net = VirtualNetwork(map_of(edges) if notices else as_published(map_of(edges)), settings)
    for a, b, *_ in edges:
        net.link_set(a, b, **shape)
    net.settle()
    net.run(2)
    return net


def sender(net, name, neighbour):
    return link(net, name, neighbour).link.sender


@pytest.mark.parametrize("outage", [0.04, 0.1, 0.3])
@pytest.mark.parametrize("edges", [TRIANGLE, TRIANGLE[:1]], ids=["way round", "only link"])
def test_a_short_outage_of_a_long_link(edges, outage):
    net = network(edges, delay=0.04, rate=20e6, queue=0.01)
    stream = Stream(net, "a", "b", 1.5, 14e6 / ON_WIRE, SIZE)
    net.run(0.5)
    net.link_blackhole("a", "b")
    net.run(outage)
    net.link_up("a", "b")
    stream.finish().assert_whole()


@pytest.mark.parametrize("delay", [0.04, 0.3])
def test_silent_flapping_that_leaves_too_little_of_the_link_moves_the_traffic(delay):
    net = network(TRIANGLE, delay=delay, rate=10e6)
    stream = Stream(net, "a", "b", 5, 7e6 / ON_WIRE, SIZE)
    for step in (net.link_blackhole, net.link_up) * 25:
        step("a", "b")
        net.run(0.1)
    stream.finish(8).assert_whole()
    assert link(net, "a", "c").sent > stream.count / 4


@pytest.mark.parametrize("cut", ["link_down", "link_blackhole"])
@pytest.mark.parametrize(("delay", "first_hop"), [(0.02, 30e6), (0.15, 30e6), (0.15, None)])
def test_a_rescue_at_70_percent_does_not_overrun_the_way_round(cut, delay, first_hop):
    net = network(TRIANGLE, delay=delay, rate=30e6, queue=0.01)
    net.link_set("a", "c", rate=first_hop)
    stream = Stream(net, "a", "b", 3, 21e6 / ON_WIRE, SIZE)
    net.run(1)
    getattr(net, cut)("a", "b")
    stream.finish().assert_whole()
    assert counted(net, "resent") < counted(net, "rescued")


@pytest.mark.parametrize("change", [{"jitter": 0.01}, {"delay": 0.03}, {"delay": 0.1}, {"loss": 0.2}])
def test_random_loss_is_not_taken_for_congestion(change):
    net = network([("a", "b")], delay=0.02)
    net.link_set("a", "b", **{"loss": 0.005} | change)
    Stream(net, "a", "b", 6, 1000, 1000).finish().assert_whole()
    assert set(drops(net)) <= {"duplicate"}


@pytest.mark.parametrize(("loss", "delay", "rate"), [(0.1, 0.02, 3000), (0.2, 0.15, 1000), (0.3, 0.02, 300)])
def test_heavy_random_loss_is_learned_when_cuts_do_not_cure_it(loss, delay, rate):
    net = network([("a", "b")], delay=delay)
    net.link_set("a", "b", loss=loss)
    stream = Stream(net, "a", "b", 6, rate, 1000)
    net.run(6)
    assert sender(net, "a", "b").pace.meter.chance() > loss / 2
    stream.finish(8).assert_whole()


@pytest.mark.parametrize("batch", [1, 16, 48])
@pytest.mark.parametrize("queue", [0.004, 0.05])
def test_overload_costs_only_the_excess_and_that_is_what_is_counted(queue, batch):
    net = network([("a", "b")], delay=0.01, rate=10e6, queue=queue)
    stream = Stream(net, "a", "b", 5, 12e6 / ON_WIRE, SIZE, batch=batch)
    net.run(2.5)
    resent = counted(net, "resent")
    stream.finish()
    late = [delay for n, delay in zip(stream.numbers, stream.delays, strict=True) if n > stream.count / 2]
    assert len(late) * ON_WIRE / 2.5 > 8e6
    assert statistics.median(late) < 0.15
    assert (counted(net, "congestion"), stream.repeated, counted(net, "link_failures")) == (stream.lost, 0, 0)
    assert counted(net, "resent") - resent < 0.1 * len(late)


def test_a_light_flow_loses_nothing_beside_a_flood_and_does_not_wait_behind_it():
    net = network([("a", "b"), ("b", "c")], delay=0.005)
    net.link_set("b", "c", rate=5e6, queue=0.01)
    flood = Stream(net, "a", "c", 3, 15e6 / ON_WIRE, SIZE, flows=20)
    light = Stream(net, "a", "c", 3, 50, port=999).finish()
    light.assert_whole()
    assert flood.lost > flood.count / 2 and statistics.median(light.delays) < 0.04


def test_a_flow_that_can_carry_a_mark_is_marked():
    net = network([("a", "b")], delay=0.01, rate=5e6)
    stream = Stream(net, "a", "b", 3, 5.5e6 / ON_WIRE, SIZE, tos=2).finish()
    marked = sum(ip.parse(arrival.frame).tos == ip.CE for arrival in stream.arrivals)
    assert marked == counted(net, "ecn_marked") > 0


def test_a_clean_link_stays_unpaced_and_a_congested_one_recovers():
    net = network([("a", "b")], delay=0.01, rate=10e6)
    Stream(net, "a", "b", 1, 8e6 / ON_WIRE, SIZE).finish(0.1).assert_whole()
    assert not sender(net, "a", "b").pace.window
    Stream(net, "a", "b", 1, 20e6 / ON_WIRE, SIZE).finish(1)
    assert sender(net, "a", "b").pace.window
    net.link_set("a", "b", rate=None)
    net.run(15)
    assert not sender(net, "a", "b").pace.window


def test_cubic_fills_a_lossy_line():
    rates = []
    for hold in (True, False):
        net = network([("a", "b")], Settings(hold=hold), delay=0.02, rate=20e6, queue=0.04, loss=0.01)
        flow = Through(net, "a", "b", 8, back=0.02)
        net.run(8)
        rates.append(flow.rate(4))
    assert rates[0] > 14e6 > 3 * rates[1]


def stall_now_and_then(net, seconds):
    """As routers on a busy host do, which makes round trips noisy."""
    rng, time = random.Random(1), net.now
    while time < net.now + seconds:
        name, time = rng.choice("ab"), time + rng.expovariate(1 / 0.15)
        net.at(time, partial(net.freeze, name))
        time += rng.expovariate(1 / 0.003)
        net.at(time, partial(net.thaw, name))


@pytest.mark.parametrize("queue", [0.01, 0.04])
@pytest.mark.parametrize("load", ["tcp", "flood"])
def test_a_plain_flow_keeps_its_share_of_a_bottleneck(load, queue):
    net = network([("a", "b")], delay=0.02, rate=10e6, queue=queue)
    stall_now_and_then(net, 12)
    Through(net, "a", "b", 12, back=0.02) if load == "tcp" else Stream(
        net, "a", "b", 12, 15e6 / ON_WIRE, SIZE
    )
    net.run(2)
    plain = Beside(net, "a", "b", 10)
    net.run(10)
    assert 3e6 < plain.rate(6) < 7.5e6


def test_a_report_that_ends_before_a_known_gap_does_not_close_it():
    trip = RoundTrip(0.0)
    flight = Flight(Meter(0.0), trip)
    shipment = Shipment([SimpleNamespace(tos=0)], b"", bytes(4000), 1000, 0)
    shipment.sent_at = shipment.first_sent_at = 0.0
    flight.add(shipment)
    flight.take_report(4, (2, 3), 0.1)
    flight.take_report(1, (), 0.1)
    assert (shipment.missing, trip.loss_wait(), flight.find_lost(0.1)) == ([2], 0, [shipment])


def lose_first(net, wanted):
    lost = []
    net.intercept = lambda name, _, data: [data] if lost or not wanted(data) else lost.append(data) or []


def test_tcp_waits_behind_its_own_gap_and_nothing_else_does():
    net = network([("a", "b")], delay=0.02)
    lose_first(net, lambda data: len(data) > 1000)
    segments = [(1, 0, 1300), (1, 1, 1200), (2, 2, 1300), (1, 3, 0), (1, 4, 1300)]
    net.send("a", *[tcp_frame("10.0.0.1", "10.0.0.2", n, size, port) for port, n, size in segments])
    net.run(1)
    assert [arrival.frame[37] for arrival in net.delivered] == [2, 3, 0, 1, 4]


def test_tcp_does_not_wait_long_for_a_gap_that_is_never_filled():
    net = network([("a", "b")], delay=0.02)
    net.intercept = lambda name, _, data: [] if len(data) == 1430 else [data]
    net.send("a", *[tcp_frame("10.0.0.1", "10.0.0.2", n, 1300 - n) for n in range(3)])
    net.run(0.3)
    assert [arrival.frame[37] for arrival in net.delivered] == [1, 2]
    net.run(20)
    assert (counted(net, "resend_limit"), sender(net, "a", "b").buffer.bytes) == (1, 0)


def test_a_transit_router_may_die_with_packets_behind_a_gap_and_in_its_queue():
    net = network([("a", "m", 1), ("m", "b", 1), ("a", "b", 3)], delay=0.02)
    net.link_set("m", "b", rate=2e6, queue=0.01)
    queued = Stream(net, "a", "b", 0.3, 6e6 / ON_WIRE, SIZE)
    net.run(0.3)
    lose_first(net, lambda data: len(data) > 1400)
    net.send("a", *[tcp_frame("10.0.0.1", "10.0.0.2", n, 1300 - n) for n in range(5)])
    net.run(0.03)
    assert link(net, "m", "a").link.receiver.has_waiters() and sender(net, "m", "b").queue.bytes > 20_000
    net.kill("m")
    queued.finish().assert_whole()
    assert sorted(a.frame[37] for a in net.delivered if a.frame[19] == ip.TCP) == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("how", ["stop", "kill"])
@pytest.mark.parametrize(("near", "far"), [(0.005, 0.02), (0.02, 0.002), (0.002, 0.3), (0.3, 0.3)])
def test_a_hub_on_the_only_path_restarts(near, far, how):
    net = network([("a", "hub"), ("hub", "c")], delay=near)
    net.link_set("hub", "c", delay=far)
    net.run(3)
    through, to_hub = Stream(net, "a", "c", 4, 300), Stream(net, "a", "hub", 4, 300)
    net.run(0.5)
    getattr(net, how)("hub")
    assert net.run_until(lambda: net.hosts["hub"].router is None, step=0.001)
    net.run(0.45)
    net.start("hub")
    through.finish(5).assert_whole()
    assert to_hub.lost == 0 and (how == "kill" or to_hub.repeated == 0)


@pytest.mark.parametrize("size", [172, 1300])
@pytest.mark.parametrize("share", [1.0, 0.1, None], ids=["by the rule", "too small", "unset"])
def test_hold_bytes_by_the_documented_rule(size, share):
    rule = 4000 * (size + 600) * (4 * 0.04 + 0.5)
    net = network(TRIANGLE, Settings(hold_bytes=share and int(share * rule)), delay=0.02)
    stream = Stream(net, "a", "b", 0.8, 4000, size)
    net.run(0.4)
    net.link_blackhole("a", "b")
    assert bool(stream.finish(1).lost) == bool(counted(net, "hold_overflow")) == (share == 0.1)


@pytest.mark.parametrize("notices", [False, True])
def test_the_buffer_is_bounded_and_an_overflow_is_counted(notices):
    net = network([("a", "b")], Settings(hold_bytes=50_000), notices=notices)
    net.link_blackhole("a", "b")
    stream = Stream(net, "a", "b", 0.2, 1000, size=1000)
    net.run(0.21)
    buffer = sender(net, "a", "b").buffer
    assert 45_000 < buffer.bytes <= 50_000 and buffer.bytes > buffer.packets * (1000 + PARCEL_OVERHEAD)
    at_ingress = sum(len(lease.held) for lease in net["a"].switch.leases)  # a queue with bounds of its own
    offered = stream.count + counted(net, "scouts_sent")
    assert counted(net, "hold_overflow") + buffer.packets + at_ingress == offered
    net.run(5)
    assert (buffer.bytes, buffer.packets, net["a"].station.held) == (0, 0, 0)


@pytest.mark.parametrize("flows", [1, 3000])
def test_the_links_of_a_hub_share_one_pool(flows):
    spokes = [f"s{n}" for n in range(3)]
    net = network([("hub", spoke) for spoke in spokes], rate=100e3)
    hub = net["hub"].station
    hub.held = taken = station.POOL - (6 << 20)  # as if by other links
    for spoke in spokes:
        Stream(net, "hub", spoke, 0.3, 10_000, 1300, flows=flows)
    net.run(0.3)
    assert all(2**20 <= sender(net, "hub", spoke).buffer.bytes < 2**21 for spoke in spokes)
    assert hub.held - taken < 5 << 20


@pytest.mark.parametrize(("lag", "stall", "failures"), [(0.04, 0.5, 0), (0.04, 1.0, 2), (0, 0.25, 2)])
def test_a_router_that_has_lagged_may_stall_for_longer(lag, stall, failures):
    net = network([("a", "b")], delay=0.001)
    timer = net.hosts["b"].timer
    for frozen, running in ((timer - net.now + lag, 0.02), (stall, 1)):
        net.freeze("b")
        net.run(frozen)
        net.thaw("b")
        net.run(running)
    assert counted(net, "link_failures") == failures
