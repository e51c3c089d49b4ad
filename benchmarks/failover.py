"""Packets lost on Abilene at 1,000 a second, for every kind of fault, on FCP and on tuned FRR. Needs root.

This is `fcplab compare` with targets: docs/compare.md describes the faults and FRR's configuration. FCP runs
with and without the real latencies, and has a minute each of flapping and of busy cores. FRR has 5 s of
those, to keep the whole under ten minutes, and runs with latencies only at BFD 50 ms.

Exits with 1 if FCP misses a target, or if a fault did not make its routers detour: then it tested nothing.
--quick takes three faults, one trial of each, and no latencies.
"""

import argparse
import json
import os
import sys
from pathlib import Path

from fcprouterd.ctl.output import note, print_table
from fcprouterd.lab.cli.interruption import interruptible
from fcprouterd.lab.compare import faults, frr, trials
from fcprouterd.netmap.errors import FcpError
from fcprouterd.topology import load

ENDS = "seattle", "new-york"
GAP_TARGET_MS = 50
KINDS = [kind for kind in faults.TITLES if kind != "flap-silent"]
FULL = [("fcp", False), ("fcp", True), ("frr-50ms", False), ("frr-50ms", True), ("frr-10ms", False)]


def misses(row):
    """What is wrong with one of FCP's rows."""
    found = []
    for trial in row["trials"]:
        found += [f"{trial[key]} {key}" for key in ("lost", "duplicated", "damaged") if trial[key]]
        found += ["it did not recover"] * (not trial["recovered"])
        if row["fault"] != "busy" and not any("detoured" in each for each in trial["counters"].values()):
            found.append("the fault missed the stream")
    if (row["fault"], row["delays"]) == ("silent", False) and row["longest_gap_ms"] >= GAP_TARGET_MS:
        found.append(f"a median longest gap of {row['longest_gap_ms']:.0f} ms")
    return found


def measure(runs, kinds, quick):
    network = load("topozoo/Abilene")
    for system, delays in runs:
        repeats = {} if quick or delays else {"silent": 7 if system == "fcp" else 3}
        plan = [(faults.place(kind, network, *ENDS), repeats.get(kind, 1)) for kind in kinds]
        seconds = 2 if quick else 60 if system == "fcp" else 5
        for row in trials.rows(
            system, network, ENDS, plan, delays=delays, rate=1000, seconds=seconds, note=note
        ):
            note(f"{system}{', latencies' * delays}, {faults.TITLES[row['fault']]}: {row['most_lost']} lost")
            yield row


def show(rows):
    by_key = {(row["system"], row["delays"], row["fault"]): row for row in rows}
    peers = [name for name in frr.TUNINGS if any(row["system"] == name for row in rows)]
    for delays in sorted({row["delays"] for row in rows}):
        print(f"\n{'With' if delays else 'Without'} real latencies. Target for FCP: 0 lost, 0 duplicated.")
        lines = []
        for row in (row for row in rows if (row["system"], row["delays"]) == ("fcp", delays)):
            line = [faults.TITLES[row["fault"]]]
            line += [sum(trial[key] for trial in row["trials"]) for key in ("sent", "lost", "duplicated")]
            line.append(round(row["longest_gap_ms"]))
            for peer in (by_key.get((name, delays, row["fault"])) for name in peers):
                line += [peer["lost"], round(peer["longest_gap_ms"])] if peer else [None, None]
            lines.append(line)
        headers = [f"{name} {what}" for name in peers for what in ("lost", "gap")]
        print_table(["fault", "fcp sent", "lost", "duplicated", "gap ms", *headers], lines)
    silent = by_key["fcp", False, "silent"]
    gap, count = silent["longest_gap_ms"], len(silent["trials"])
    print(f"\nLongest gap at one silent cut, median of {count}: {gap:.1f} ms (target: under {GAP_TARGET_MS})")
    for name in peers:
        print(f"  {gap / by_key[name, False, 'silent']['longest_gap_ms']:.2f} times that of {name}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--json", type=Path, metavar="FILE")
    parser.add_argument("--no-frr", action="store_true")
    arguments = parser.parse_args()
    runs = [("fcp", False), ("frr-50ms", False)] if arguments.quick else FULL
    runs = [run for run in runs if run[0] == "fcp" or not arguments.no_frr]
    try:
        version = None if arguments.no_frr else frr.version()
    except FcpError as error:
        sys.exit(str(error).replace("--system fcp", "--no-frr"))
    with interruptible():
        rows = list(
            measure(runs, ["carrier", "silent", "flap"] if arguments.quick else KINDS, arguments.quick)
        )
    show(rows)
    if arguments.json:
        figures = {"cores": len(os.sched_getaffinity(0)), "frr": version, "results": rows}
        arguments.json.write_text(json.dumps(figures, indent=2) + "\n")
    missed = [(row, found) for row in rows if row["system"] == "fcp" and (found := misses(row))]
    for row, found in missed:
        print(f"MISSED, {faults.TITLES[row['fault']]}{', latencies' * row['delays']}: {', '.join(found)}")
        print(*(f"  {trial['counters']}" for trial in row["trials"]), sep="\n")
    sys.exit(bool(missed))


if __name__ == "__main__":
    main()
