"""Route computation and the simulator: speed on Sprint, the whole reproduction, and growth with size.

* A new failure set is one to three links, each on the route that the earlier ones left. Routes that
  need no computation are not counted. The peer is networkx's Dijkstra, in the same run.
* `fcplab paths` and `fcplab reproduce` are timed as processes. The ten failed links are the busiest.
* Growth is cost per router at the largest size over that at a tenth of it: 1 is linear, 10 quadratic.
  It is measured on four shapes of map for one router's graph, tree and every backup (the least CPU
  time of three, and the memory that tracemalloc sees kept), and for `fcplab paths` from one router
  to every other with ten failures (the CPU time and peak memory of the process).
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections import Counter
from functools import partial
from pathlib import Path
from random import Random
from statistics import median

import networkx as nx

from fcprouterd import topology
from fcprouterd.netmap.build import draft_map
from fcprouterd.netmap.model import Link, NetworkMap, Router
from fcprouterd.protocol.paths import Graph, Paths
from fcprouterd.service.cores import cores
from fcprouterd.sim.recomputation import recomputation_times

ROCKETFUEL = Path(__file__).resolve().parents[2] / "shared/data/rocketfuel"
SPRINT, OTHERS = "1239", ("1221", "1755", "3967")
SHAPES = {
    "scale-free": lambda n: nx.barabasi_albert_graph(n, 3, seed=1),
    "grid": lambda n: nx.convert_node_labels_to_integers(nx.grid_2d_graph(n // 25, 25)),
    "ring": nx.cycle_graph,
    "hub": nx.wheel_graph,
}
# A child's ru_maxrss starts at its parent's size, so the child reports its own peak.
FCPLAB = """
import atexit, sys
from fcprouterd.lab.main import main
peak = lambda: open("/proc/self/status").read().split("VmHWM:")[1].split()[0]
atexit.register(lambda: print(peak(), file=sys.stderr))
main()
"""


def cpu_ms(work):
    start = time.thread_time()
    work()
    return (time.thread_time() - start) * 1000


def fcplab(*arguments):
    """What the command printed as JSON, and what it took."""
    before, start = sum(os.times()[2:4]), time.monotonic()
    done = subprocess.run([sys.executable, "-c", FCPLAB, *map(str, arguments), "--json"], capture_output=True)
    seconds, cpu = time.monotonic() - start, sum(os.times()[2:4]) - before
    if done.returncode:
        sys.exit(done.stderr.decode())
    return json.loads(done.stdout), {"s": seconds, "cpu_s": cpu, "mb": int(done.stderr.split()[-1]) / 1000}


def new_failure_sets(netmap, samples):
    times = recomputation_times(netmap, samples, True, 1)
    oracle = nx.DiGraph()
    for link in netmap.links:
        oracle.add_weighted_edges_from([(*link.ends, link.costs[0]), (*link.ends[::-1], link.costs[1])])
    peer = median(cpu_ms(partial(nx.single_source_dijkstra, oracle, n)) for n in list(oracle)[:100])
    whole = median(recomputation_times(netmap, samples // 10, False, 1))
    ours, p99 = median(times), times[samples * 99 // 100]
    print(f"route for a new failure set: median {ours:.3f} ms (target: under 0.3), 99% in {p99:.3f} ms")
    print(
        f"  without incremental repair {whole:.3f} ms; networkx {peer:.3f} ms, {peer / ours:.1f} times ours"
    )
    return {"median_ms": ours, "p99_ms": p99, "not_incremental_ms": whole, "networkx_ms": peer}


def fail_the_busiest(netmap, sources):
    graph = Graph.of(netmap)
    load = Counter()
    for source in sources:
        route = Paths(graph, source).route
        load.update(link for to in netmap.router_by_id for link in route(to, frozenset(), 0) or ())
    busiest = [netmap.link_by_id[link] for link, _ in load.most_common(10)]
    return [word for link in busiest for word in ("--fail", *netmap.link_names(link))]


def all_pairs(spec, netmap, quick):
    failures = fail_the_busiest(netmap, list(netmap.router_by_id)[::10])
    records, took = fcplab("paths", spec, *failures, *["--from", netmap.routers[0].name] * quick)
    met, delivered = sum(bool(r["failed"]) for r in records), sum(r["delivered"] for r in records)
    print(f"paths, {len(records):,} pairs, 10 failures: {took['s']:.1f} s (target: under 30 for 98,910)")
    print(
        f"  {took['cpu_s']:.1f} s of CPU, {took['mb']:.0f} MB; {met:,} met a failure, {delivered:,} delivered"
    )
    return {"pairs": len(records), "met_a_failure": met, "delivered": delivered, **took}


def reproduction(folder, quick):
    networks = [folder / name for name in (OTHERS[-1:] if quick else (SPRINT, *OTHERS))]
    with tempfile.TemporaryDirectory() as out:
        document, took = fcplab("reproduce", *networks, "--out", out, *["--quick"] * quick)
    runs = len(document["runs"])
    print(f"reproduce, {runs} runs on {cores():g} cores: {took['s']:.0f} s (target: under 900 in full)")
    print(f"  {took['cpu_s']:.0f} s of CPU")
    return {"runs": runs, "cores": cores(), "s": took["s"], "cpu_s": took["cpu_s"]}


def shaped(shape, size):
    """A map, and its router with the most links."""
    rng, graph = Random(1), SHAPES[shape](size)
    routers = tuple(Router(n + 1, f"r{n}", n.to_bytes(32)) for n in range(size))
    dearest = 20 if shape == "scale-free" else 1  # the others are all ties
    costs = [(rng.randint(1, dearest),) * 2 for _ in graph.edges]
    links = tuple(Link(n + 1, (a + 1, b + 1), costs[n]) for n, (a, b) in enumerate(graph.edges))
    return NetworkMap(shape, 1, routers, links), max(graph, key=graph.degree) + 1


def tables(netmap, source):
    paths = Paths(Graph(netmap), source)
    paths.precompute()
    return paths


def one_router(shape, size):
    netmap, source = shaped(shape, size)
    ms = min(cpu_ms(partial(tables, netmap, source)) for _ in range(3))
    tracemalloc.start()
    kept = tables(netmap, source)
    mb = tracemalloc.get_traced_memory()[0] / 1e6
    tracemalloc.stop()
    del kept
    return ms / 1000, mb


def one_to_all(size):
    netmap, source = shaped("scale-free", size)
    with tempfile.NamedTemporaryFile("w", suffix=".csv") as file:
        file.writelines(f"{','.join(netmap.link_names(link))},{link.costs[0]}\n" for link in netmap.links)
        file.flush()
        name = netmap.router_by_id[source].name
        _, took = fcplab("paths", file.name, "--from", name, *fail_the_busiest(netmap, [source]))
    return took["cpu_s"], took["mb"]


def growth(what, measure, size):
    (small_s, small_mb), (seconds, mb) = measure(size // 10), measure(size)
    in_time, in_memory = seconds / small_s / 10, mb / small_mb / 10
    print(f"{what}, {size:,} routers: {seconds:.3f} s of CPU, {mb:.1f} MB")
    print(f"  growth {in_time:.2f} in time, {in_memory:.2f} in memory (target: near 1)")
    return {"routers": size, "cpu_s": seconds, "mb": mb, "time_growth": in_time, "memory_growth": in_memory}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rocketfuel", type=Path, default=ROCKETFUEL, help="holds 1239/weights.intra, ...")
    parser.add_argument("--no-reproduction", action="store_true", help="leave out the longest part")
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--json", type=Path, metavar="FILE")
    options = parser.parse_args()
    quick, sprint, size = options.quick, options.rocketfuel / SPRINT, 1000 if options.quick else 10_000
    results = {"version": 1, "quick": quick}
    if sprint.exists():
        netmap = draft_map(topology.load(sprint, note=lambda _: None))
        results["new_failure_set"] = new_failure_sets(netmap, 200 if quick else 5000)
        results["all_pairs"] = all_pairs(sprint, netmap, quick)
        if not options.no_reproduction:
            results["reproduction"] = reproduction(options.rocketfuel, quick)
    else:
        print(f"Sprint is skipped: there is no {sprint}; name its parent folder with --rocketfuel")
    results["tables"] = {
        shape: growth(f"one router's tables, {shape}", partial(one_router, shape), size) for shape in SHAPES
    }
    results["one_to_all"] = growth("paths from one router to all", one_to_all, size)
    if options.json:
        options.json.write_text(json.dumps(results, indent=2) + "\n")


if __name__ == "__main__":
    main()
