"""What experiments count, where they put their faults, and that the benchmarks' judges can say no."""

import copy
import json

import pytest

from benchmarks import failover, soak
from benchmarks.excuses import Judge, Outage
from fcprouterd.lab.compare import faults, frr
from fcprouterd.lab.traffic.pump import Ledger
from fcprouterd.lab.traffic.stream import Stream
from fcprouterd.lab.traffic.tally import Packet, runs, tally
from fcprouterd.netmap.errors import FcpError
from fcprouterd.topology import load
from tests.labs import ring
from tests.support import FIXTURES, ROOT

SQUARE = [("a", "b"), ("b", "c"), ("c", "d"), ("d", "a")]


def test_a_tally():
    ledger = Ledger(8)
    for second in range(8):
        ledger.send(second)
    for number, time in ((0, 0.5), (2, 2.5), (1, 2.75), (2, 3), (3, 3.5)):
        ledger.arrive(number, time)
    result = tally(ledger)
    assert (result.sent, result.lost, result.duplicated, result.reordered) == (8, 4, 1, 1)
    assert result.longest_gap == 4  # an outage that never ends counts too
    assert [(a.number, b.number) for a, b in runs(result.lost_packets)] == [(4, 7)]
    assert (tally(ledger, 0, 4).lost, tally(ledger, 0, 4).longest_gap) == (0, 2)


def test_the_faults_on_abilene_are_those_in_the_docs():
    network = load("topozoo/Abilene")
    ends = faults.choose_ends(network, None, None)
    assert ends == ("seattle", "new-york")
    cuts = (("denver", "kansas-city"), ("houston", "atlanta"), ("indianapolis", "chicago"))
    assert faults.place("silent-3", network, *ends).links == cuts
    assert faults.place("one-way-back", network, *ends).links == (("kansas-city", "denver"),)
    assert faults.place("kill", network, *ends).router == "kansas-city"


def test_a_comparison_that_cannot_be_made_is_refused():
    network = ring(4)
    assert faults.choose_ends(network, None, None) == ("a", "c")
    with pytest.raises(FcpError, match="would leave no path"):
        faults.place("carrier-3", network, "a", "c")
    with pytest.raises(FcpError, match="no router to spare"):
        faults.place("kill", network, "a", "b")
    with pytest.raises(FcpError, match="no cycle"):
        faults.choose_ends(ring(2), None, None)
    network.links[0].cost = 70_000
    with pytest.raises(FcpError, match="OSPF's costs end"):
        frr.check_costs(network)


def test_the_published_configuration_is_the_one_that_runs():
    page = (ROOT / "docs/compare.md").read_text()
    files = frr.configuration(frr.TUNINGS["frr-50ms"], "10.0.0.1", {"wire1": 892})
    assert all(f"! {daemon}.conf\n{files[daemon]}```" in page for daemon in ("bfdd", "ospfd"))


@pytest.mark.parametrize("change", [{"lost": 1}, {"duplicated": 1}, {"recovered": False}, {"counters": {}}])
def test_the_failover_benchmark_can_miss(change):
    row = json.loads((FIXTURES / "v1/compare.json").read_text())["results"][0] | {"longest_gap_ms": 20}
    assert not failover.misses(row) and failover.misses(row | {"longest_gap_ms": 50})
    row["trials"][0] |= change
    assert failover.misses(row)


def cut(ends, start=10, end=12):
    return Outage("blackhole", frozenset(ends), start, end)


@pytest.mark.parametrize(
    ("outages", "copies", "verdict"),
    [
        ([], 0, "lost, UNEXPLAINED"),
        ([cut("ab")], 0, "lost, UNEXPLAINED"),
        ([cut("ab"), cut("bc")], 0, "lost, UNEXPLAINED"),
        ([cut("ab"), cut("cd", 2, 4)], 0, "lost, UNEXPLAINED"),
        ([cut("ab"), cut("cd")], 0, "lost, partition"),
        ([cut("ab"), cut("cd")], 2, "repeated, UNEXPLAINED"),
        ([Outage("kill", "b", 11, 12)], 0, "lost, UNEXPLAINED"),
        ([Outage("kill", "b", 11, 12), cut("bc")], 0, "lost, UNEXPLAINED"),
        ([Outage("stop", "b", 11, 12), cut("bc")], 0, "lost, UNEXPLAINED"),
        ([Outage("kill", "a", 11, 12)], 0, "lost, ingress down"),
        ([Outage("kill", "c", 11, 12)], 2, "repeated, egress crashed"),
        ([Outage("stop", "c", 11, 12)], 2, "repeated, UNEXPLAINED"),
    ],
)
def test_the_soak_excuses_only_what_the_docs_do(outages, copies, verdict):
    packets = [Packet(0, 0, 0, 1), Packet(1, 11, None, copies), Packet(2, 20, None, 0)]
    counts, unexplained = Judge(SQUARE, outages).judge("a", "c", packets)
    assert counts[verdict] and unexplained == packets[1 if "UNEXPLAINED" in verdict else 2 :]


@pytest.mark.parametrize(
    "change",
    [
        {"packets": {"sent": 10, "had to arrive": 10, "repeated, UNEXPLAINED": 1}},
        {"packets": {"sent": 10, "had to arrive": 4}},
        {"errors": ["error"]},
        {"growth": {"a": {"mb": 3, "fds": 0}}},
        {"growth": {"a": {"mb": 0, "fds": 1}}},
        {"events": dict.fromkeys(soak.EVENTS, 1)},
    ],
)
def test_each_target_of_the_soak_can_be_missed(change):
    good = {"packets": {"sent": 10, "had to arrive": 10}, "damaged": 0, "errors": []}
    good |= {"growth": {"a": {"mb": 0, "fds": 0}}, "events": dict.fromkeys([*soak.EVENTS, "rekey"], 1)}
    assert all(met for _, met in soak.targets(good))
    assert sum(not met for _, met in soak.targets(copy.deepcopy(good) | change)) == 1


@pytest.mark.parametrize("option", [{"rate": "100"}, {"rate": 0}, {"size": 8}, {"family": 5}, {"count": 0}])
def test_a_stream_refuses_bad_options_before_it_touches_the_lab(option):
    with pytest.raises(FcpError, match=f"stream's {next(iter(option))}"):
        Stream(None, "a", "b", **option)
