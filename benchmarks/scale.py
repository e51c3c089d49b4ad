"""The lab at scale: Abilene's start, then a large network as real daemons. Needs root.

* Up and down are `fcplab` timed as a process. With --beside, that commit is built from git and timed in turn.
* Memory is the PSS of all the lab's processes (daemons, node holders, keeper, coordinator) over its routers,
  when idle and again after the pings. What the kernel takes for namespaces and devices is not in it.
* Idle CPU is that of the same processes. A false failure is any link that a daemon logs as down or held
  down while nothing is wrong.
* Then a share of the links is cut, and pairs that networkx says are still connected are pinged.

--quick takes a network of 50 routers, and idles for seconds in place of five minutes.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from random import Random

import networkx as nx

from benchmarks.figures import interleaved, judged, ratio
from fcprouterd.lab import Lab
from fcprouterd.lab.record.folder import Folder
from fcprouterd.lab.system import processes
from tests import released
from tests.support import ROOT

NAME = f"scale-{os.getpid()}"
FAILURE = re.compile(r" link .*state=(?:down|held-down)")


def timed(*arguments, tree=ROOT):
    began = time.monotonic()
    argv = [sys.executable, "-P", "-m", "fcprouterd.lab", "--lab", NAME, *arguments]
    subprocess.run(argv, check=True, env=os.environ | {"PYTHONPATH": str(tree)})
    return time.monotonic() - began


def start(topology, tree):
    """Seconds until it is up, and its memory then."""
    try:
        return timed("up", topology, tree=tree), megabytes_per_router(Lab.attach(NAME))
    finally:
        timed("down")


def beside(commit, topology, rounds):
    trees = {"now": ROOT, commit: released.build(commit)}
    for tree in trees.values():  # so that neither compiles its bytecode on the clock
        start("topozoo/Abilene", tree)
    results = interleaved(rounds, {name: partial(start, topology, tree) for name, tree in trees.items()})
    for name, starts in results.items():
        print(
            f"{name}: up in", ", ".join(f"{seconds:.1f} s ({mb:.1f} MB a router)" for seconds, mb in starts)
        )
    speed = ratio(results, commit, "now")
    print(f"{speed:.2f} times as fast as {commit} {judged(speed, least=2)}")
    return {"starts": results, "speed": speed}


def members(lab):
    return [process.pid for process in processes.members(Folder.named(lab.name).token)]


def megabytes_per_router(lab):
    rollups = (Path(f"/proc/{pid}/smaps_rollup").read_text() for pid in members(lab))
    total = sum(int(re.search(r"^Pss: +(\d+)", text, re.MULTILINE)[1]) for text in rollups)
    return total * 1024 / 1e6 / len(lab.show()["routers"])


def cpu_seconds(pids):
    stats = (Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split() for pid in pids)
    return sum(int(fields[11]) + int(fields[12]) for fields in stats) / os.sysconf("SC_CLK_TCK")


def failures(lab):
    return sum(len(FAILURE.findall(lab.log(router["name"]))) for router in lab.show()["routers"])


def idle(lab, seconds):
    pids = members(lab)
    failed, cpu, began = failures(lab), cpu_seconds(pids), time.monotonic()
    time.sleep(seconds)
    return {
        "idle_cores": (cpu_seconds(pids) - cpu) / (time.monotonic() - began),
        "idle_seconds": seconds,
        "false_failures": failures(lab) - failed,
        "mb_per_router": megabytes_per_router(lab),
    }


def cut_and_ping(lab, percent, sample):
    shown, chance = lab.show(), Random(1)
    links = chance.sample(shown["links"], len(shown["links"]))
    count = round(len(links) * percent / 100)
    cut, kept = links[:count], links[count:]
    for link in cut:
        lab.link_down(*link["ends"], link["ordinal"])
    parts = nx.connected_components(nx.Graph([link["ends"] for link in kept]))
    pairs = sorted((a, b) for part in parts for a in part for b in part if a != b)
    pairs = chance.sample(pairs, min(sample or len(pairs), len(pairs)))
    began = time.monotonic()
    result = lab.pingall(pairs=pairs)
    return {
        "links_cut": len(cut),
        "pairs_pinged": result.pairs,
        "pairs_unreached": len(result.unreached),
        "ping_seconds": time.monotonic() - began,
        "mb_per_router_after": megabytes_per_router(lab),
    }


def measure(topology, arguments):
    figures = {"abilene_up_seconds": start("topozoo/Abilene", ROOT)[0]}
    try:
        figures["up_seconds"] = timed("up", topology)
        lab = Lab.attach(NAME)
        shown = lab.show()
        figures |= {kind: len(shown[kind]) for kind in ("routers", "links")}
        figures["hello_interval_ms"] = shown["hello_interval_ms"]
        figures |= idle(lab, arguments.idle or (5 if arguments.quick else 300))
        figures |= cut_and_ping(lab, arguments.cut, arguments.pairs)
    finally:
        figures["down_seconds"] = timed("down")
    show(figures)
    return figures


def show(figures):
    print(
        f"Abilene: up in {figures['abilene_up_seconds']:.1f} s\n"
        f"{figures['routers']} routers and {figures['links']} links:\n"
        f"  up in {figures['up_seconds']:.1f} s, down in {figures['down_seconds']:.1f} s\n"
        f"  {figures['mb_per_router']:.1f} MB a router, and {figures['mb_per_router_after']:.1f} MB after the"
        f" pings {judged(figures['mb_per_router_after'], most=15)}\n"
        f"  idle at {figures['idle_cores']:.2f} cores, hellos every {figures['hello_interval_ms']:g} ms"
        f" {judged(figures['idle_cores'], most=1)}\n"
        f"  {figures['false_failures']} false failures in {figures['idle_seconds']:g} s"
        f" {judged(figures['false_failures'], most=0)}\n"
        f"  with {figures['links_cut']} links cut, {figures['pairs_unreached']} of {figures['pairs_pinged']}"
        f" connected pairs not reached, in {figures['ping_seconds']:.0f} s"
        f" {judged(figures['pairs_unreached'], most=0)}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--json", type=Path, metavar="FILE")
    parser.add_argument("--topology", help="such as Sprint or Kdl; docs/benchmarks.md says where to get them")
    parser.add_argument("--idle", type=float, metavar="SECONDS")
    parser.add_argument("--cut", type=float, default=10, metavar="PERCENT", help="of the links (default: 10)")
    parser.add_argument("--pairs", type=int, help="ping only a sample of this many")
    parser.add_argument("--beside", metavar="COMMIT", help="time only the start, against this commit's")
    parser.add_argument("--rounds", type=int, default=3, help="for --beside (default: 3)")
    arguments = parser.parse_args()
    if not (arguments.topology or arguments.quick):
        parser.error("give --topology or --quick")
    topology = arguments.topology or "sndlib/germany50"
    figures = {"topology": topology, "cores": len(os.sched_getaffinity(0))}
    if arguments.beside:
        figures |= beside(arguments.beside, topology, arguments.rounds)
    else:
        figures |= measure(topology, arguments)
    if arguments.json:
        arguments.json.write_text(json.dumps(figures, indent=2) + "\n")


if __name__ == "__main__":
    main()
