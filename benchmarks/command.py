"""The command line of a benchmark that has named parts."""

import argparse
import json
import os
import shutil
import sys
from pathlib import Path

from benchmarks.figures import core_ticks
from fcprouterd.lab.cli.interruption import interruptible
from tests.hosts import ENVIRONMENT

STOLEN_SHARE = 0.02  # no priority helps against more: timers run late, and routers stall


def positive(kind):
    def number(text):
        if not (value := kind(text)) > 0:
            raise argparse.ArgumentTypeError(f"{text} is not above 0")
        return value

    return number


def parser_for(description, parts):
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="one short round of everything")
    parser.add_argument("--json", type=Path, metavar="FILE", help="write every figure here too")
    parser.add_argument("--only", action="append", choices=parts, help="run this part; may be repeated")
    parser.add_argument("--rounds", type=positive(int), help="how often to repeat a measurement")
    parser.add_argument("--seconds", type=positive(int), help="the length of one measurement")
    return parser


def require(parser, programs):
    if os.geteuid():
        parser.error("namespaces and TUN devices need root")
    if absent := [program for program in programs if not shutil.which(program, path=ENVIRONMENT["PATH"])]:
        parser.error(f"cannot find {', '.join(absent)}; `make packages` installs Debian's")


def run(parts, options):
    sys.stdout.reconfigure(line_buffering=True)
    figures = {}
    with interruptible():  # so that the daemons are stopped
        for name in options.only or parts:
            before = core_ticks()
            figures[name] = parts[name](options)
            passed, stolen = (after - first for first, after in zip(before, core_ticks(), strict=True))
            if stolen > STOLEN_SHARE * passed:
                print(f"note: the hypervisor took {stolen / passed:.0%} of the cores' time during `{name}`")
            if options.json:
                options.json.write_text(json.dumps(figures, indent=1) + "\n")
