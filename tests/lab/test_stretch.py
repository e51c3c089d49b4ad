"""From the links that packets crossed to stretch over time."""

import json

from fcprouterd.lab.compare import faults
from fcprouterd.lab.compare.crossings import Crossing, number_of
from fcprouterd.lab.compare.stretch import over_time, path_cost
from fcprouterd.lab.traffic.pump import HEADER
from fcprouterd.sim.network import udp_frame
from tests.labs import ring
from tests.support import FIXTURES, keeps_promise

COSTS = {"ab": 1, "ba": 2, "ad": 10, "dc": 100, "bx": 1000, "xc": 10_000}


def cost(*links):
    return path_cost([Crossing(time, *link, COSTS[link], b"") for time, link in enumerate(links)], "a", "c")


def test_a_path_is_what_the_first_copy_to_arrive_crossed():
    assert cost("ad", "dc") == 110
    assert cost("ab", "ba", "ad", "dc") == 113
    assert cost("ab", "bx", "ad", "dc", "xc") == 110
    assert (cost("dc"), cost("ab", "ad"), cost()) == (None, None, None)


def test_the_result_keeps_its_fields():
    frozen = json.loads((FIXTURES / "v2" / "stretch.json").read_text())
    assert keeps_promise(over_time([(0.01, 8), (0.06, 6)], [], 6), frozen)


def test_only_the_streams_packets_have_a_number():
    packet = udp_frame("10.0.0.1", "10.0.0.2", HEADER.pack(b"a token!", 77), port=5000)[10:]
    assert (number_of(packet, 5000), number_of(packet, 5001), number_of(packet[:30], 5000)) == (
        77,
        None,
        None,
    )


def test_the_series_and_its_summary():
    costs = [(0.01, 8), (0.02, 20), (0.16, 12), (0.17, None), (0.21, 10), (0.31, 10), (0.91, 10)]
    found = over_time(costs, [0.07], 10)
    assert found["series"][:7] == [1.5, None, None, 1.2, 1, None, 1]
    assert [found[key] for key in ("delivered", "followed", "worst", "lasting")] == [7, 6, 2, 1]
    assert [over_time(costs, lost, 10)["best_from_ms"] for lost in ([], [0.25], [1])] == [210, 310, None]
    assert (over_time([], [0.1], 10)["lasting"], over_time([], [], 10)["series"]) == (None, [])


def test_the_best_live_path_leaves_out_what_was_struck():
    network = ring(4)
    network.links[-1].cost = 5
    for kind in ("silent", "one-way-back", "kill"):
        assert faults.best_cost(faults.place(kind, network, "a", "c"), network, "a", "c") == 6
