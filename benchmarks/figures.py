"""Taking figures in turns, and showing them beside their targets."""

from collections import Counter
from pathlib import Path
from statistics import median

WATCHED = "resent", "rescued", "suspicions", "link_failures"


def judged(value, least=None, most=None):
    target = f"{least} or more" if most is None else f"{most} or less"
    if value is None:
        return f"(target: {target}, not measured)"
    met = value >= least if most is None else value <= most
    return f"(target: {target}, {'met' if met else 'MISSED'})"


def interleaved(rounds, measures):
    results = {name: [] for name in measures}
    for number in range(rounds):
        for name in list(measures)[:: -1 if number % 2 else 1]:
            results[name].append(measures[name]())
    return results


def ratio(results, name, other):
    return median(ours[0] / theirs[0] for ours, theirs in zip(results[name], results[other], strict=True))


def core_ticks():
    """The cores' time so far, and the part of it that a hypervisor gave to other machines."""
    ticks = list(map(int, Path("/proc/stat").read_text().split()[1:9]))
    return sum(ticks), ticks[-1]


def shown(value, form=".1f"):
    return "unknown" if value is None else format(value, form)


def listed(counts):
    return ", ".join(f"{name} {count:,}" for name, count in counts.items())


def summed(tables):
    """Routers' answers to the request `counters`, as one such answer."""
    total = {"counts": Counter(), "drops": Counter()}
    for table in tables:
        for kind, counter in total.items():
            counter.update(table[kind])
    return total


def risen(before, after):
    """Between two sums: the watched counts, and the drops that are not 0."""
    return {
        "counts": {name: after["counts"][name] - before["counts"][name] for name in WATCHED},
        "drops": dict(after["drops"] - before["drops"]),
    }


def described(rise):
    return f"{listed(rise['counts'])}; drops: {listed(rise['drops']) or 'none'}"
