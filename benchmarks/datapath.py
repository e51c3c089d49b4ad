"""The data path beside nebula, wireguard-go and the bare veth. Run it as root, on an idle machine.

All contenders stand ready at once, and each round gives each of them the same load in turn. A figure is
the median over the rounds, and a ratio is the median of the rounds' ratios. CPU time is that of the
tunnel's own processes, user and system. Four hops share this machine's cores with each other and with iperf3.
"""

import argparse
import ipaddress
import json
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from random import Random
from statistics import median

from benchmarks import tunnels
from benchmarks.tunnels import PATHS
from fcprouterd.netmap.model import Link, NetworkMap, Router
from fcprouterd.protocol.maps.prefixes import PrefixTable
from fcprouterd.sim.network import VirtualNetwork, key_of, udp_frame
from tests.hosts import Site
from tests.transfer import DETOUR, transfer_across_a_cut

# Each load's unit, and its one-hop targets as multiples of nebula's figure.
LOADS = {
    "tcp": ("Gbit/s", "CPU s/Gbit", {"extension": 3.5, "pure Python": 1.5}),
    "udp": ("thousand 64-byte packets/s", "CPU µs/packet", {"extension": 1.25, "pure Python": 0.6}),
    "ping": ("µs", None, {"extension": 1.0, "pure Python": 1.5}),
}
PREFIX_LENGTHS = (16, 19, 20, 21, 22, 22, 23, 24, 24, 24, 24, 24, 24)
LOOKUPS = {
    "packet": "a packet from the TUN to the wire",
    "busy": "longest match alone, 500 destinations",
    "spread": "longest match alone, 20,000 destinations",
}


def judged(value, least=None, most=None):
    met = value >= least if most is None else value <= most
    return (
        f"(target: {f'{least} or more' if most is None else f'{most} or less'}, {'met' if met else 'MISSED'})"
    )


def interleaved(rounds, measures):
    results = {name: [] for name in measures}
    for number in range(rounds):
        for name in list(measures)[:: -1 if number % 2 else 1]:
            results[name].append(measures[name]())
    return results


def ratio(results, name, other):
    return median(ours[0] / theirs[0] for ours, theirs in zip(results[name], results[other], strict=True))


def peers(options):
    figures = {}
    for hops in (1, 4):
        with ExitStack() as stack:
            rows = {
                "veth": tunnels.veth(hops),
                "nebula": tunnels.nebula(hops),
                "wireguard-go": tunnels.wireguard(hops),
            }
            rows |= {program: tunnels.wireguard(hops, program) for program in options.wireguard_go}
            rows |= {path: tunnels.fcprouterd(hops, extension) for path, extension in PATHS.items()}
            rows = {name: stack.enter_context(row) for name, row in rows.items()}
            for load, (unit, cpu_unit, targets) in LOADS.items():
                measures = {
                    name: row.load(load, options.seconds if hops == 1 else 1) for name, row in rows.items()
                }
                results = interleaved(options.rounds if hops == 1 else min(options.rounds, 3), measures)
                print(f"{load}, {hops} hop{'s' * (hops > 1)}, in {unit}")
                for name, runs in results.items():
                    value, cpu = map(median, zip(*runs, strict=True))
                    times = ratio(results, name, "nebula")
                    line = f"  {name:14}{value:9.2f}{times:7.2f} x nebula"
                    line += f"{cpu:8.2f} {cpu_unit}" if cpu_unit and cpu else ""
                    if hops == 1 and name in targets:
                        line += " " + judged(times, **{"most" if load == "ping" else "least": targets[name]})
                    print(line)
                    record = {"value": value, "unit": unit, "cpu": cpu, "to_nebula": times, "runs": runs}
                    figures.setdefault(f"{load}, {hops}", {})[name] = record
    return figures


def kept_share(options, what, least, hops, loads, **burden):
    figures = {}
    for path, extension in PATHS.items():
        with (
            tunnels.fcprouterd(hops, extension) as clean,
            tunnels.fcprouterd(hops, extension, **burden) as burdened,
        ):
            for load in loads:
                rows = {"clean": clean, "burdened": burdened}
                results = interleaved(
                    2 * options.rounds - 1, {n: row.load(load, 1) for n, row in rows.items()}
                )
                share = ratio(results, "burdened", "clean")
                print(f"{load} {what}, {path}: {share:.2f} of the clean figure {judged(share, least)}")
                figures[f"{load}, {path}"] = {"share": share, "runs": results}
            assert burdened.total("detoured") or "failures" not in burden
    return figures


def failures(options):
    return kept_share(options, "over 2 hops, carrying 3 failures", 0.9, 2, ["tcp"], failures=3)


def policies(options):
    """Each is for this traffic's source and destination, so that only its port tells."""
    match = {"from": "r1", "to": "r2"}
    unmet = [{"name": f"p{n}", "match": match | {"port": 10_000 + n}, "rate": "1mbit"} for n in range(1000)]
    return kept_share(options, "past 1,000 policies", 0.95, 1, ["tcp"], policies=unmet)


def lookups(options):
    """In one process. Destinations are drawn evenly from the prefixes, and each packet is a new flow."""
    rng, measures = Random(1), {name: {} for name in LOOKUPS}
    for size in (100, 100_000):
        prefixes = set()
        while len(prefixes) < size:
            address = rng.randrange(11 << 24, 126 << 24)
            prefixes.add(ipaddress.ip_network((address, rng.choice(PREFIX_LENGTHS)), strict=False))
        targets = [p[rng.randrange(256)] for p in rng.choices(sorted(prefixes), k=20_000)]
        texts = tuple(map(str, sorted(prefixes)))
        routers = (
            Router(1, "a", key_of("a").public, "10.0.0.1"),
            Router(2, "b", key_of("b").public, prefixes=texts),
        )
        net = VirtualNetwork(NetworkMap("lookups", 1, routers, (Link(1, (1, 2), (1, 1)),)))
        net.settle()
        table = PrefixTable((text, True) for text in texts)
        frames = [udp_frame("10.0.0.1", str(target), b"", port=n) for n, target in enumerate(targets)]

        def enter(frame, net=net):
            net["a"].from_tun([frame], net.now)
            assert net["a"].take()

        addresses = [target.packed for target in targets]
        measures["packet"][size] = rate_of(enter, frames)
        measures["busy"][size] = rate_of(table.longest, addresses[:500] * 100)
        measures["spread"][size] = rate_of(table.longest, addresses)
    figures = {}
    for name, what in LOOKUPS.items():
        results = interleaved(options.rounds, measures[name])
        share, micros = ratio(results, 100_000, 100), 1e6 / median(run[0] for run in results[100_000])
        print(
            f"{what}, 100,000 prefixes: {micros:.2f} µs, "
            f"{share:.2f} of the speed with 100 {judged(share, 0.8)}"
        )
        figures[name] = {"share": share, "microseconds": micros}
    return figures


def rate_of(work, items):
    work(items[0])  # builds what is built at first use

    def measure():
        start = time.thread_time()
        for item in items:
            work(item)
        return [len(items) / (time.thread_time() - start)]

    return measure


def resident_mb(pid):
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def saturation(options):
    """TCP, then small packets. Both paths share the minute: C is at the ends, and Python in the middle."""
    with tunnels.fcprouterd(2, [True, False, True]) as row, ThreadPoolExecutor(1) as thread:
        before, sizes = row.total("link_failures"), []
        for load in ("tcp", "udp"):
            running = thread.submit(row.load(load, options.minute // 2))
            while not running.done():
                time.sleep(0.5)
                sizes.append(max(map(resident_mb, row.pids)))
            running.result()
        downs = row.total("link_failures") - before
        dropped = row.total("tun_overload") + row.total("link_overload")
    growth = max(sizes[len(sizes) // 4 :]) - max(sizes[: len(sizes) // 4])
    print(
        f"{options.minute} s at saturation: {downs} links went down {judged(downs, most=0)}; "
        f"{dropped:,} drops counted"
    )
    print(
        f"  largest daemon {max(sizes):.0f} MB {judged(max(sizes), most=150)}, "
        f"{growth:+.1f} MB after the first quarter"
    )
    return {"links_down": downs, "dropped": dropped, "resident_mb": sizes, "growth_mb": growth}


def cut(options):
    figures = {}
    for path, extension in PATHS.items():
        with Site() as site:
            site.behind_gateway(*"abc")
            site.boot({name: {} for name in "abc"}, DETOUR, {"extension": extension})
            figures[path] = result = transfer_across_a_cut(site, options.seconds * 100_000_000)
        print(
            f"TCP across a silent cut, {path}: {result['bytes'] / 1e6:.0f} MB, "
            f"intact: {result['intact']} (target: True); "
            f"{result['rescued']} packets rescued, longest pause {result['longest_pause'] * 1e3:.0f} ms"
        )
    return figures


def idle(options):
    figures = {}
    for path, extension in PATHS.items():
        with Site() as site:
            site.behind_gateway(*"habcd")
            site.boot(
                {name: {} for name in "habcd"}, [("h", leaf) for leaf in "abcd"], {"extension": extension}
            )
            time.sleep(2)
            start, used = time.monotonic(), tunnels.cpu_seconds(site["h"].daemon.pid)
            time.sleep(3 * options.seconds)
            share = (tunnels.cpu_seconds(site["h"].daemon.pid) - used) / (time.monotonic() - start) * 100
        print(f"idle with four links, {path}: {share:.2f}% of a core {judged(share, most=1)}")
        figures[path] = share
    return figures


PARTS = {part.__name__: part for part in (peers, failures, policies, lookups, saturation, cut, idle)}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="one short round of everything")
    parser.add_argument("--json", type=Path, metavar="FILE", help="write every figure here too")
    parser.add_argument("--only", action="append", choices=PARTS)
    parser.add_argument("--rounds", type=int)
    parser.add_argument(
        "--wireguard-go", action="append", default=[], metavar="PROGRAM", help="another build to compare"
    )
    options = parser.parse_args()
    if os.geteuid():
        parser.error("namespaces and TUN devices need root")
    if absent := tunnels.absent(options.wireguard_go):
        parser.error(f"cannot find {', '.join(absent)}; `make packages` installs Debian's")
    rounds, options.seconds, options.minute = (1, 1, 4) if options.quick else (5, 2, 60)
    options.rounds = options.rounds or rounds
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the daemons are stopped
    figures = {}
    for name in options.only or PARTS:
        figures[name] = PARTS[name](options)
        if options.json:
            options.json.write_text(json.dumps(figures, indent=1) + "\n")


if __name__ == "__main__":
    main()
