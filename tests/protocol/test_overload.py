"""Routers whose work takes time: overload costs only the excess, and a rescue is no second overload."""

# ruff: noqa: F811

import pytest

from fcprouterd.protocol.settings import Settings
from fcprouterd.sim.processors import BusyNetwork, Costs
from tests.protocol.mixed import Mixed, release  # noqa: F401
from tests.protocol.rig import Stream, counted, drops, warmed
from tests.support import map_of

pytestmark = pytest.mark.usefixtures("compiled")

# Two edges on each side of a hub, and a longer way round it.
EDGES = [(edge, "hub", 1) for edge in "abyz"] + [(edge, "spare", 2) for edge in "abyz"]
PAIRS = ("ay", "bz", "za", "yb")
COSTS = Costs().times(120)
CARRIED = 2000  # packets a second through the hub, roughly


class BusyRelease(Mixed, BusyNetwork):
    def start(self, name):
        """A released router does not count its decisions, which are work to be paid for."""
        super().start(name)
        forwarder = self[name].switch.forwarder
        decide, forwarder.decisions = forwarder.decide, 0

        def counting(*arguments):
            forwarder.decisions += 1
            return decide(*arguments)

        forwarder.decide = counting


def loaded(times, seconds, net=None, **settings):
    net = net or warmed(BusyNetwork(map_of(EDGES), Settings(**settings), costs=COSTS))
    return net, [Stream(net, *ends, seconds, times * CARRIED / len(PAIRS), 64, flows=8) for ends in PAIRS]


@pytest.mark.parametrize(("times", "calming"), [(1.5, 0.5), (3, 0.5), (4, 1)])
def test_overload_takes_no_link_down_and_ends_with_its_cause(times, calming):
    delivered, over_at = {}, {}
    for hold in (False, True):
        net, streams = loaded(times, 2, hold=hold)
        offered = sum(stream.count for stream in streams)
        net.run(2)
        delivered[hold] = len(net.delivered)
        assert net.run_until(
            lambda net=net, offered=offered: len(net.delivered) + drops(net).total() >= offered
        )
        over_at[hold] = net.now
    assert 0.8 * delivered[False] < delivered[True] < offered and over_at[True] < over_at[False] / 0.8
    net.run(calming)  # the hub has the last acknowledgements to read
    Stream(net, "a", "y", 0.2).finish(0.05).assert_whole()
    assert counted(net, "link_failures") == 0 and counted(net, "rescued") < 0.2 * delivered[True]


@pytest.mark.parametrize("release", ["25fe36c"], indirect=True)
def test_a_collapse_would_show(release):
    """The release has one, of the kind that the test above rules out."""
    netmap = map_of(EDGES)
    old, _ = loaded(4, 2, BusyRelease(netmap, release, netmap.router_by_name, costs=COSTS))
    new, _ = loaded(4, 2)
    old.run(2)
    new.run(2)
    assert len(old.delivered) < 0.3 * len(new.delivered) and counted(old, "link_failures") > 0


def test_a_silent_cut_at_70_percent_loses_nothing_and_is_decided_once_for_each_header():
    net, streams = loaded(0.7, 2)
    net.run(1)
    before = net["a"].switch.forwarder.decisions
    net.link_blackhole("a", "hub")
    for stream in streams:
        stream.finish(1).assert_whole()
    assert (
        net["a"].switch.forwarder.decisions - before
        < 100
        < counted(net, "rescued") + counted(net, "detoured")
    )


def test_a_change_of_one_link_keeps_the_shortcuts_of_the_others():
    net, _ = loaded(0.2, 1)
    net.run(0.5)
    before = net["hub"].switch.forwarder.decisions, net["b"].switch.forwarder.decisions
    net.link_down("b", "spare")
    net.link_down("y", "spare")
    net.run(0.4)
    assert (net["hub"].switch.forwarder.decisions, net["b"].switch.forwarder.decisions) == before
