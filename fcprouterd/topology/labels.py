"""Costs, delays and lengths that a drawing writes beside its links: `50`, `cost 50`, `12 ms`, `300 km`."""

from __future__ import annotations

import re
from contextlib import suppress
from functools import lru_cache

from fcprouterd.netmap.errors import quote
from fcprouterd.topology.measures import NAMES, Kind, measure_of, set_measure, split_unit
from fcprouterd.topology.numbers import parse_decimal
from fcprouterd.topology.sketch import Edge, Sketch

_PART = re.compile(r"(?:([^\W\d][^\d=:]*)[=:]?\s*)?(\d.*)")
_FIELDS: dict[Kind, str] = {"cost": "weight", "delay": "delay", "length": "length"}


def read_labels(sketch: Sketch) -> None:
    """Labels give a measure if no link has it as an attribute, and half of the labelled ones show it."""
    labelled = [edge for edge in sketch.edges if edge.labels]
    parts = [_parts(edge) for edge in labelled]
    for kind, name in _FIELDS.items():
        if any(getattr(edge, name) is not None for edge in sketch.edges):
            continue
        shown = [[(part, trial) for part in own if (trial := _reading(kind, part))] for own in parts]
        if not labelled or 2 * sum(len(found) == 1 for found in shown) < len(labelled):
            continue
        sketch.notes.append(f"the labels of links are taken as their {kind}s")
        for edge, own, found in zip(labelled, parts, shown, strict=True):
            if len(found) == 1:
                part, trial = found[0]
                own.remove(part)
                setattr(edge, name, getattr(trial, name))
                edge.km = edge.km if trial.km is None else trial.km
    unread = [quote(own[0]) for own in parts if own]
    sketch.note_each("link label(s)", unread, "not read")


def _parts(edge: Edge) -> list[str]:
    pieces = re.split(r"\n|[,;]\s|\s[/|]\s", "\n".join(edge.labels)[:200], maxsplit=5)
    return [piece.strip() for piece in pieces if piece.strip()]


@lru_cache(maxsize=1024)
def _reading(kind: Kind, part: str) -> Edge | None:
    """An edge with only this measure, if that is what the part shows."""
    if found := _PART.fullmatch(part):
        number, unit = split_unit(kind, found[2])
        measure = measure_of(found[1] or NAMES[kind if unit else "cost"][0])
        if measure and measure.kind == kind:
            trial = Edge("", "")
            with suppress(ValueError):
                # Half the world writes 2.5 as 2,5, but 1,200 could be either.
                value = parse_decimal(re.sub(r",(?=\d\d?$)", ".", number), "")
                set_measure(trial, kind, value, unit or measure.unit)
                return trial
    return None
