"""What a failure costs while it lasts, with notices and as published. docs/lasting-failures.md has figures.

Every part but `daemons` runs whole routers on the virtual clock, so its figures are exact and repeat.
`daemons` needs root. --quick takes a sample of the cuts, and a smaller hub.
"""

import itertools
import random
import select
import socket
import threading
import time
from statistics import mean, median

from msgspec.structs import replace

from benchmarks.command import parser_for, require, run
from benchmarks.figures import judged
from fcprouterd.lab import Lab
from fcprouterd.lab.traffic.throughput import measure
from fcprouterd.netmap.model import Policy
from fcprouterd.netmap.network import LinkSpec, Network, RouterSpec
from fcprouterd.protocol.settings import Settings
from tests.protocol.failures import (
    SERVER,
    Ways,
    as_published,
    best_cost,
    crossings,
    errors,
    hops_since,
    hubs,
    public_map,
    running,
    sent_since,
    with_exits,
)
from tests.protocol.rig import Stream, counted
from tests.support import map_of

ABILENE = "topozoo/Abilene"
ENDS = "seattle", "new-york"


def both(netmap):
    return {"as published": as_published(netmap), "with notices": netmap}.items()


def cut(net, netmap, links):
    for link in links:
        net.link_blackhole(*netmap.link_names(netmap.link_by_id[link]))


def plain_links(net, source, target):
    tables = net[source].maps.active
    return tables.paths.route(tables.netmap.router_by_name[target].id, frozenset(), 0)


def stretches(netmap, links, delays):
    """Of each pair whose plain path is cut, the worst from 1 s after the cut, plus three round trips."""
    net = running(netmap, delays=delays)
    best = {
        pair: cost
        for pair in itertools.permutations(netmap.router_by_name, 2)
        if not set(links).isdisjoint(plain_links(net, *pair)) and (cost := best_cost(netmap, links, *pair))
    }
    ways, settled = Ways(net), net.now + 1
    cut(net, netmap, links)
    streams = {pair: Stream(net, *pair, 1.6 if delays else 1.2, 10) for pair in best}
    net.run(1.9)
    for pair, stream in streams.items():
        stream.assert_whole()
        since = settled + 6 * min(stream.delays) * delays
        yield max(ways.cost(stream, number) for number in sent_since(stream, since)) / best[pair]


def stretch(options):
    figures = {}
    for (name, netmap), count, delays in itertools.product(both(public_map(ABILENE)), (1, 2), (False, True)):
        cuts = list(itertools.combinations(netmap.link_by_id, count))
        if options.quick:
            cuts = random.Random(0).sample(cuts, 8)
        found = [each for links in cuts for each in stretches(netmap, links, delays)]
        title = f"{name}, {count} cut{', delays' * delays}"
        figures[title] = {"mean": mean(found), "worst": max(found), "paths": len(found)}
        print(f"{title}: cost over best {mean(found):.2f}, worst {max(found):.2f}, {len(found)} paths")
    return figures


def three_cuts(netmap):
    """Every three cuts that leave a way between the ends, and that a fresh packet meets."""
    net = running(netmap)
    paths, egress = net[ENDS[0]].maps.active.paths, netmap.router_by_name[ENDS[1]].id
    plain = set(paths.route(egress, frozenset(), 0))
    for links in itertools.combinations(netmap.link_by_id, 3):
        if plain.intersection(links) and (best := paths.route(egress, frozenset(links), 0)):
            yield links, len(best)


def hops(options):
    figures = {}
    for name, netmap in both(public_map(ABILENE)):
        found = []
        for links, best in three_cuts(netmap):
            if best == 8:
                net = running(netmap)
                cut(net, netmap, links)
                stream = Stream(net, *ENDS, 1.5, 50).finish(0.2)
                found += hops_since(stream, stream.start + 1)
        figures[name] = found
        print(f"{name}: {min(found)} to {max(found)} hops, over {len(found)} sets of three cuts that leave 8")
    return figures


def toward(netmap, victim, sources, dead):
    net = running(netmap, delays=True)
    if dead:
        net.kill(victim)
    streams = [Stream(net, source, victim, 6, 100) for source in sources]
    before = crossings(net)
    net.run(9 if dead else 6.1)
    count = sum(stream.count for stream in streams)
    return (crossings(net) - before) / count, sum(len(errors(stream)) for stream in streams) / count


def dead_router(options):
    figures, netmap = {}, public_map("sndlib/germany50")
    rng, names = random.Random(0), sorted(netmap.router_by_name)
    for victim in rng.sample(names, 1 if options.quick else 3):
        sources = rng.sample([name for name in names if name != victim], 3)
        alive, _ = toward(netmap, victim, sources, dead=False)
        for name, variant in both(netmap):
            dead, answered = toward(variant, victim, sources, dead=True)
            figures[f"{victim}, {name}"] = {"alive": alive, "dead": dead, "answered": answered}
            print(
                f"{victim}, {name}: {dead:.1f} crossings a packet, {alive:.1f} while it lived: "
                f"{dead / alive:.2f} times {judged(dead / alive, most=1.5)}; ICMP for {answered:.0%}"
            )
    return figures


def bystander(options):
    figures = {}
    for name, netmap in both(hubs(8)):
        net = running(netmap, 0.005)
        for link in netmap.links:
            net.link_set(*netmap.link_names(link), rate=10e6)
        net.kill("h1")
        net.run(3)
        for n in range(2, 8):
            Stream(net, f"s{n}", "h1", 3, 100, size=1200)
        stream = Stream(net, "s0", "s1", 3, 100, size=1200).finish()
        figures[name] = {"lost": stream.lost, "worst_delay": max(stream.delays)}
        print(f"{name}: lost {stream.lost} of {stream.count}, worst delay {max(stream.delays) * 1000:.0f} ms")
    return figures


def dead_exit(options):
    figures, spokes = {}, 100 if options.quick else 1000
    for name, netmap in both(hubs(spokes)):
        net = running(netmap, 0.01, Settings(hello_interval=1.0))  # or the hellos would take minutes
        net.kill("h1")
        net.run(5)
        stream = Stream(net, "s0", None, 2, 100, to=SERVER).finish(1)
        first, late = (sorted(hops_since(stream, stream.start + wait)) for wait in (0, 1))
        figures[name] = {"lost": stream.lost, "hops": first, "hops_after_1_s": late}
        print(
            f"{name}, {spokes} spokes: lost {stream.lost} of {stream.count}; hops {first}, after 1 s {late}"
        )
    return figures


def fallback(options):
    figures, line = {}, ["a", "b", "c", "d"]
    netmap = map_of([*itertools.pairwise(line), *((name, "fw") for name in line)])
    policy = Policy("p", via=(netmap.router_by_name["fw"].id,), fallback=True)
    for name, variant in both(replace(netmap, policies=(policy,))):
        net = running(variant, 0.005)
        net.kill("fw")
        net.run(10)
        stream = Stream(net, "a", "b", 4, 200).finish(2)
        delays = dict(zip(stream.numbers, stream.delays, strict=True))
        slow = [number for number, delay in delays.items() if delay > 0.01]
        figures[name] = {
            "lost": stream.lost,
            "slow_for": (max(slow) + 1) / 200,
            "last": delays[stream.count - 1],
        }
        print(
            f"{name}: lost {stream.lost}; slow for {figures[name]['slow_for']:.2f} s of 4, "
            f"and the last took {figures[name]['last'] * 1000:.0f} ms (the plain path: 5 ms)"
        )
    return figures


def repair(options):
    netmap, waits, lost = public_map(ABILENE), [], 0
    for link, lasts in itertools.product(plain_links(running(netmap), *ENDS), (2.0, 2.13, 2.26, 2.39)):
        net = running(netmap, delays=True)
        stream = Stream(net, *ENDS, 4.5, 100)
        net.run(0.2)
        cut(net, netmap, [link])
        net.run(lasts)
        net.link_up(*netmap.link_names(netmap.link_by_id[link]))
        repaired = net.now
        stream.finish(0.5)
        plain = stream.delays[0] + 0.0005
        last = max(n for n, delay in zip(stream.numbers, stream.delays, strict=True) if delay > plain)
        waits.append(stream.start + (last + 1) / stream.rate - repaired)
        lost += stream.lost
        rate = counted(net, "scouts_sent") / (lasts + waits[-1])
    print(
        f"back on the best path after {median(waits):.2f} s, at worst {max(waits):.2f} s "
        f"{judged(max(waits), most=1)}; lost {lost}; {rate:.1f} scouts a second"
    )
    return {"waits": waits, "lost": lost}


def copies(options):
    netmap = with_exits(map_of([("a", "x1", 1), ("a", "x2", 2), ("x1", "x2", 2)]), x1=1, x2=1)
    cases = {
        "duplicate": (replace(netmap, policies=(Policy("voice", duplicate=True),)), lambda net: None),
        "carrier cut": (netmap, lambda net: net.link_down("a", "x1")),
        "silent cut": (netmap, lambda net: net.link_blackhole("a", "x1")),
        "acknowledgements cut": (netmap, lambda net: net.link_blackhole("x1", "a", one_way=True)),
        "exit frozen": (
            netmap,
            lambda net: (net.freeze("x1"), net.at(net.now + 0.5, lambda: net.thaw("x1"))),
        ),
    }
    figures = {}
    for name, (variant, fault) in cases.items():
        net = running(variant, 0.02)
        stream = Stream(net, "a", None, 2, 1000, to=SERVER)
        net.run(1)
        fault(net)
        stream.finish()
        figures[name] = {"repeated": stream.repeated, "lost": stream.lost}
        print(f"{name}: repeated {stream.repeated} and lost {stream.lost} of {stream.count}")
    return figures


def longest_pause(lab, source, target, changes):
    """Of one TCP connection at full speed, while another thread makes the changes."""
    with lab.socket(target) as listener, lab.socket(source) as sender:
        listener.bind((lab.address(target), 0))
        listener.listen()
        sender.connect(listener.getsockname())
        with listener.accept()[0] as receiver:
            sender.setblocking(False)
            thread, data, times = threading.Thread(target=changes), bytes(1 << 18), []
            thread.start()
            while thread.is_alive():
                readable, writable, _ = select.select([receiver], [sender], [], 0.1)
                if writable:
                    sender.send(data)
                if readable and receiver.recv(1 << 18, socket.MSG_DONTWAIT):
                    times.append(time.monotonic())
    return max(later - earlier for earlier, later in itertools.pairwise([*times, time.monotonic()]))


def daemons(options):
    """A square: the way round the cut is as long as the plain way, so the two speeds can be compared."""
    costs = {"ab": 1, "bd": 1, "ac": 2, "cd": 2}
    network = Network(
        name="square",
        routers={name: RouterSpec() for name in "abcd"},
        links=[LinkSpec(ends=tuple(ends), cost=cost) for ends, cost in costs.items()],
    )
    ratios, pauses, seconds = [], [], options.seconds or 2
    with Lab(network) as lab:

        def fail_and_repair():
            for change in (lab.link_down, lab.link_up):
                time.sleep(0.7)
                change("b", "d")
            time.sleep(1.2)

        for _ in range(options.rounds or (1 if options.quick else 5)):
            lab.wait_for_links()
            plain = measure(lab, "a", "d", 4, seconds).bits_per_second
            lab.link_down("b", "d")
            leased = measure(lab, "a", "d", 4, seconds).bits_per_second
            assert lab.request("a", "notices"), "the cut was not noticed"
            lab.link_up("b", "d")
            lab.wait_for_links()
            time.sleep(1)
            ratios.append(leased / plain)
            pauses.append(longest_pause(lab, "a", "d", fail_and_repair))
            print(f"{plain / 1e9:.2f} Gbit/s plain, and {leased / 1e9:.2f} round the cut")
    print(f"TCP round a failure: {median(ratios):.2f} of full speed {judged(median(ratios), least=0.95)}")
    print(f"TCP's longest pause through a cut and its repair: {max(pauses) * 1000:.0f} ms")
    return {"ratios": ratios, "pauses": pauses}


PARTS = {
    part.__name__: part
    for part in (stretch, hops, dead_router, bystander, dead_exit, fallback, repair, copies, daemons)
}


def main():
    parser = parser_for(__doc__, PARTS)
    options = parser.parse_args()
    if "daemons" in (options.only or PARTS):
        require(parser, ["ip"])
    run(PARTS, options)


if __name__ == "__main__":
    main()
