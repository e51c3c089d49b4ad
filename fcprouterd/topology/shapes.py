"""Built-in shapes, such as `ring:8`, `grid:3x4` or Mininet's `tree,depth=3,fanout=2`. Every link costs 1."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from random import Random
from typing import NamedTuple, TypeVar

from fcprouterd.netmap.errors import FcpError, quote
from fcprouterd.netmap.model import MAX_ID
from fcprouterd.netmap.network import LinkSpec, Network, RouterSpec
from fcprouterd.topology.geography import Position, onto_equator

T = TypeVar("T")

# A shape yields its routers, each with a place in a drawing or None, and its links, as they are wanted:
# so one that is too large is refused before it is built.
Router = tuple[str, Position | None]
Parts = tuple[Iterable[Router], Iterable[tuple[str, str]]]


def _numbered(count: int) -> Iterator[Router]:
    return ((f"r{number}", None) for number in range(1, count + 1))


def _line(routers: int) -> Parts:
    return _numbered(routers), ((f"r{n}", f"r{n + 1}") for n in range(1, routers))


def _ring(routers: int) -> Parts:
    return _numbered(routers), ((f"r{n}", f"r{n % routers + 1}") for n in range(1, routers + 1))


def _star(routers: int) -> Parts:
    return _numbered(routers), (("r1", f"r{n}") for n in range(2, routers + 1))


def _tree(depth: int, fanout: int) -> Parts:
    count = depth if fanout == 1 else sum(fanout**level for level in range(min(depth, 17)))
    return _numbered(count), ((f"r{(n - 2) // fanout + 1}", f"r{n}") for n in range(2, count + 1))


def _grid(rows: int, columns: int, wrap: bool = False) -> Parts:
    def cells() -> Iterator[tuple[int, int]]:
        return ((row, column) for row in range(1, rows + 1) for column in range(1, columns + 1))

    def links() -> Iterator[tuple[str, str]]:
        for row, column in cells():
            if wrap or column < columns:
                yield f"r{row}x{column}", f"r{row}x{column % columns + 1}"
            if wrap or row < rows:
                yield f"r{row}x{column}", f"r{row % rows + 1}x{column}"

    # In a torus's rows and columns, the links that wrap round would hide behind the others.
    return ((f"r{row}x{column}", None if wrap else (column, -row)) for row, column in cells()), links()


def _fat_tree(k: int) -> Parts:
    if k % 2:
        raise ValueError("k must be even")
    half = k // 2

    def pods() -> Iterator[tuple[int, int]]:
        return ((pod, n) for pod in range(1, k + 1) for n in range(1, half + 1))

    def routers() -> Iterator[Router]:
        yield from ((f"core{n}", (2 * n - 0.5, k * half / 2)) for n in range(1, half * half + 1))
        for layer, height in (("agg", k * half / 4), ("edge", 0)):
            yield from ((f"{layer}{pod}-{n}", ((pod - 1) * half + n, height)) for pod, n in pods())

    def links() -> Iterator[tuple[str, str]]:
        for pod, n in pods():
            for other in range(1, half + 1):
                yield f"core{(n - 1) * half + other}", f"agg{pod}-{n}"
                yield f"agg{pod}-{n}", f"edge{pod}-{other}"

    return routers(), links()


def _random(routers: int, links: int | None, seed: int) -> Parts:
    """A random tree, so that it is connected, and then random pairs."""
    most = routers * (routers - 1) // 2
    wanted = min(2 * routers, most) if links is None else links
    if not routers - 1 <= wanted <= most:
        raise ValueError(f"{routers} routers take from {routers - 1} to {most} links")
    draw = Random(seed).random  # the one method whose results Python keeps from version to version

    def pairs() -> Iterator[tuple[str, str]]:
        tree = ((1 + int(draw() * (n - 1)), n) for n in range(2, routers + 1))
        others = ((1 + int(draw() * routers), 1 + int(draw() * routers)) for _ in itertools.count())
        seen = set()
        for a, b in map(sorted, itertools.chain(tree, others)):
            if a != b and (a, b) not in seen:
                seen.add((a, b))
                yield f"r{a}", f"r{b}"

    return _numbered(routers), itertools.islice(pairs(), wanted)


class _Shape(NamedTuple):
    build: Callable[..., Parts]
    least: dict[str, int]  # its parameters, in order
    defaults: dict[str, int | None]
    example: str


SHAPES = {
    "line": _Shape(_line, {"routers": 1}, {}, "line:4"),
    "ring": _Shape(_ring, {"routers": 3}, {}, "ring:8"),
    "star": _Shape(_star, {"routers": 2}, {}, "star:5"),
    "tree": _Shape(_tree, {"depth": 1, "fanout": 1}, {"fanout": 2}, "tree:depth=3,fanout=2"),
    "grid": _Shape(_grid, {"rows": 1, "columns": 1}, {}, "grid:3x4"),
    "torus": _Shape(lambda **size: _grid(**size, wrap=True), {"rows": 3, "columns": 3}, {}, "torus:3x3"),
    "fattree": _Shape(_fat_tree, {"k": 2}, {}, "fattree:4"),
    "random": _Shape(
        _random,
        {"routers": 2, "links": 1, "seed": 0},
        {"links": None, "seed": 1},
        "random:20,links=40,seed=7",
    ),
}
EXAMPLES = ", ".join(shape.example for shape in SHAPES.values())
_OTHER_NAMES = {"linear": "line", "fat-tree": "fattree", "fat_tree": "fattree"}
_OTHER_WORDS = {"n": "routers", "k": "routers", "x": "rows", "y": "columns", "cols": "columns"}


def build(spec: str) -> Network | None:
    """None if `spec` names no shape."""
    first, *words = re.split(r"[:,/]\s*|(?<=\d)[x×](?=\d)", spec.strip().lower())
    kind = _OTHER_NAMES.get(first, first)
    if kind not in SHAPES or not re.fullmatch(r"[\w=-]*", "".join(words)):
        return None
    try:
        values = _values(SHAPES[kind], words)
        routers, links = SHAPES[kind].build(**values)
        placed = dict(_at_most(routers, "routers"))
        specs = [LinkSpec(ends) for ends in _at_most(links, "links")]
    except ValueError as error:
        raise FcpError(f"{spec[:100]}: {error}; write it like {SHAPES[kind].example}") from None
    positions = onto_equator({name: point for name, point in placed.items() if point})
    return Network(
        name="-".join([kind, *(str(value) for value in values.values() if value is not None)]),
        routers={name: RouterSpec(position=positions.get(name)) for name in placed},
        links=specs,
    )


def hint(spec: str) -> str | None:
    """The cure for what was meant as a shape, such as `ring5` or `rnig:5`."""
    found = re.fullmatch(r"([a-z_-]+?)[-_:, ]?\d[\w=,:]*", spec.lower()[:100])
    if found and (found[1] in SHAPES or re.search("[:,]", spec)):
        return f"no such file or shape; the shapes are {EXAMPLES}"
    return None


def _values(shape: _Shape, words: list[str]) -> dict[str, int | None]:
    values: dict[str, int] = {}
    for word in words:
        name, _, text = word.rpartition("=")
        name = name if name in shape.least else _OTHER_WORDS.get(name, name)
        name = name or next((free for free in shape.least if free not in values), "")
        if name not in shape.least or name in values:
            raise ValueError(f"it takes {' and '.join(shape.least)}, once each, and not {quote(word)}")
        if not re.fullmatch("[0-9]{1,18}", text) or int(text) < shape.least[name]:
            raise ValueError(f"{name} must be a whole number from {shape.least[name]}, not {quote(text)}")
        values[name] = int(text)
    if lacking := [name for name in shape.least if name not in values and name not in shape.defaults]:
        raise ValueError(f"give its {' and '.join(lacking)}")
    return {name: values.get(name, shape.defaults.get(name)) for name in shape.least}


def _at_most(things: Iterable[T], what: str) -> list[T]:
    found = list(itertools.islice(things, MAX_ID + 1))
    if len(found) > MAX_ID:
        raise ValueError(f"more than {MAX_ID} {what}, which is all that a map can hold")
    return found
