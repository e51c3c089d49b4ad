"""The `fcplab run` command."""

from __future__ import annotations

import contextlib
import json
from pathlib import Path

import click

from fcprouterd.ctl.output import cell, json_option, note, print_json, print_records, print_table
from fcprouterd.lab.cli.interruption import interruptible
from fcprouterd.lab.cli.pictures import FILE, plot_option, writable
from fcprouterd.lab.cli.terminal import progress_bar, remark
from fcprouterd.lab.scenario.file import ScenarioFile
from fcprouterd.lab.scenario.play import Json, Outcome, play
from fcprouterd.lab.scenario.reader import Scenario, examples, read_scenario
from fcprouterd.netmap.errors import FileError
from fcprouterd.netmap.yamlfile import load_yaml

_COLUMNS = ("name", "sent", "lost", "duplicated", "reordered", "longest_gap_ms", "median_delay_ms")


@click.command()
@click.argument("spec", metavar="SCENARIO", required=False)
@click.option("--sim", is_flag=True, help="Play it on the simulator: no root, and the same result each time.")
@click.option("--seed", type=click.IntRange(0), help="In place of the file's.")
@click.option("--check", is_flag=True, help="Check the file and print its steps, but start nothing.")
@click.option("--list", "listing", is_flag=True, help="List the examples.")
@click.option("--out", type=FILE, callback=writable, help="Write the result as JSON.")
@plot_option
@json_option
def run(
    spec: str | None,
    sim: bool,
    seed: int | None,
    check: bool,
    listing: bool,
    out: Path | None,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Play a scenario of traffic, faults and expectations.

    SCENARIO is a file or an example's name. It gets a lab of its own. Exits with 1 if an expectation fails.
    """
    if listing:
        found = [
            {"name": name, "description": load_yaml(path, ScenarioFile).description, "file": str(path)}
            for name, path in examples().items()
        ]
        print_records(found, ("name", "description"), as_json)
        return
    if spec is None:
        raise click.UsageError("name a scenario file, or one of the examples that --list shows")
    scenario = read_scenario(spec, seed, remark)
    if check:
        steps = [{"at": step.at, "do": step.do, "command": str(step)} for step in scenario.steps]
        print_records(steps, ("at", "command"), as_json)
        return
    outcome = _on_simulator(scenario) if sim else _on_lab(scenario)
    if as_json:
        print_json(outcome.report)
    else:
        _print(outcome.report)
    if out:
        out.write_text(json.dumps(outcome.report, indent=2) + "\n")
    if plot:
        from fcprouterd.lab.scenario.plot import draw

        draw(outcome, plot)
    if failed := [check for check in outcome.report["checks"] if not check["passed"]]:
        first, others = failed[0], f" (and {len(failed) - 1} more failed)" * (len(failed) > 1)
        cause = (
            f"{first['of']}: {first['what']} was {cell(first['found'])}, expected {_expected(first)}{others}"
        )
        raise FileError(scenario.document.source, first["line"], cause)


def _on_simulator(scenario: Scenario) -> Outcome:
    from fcprouterd.lab.scenario.virtual import VirtualStage

    if any(step.target.kind == "coordinator" for step in scenario.steps):
        remark("the simulator has no coordinators, so their faults do nothing")
    return play(scenario, VirtualStage(scenario))


def _on_lab(scenario: Scenario) -> Outcome:
    from fcprouterd.lab.scenario.real import RealStage

    with interruptible(), contextlib.ExitStack() as stack:
        with progress_bar() as progress:
            stage = RealStage(scenario, stack, progress, remark)
        return play(scenario, stage, lambda now, step: note(f"{now:8.3f}  {step}"))


def _expected(check: Json) -> str:
    return "at most " * (type(check["expected"]) in (int, float)) + cell(check["expected"])


def _print(report: Json) -> None:
    if report["streams"]:
        print_records(report["streams"], _COLUMNS)
        click.echo()
    if any(stream["lost"] for stream in report["streams"]) and report["drops"]:
        drops = ((name, *drop) for name, each in report["drops"].items() for drop in each.items())
        print_table(("router", "dropped", "packets"), drops)
        click.echo()
    if report["checks"]:
        print_table(
            ("result", "of", "what", "expected", "found"),
            (
                ("ok" if c["passed"] else "FAILED", c["of"], c["what"], _expected(c), cell(c["found"]))
                for c in report["checks"]
            ),
        )
        click.echo()
    passed = sum(check["passed"] for check in report["checks"])
    click.echo(f"{passed} of {len(report['checks'])} expectations met.")
