"""The lab at scale: Abilene's start, then Sprint (315 routers, 972 links) as real daemons. Needs root.

* Up and down are `fcplab` timed as a process.
* Memory is the PSS of all the lab's processes (daemons, node holders, keeper, coordinator) over its routers.
* Idle CPU is that of the same processes. A false failure is any link that a daemon logs as down or held
  down while nothing is wrong.
* Then a tenth of the links is cut, and every pair that networkx says is still connected is pinged.

--quick takes a network of 50 routers in place of Sprint, and idles for seconds in place of five minutes.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path
from random import Random

import networkx as nx

from fcprouterd.lab import Lab
from fcprouterd.lab.record.folder import Folder
from fcprouterd.lab.system import processes

SPRINT = Path(__file__).resolve().parents[2] / "shared/data/rocketfuel/1239/weights.intra"
NAME = f"scale-{os.getpid()}"
FAILURE = re.compile(r" link .*state=(?:down|held-down)")


def timed(*arguments):
    began = time.monotonic()
    subprocess.run([sys.executable, "-m", "fcprouterd.lab", "--lab", NAME, *arguments], check=True)
    return time.monotonic() - began


def megabytes(pids):
    rollups = (Path(f"/proc/{pid}/smaps_rollup").read_text() for pid in pids)
    return sum(int(re.search(r"^Pss: +(\d+)", text, re.MULTILINE)[1]) for text in rollups) * 1024 / 1e6


def cpu_seconds(pids):
    stats = (Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split() for pid in pids)
    return sum(int(fields[11]) + int(fields[12]) for fields in stats) / os.sysconf("SC_CLK_TCK")


def failures(lab):
    return sum(len(FAILURE.findall(lab.log(router["name"]))) for router in lab.show()["routers"])


def idle(lab, seconds):
    pids = [process.pid for process in processes.members(Folder.named(lab.name).token)]
    failed, cpu, began = failures(lab), cpu_seconds(pids), time.monotonic()
    time.sleep(seconds)
    return {
        "idle_cores": (cpu_seconds(pids) - cpu) / (time.monotonic() - began),
        "idle_seconds": seconds,
        "false_failures": failures(lab) - failed,
        "mb_per_router": megabytes(pids) / len(lab.show()["routers"]),
    }


def cut_a_tenth(lab, sample):
    shown, chance = lab.show(), Random(1)
    links = chance.sample(shown["links"], len(shown["links"]))
    cut, kept = links[: len(links) // 10], links[len(links) // 10 :]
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
    }


def show(figures):
    print(
        f"  up in {figures['up_seconds']:.1f} s (target for Sprint: 60 s or less)\n"
        f"  {figures['mb_per_router']:.1f} MB a router (target: 20 MB or less)\n"
        f"  idle at {figures['idle_cores']:.2f} cores, hellos every {figures['hello_interval_ms']:g} ms"
        " (target: below 1)\n"
        f"  {figures['false_failures']} false failures in {figures['idle_seconds']:g} s"
        " (target: 0 in 300 s)\n"
        f"  with {figures['links_cut']} links cut, {figures['pairs_unreached']} of {figures['pairs_pinged']}"
        f" connected pairs not reached (target: 0), in {figures['ping_seconds']:.0f} s\n"
        f"  down in {figures['down_seconds']:.1f} s (target for Sprint: 15 s or less)"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--json", type=Path, metavar="FILE")
    parser.add_argument("--topology", help="in place of Sprint")
    parser.add_argument("--idle", type=float, metavar="SECONDS")
    parser.add_argument("--pairs", type=int, help="ping only a sample of this many")
    arguments = parser.parse_args()
    topology = arguments.topology or ("sndlib/germany50" if arguments.quick else str(SPRINT))
    if topology == str(SPRINT) and not SPRINT.exists():
        sys.exit(f"needs Rocketfuel's map of AS 1239 at {SPRINT}; or give --topology")
    figures = {"topology": topology, "cores": len(os.sched_getaffinity(0))}
    try:
        figures["abilene_up_seconds"] = timed("up", "topozoo/Abilene")
        timed("down")
        figures["up_seconds"] = timed("up", topology)
        lab = Lab.attach(NAME)
        shown = lab.show()
        figures |= {kind: len(shown[kind]) for kind in ("routers", "links")}
        figures["hello_interval_ms"] = shown["hello_interval_ms"]
        figures |= idle(lab, arguments.idle or (5 if arguments.quick else 300))
        figures |= cut_a_tenth(lab, arguments.pairs)
    finally:
        figures["down_seconds"] = timed("down")
    print(f"Abilene: up in {figures['abilene_up_seconds']:.1f} s (target: 10 s or less)")
    print(f"{figures['routers']} routers and {figures['links']} links on {figures['cores']} cores:")
    show(figures)
    if arguments.json:
        arguments.json.write_text(json.dumps(figures, indent=2) + "\n")


if __name__ == "__main__":
    main()
