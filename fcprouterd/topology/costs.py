"""Whole-number costs for a sketch's links: from weights, else from distances, else all 1."""

from __future__ import annotations

import math
import statistics
from collections.abc import Collection, Sequence
from fractions import Fraction

from fcprouterd.netmap.model import MAX_COST
from fcprouterd.topology.sketch import Edge, Sketch

_WEIGHT_ERROR = Fraction(1, 100_000)
_LENGTH_ERROR = Fraction(1, 100)
_LENGTHS = {
    "coordinates": "distances in km, and delays those of a fibre that long",
    "plane": "distances in the plane",
    "file": "the lengths of links",
}


def costs_of(sketch: Sketch, links: Sequence[Edge], titles: Sequence[str]) -> list[tuple[int, int]]:
    """The cost in each direction of every link. `titles` name the links in notes."""
    if any(link.weight is not None for link in links):
        unweighted = [title for link, title in zip(links, titles, strict=True) if link.weight is None]
        sketch.note_each("link(s) with no weight", unweighted, "taken as weight 1")
        return _from_weights(sketch, links)
    if any(link.length is not None for link in links):
        return [(cost, cost) for cost in _from_lengths(sketch, links, titles)]
    if links:
        sketch.notes.append("no weights and no distances: every link costs 1")
    return [(1, 1)] * len(links)


def _from_weights(sketch: Sketch, links: Sequence[Edge]) -> list[tuple[int, int]]:
    one = Fraction(1)
    pairs = [(link.weight or one, link.weight_back or link.weight or one) for link in links]
    weights = {weight for pair in pairs for weight in pair}
    scale = Fraction(math.lcm(*(weight.denominator for weight in weights)))
    if max(weights) * scale > MAX_COST:
        scale /= math.gcd(*(int(weight * scale) for weight in weights))
    if max(weights) * scale > MAX_COST:
        scale = _scale_for(weights, _WEIGHT_ERROR)
        worst = max(_error(weight * scale) for weight in weights)
        sketch.notes.append(
            f"weights multiplied by {float(scale):.10g} and rounded to whole costs: none changes by more than"
            f" {float(100 * worst):.2g}%, but paths that tied may not"
        )
    elif scale != 1:
        sketch.notes.append(f"weights multiplied by {scale} to make whole costs with the same ratios")
    return [(_whole(forth * scale), _whole(back * scale)) for forth, back in pairs]


def _whole(value: Fraction) -> int:
    return max(1, round(value))


def _error(value: Fraction) -> Fraction:
    return abs(_whole(value) - value) / value


def _scale_for(values: Collection[Fraction], error: Fraction) -> Fraction:
    """The least power of ten after which rounding errs no more than that, or else the largest that fits."""
    most = MAX_COST / max(values, default=Fraction(1))
    scale = Fraction(10) ** min(0, math.floor(math.log10(most)))
    while scale < most and any(_error(value * scale) > error for value in values):
        scale *= 10
    return min(scale, most)


def _from_lengths(sketch: Sketch, links: Sequence[Edge], titles: Sequence[str]) -> list[int]:
    scale = Fraction(1)
    if sketch.lengths in ("file", "plane"):  # in any unit, so a whole one may be too coarse
        scale = _scale_for({Fraction(link.length) for link in links if link.length}, _LENGTH_ERROR)
    if sketch.lengths:
        times = f", multiplied by {float(scale):.10g}" * (scale != 1)
        sketch.notes.append(f"no weights: costs are {_LENGTHS[sketch.lengths]}{times}")
    lengths = [None if link.length is None else Fraction(link.length) * scale for link in links]
    typical = statistics.median_low(_whole(length) for length in lengths if length is not None)
    named = list(zip(lengths, titles, strict=True))
    sketch.note_each(
        "link(s) with both ends at one place",
        [title for length, title in named if length is not None and length <= 0.5],
        "cost 1",
    )
    sketch.note_each(
        "link(s) with " + ("no length" if sketch.lengths == "file" else "an end that has no coordinates"),
        [title for length, title in named if length is None],
        f"cost {typical}, the median of the others",
    )
    return [typical if length is None else _whole(length) for length in lengths]
