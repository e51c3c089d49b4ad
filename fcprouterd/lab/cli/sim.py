"""`fcplab sim` and `reproduce`: neither needs root, or starts a daemon."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import partial
from math import isnan
from pathlib import Path
from typing import Any

import click
import msgspec
from click.core import ParameterSource
from rich.console import Console
from rich.progress import Progress as ProgressBar

from fcprouterd.ctl.output import F, json_option, note, print_json, print_records, print_table
from fcprouterd.netmap.atomic import write_atomically
from fcprouterd.netmap.model import NetworkMap
from fcprouterd.netmap.units import parse_milliseconds
from fcprouterd.protocol.link.watch import MISSED_HELLOS
from fcprouterd.sim import failures
from fcprouterd.sim.cluster import Cluster
from fcprouterd.sim.comparison import comparison_figures
from fcprouterd.sim.engine import KINDS, MODEL, USUAL_KINDS, Kind, Result, Run, simulate, simulated_map
from fcprouterd.sim.figures import RESULTS_VERSION, write_csv, write_figure, write_json
from fcprouterd.sim.names import Names, load_named
from fcprouterd.sim.scheme import Timers
from fcprouterd.sim.trace import MAX_SECONDS, dump_trace, read_trace
from fcprouterd.sim.workers import Progress, Runner, locally

DEFAULT_DURATION = 300.0
AFTER_TRACE = 10.0


class _Number(click.FloatRange):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        return self.fail("nan is not a number", param, ctx) if isnan(number) else number


class _Time(click.ParamType[float]):
    """Seconds. The unit is required: hellos are thought of in milliseconds and runs in seconds."""

    name = "time"

    def __init__(self, least: float = 0.0) -> None:
        self._least = least

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        if isinstance(value, float):
            return value
        try:
            seconds = (
                parse_milliseconds(value) / 1000 if value.strip().endswith("s") or value == "0" else None
            )
        except ValueError:
            seconds = None
        if seconds is None:
            self.fail(f"{value!r} is not a time with a unit, such as 50ms or 300s", param, ctx)
        if not self._least <= seconds <= MAX_SECONDS:
            self.fail(f"{value!r} is not between {self._least * 1000:g}ms and a year", param, ctx)
        return seconds


def _time_option(name: str, default: float | None, help: str, least: float = 0.0) -> Callable[[F], F]:
    text = None if default is None else f"{default:g}s" if default >= 1 else f"{default * 1000:g}ms"
    return click.option(name, type=_Time(least), default=text, show_default=True, help=help)


_seed = click.option("--seed", default=1, show_default=True, help="The same seed gives the same results.")
_jobs = click.option("--jobs", type=click.IntRange(1), help="Processes to use.  [default: one a core]")
_scheduler = click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster, not here.")
_FOLDER = click.Path(file_okay=False, writable=True, path_type=Path)


def _runner(jobs: int | None, scheduler: str | None) -> Runner:
    if scheduler is None:
        return locally(jobs)
    if jobs:
        raise click.UsageError("--jobs counts processes on this machine, so it does not go with --scheduler")
    return Cluster(scheduler, note)


def _load(spec: str) -> tuple[NetworkMap, Names]:
    netmap, names = load_named(spec)
    if netmap.shared or netmap.policies or netmap.mode != "hop-by-hop":
        note(f"{spec}: exits, policies and the mode are left out, since the baselines have none")
    return simulated_map(netmap), names


@contextmanager
def _progress(what: str) -> Iterator[Progress]:
    """A bar on a terminal, and a line for each tenth in a log."""
    if sys.stderr.isatty():
        with ProgressBar(console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(what, total=1)
            yield lambda fraction: bar.update(task, completed=fraction)
        return
    told = 0

    def tell(fraction: float) -> None:
        nonlocal told
        if int(fraction * 10) > told:
            told = int(fraction * 10)
            note(f"{what}: {told * 10}%")

    yield tell


@click.command()
@click.argument("spec", metavar="TOPOLOGY")
@click.option("--trace", type=click.Path(path_type=Path), help="Replay this CSV of time,event,a,b.")
@click.option(
    "--rate", type=_Number(1e-9, 1e6), default=0.1, show_default=True, help="Failures a second, in all."
)
@_time_option("--downtime", failures.DEFAULT_DOWNTIME, "Mean length of a failure.", 0.001)
@click.option(
    "--shape",
    type=_Number(failures.LEAST_SHAPE, 1000),
    default=failures.DEFAULT_SHAPE,
    show_default=True,
    help="Of the shifted Pareto distribution; lower has a heavier tail.",
)
@click.option("--carrier", is_flag=True, help="Drawn failures drop carrier, and are not silent.")
@_time_option("--duration", None, "Simulated time.  [default: 300s, or the trace and 10s more]", 0.001)
@click.option(
    "--packets",
    type=click.IntRange(1, 10**9),
    default=200_000,
    show_default=True,
    help="About how many to send.",
)
@click.option(
    "--scheme",
    "kinds",
    type=click.Choice(KINDS),
    multiple=True,
    help="Repeatable.  [default: all but fcp-notices]",
)
@click.option(
    "--backup-paths",
    type=click.IntRange(1, 32),
    multiple=True,
    default=[2],
    show_default=True,
    help="For each link. Repeatable.",
)
@_time_option("--hello", 0.05, "Hello interval of every scheme but link-state.", 0.001)
@_time_option("--dead", None, "Their dead interval.  [default: 3.1 hellos, as in the daemon]", 0.001)
@_time_option("--link-state-hello", Timers.hello, "Hello interval of link-state.", 0.001)
@_time_option("--link-state-dead", None, "Its dead interval.  [default: 5 hellos]", 0.001)
@_time_option("--throttle", Timers.throttle, "Least time between one router's advertisements.")
@_time_option("--retransmit", Timers.retransmit, "Wait for an advertisement's acknowledgement.", 0.001)
@_time_option("--up-delay", 0.0, "Wait before advertising a repaired link.")
@_time_option("--spf-delay", Timers.spf_delay, "From an advertisement's arrival to new routes.")
@_time_option("--spf-hold", Timers.spf_hold, "Least time between route computations.")
@click.option("--out", type=_FOLDER, help="Write CSV, JSON and plots into this folder.")
@_seed
@_jobs
@_scheduler
@json_option
def sim(
    spec: str,
    trace: Path | None,
    duration: float | None,
    packets: int,
    kinds: tuple[Kind, ...],
    backup_paths: tuple[int, ...],
    out: Path | None,
    seed: int,
    jobs: int | None,
    scheduler: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Compare FCP with link-state routing and fast reroute, in a model, under traced or random failures.

    To run whole routers on a virtual clock, use `fcplab run --sim`.
    """
    runner = _runner(jobs, scheduler)
    drawn = {name: options.pop(name) for name in ("rate", "downtime", "shape", "carrier")}
    fast = _detection(options.pop("hello"), options.pop("dead"), MISSED_HELLOS + 0.1)
    slow = _detection(options.pop("link_state_hello"), options.pop("link_state_dead"), 5)
    netmap, names = _load(spec)
    if trace:
        source_of = click.get_current_context().get_parameter_source
        if given := next((name for name in drawn if source_of(name) != ParameterSource.DEFAULT), None):
            raise click.UsageError(f"--{given} describes random failures, so it does not go with --trace")
        outages, last_event = read_trace(trace, names, note)
        duration = duration or last_event + AFTER_TRACE
    else:
        duration = duration or DEFAULT_DURATION
        shape = {name: drawn[name] for name in ("rate", "downtime", "shape")}
        outages = failures.pareto_outages(
            netmap, duration=duration, seed=seed, silent=not drawn["carrier"], **shape
        )
    if out:
        out.mkdir(parents=True, exist_ok=True)

    timers = Timers(**fast, **options)
    common = Run(netmap, outages, duration, "fcp", timers, seed, packets=packets)
    runs = [
        replace(
            common,
            kind=kind,
            backup_paths=count,
            timers=replace(timers, **slow) if kind == "link-state" else timers,
        )
        for kind in dict.fromkeys(kinds or USUAL_KINDS)
        for count in (dict.fromkeys(backup_paths) if kind == "backup-paths" else (0,))
    ]
    with _progress("simulating") as progress:
        results = runner([partial(simulate, run) for run in runs], progress)
    records = msgspec.to_builtins(results, str_keys=True)
    document = {
        "version": RESULTS_VERSION,
        "model": MODEL,
        "network": netmap.name,
        "routers": len(netmap.routers),
        "links": len(netmap.links),
        "seed": seed,
        "duration_s": duration,
        "failures": sum(outage.start < duration for outage in outages),
        "drawn": None if trace else drawn,
        "timers_s": {result.scheme: asdict(run.timers) for run, result in zip(runs, results, strict=True)},
        "results": records,
    }
    if as_json:
        print_json(document)
    else:
        note(f"a model: {MODEL}")
        note(f"in {duration:g} s, link failures: {document['failures']:,}, packets: {results[0].sent:,}")
        _print_results(results)
    if out:
        write_json(out / "results.json", document)
        write_csv(out / "results.csv", records)
        if not trace:
            write_atomically(out / "failures.csv", dump_trace(netmap, outages).encode())
        for figure in comparison_figures(results):
            write_figure(out, figure)
        note(f"wrote {out}")


def _detection(hello: float, dead: float | None, hellos: float) -> dict[str, float]:
    if dead is not None and dead <= hello:
        raise click.UsageError("a dead interval must be longer than its hello interval")
    return {"hello": hello, "dead": dead or round(hellos * hello, 9)}


def _print_results(results: list[Result]) -> None:
    print_table(
        ("scheme", "lost", "loss", "cut-off", "stretch", "worst", "delay-ms", "messages", "entries"),
        (
            (
                *(r.scheme, r.lost, f"{r.loss:.4%}", r.cut_off, r.mean_stretch and f"{r.mean_stretch:.5f}"),
                *(r.worst_stretch, r.worst_delay_ms, r.messages_per_link_s, round(r.mean_entries)),
            )
            for r in results
        ),
    )


@click.command()
@click.argument("specs", metavar="TOPOLOGY...", nargs=-1, required=True)
@click.option(
    "--out", type=_FOLDER, default="reproduction", show_default=True, help="Folder for CSV, JSON and plots."
)
@click.option(
    "--quick", is_flag=True, help="Short runs and few points: checks the machinery, not the thesis."
)
@click.option("--only-notices", is_flag=True, help="Make only the figure of stretch with notices.")
@click.option(
    "--packets",
    type=click.IntRange(1000, 10**9),
    help="About how many to send in each run.  [default: each pair pings every 15 s]",
)
@_seed
@_jobs
@_scheduler
@json_option
def reproduce(
    specs: tuple[str, ...],
    out: Path,
    quick: bool,
    only_notices: bool,
    packets: int | None,
    seed: int,
    jobs: int | None,
    scheduler: str | None,
    as_json: bool,
) -> None:
    """Reproduce figures 2.4 to 2.10 of the thesis.

    Name Rocketfuel's weights.intra files or their folders, Sprint (AS 1239) first. The rest are for
    the figures that compare topologies. Any other topology works too.
    """
    from fcprouterd.sim.reproduce import FULL, QUICK, Reproduction  # imports networkx
    from fcprouterd.sim.thesis_figures import ThesisFigures

    runner = _runner(jobs, scheduler)
    networks: dict[str, NetworkMap] = {}
    for number, spec in enumerate(specs, 1):
        netmap = _load(spec)[0]
        networks[f"{netmap.name} ({number})" if netmap.name in networks else netmap.name] = netmap
    scale = QUICK if quick else FULL
    reproduction = Reproduction(networks, replace(scale, packets=packets or scale.packets), seed)
    out.mkdir(parents=True, exist_ok=True)
    with _progress("reproducing") as progress:
        (reproduction.measure_notices if only_notices else reproduction.measure)(runner, progress)
    document = reproduction.document()
    write_json(out / "results.json", document)
    write_csv(out / "results.csv", document["runs"])
    figures = ThesisFigures(reproduction)
    for figure in [*([] if only_notices else figures.figures()), figures.notices()]:
        write_figure(out, figure)
    if not as_json:
        note(f"a model: {MODEL}")
    if as_json:
        print_json(document)
    elif only_notices:
        print_table(
            ("scheme", "failure-every-s", "sent", "lost", "stretch", "worst"),
            (
                (
                    r["scheme"] + "-tuned" * r["tuned"],
                    r["seconds_between_failures"],
                    r["sent"],
                    r["lost"],
                    f"{r['mean_stretch'] or 1:.5f}",
                    r["worst_stretch"],
                )
                for r in document["runs"]
            ),
        )
    else:
        print_records(document["headlines"], ("figure", "measure", "thesis", "ours"))
    note(f"wrote {out}")
