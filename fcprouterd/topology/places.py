"""Where a sketch's routers lie, on the Earth or in a plane, and so how long its links are."""

from __future__ import annotations

import math
import statistics
from collections.abc import Mapping, Sequence

from fcprouterd.topology.geography import Position, great_circle_km, on_earth, onto_equator
from fcprouterd.topology.sketch import Edge, Sketch

_LONGEST_KM = 100_000  # up to a geostationary satellite and back, and more


def settle_places(sketch: Sketch, links: Sequence[Edge]) -> None:
    """Put every position on the Earth, and give links their `length` and `km` where those can be known."""
    stated = [link for link in links if link.length is not None]
    unitless = [link for link in stated if link.km is None]
    points = {key: node.position for key, node in sketch.nodes.items() if node.position}
    drawn = {key: node.drawn_at for key, node in sketch.nodes.items() if node.drawn_at}
    if points:
        plane = sketch.plane or _off_the_earth(sketch, points)
        in_km = not plane and 0.8 < (_detour(unitless, points) or 1) < 10
    else:
        # topohub's `pos` is in degrees and networkx's is in a plane: only lengths tell them apart.
        plane = not all(map(on_earth, drawn.values())) or abs((_detour(stated, drawn) or 0) - 1) > 0.02
        in_km = not (drawn and plane)
    in_km = in_km and all((link.length or 0) <= _LONGEST_KM for link in unitless)
    for key, position in (onto_equator(points or drawn) if plane else points or drawn).items():
        sketch.nodes[key].position = position

    for link in links:
        ends = (points[link.a], points[link.b]) if link.a in points and link.b in points else None
        if link.km is None and link.length is not None and in_km:
            link.km = link.length
        elif link.km is None and ends and not plane:
            link.km = great_circle_km(*ends)
        if link.length is None and ends and plane and not stated:
            link.length = math.dist(*ends)
        elif link.length is None and in_km:
            link.length = link.km
    if not stated:
        sketch.lengths = "plane" if plane else "coordinates"
    else:
        sketch.lengths = "file"
        if unitless:
            guess = "taken as km" if in_km else "they cannot be km, so they give no delays"
            sketch.notes.append(f"the lengths of links have no unit: {guess}")


def _off_the_earth(sketch: Sketch, points: Mapping[str, Position]) -> bool:
    stray = next((sketch.nodes[key] for key, point in points.items() if not on_earth(point)), None)
    if stray is None or stray.position is None:
        return False
    line = stray.position_line or stray.line
    fault = "longitude {:g}, latitude {:g} is not on Earth".format(*stray.position)
    if all(on_earth((y, x)) for x, y in points.values()):
        if min(map(min, points.values())) < 0:  # a plane is seldom drawn there
            raise sketch.error(line, f"{fault}; are they swapped?")
        fault += " (are they swapped?)"
    sketch.notes.append(f"line {line}: {fault}, so all positions are taken as points of a plane")
    return True


def _detour(links: Sequence[Edge], points: Mapping[str, Position]) -> float | None:
    """How many times longer than the great circle the links usually are, if their lengths are in km."""
    placed = (link for link in links if link.a in points and link.b in points)
    arcs = ((link.length, great_circle_km(points[link.a], points[link.b])) for link in placed)
    ratios = [length / arc for length, arc in arcs if length and arc]
    return statistics.median(ratios) if ratios else None
