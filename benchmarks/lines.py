"""TCP over one hop of a line with a rate, a queue, delay, jitter and loss, beside nebula. Run it as root.

  lossy-cubic, lossy-bbr   100 Mbit/s, 40 ms round trip, 1% loss each way, a queue of one round trip
  shallow                  no loss, but a queue of 2 ms
  jitter                   no loss, but each way's delay is uniform from 5 to 35 ms, which reorders
  clean-10, clean-100      that many Mbit/s, 40 ms round trip, a queue of one round trip
  clean-1000               1 Gbit/s and a queue of 10 ms, with no delay
  sharing                  a plain CUBIC flow of the underlay beside a busy tunnel, on a clean 100 Mbit/s

The line is line.c, which queues and loses each frame by itself. At 1 Gbit/s that would take a core from the
tunnels, so there the line is the kernel's tbf. Among a line's counts, `overruns` and frames that were `late`
by a millisecond are the emulator's own faults: distrust a run that has many.

Every run has a new line and new daemons, so that none learns from another. TCP runs for a warm-up and then
for --seconds, and its speed is what the sink reads in those. Meanwhile a ping crosses the tunnel, and ten
times a second TCP's smoothed round trip and the sending router's `queue_ms` are read. Counters cover the
warm-up too. Contenders take turns. A figure is the median over the rounds, and a ratio is the median of the
rounds' ratios. The targets are for the extension. A contender that is named by a commit is that release.

In `sharing` the tunnel is busy for a warm-up before the plain flow starts, with CUBIC or with a UDP flood at
150% of the line's rate. The plain flow's share is its speed over the line's rate.
"""

import math
import time
from contextlib import ExitStack, contextmanager
from functools import partial
from statistics import fmean, median

from benchmarks import command, tunnels
from benchmarks.figures import described, interleaved, judged, listed, ratio, risen, shown
from benchmarks.programs import COMPILER
from benchmarks.traffic import End, Flood, Ping, Tcp
from benchmarks.wires import Shape
from tests.released import RELEASES

CONTENDERS = {
    "nebula": partial(tunnels.nebula, 1),
    "extension": partial(tunnels.fcprouterd, 1, True),
    "python": partial(tunnels.fcprouterd, 1, False),
} | {commit: partial(tunnels.fcprouterd, 1, True, commit=commit) for commit in RELEASES}
JUDGED = "extension"
LOSSY = Shape(100, 40, queue_ms=40, loss=0.01)
SAMPLES = 10  # a second
LINK_FIELDS = (
    "state",
    "rtt_ms",
    "loss",
    "rate_bps",
    "paced",
    "queue_ms",
    "resent",
    "held_packets",
    "datagram_size",
)
FLOOD_BYTES = 1300


@contextmanager
def watched(name, shape):
    """A contender on a new line, and a record that gets the line's and the routers' counts at the end."""
    wire, record = shape.wire(), {}
    with CONTENDERS[name](wire=wire.lay) as row:
        before = row.counters()
        yield row, record
        record["line"] = wire.counts()
        if row.routers:
            record["counters"] = risen(before, row.counters())


def follow(name, row, flows, options):
    """Returns each flow's Mbit/s, and samples of the first flow and of the link, all after the warm-up."""
    start, samples = time.monotonic(), []
    for tick in range((options.warm_up + options.seconds) * SAMPLES + 1):
        time.sleep(max(0, start + tick / SAMPLES - time.monotonic()))
        sample = {"time": time.monotonic(), "bytes": {label: flow.received for label, flow in flows.items()}}
        sample["tcp"] = next(iter(flows.values())).info()
        sample["link"] = row.routers[0].request("links")[0] if row.routers else {}
        samples.append(sample)
        if options.verbose and tick and tick % SAMPLES == 0:
            fields = [
                f"{label} {mbit:6.1f} Mbit/s" for label, mbit in speeds(samples[-SAMPLES - 1 :]).items()
            ]
            fields += ["TCP's rtt {rtt_ms:.0f} ms, retransmitted {retransmitted}".format(**sample["tcp"])]
            fields += [f"{field}={sample['link'][field]}" for field in LINK_FIELDS if field in sample["link"]]
            print(f"    {name} {tick // SAMPLES:3} s ", *fields, sep="  ")
    samples = samples[options.warm_up * SAMPLES :]
    return speeds(samples), samples


def speeds(samples):
    first, last = samples[0], samples[-1]
    seconds = last["time"] - first["time"]
    return {label: (count - first["bytes"][label]) * 8e-6 / seconds for label, count in last["bytes"].items()}


def own_queue(samples):
    delays = sorted(ms for sample in samples if (ms := sample["link"].get("queue_ms")) is not None)
    return {
        "queue_median_ms": median(delays) if delays else None,
        "queue_p95_ms": delays[math.ceil(0.95 * len(delays)) - 1] if delays else None,
    }


def transfer(name, shape, control, options):
    with (
        watched(name, shape) as (row, record),
        Tcp(*row.ends, control) as tcp,
        Ping(*row.ends, options.seconds, after=options.warm_up) as ping,
    ):
        mbit, samples = follow(name, row, {control: tcp.start()}, options)
        record |= own_queue(samples) | {
            "tcp_rtt_ms": fmean(sample["tcp"]["rtt_ms"] for sample in samples),
            "retransmitted": samples[-1]["tcp"]["retransmitted"],
            "ping_rtt_ms": ping.result()["rtt_ms"],
        }
    return mbit[control], record


def contest(name, shape, load, options):
    with watched(name, shape) as (row, record), ExitStack() as stack:
        underlay = [End(host.pid, f"198.18.1.{n}", host.socket) for n, host in enumerate(row.hosts, 1)]
        flows = {"plain": stack.enter_context(Tcp(*underlay, "cubic"))}
        if load == "flood":
            seconds, rate = 2 * options.warm_up + options.seconds, 1.5 * shape.mbit * 1e6 / 8 / FLOOD_BYTES
            flood = stack.enter_context(Flood([row.ends], seconds, rate, flows=1, size=FLOOD_BYTES))
        else:
            flows["tunnel"] = stack.enter_context(Tcp(*row.ends, load)).start()
        time.sleep(options.warm_up)
        flows["plain"].start()
        mbit, samples = follow(name, row, flows, options)
        if load == "flood":  # over the whole run, since the flood counts only at its end
            mbit["tunnel"] = flood.result()["delivered"] * FLOOD_BYTES * 8e-6
        record |= own_queue(samples) | {"tunnel_mbit": mbit["tunnel"]}
    return mbit["plain"], record


def compared(measure, shape, load, options):
    """For each contender, the medians of its figures, and its runs."""
    measures = {name: partial(measure, name, shape, load, options) for name in options.contender}
    results, figures = interleaved(options.rounds, measures), {}
    for name, runs in results.items():
        figures[name] = figure = {"mbit": median(mbit for mbit, _ in runs), "runs": runs}
        for key in runs[0][1].keys() - {"line", "counters"}:
            known = [record[key] for _, record in runs if record[key] is not None]
            figure[key] = median(known) if known else None
        has_peer = "nebula" in results and all(mbit for mbit, _ in results["nebula"])
        figure["to_nebula"] = ratio(results, name, "nebula") if has_peer else None
    return figures


def show_details(figure, most_queue_ms=None):
    if "counters" in figure["runs"][0][1]:
        middle, high = figure["queue_median_ms"], figure["queue_p95_ms"]
        target = f" {judged(high, most=most_queue_ms)}" if most_queue_ms else ""
        print(f"    our queue in ms: median {shown(middle)}, 95th percentile {shown(high)}{target}")
    for _, record in figure["runs"]:
        print(f"    line: {listed(record['line'])}")
        if "counters" in record:
            print(f"    routers: {described(record['counters'])}")


def speed(shape, targets, options, most_queue_ms=None):
    """`targets` gives each congestion control the least value of one of its figures, or of none."""
    figures = {}
    for control, least in targets.items():
        if options.load and control not in options.load:
            continue
        print(f"{control.upper()} on {shape}")
        figures[control] = compared(transfer, shape, control, options)
        for name, figure in figures[control].items():
            line = f"  {name:10}{figure['mbit']:7.1f} Mbit/s"
            if figure["to_nebula"] is not None:
                line += f"{figure['to_nebula']:7.2f} x nebula"
            print(line, *(judged(figure[key], value) for key, value in least.items() if name == JUDGED))
            print(
                f"    mean round trip in ms: TCP {figure['tcp_rtt_ms']:.1f}, "
                f"ping {shown(figure['ping_rtt_ms'])}; TCP retransmitted {figure['retransmitted']:,.0f}"
            )
            show_details(figure, most_queue_ms if name == JUDGED else None)
    return figures


def sharing(options):
    figures = {}
    for queue_ms in (10, 40):
        for load, what in {"cubic": "CUBIC", "flood": "a flood"}.items():
            if options.load and load not in options.load:
                continue
            shape = Shape(100, 40, queue_ms)
            print(f"Plain CUBIC beside a tunnel that carries {what}, on {shape}")
            figures[f"{load}, {queue_ms} ms"] = contenders = compared(contest, shape, load, options)
            for name, figure in contenders.items():
                figure["share"] = share = figure["mbit"] / shape.mbit
                target = f" {judged(share, 0.3)}" if name == JUDGED else ""
                print(
                    f"  {name:10} the plain flow keeps {share:.2f} of the line{target}; "
                    f"the tunnel carries {figure['tunnel_mbit']:.1f} Mbit/s"
                )
                show_details(figure)
    return figures


def clean(shape):
    return partial(
        speed, shape, {control: {"to_nebula": 0.9} for control in ("cubic", "bbr")}, most_queue_ms=20
    )


CASES = {
    "lossy-cubic": partial(speed, LOSSY, {"cubic": {"mbit": 70}}),
    "lossy-bbr": partial(speed, LOSSY, {"bbr": {"to_nebula": 0.95}}),
    "shallow": partial(speed, Shape(100, 40, queue_ms=2), {"bbr": {"to_nebula": 0.9}, "cubic": {}}),
    "jitter": partial(speed, Shape(100, 40, queue_ms=40, jitter_ms=30), {"bbr": {"to_nebula": 0.9}}),
    "clean-10": clean(Shape(10, 40, queue_ms=40)),
    "clean-100": clean(Shape(100, 40, queue_ms=40)),
    "clean-1000": clean(Shape(1000, 0, queue_ms=10)),
    "sharing": sharing,
}


def main():
    parser = command.parser_for(__doc__, CASES)
    parser.add_argument(
        "--contender",
        action="append",
        choices=CONTENDERS,
        help="may be repeated; default: nebula and extension",
    )
    parser.add_argument(
        "--load",
        action="append",
        choices=["cubic", "bbr", "flood"],
        help="only the runs whose tunnel carries this",
    )
    parser.add_argument(
        "-v", "--verbose", action="store_true", help="each second's speed, with the link's row"
    )
    options = parser.parse_args()
    options.contender = options.contender or ["nebula", JUDGED]
    peer = ["nebula", "nebula-cert"] * ("nebula" in options.contender)
    command.require(parser, [COMPILER, "ping", "tc", *peer])
    rounds, seconds, options.warm_up = (1, 2, 1) if options.quick else (1, 15, 3)
    options.rounds, options.seconds = options.rounds or rounds, options.seconds or seconds
    command.run(CASES, options)


if __name__ == "__main__":
    main()
