"""Runs the commands of a page as they stand there.

A `sh` block runs once. A `console` block only looks, so it is repeated until it prints what the page shows.
"""

import re

from tests.support import ROOT, until


def sections(page):
    """Each heading's blocks, as (kind, text). `page` is a file's name in docs/, or a page's text."""
    text = page if "\n" in page else (ROOT / "docs" / page).read_text(encoding="utf-8")
    found, heading = {}, None
    for title, kind, block in re.findall(r"^#+ ([^\n]+)|^```(\w*)\n(.*?)^```", text, re.S | re.M):
        heading = title or heading
        if kind:
            found.setdefault(heading, []).append((kind, block))
    return found


def shape(line):
    """Without padding, and without the round trips and losses that differ from run to run."""
    return [re.sub(r"^\d+\.\d+%?$", "N", word) for word in line.split()]


def follow(machine, blocks, first=""):
    """What the `sh` blocks print. `first` is what the reader did before, such as `cd`."""
    printed = ""
    for kind, text in blocks:
        if kind == "console":
            for command, *lines in (part.splitlines() for part in re.split(r"(?m)^\$ ", text)[1:]):
                _look(machine, f"{first}\n{command}", [shape(line) for line in lines if line != "..."])
        else:
            printed += machine.run(f"{first}\n{text}", timeout=800)
    return printed


def _look(machine, command, wanted):
    printed = ""

    def shows():
        nonlocal printed
        done = machine.attempt(command)
        printed = done.stdout + done.stderr
        found = [shape(line) for line in done.stdout.splitlines()]
        return done.returncode == 0 and all(line in found for line in wanted)

    try:
        until(shows, command)
    finally:
        print(f"$ {command}\n{printed}")
