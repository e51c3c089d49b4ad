"""Labs under more load than the cores carry, and faults under load. Run it as root, on an idle machine.

The load of `sweep` and `cut` is flood.c: numbered UDP packets of 64 bytes between ten pairs of routers, with
50 interleaved flows for each pair. It shares the cores with the routers, at real-time priority, so
the highest steps leave them less. What was really offered is printed.

sweep   With `hold: false`, the load doubles until no more is delivered, and the peak is what the cores carry.
        Multiples of that are then offered with holding and without, in turns; the share is the median of the
        rounds' ratios. "Delivered" counts only what arrives while the load lasts. A ping runs between the
        first pair, 20 times a second. When the load stops, every pair of routers is pinged until it
        answers; the time includes the check's own, which is given for the idle lab too. TCP (CUBIC, first
        pair) would take cores from the flood, so it gets a run of its own at each step. It is not starved if
        it delivers as many bytes as one of the flood's flows. A network that is still dark after 30 s ends
        its sweep.

cut     On Abilene with holding, the load grows by half until it is not delivered whole, and the last step is
        bisected twice. Whole means that in one of two tries none was lost, 90% or more was really offered,
        and 95% of that arrived while the load lasted. At 70% of the highest such load, the link that most
        pairs cross is cut silently.

kill    A transit router is killed on a square of lab links with 10 Mbit/s, 20 ms round trips and 1% loss. The
        load is 70% of that rate, in large UDP packets. It comes in bursts over a link that is twice as fast,
        so that the transit router has a queue. Its link's row is read just before it dies.

A packet that the sink's socket or an ingress's TUN dropped counts as lost, but is also shown apart: the first
is the benchmark's fault, and the second was never accepted. --carried skips the searches.
"""

import time
from collections import Counter
from functools import partial
from itertools import pairwise
from statistics import fmean, median

from benchmarks import command
from benchmarks.figures import described, judged, risen, shown, summed
from benchmarks.network import PATIENCE, running
from benchmarks.programs import COMPILER
from benchmarks.traffic import Flood, Ping, Tcp
from fcprouterd.netmap.network import LinkSpec, Network, RouterSpec

TOPOLOGIES = {"abilene": "topozoo/Abilene", "germany50": "sndlib/germany50"}
CONTENDERS = {"extension": True, "python": False}
PAIRS, FLOWS, BYTES = 10, 50, 64
FIRST_RATE, MAX_RATE = 2_000, 2_000_000  # packets a second, between which the searches stay
FAULT_LOAD = 0.7
FAULT_QUIET = 2  # seconds without an arrival, after which no rescue or copy is still to come
SQUARE = {("in", "transit"): 1, ("transit", "out"): 1, ("in", "round"): 2, ("round", "out"): 2}  # costs
SQUARE_RATE, SQUARE_BYTES, SQUARE_BURST_MS = 10_000_000, 1200, 40
FRAMING = 120  # about what IP, UDP, the tunnel and Ethernet add to a payload


def pairs_of(network):
    """A chain of routers that are evenly spread over the alphabet, and so scattered over the map."""
    return list(pairwise(network.names[:: len(network.names) // (PAIRS + 1)]))[:PAIRS]


def ends_of(network):
    return [(network.ends[a], network.ends[b]) for a, b in pairs_of(network)]


def flood(network, rate, seconds, **more):
    return Flood(ends_of(network), seconds, rate, FLOWS, BYTES, **more)


def probe(network, rate, options, **more):
    with flood(network, rate, options.probe_seconds, **more) as load:
        result = load.result()
    if options.verbose:
        print(f"    asked for {rate:,.0f}: {rates(result)}, {result['lost']:,} lost")
    network.calm()
    return result


def rates(result):
    return f"{result['offered']:,.0f} offered and {result['delivered']:,.0f} delivered a second"


def peak(network, options):
    rate, best = FIRST_RATE, 0
    while rate < MAX_RATE:
        result = probe(network, rate, options)
        levelled, best = result["delivered"] < 1.1 * best, max(best, result["delivered"])
        if levelled:
            break
        rate *= 2
    # The peak may lie between two steps, since a flood that is dropped takes cores too.
    return max(best, probe(network, 1.4 * best, options)["delivered"])


def highest_whole(network, options):
    def is_whole(rate):
        tries = (probe(network, rate, options) for _ in range(2))
        return any(
            not each["lost"] and each["offered"] >= 0.9 * rate and each["in_time"] >= 0.95 * each["sent"]
            for each in tries
        )

    low, high = 0, FIRST_RATE
    while high < MAX_RATE and is_whole(high):
        low, high = high, high * 1.5
    for _ in range(2):
        middle = (low + high) / 2
        low, high = (middle, high) if is_whole(middle) else (low, middle)
    assert low, f"not even {high:,.0f} packets a second were delivered whole; is the machine idle?"
    return low


def step(network, rate, seconds):
    before = network.counters()
    with flood(network, rate, seconds) as load, Ping(*ends_of(network)[0], seconds) as ping:
        load.wait_until_sent()
        answer_seconds = network.time_to_answer()
        figure = load.result() | {"answer_seconds": answer_seconds, "ping": ping.result()}
    if answer_seconds < PATIENCE:
        network.calm()
    return figure | {"counters": risen(before, network.counters())}


def step_with_tcp(network, rate, seconds):
    before = network.counters()
    with Tcp(*ends_of(network)[0], "cubic") as tcp, flood(network, rate, seconds) as load:
        tcp.start()
        load.wait_until_sent()
        received = tcp.received
        tcp.close()
        answer_seconds = network.time_to_answer()
        figure = load.result() | {"answer_seconds": answer_seconds}
    if answer_seconds < PATIENCE:
        network.calm()
    return figure | {
        "tcp_mbit": received * 8e-6 / figure["seconds"],
        "flow_mbit": figure["delivered"] / (PAIRS * FLOWS) * BYTES * 8e-6,
        "counters": risen(before, network.counters()),
    }


def stayed_dark(run):
    return run["answer_seconds"] >= PATIENCE


def sweep_step(network, rate, options):
    runs = {"plain": [], "held": []}
    for number in range(options.rounds):
        for name in list(runs)[:: -1 if number % 2 else 1]:
            network.hold(name == "held")
            runs[name].append(step(network, rate, options.seconds))
    network.hold(True)
    tcp = step_with_tcp(network, rate, options.seconds)
    plain, held = runs.values()
    every = [*held, tcp]
    figure = {
        "offered": median(run["offered"] for run in held),
        "delivered": median(run["delivered"] for run in held),
        "share": median(a["delivered"] / b["delivered"] for a, b in zip(held, plain, strict=True)),
        "answered": fmean(run["ping"]["answered"] for run in held),
        "downs": sum(run["counters"]["counts"]["link_failures"] for run in every),
        "answer_seconds": max(run["answer_seconds"] for run in every),
        "tcp_times": tcp["tcp_mbit"] / tcp["flow_mbit"],
    }
    seconds, times = figure["answer_seconds"], figure["tcp_times"]
    print(
        rates(figure),
        f"{figure['share']:.2f} of what `hold: false` delivers {judged(figure['share'], 0.8)}",
        f"{figure['downs']} healthy links declared down {judged(figure['downs'], most=0)}",
        f"all pairs answer after {seconds:.2f} s {judged(seconds, most=2)}",
        f"ping: {figure['answered']:.2f} answered {judged(figure['answered'], 0.95)}",
        f"TCP: {tcp['tcp_mbit']:.3f} Mbit/s, {times:.1f} x one flood flow {judged(times, 1)}",
        f"routers: {described(summed(run['counters'] for run in every))}",
        sep="\n    ",
    )
    return figure | runs | {"with_tcp": tcp}


def sweep_one(topology, extension, options):
    with running(topology, extension, hold=False) as network:
        idle, carried, steps = network.time_to_answer(), options.carried or peak(network, options), []
        print(f"  the cores carry {carried:,.0f} packets a second; idle, all pairs answer in {idle:.2f} s")
        for times in options.step:
            print(f"  {times:g} x: ", end="")
            steps.append({"times": times} | sweep_step(network, times * carried, options))
            if stayed_dark(steps[-1]):
                print("  the network has not recovered, so this sweep ends here")
                break
        largest = network.largest_mb()
    print(f"  largest daemon: {largest:.0f} MB")
    return {"carried": carried, "idle_answer_seconds": idle, "steps": steps, "largest_mb": largest}


def sweep(options):
    figures = {}
    for topology in options.topology or TOPOLOGIES:
        for name in options.contender or CONTENDERS:
            print(f"Rising load on {topology}, {name}")
            figures[f"{topology}, {name}"] = sweep_one(TOPOLOGIES[topology], CONTENDERS[name], options)
    return figures


def outcome(load, network, before, without=None):
    """Of a load that met a fault."""
    figure, after = load.result(), network.counters(without)
    figure["counters"] = counters = risen(before, after)
    figure["detoured"] = after["counts"]["detoured"] - before["counts"]["detoured"]
    lost, repeated = figure["lost"], figure["repeated"]
    sink, tun = figure["sink_drops"], counters["drops"].get("tun_overload", 0)
    print(
        f"  {figure['sent']:,} sent, {figure['offered']:,.0f} a second: "
        f"{lost:,} lost {judged(lost, most=0)}, {repeated:,} repeated {judged(repeated, most=0)}",
        f"lost at the sink's socket {sink:,}, as tun_overload {tun:,}, in the network {lost - sink - tun:,}",
        f"routers: {described(counters)}",
        *["nothing was detoured, so the fault MISSED the load"] * (not figure["detoured"]),
        sep="\n    ",
    )
    return figure


def busiest_link(network):
    paths = [network.request(a, "trace", router=b)["path"] for a, b in pairs_of(network)]
    return Counter(tuple(sorted(link)) for path in paths for link in pairwise(path)).most_common(1)[0]


def cut_one(extension, options):
    with running(TOPOLOGIES["abilene"], extension) as network:
        link, crossing = busiest_link(network)
        carried, runs = options.carried or highest_whole(network, options), []
        print(f"  {carried:,.0f} a second are delivered whole; {crossing} pairs cross {' - '.join(link)}")
        for _ in range(options.rounds):
            network.calm()
            before = network.counters()
            with flood(network, FAULT_LOAD * carried, options.seconds, quiet=FAULT_QUIET) as load:
                time.sleep(options.seconds / 2)
                network.lab.link_blackhole(*link)
                runs.append(outcome(load, network, before))
            network.lab.link_up(*link)
    return {"carried": carried, "link": link, "runs": runs}


def kill_one(extension, options):
    routers = {name: RouterSpec() for ends in SQUARE for name in ends}
    square = Network("square", routers, [LinkSpec(ends, cost) for ends, cost in SQUARE.items()])
    rate, runs = FAULT_LOAD * SQUARE_RATE / 8 / (SQUARE_BYTES + FRAMING), []
    with running(square, extension) as network:
        for ends in SQUARE:
            faster = 2 if ends == ("in", "transit") else 1
            network.lab.link_set(*ends, delay=10, loss=0.01, rate=faster * SQUARE_RATE)
        pair = network.ends["in"], network.ends["out"]
        for _ in range(options.rounds):
            network.lab.router_start("transit")
            time.sleep(1)  # for the links to learn their round trips from hellos
            before = network.counters(without="transit")
            transit_before = network.request("transit", "counters")
            with Flood(
                [pair], options.seconds, rate, FLOWS, SQUARE_BYTES, SQUARE_BURST_MS, FAULT_QUIET
            ) as load:
                time.sleep(options.seconds / 2)
                dying = risen(summed([transit_before]), summed([network.request("transit", "counters")]))
                row = row_onwards(network)
                network.lab.router_kill("transit")
                figure = outcome(load, network, before, without="transit")
            print(f"    transit router: {described(dying)}")
            print(f"    it held {row['held_packets']} packets; its queue in ms: {shown(row.get('queue_ms'))}")
            runs.append(figure | {"transit_counters": dying, "transit_link": row})
    return {"runs": runs}


def row_onwards(network):
    """The transit router's link onwards, as soon as it has a queue, or after a few bursts without one."""
    end = time.monotonic() + 3 * SQUARE_BURST_MS / 1e3
    while True:
        row = next(row for row in network.request("transit", "links") if row["neighbour"] == "out")
        if row.get("queue_ms") or time.monotonic() > end:
            return row
        time.sleep(0.003)


def fault(title, measure, options):
    figures = {}
    for name in options.contender or ["extension"]:
        print(f"{title}, {name}")
        figures[name] = measure(CONTENDERS[name], options)
    return figures


PARTS = {
    "sweep": sweep,
    "cut": partial(fault, "A silent cut on Abilene at 70% of what the cores carry", cut_one),
    "kill": partial(fault, "A transit router killed at 70% of its link's rate", kill_one),
}


def main():
    parser = command.parser_for(__doc__, PARTS)
    number = command.positive(float)
    parser.add_argument(
        "--contender",
        action="append",
        choices=CONTENDERS,
        help="default: both in `sweep`, else the extension",
    )
    parser.add_argument("--topology", action="append", choices=TOPOLOGIES, help="of `sweep`; default: both")
    parser.add_argument(
        "--step", action="append", type=number, metavar="TIMES", help="of `sweep`; default: 0.5, 1, 2 and 4"
    )
    parser.add_argument(
        "--carried", type=number, metavar="PER_SECOND", help="what an earlier run's search found"
    )
    parser.add_argument("-v", "--verbose", action="store_true", help="each step of the searches")
    options = parser.parse_args()
    command.require(parser, [COMPILER, "ping"])
    rounds, seconds, options.probe_seconds, steps = (
        (1, 2, 0.5, [1, 4]) if options.quick else (3, 4, 1, [0.5, 1, 2, 4])
    )
    options.rounds, options.seconds = options.rounds or rounds, options.seconds or seconds
    options.step = options.step or steps
    command.run(PARTS, options)


if __name__ == "__main__":
    main()
