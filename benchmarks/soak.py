"""Ten minutes of traffic on Abilene under random cuts, crashes, restarts, applies and rekeys. Needs root.

Its links carry 2 Mbit/s, with delays of 0.1 to 100 ms, jitter, and up to 2% random loss. The three streams
together would fill 70% of one.
Exits with 1 unless all of these hold:

* No daemon or coordinator logs an error, or ends without being told to.
* Every lost or repeated packet is explained (benchmarks/excuses.py), and at least half of all packets had
  no excuse to be lost.
* Three routers and one coordinator are never restarted. Between two quiet moments, a third of the way in
  and at the end, none gains a descriptor or more than 2 MB. The others are held to the largest of the three.
  TCP connections are counted for the network as a whole.
* Every kind of event took place.

--no-hold turns holding off, and must fail: it shows that the check can. --quick takes 40 s.
"""

import argparse
import json
import math
import os
import re
import sys
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from random import Random

from benchmarks.excuses import Judge, Outage
from fcprouterd.lab import Lab
from fcprouterd.lab.cli.interruption import interruptible
from fcprouterd.lab.traffic.stream import Stream
from fcprouterd.lab.traffic.tally import runs

STREAMS = (("seattle", "new-york", 4), ("washington-dc", "sunnyvale", 6), ("houston", "chicago", 4))
STEADY = ("seattle", "kansas-city", "new-york")
RATE, REKEY_SECONDS, MAX_OUTAGES, MAX_GROWTH_MB = 200, 3, 3, 2.0
DELAY_MS, LOSSES, LINK_RATE = (0.1, 100), (0, 0.005, 0.02), 2_000_000
SIZE = 170  # of the UDP payload; about 290 on the wire
EVENTS = ("down", "blackhole", "kill", "stop", "apply", "down", "blackhole", "one-way", "coordinator")
ERROR = re.compile(r"^\S+ error .*|^Traceback.*", re.MULTILINE)


class Soak:
    def __init__(self, lab, seed):
        self.lab, self.chance = lab, Random(seed)
        self.links = [link.ends for link in lab.network.links]
        self.outages, self.open, self.deck = [], [], []
        self.events = Counter()

    def until(self, end):
        while time.monotonic() < end:
            time.sleep(self.chance.uniform(0.3, 1.3))
            self.repair(time.monotonic())
            if len(self.open) < MAX_OUTAGES:
                self.deck = self.deck or self.chance.sample(EVENTS, len(EVENTS))
                self.strike(self.deck.pop())

    def strike(self, event):
        lab, broken = self.lab, {outage.target for _, outage in self.open}
        self.events[event] += 1
        if event == "apply":
            self.apply()
        elif event == "coordinator":
            lab.coordinator_kill(2)
            lab.coordinator_start(2, wait=False)
        elif event in ("kill", "stop"):
            router = self.chance.choice([r for r in lab.network.routers if r not in {*STEADY, *broken}])
            self.begin(event, router)
            getattr(lab, f"router_{event}")(router)
        else:
            ends = self.chance.sample(
                self.chance.choice([e for e in self.links if frozenset(e) not in broken]), 2
            )
            self.begin("down" if event == "down" else "blackhole", frozenset(ends))
            if event == "down":
                lab.link_down(*ends)
            else:
                lab.link_blackhole(*ends, one_way=event == "one-way")

    def apply(self):
        network = self.lab.network
        link = self.chance.choice(network.links)
        link.cost = self.chance.choice([cost for cost in range(200, 2400, 100) if cost != link.cost])
        self.lab.apply(network)

    def begin(self, kind, target):
        self.outages.append(Outage(kind, target, time.monotonic()))
        self.open.append((time.monotonic() + self.chance.uniform(0.2, 3), self.outages[-1]))

    def repair(self, now):
        for entry in [entry for entry in self.open if entry[0] <= now]:
            outage = entry[1]
            if isinstance(outage.target, str):
                self.lab.router_start(outage.target)
            else:
                self.lab.link_up(*outage.target)
            outage.end = time.monotonic()
            self.open.remove(entry)

    def handshakes(self):
        return sum(self.lab.request(name, "counters")["counts"]["handshakes"] for name in STEADY)

    def quiet(self):
        """Repairs everything, and gives each process's least memory and descriptors over a few seconds."""
        self.repair(float("inf"))
        self.lab.coordinator_start(2)
        self.lab.wait_for_links(120)
        deadline = time.monotonic() + 60
        while not self.flooding() and time.monotonic() < deadline:
            time.sleep(0.5)
        shown = self.lab.show()
        programs = {router["name"]: router["daemon_pid"] for router in shown["routers"]}
        programs |= {f"@{each['rank']}": each["daemon_pid"] for each in shown["coordinators"]}
        samples = []
        for _ in range(8):
            time.sleep(0.5)
            samples.append({name: usage(pid) for name, pid in programs.items()})
        return {
            name: {key: min(s[name][key] for s in samples) for key in samples[0][name]} for name in programs
        }

    def flooding(self):
        """Whether every connection for maps is back after its back-off. Each is a descriptor."""
        statuses = (self.lab.request(name, "status") for name in self.lab.network.routers)
        return all(peer["connected"] for status in statuses for peer in status["flooding"]["peers"])

    def logged_errors(self):
        shown = self.lab.show()
        logs = [Path(each["log"]) for each in shown["routers"] + shown["coordinators"]]
        return [line for log in logs for line in ERROR.findall(log.read_text(errors="replace"))]


def usage(pid):
    """Anonymous memory, since pages of files come and go with the machine's other work."""
    kilobytes = int(re.search(r"RssAnon:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1])
    return {"mb": kilobytes * 1024 / 1e6} | descriptors(pid)


def descriptors(pid):
    """Live TCP connections are counted apart, since a coordinator's move from one router to another."""
    tables = (Path(f"/proc/{pid}/net/{name}").read_text().splitlines()[1:] for name in ("tcp", "tcp6"))
    rows = [line.split() for table in tables for line in table]
    live, held = {f"socket:[{row[9]}]" for row in rows if row[3] == "01"}, []
    for path in Path(f"/proc/{pid}/fd").iterdir():
        with suppress(FileNotFoundError):
            held.append(os.readlink(path))
    connections = sum(name in live for name in held)
    return {"fds": len(held) - connections, "connections": connections}


def growth(early, late):
    """Of each process. One that may have been restarted is compared with the largest of its kind."""
    largest = {key: max(early[name][key] for name in early if name[0] != "@") for key in ("mb", "fds")}
    bases = {name: early[name] if name in STEADY or name[0] == "@" else largest for name in late}
    connections = sum(late[name]["connections"] - early[name]["connections"] for name in late)
    each = {name: {key: round(late[name][key] - bases[name][key], 2) for key in largest} for name in late}
    return each | {"all connections": {"mb": 0, "fds": connections}}


def verdicts(soak, results, began):
    judge, counts, unexplained = Judge(soak.links, soak.outages), Counter(), []
    for (source, destination, _), result in zip(STREAMS, results, strict=True):
        own, packets = judge.judge(source, destination, result.packets)
        counts += own
        for first, last in runs(packets):
            near = [o for o in soak.outages if o.start - 3 < last.sent_at and first.sent_at < o.end + 3]
            told = [f"{o.kind} {name_of(o)} {o.start - began:.2f}-{o.end - began:.2f}" for o in near]
            unexplained.append(
                f"{source} to {destination}: {last.number - first.number + 1} with {first.copies} copies, "
                f"sent {first.sent_at - began:.2f}-{last.sent_at - began:.2f} s; near {', '.join(told)}"
            )
    return counts, unexplained


def name_of(outage):
    return outage.target if isinstance(outage.target, str) else "--".join(sorted(outage.target))


def run(seconds, seed, hold):
    config = {"rekey_after": f"{REKEY_SECONDS}s", "hold": hold}
    with Lab("topozoo/Abilene", replicas=2, config=config) as lab:
        soak = Soak(lab, seed)
        for ends in soak.links:
            delay = math.exp(soak.chance.uniform(*map(math.log, DELAY_MS)))
            lab.link_set(
                *ends, delay=delay, jitter=delay / 10, loss=soak.chance.choice(LOSSES), rate=LINK_RATE
            )
        options = {"rate": RATE, "size": SIZE, "seconds": seconds + 600, "patience": 5}
        streams = [Stream(lab, a, b, family=family, **options).start() for a, b, family in STREAMS]
        began, handshakes = time.monotonic(), soak.handshakes()
        try:
            soak.until(began + seconds / 3)
            early = soak.quiet()
            soak.until(began + seconds)
            late = soak.quiet()
        except Exception:  # as when a daemon has died
            print(*soak.logged_errors(), sep="\n")
            raise
        finally:
            for stream in streams:
                stream.hush()
        results = [stream.stop() for stream in streams]
        counts, unexplained = verdicts(soak, results, began)
        drops = {name: lab.request(name, "counters")["drops"] for name in lab.network.routers}
        return {
            "seconds": seconds,
            "seed": seed,
            "events": {**soak.events, "rekey": soak.handshakes() - handshakes},
            "packets": dict(sorted(counts.items())),
            "unexplained": unexplained,
            "damaged": sum(result.damaged for result in results),
            "errors": soak.logged_errors(),
            "growth": growth(early, late),
            "usage": {"early": early, "late": late},
            "drops": {name: {reason: n for reason, n in each.items() if n} for name, each in drops.items()},
        }


def targets(figures):
    """Each as its text, and whether it was met."""
    packets, grown = figures["packets"], figures["growth"].values()
    unexplained = sum(count for verdict, count in packets.items() if "UNEXPLAINED" in verdict)
    share = packets.get("had to arrive", 0) / packets["sent"]
    memory, descriptors = (max(each[key] for each in grown) for key in ("mb", "fds"))
    absent = [event for event in {*EVENTS, "rekey"} if not figures["events"].get(event)]
    return [
        (f"{unexplained} packets lost or repeated without an explanation (target: 0)", not unexplained),
        (f"{figures['damaged']} packets damaged (target: 0)", not figures["damaged"]),
        (f"{share:.0%} of the packets had no excuse to be lost (target: 50% or more)", share >= 0.5),
        (f"{len(figures['errors'])} errors logged (target: 0)", not figures["errors"]),
        (
            f"memory grew by {memory:.2f} MB at most (target: {MAX_GROWTH_MB:g} or less)",
            memory <= MAX_GROWTH_MB,
        ),
        (f"descriptors grew by {descriptors} at most (target: 0)", descriptors <= 0),
        (f"kinds of event that never took place: {', '.join(absent) or 'none'}", not absent),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--json", type=Path, metavar="FILE")
    parser.add_argument("--seconds", type=float)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--no-hold", action="store_true")
    arguments = parser.parse_args()
    seconds = arguments.seconds or (40 if arguments.quick else 600)
    with interruptible():
        figures = run(seconds, arguments.seed, not arguments.no_hold)
    print(
        f"{seconds:g} s, seed {arguments.seed}:", ", ".join(f"{n} {e}" for e, n in figures["events"].items())
    )
    for verdict, count in figures["packets"].items():
        print(f"  {count:9,} {verdict}")
    for line in figures["unexplained"][:20] + figures["errors"][:20]:
        print(" ", line)
    for text, met in targets(figures):
        print("ok    " if met else "MISSED", text)
    if arguments.json:
        arguments.json.write_text(json.dumps(figures, indent=2) + "\n")
    sys.exit(not all(met for _, met in targets(figures)))


if __name__ == "__main__":
    main()
