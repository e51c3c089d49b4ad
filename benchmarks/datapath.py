"""The data path beside nebula, wireguard-go and the bare veth. Run it as root, on an idle machine.

All contenders stand ready at once, and each round gives each of them the same load in turn. A figure is
the median over the rounds, and a ratio is the median of the rounds' ratios. CPU time is that of the
tunnel's own processes, user and system. Four hops share this machine's cores with each other and with iperf3.

In `peers`, the load `udp` is one flow, and `flows` is 500 interleaved ones from flood.c. Both are sent as
fast as one process can. The latest release stands beside the checkout for `tcp`, which must be no slower.
To run some loads at one hop: --only peers --hops 1 --load flows --load tcp
"""

import ipaddress
import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from random import Random
from statistics import median

from benchmarks import command, tunnels
from benchmarks.figures import described, interleaved, judged, ratio, risen
from benchmarks.programs import COMPILER
from benchmarks.tunnels import PATHS
from fcprouterd.netmap.model import Link, NetworkMap, Router
from fcprouterd.protocol.maps.prefixes import PrefixTable
from fcprouterd.sim.network import VirtualNetwork, key_of, udp_frame
from tests.hosts import Site
from tests.released import RELEASES
from tests.transfer import DETOUR, transfer_across_a_cut

# Each load's unit, and its one-hop targets as multiples of nebula's figure.
LOADS = {
    "tcp": ("Gbit/s", "CPU s/Gbit", {"extension": 3.5, "pure Python": 1.5}),
    "udp": ("thousand 64-byte packets/s", "CPU µs/packet", {"extension": 1.25, "pure Python": 0.6}),
    "flows": ("thousand 64-byte packets/s of 500 flows", "CPU µs/packet", {"extension": 1.7}),
    "ping": ("µs", None, {"extension": 1.0, "pure Python": 1.5}),
}
HOPS = 1, 4
RELEASE = RELEASES[-1]
CONTENDERS = {
    "veth": tunnels.veth,
    "nebula": tunnels.nebula,
    "wireguard-go": tunnels.wireguard,
    **{path: partial(tunnels.fcprouterd, extension=extension) for path, extension in PATHS.items()},
    RELEASE: partial(tunnels.fcprouterd, extension=True, commit=RELEASE),
}
PREFIX_LENGTHS = (16, 19, 20, 21, 22, 22, 23, 24, 24, 24, 24, 24, 24)
LOOKUPS = {
    "packet": "a packet from the TUN to the wire",
    "busy": "longest match alone, 500 destinations",
    "spread": "longest match alone, 20,000 destinations",
}


def peers(options):
    figures, loads = {}, options.load or LOADS
    wanted = {"nebula", *(options.contender or CONTENDERS)} - ({RELEASE} if "tcp" not in loads else set())
    makers = {name: make for name, make in CONTENDERS.items() if name in wanted}
    makers |= {program: partial(tunnels.wireguard, program=program) for program in options.wireguard_go}
    for hops in options.hops or HOPS:
        with ExitStack() as stack:
            rows = {name: stack.enter_context(make(hops)) for name, make in makers.items()}
            for load in loads:
                entered = {name: row for name, row in rows.items() if name != RELEASE or load == "tcp"}
                figures[f"{load}, {hops}"] = compared(entered, load, hops, options)
    return figures


def compared(rows, load, hops, options):
    unit, cpu_unit, targets = LOADS[load]
    before = {name: row.counters() for name, row in rows.items() if row.routers}
    measures = {name: row.load(load, options.seconds if hops == 1 else 1) for name, row in rows.items()}
    results = interleaved(options.rounds if hops == 1 else min(options.rounds, 3), measures)
    print(f"{load}, {hops} hop{'s' * (hops > 1)}, in {unit}")
    figures = {}
    for name, runs in results.items():
        value, cpu = map(median, zip(*runs, strict=True))
        times = ratio(results, name, "nebula")
        line = f"  {name:14}{value:9.2f}{times:7.2f} x nebula"
        line += f"{cpu:8.2f} {cpu_unit}" if cpu_unit and cpu else ""
        if hops == 1 and name in targets:
            line += " " + judged(times, **{"most" if load == "ping" else "least": targets[name]})
        print(line)
        figures[name] = record = {"value": value, "unit": unit, "cpu": cpu, "to_nebula": times, "runs": runs}
        if name == "extension" and RELEASE in results:
            record["to_release"] = times = ratio(results, name, RELEASE)
            print(f"    {times:.2f} x {RELEASE}", *[judged(times, 1)] * (hops == 1))
        if name in before:
            record["counters"] = risen(before[name], rows[name].counters())
            print(f"    routers: {described(record['counters'])}")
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
            assert net["a"].take(net.now)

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
    parser = command.parser_for(__doc__, PARTS)
    parser.add_argument(
        "--wireguard-go", action="append", default=[], metavar="PROGRAM", help="another build to compare"
    )
    parser.add_argument("--hops", action="append", type=int, choices=HOPS, help="of `peers`; default: both")
    parser.add_argument("--load", action="append", choices=LOADS, help="of `peers`; default: all")
    parser.add_argument(
        "--contender", action="append", choices=CONTENDERS, help="of `peers`, beside nebula; default: all"
    )
    options = parser.parse_args()
    command.require(parser, [COMPILER, *tunnels.PROGRAMS, *options.wireguard_go])
    rounds, seconds, options.minute = (1, 1, 4) if options.quick else (5, 2, 60)
    options.rounds, options.seconds = options.rounds or rounds, options.seconds or seconds
    command.run(PARTS, options)


if __name__ == "__main__":
    main()
