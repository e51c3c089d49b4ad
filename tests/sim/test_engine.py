"""The engine's shortcuts against following every packet, and the failures that it draws."""

from collections import Counter
from functools import partial
from math import ceil
from random import Random
from statistics import fmean

import networkx as nx
import pytest

from fcprouterd.netmap.errors import FcpError
from fcprouterd.sim.engine import KINDS, STEADY, Run, build_scheme, simulate
from fcprouterd.sim.failures import Outage, pareto_outages, simultaneous_outages
from fcprouterd.sim.fcp import Optimisations
from fcprouterd.sim.inconsistent import disputed_links, measure_inconsistency
from fcprouterd.sim.recomputation import recomputation_times
from fcprouterd.sim.scheme import Packet
from fcprouterd.sim.timeline import History, Timeline
from fcprouterd.sim.traffic import Traffic
from fcprouterd.sim.workers import run_jobs
from fcprouterd.sim.world import Beliefs, Wiring, World
from tests.sim.rig import FAST, cut, graph_of, random_map, ring
from tests.support import map_of


def stormy(seed, kind, **fields):
    netmap = random_map(Random(seed), most=7)
    outages = pareto_outages(netmap, rate=1, duration=12, seed=seed, downtime=1, silent=bool(seed % 3))
    return Run(netmap, outages, 12, kind, FAST, seed, interval=0.3, **fields)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", KINDS)
def test_skipping_undisturbed_packets_changes_no_result(kind, seed):
    run = stormy(seed, kind)
    wiring = Wiring(run.netmap)
    scheme = build_scheme(run, World(wiring, run.outages, run.duration, seed))
    graphs = {}

    def best(source, to, start, end):
        down = frozenset(o.link for o in run.outages if o.start <= end and start < o.end)
        if down not in graphs:
            graphs[down] = dict(nx.all_pairs_dijkstra_path_length(graph_of(run.netmap, down)))
        return graphs[down][source].get(to)

    stretches, losses, cut_off = [], Counter(), 0
    for phase, source, to, flow in Traffic(wiring, seed).pairs:
        for ping in range(ceil(run.duration / run.interval - phase)):
            time = (ping + phase) * run.interval
            fate = scheme.carry(Packet(time, source, to, flow))
            if not fate.loss:
                cost = wiring.cost_of(source, fate.links)
                stretches.append(max(1, cost / (best(source, to, time, time) or cost)))
            elif best(source, to, time - STEADY, time + STEADY):
                losses[fate.loss] += 1
            else:
                cut_off += 1
    result = simulate(run)
    assert (result.delivered, result.losses, result.cut_off) == (len(stretches), losses, cut_off)
    assert result.sent == len(stretches) + losses.total() + cut_off
    assert result.mean_stretch == pytest.approx(fmean(stretches), abs=1e-4)
    assert result.worst_stretch == pytest.approx(max(stretches), abs=1e-4)


def test_optimisations_save_computations_and_change_no_path():
    options = [Optimisations(False, False, False), Optimisations(False, False, True), Optimisations()]
    plain, cached, full = (simulate(stormy(1, "fcp", optimisations=chosen)) for chosen in options)
    assert plain.stretch == cached.stretch == full.stretch and plain.lost == cached.lost == full.lost
    assert plain.recomputed > cached.recomputed > full.recomputed
    assert plain.mean_cached_entries == 0 < cached.mean_cached_entries


def test_results_depend_on_the_seed_and_not_on_the_number_of_processes():
    jobs = [partial(simulate, stormy(seed, "fcp")) for seed in (1, 2, 1)]
    told = []
    alone, together = run_jobs(jobs, 1), run_jobs(jobs, 2, told.append)
    assert alone == together and alone[0] == alone[2] != alone[1]
    assert told[-1] == 1


def test_packets_with_no_path_are_cut_off_and_not_lost():
    netmap = map_of([("a", "b")])
    result = simulate(Run(netmap, (cut(netmap, "a", "b", 5),), 10, "fcp", FAST, packets=1000))
    assert (result.sent, result.lost) == (1000, 0)
    assert result.cut_off == pytest.approx(500, abs=2)


@pytest.mark.parametrize("seed", range(20))
def test_a_silent_cut_is_believed_a_dead_interval_after_the_last_hello(seed):
    netmap = ring("abc")
    world = World(Wiring(netmap), [Outage(1, 5.0, 9.0)], 20, seed)
    ((start, end),) = Beliefs(world, hello=0.4, dead=2.0).at(1, 1)
    assert 6.6 <= start <= 7.0 and 9.0 < end <= 9.404


@pytest.mark.parametrize("seed", range(10))
def test_timelines_agree_with_a_list_of_instants(seed):
    rng = Random(seed)
    spans = [(start, start + rng.randint(0, 4)) for start in rng.choices(range(30), k=8)]
    covered = {time for start, end in spans for time in range(start, end)}
    timeline = Timeline(spans)
    history = History({7: timeline})
    for time in range(36):
        soon = bool(covered & {time, time + 1, time + 2})
        assert timeline.covers(time) == (time in covered) == (7 in history.at(time))
        assert timeline.meets(time, time + 2) == soon == (7 in history.during(time, time + 2))
        assert timeline.next_covered(time) == min((t for t in covered if t >= time), default=float("inf"))
        assert timeline.next_clear(time) == min(set(range(time, 40)) - covered)


def test_drawn_failures_have_the_rate_length_and_tail_asked_for():
    netmap = map_of([("a", "b")] * 400)
    outages = pareto_outages(netmap, rate=2, duration=3000, seed=1, downtime=10, shape=2.5)
    lengths = [outage.end - outage.start for outage in outages]
    assert len(outages) == pytest.approx(6000, rel=0.07)
    assert sum(outage.start < 100 for outage in outages) == pytest.approx(200, rel=0.2)
    assert fmean(lengths) == pytest.approx(10, rel=0.1)
    for length in (5, 15, 45):
        expected = len(lengths) * (1 + length / 15) ** -2.5
        assert sum(x > length for x in lengths) == pytest.approx(expected, abs=3 * expected**0.5)


@pytest.mark.parametrize(
    ("rate", "duration", "cause"), [(1, 10, "all 3 links"), (0.2, 1e7, "at most 20,000")]
)
def test_impossible_rates_are_refused(rate, duration, cause):
    with pytest.raises(FcpError, match=cause):
        pareto_outages(ring("abc"), rate=rate, duration=duration, seed=1)


def test_simultaneous_failures_start_together():
    outages = simultaneous_outages(ring("abcdef"), count=3, period=15, downtime=10, duration=60, seed=1)
    assert list(Counter(outage.start for outage in set(outages)).values()) == [3] * 4


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("by_half", [False, True])
def test_inconsistent_maps_lose_nothing_while_their_intersection_spans(seed, by_half):
    netmap = random_map(Random(seed), least=10, most=12, spare=1.5)
    everything_spare = disputed_links(netmap, 1.0, Random(seed))
    assert len(netmap.links) - len(everything_spare) == len(netmap.routers) - 1
    assert nx.is_strongly_connected(graph_of(netmap, everything_spare))
    agreed, disputed = (measure_inconsistency(netmap, share, by_half, seed) for share in (0, 0.5))
    assert agreed.mean_stretch == 1 < disputed.mean_stretch
    assert disputed.delivered == disputed.sent == len(netmap.routers) * (len(netmap.routers) - 1)


def test_the_thesis_counts_two_bytes_for_each_hop_of_a_source_route():
    assert measure_inconsistency(ring("abcde"), 0, False, 1).mean_thesis_bytes == 2 * 1.5


def test_timing_ends_where_nothing_needs_a_computation():
    assert len(recomputation_times(ring("abcde"), 30, True, 1)) == 30
    assert recomputation_times(map_of([("a", "b")] * 5), 30, True, 1) == []
