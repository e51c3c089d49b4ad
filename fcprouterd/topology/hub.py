"""Topologies from the `topohub` package, by names such as `topozoo/Abilene`."""

from __future__ import annotations

import difflib
import importlib.resources
import json
import math
import re
from functools import cache
from pathlib import Path
from typing import Any

from msgspec import Struct

from fcprouterd.topology.geography import on_earth, onto_equator
from fcprouterd.topology.sketch import Edge, Node, Sketch


class Entry(Struct, frozen=True):
    name: str
    routers: int
    links: int


@cache
def _files() -> dict[str, Path]:
    root = Path(str(importlib.resources.files("topohub"))) / "data"
    files = {path.relative_to(root).as_posix().removesuffix(".json"): path for path in root.rglob("*.json")}
    return dict(sorted(files.items(), key=lambda item: _natural(item[0])))


def _natural(name: str) -> list[str]:
    return [part.zfill(12) if part.isdigit() else part for part in re.split(r"(\d+)", name.casefold())]


def _document(name: str) -> dict[str, Any]:
    # topohub.get() decodes in the locale's encoding, and follows `..` in a name.
    document: dict[str, Any] = json.loads(_files()[name].read_bytes())
    return document


def find(spec: str) -> str | None:
    """The topohub name that `spec` spells, in any case."""
    return next((name for name in _files() if name.casefold() == spec.casefold()), None)


def similar(spec: str) -> list[str]:
    """Names that someone who typed `spec` may have meant."""
    by_last_part: dict[str, list[str]] = {}
    for name in _files():
        by_last_part.setdefault(name.rpartition("/")[2].casefold(), []).append(name)
    close = difflib.get_close_matches(Path(spec).stem.casefold()[:100], by_last_part, n=3, cutoff=0.75)
    return [name for part in close for name in by_last_part[part]][:4]


def search(word: str = "") -> list[Entry]:
    """Every topology whose name contains `word`; where none does, those with a router of that name."""
    word = word.casefold()
    names = [name for name in _files() if word in name.casefold()]
    if not names:
        names = [name for name in _files() if not name.startswith("gabriel/") and _has_router(name, word)]
    documents = ((name, _document(name)) for name in names)
    return [Entry(name, len(document["nodes"]), len(document["edges"])) for name, document in documents]


def _has_router(name: str, word: str) -> bool:
    return any(word in str(node.get("name", "")).casefold() for node in _document(name)["nodes"])


def read_hub(name: str) -> Sketch:
    document = _document(name)
    family, _, last = name.partition("/")
    sketch = Sketch(name, name=last if family in ("topozoo", "sndlib") else name)
    points = {str(node["id"]): (float(node["pos"][0]), float(node["pos"][1])) for node in document["nodes"]}

    # Gabriel graphs lie in a plane measured in km. Some of SNDlib's lie in a plane with no unit, and
    # topohub's lengths for those come from reading x and y as degrees.
    planar = family == "gabriel" or not all(map(on_earth, points.values()))
    unitless = planar and family != "gabriel"
    positions = onto_equator(points) if planar else points
    for node in document["nodes"]:
        key = str(node["id"])
        sketch.add_node(key, Node(str(node.get("name") or ""), positions[key]))
    for edge in document["edges"]:
        a, b = str(edge["source"]), str(edge["target"])
        length = math.dist(points[a], points[b]) if unitless else float(edge["dist"])
        sketch.add_edge(Edge(a, b, length=length, km=None if unitless else length))
    sketch.surveyed = True
    if unitless:
        sketch.notes.append(
            "no weights, and positions are not on the Earth: costs are distances in the plane"
        )
    return sketch
