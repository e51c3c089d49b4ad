"""What a file can say of a link: a weight, a delay or a length, under many names and in several units."""

from __future__ import annotations

import re
from fractions import Fraction
from functools import lru_cache
from typing import Literal, NamedTuple

from fcprouterd.netmap.errors import quote
from fcprouterd.topology.geography import FIBRE_KM_PER_MS
from fcprouterd.topology.numbers import MAX_DELAY_MS, checked_delay, checked_weight
from fcprouterd.topology.sketch import Edge

Kind = Literal["cost", "delay", "length"]

# Where a file has two names of one kind, the earlier is read.
NAMES: dict[Kind, tuple[str, ...]] = {
    "cost": ("cost", "weight", "metric", "igp metric", "ospf cost", "igp cost", "igp weight", "link cost"),
    "delay": ("delay", "latency", "link delay", "propagation delay"),
    "length": ("length", "distance", "dist", "link length"),
}
_MILLI = Fraction(1, 1000)
UNITS: dict[Kind, dict[str, Fraction]] = {  # in ms and in km
    "cost": {},
    "delay": {
        **dict.fromkeys(("ms", "msec", "milliseconds"), Fraction(1)),
        **dict.fromkeys(("s", "sec", "seconds"), 1 / _MILLI),
        **dict.fromkeys(("us", "μs", "usec", "microseconds"), _MILLI),
        "ns": _MILLI**2,
    },
    "length": {"km": Fraction(1), "m": _MILLI, **dict.fromkeys(("mi", "miles"), Fraction("1.609344"))},
}


class Measure(NamedTuple):
    kind: Kind
    rank: int
    unit: str


def _measures() -> dict[str, Measure]:
    found = {unit: Measure("length", len(NAMES["length"]), unit) for unit in ("km", "miles")}
    for kind, names in NAMES.items():
        for rank, name in enumerate(names):
            for unit in ("", *UNITS[kind]):
                found[f"{name} {unit}".strip()] = measure = Measure(kind, rank, unit)
                if unit != "s":  # `delays` is a plural
                    found[name.replace(" ", "") + unit] = measure
    return found


MEASURES = _measures()


@lru_cache(maxsize=256)
def measure_of(name: str) -> Measure | None:
    """For an attribute's name or a column's heading, such as `Latency (us)` or `length_km`."""
    return MEASURES.get(" ".join(re.findall(r"[^\W_]+", name.casefold())))


def split_unit(kind: Kind, text: str) -> tuple[str, str]:
    """`10ms` gives `10` and `ms`. What is no unit of this kind stays with the number."""
    found = re.fullmatch(r"(.*[\d.])\s?([^\W\d]+)", text.strip()[:200])
    return (found[1], found[2]) if found and found[2].casefold() in UNITS[kind] else (text, "")


def set_measure(edge: Edge, kind: Kind, value: Fraction, unit: str = "") -> None:
    """Raises ValueError with a cause that is fit to show."""
    if kind == "cost":
        edge.weight = checked_weight(value)
        return
    value *= scale_of(kind, unit)
    if kind == "delay":
        edge.delay = checked_delay(value)
    elif value < 0 or (unit and value > MAX_DELAY_MS * FIBRE_KM_PER_MS):
        raise ValueError(f"a link's length cannot be {float(value):g}{' km' * bool(unit)}")
    else:
        edge.length, edge.km = float(value), float(value) if unit else None


def scale_of(kind: Kind, unit: str) -> Fraction:
    if unit and unit.casefold() not in UNITS[kind]:
        usual = "s, ms or us" if kind == "delay" else "km, m or miles"
        raise ValueError(f"the {kind}'s unit is {quote(unit)}; give it in {usual}")
    return UNITS[kind].get(unit.casefold(), Fraction(1))
