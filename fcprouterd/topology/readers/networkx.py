"""networkx's rows with attributes: `a b {'weight': 3}`, and the lists of `write_multiline_adjlist`."""

from __future__ import annotations

import ast
import re
import warnings
from collections.abc import Iterator

from fcprouterd.netmap.errors import quote
from fcprouterd.topology.attributes import Attributes, edge_of
from fcprouterd.topology.readers.adjacency import add_listed
from fcprouterd.topology.readers.rocketfuel import content_lines
from fcprouterd.topology.sketch import Edge, Node, Sketch

DATA = re.compile(r"""[\s,;|]\{(\}|['"][^\n]{0,5000}\})[ \t]*$""", re.MULTILINE)
_MAX_DATA = 10_000
_NAME = re.compile(r'\([^()]{0,200}\)|"[^"]*"|\S+')  # a node of a grid is written `(0, 1)`


def read_rows_with_data(sketch: Sketch, text: str) -> bool:
    """Returns whether the rows were an edge list, whose directions are yet to be guessed."""
    rows = _rows(sketch, text)
    first = next(rows, (1, [], None))
    if first[2] is None and first[1][1:] and first[1][-1].isdecimal():
        _read_multiline(sketch, _rows(sketch, text))
        return False
    for line, names, data in _rows(sketch, text):
        if len(names) != 2:
            cause = f"expected two routers before the attributes, found {len(names)} words"
            raise sketch.error(line, f"{cause}; if names have spaces, write the list with delimiter=','")
        sketch.add_edge_and_ends(edge_of(sketch, names[0], names[1], data or Attributes(line), directed=True))
    return True


def _read_multiline(sketch: Sketch, rows: Iterator[tuple[int, list[str], Attributes | None]]) -> None:
    edges: list[Edge] = []
    for start, names, data in rows:
        if data or len(names) < 2 or not re.fullmatch("[0-9]{1,9}", names[-1]):
            raise sketch.error(start, "expected a router and the number of its neighbours")
        head = " ".join(names[:-1])
        sketch.add_node(head, Node(head, line=start))
        for _ in range(int(names[-1])):
            line, other, data = next(rows, (start, [], None))
            if not other or not data:
                raise sketch.error(
                    line, f"{quote(head)} lacks some of its neighbours; was the file cut short?"
                )
            sketch.check_room(len(edges), line)
            edges.append(edge_of(sketch, head, " ".join(other), data))
    add_listed(sketch, edges)


def _rows(sketch: Sketch, text: str) -> Iterator[tuple[int, list[str], Attributes | None]]:
    for line, content in content_lines(text):
        front, brace, data = content.partition("{")
        front = front.rstrip(" ")
        if front.endswith(tuple(",;|\t")) or (not brace and re.search("[,;|\t][^ ]", front)):
            mark = front[-1] if brace else next(mark for mark in "\t;|," if mark in front)
            names = [name.strip() for name in front.split(mark) if name.strip()]
        else:
            names = _NAME.findall(front)
        yield (
            line,
            [name.strip('"') for name in names],
            _attributes(sketch, "{" + data, line) if brace else None,
        )


def _attributes(sketch: Sketch, text: str, line: int) -> Attributes:
    """The text is parsed as Python, and never run."""
    if len(text) > _MAX_DATA:
        raise sketch.error(line, f"a link's attributes have more than {_MAX_DATA:,} characters")
    attributes = Attributes(line)
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(text, mode="eval").body
        if not isinstance(tree, ast.Dict):
            raise SyntaxError
        for key, value in zip(tree.keys, tree.values, strict=True):
            if isinstance(value, ast.Call) and len(value.args) == 1:  # np.float64(1.5)
                value = value.args[0]
            if isinstance(key, ast.Constant) and isinstance(value, ast.Constant | ast.UnaryOp | ast.Name):
                word = value.value if isinstance(value, ast.Constant) else ast.unparse(value)
                attributes.set(str(key.value), "" if word in (None, "nan") else str(word), line)
            elif isinstance(key, ast.Constant):
                attributes.set(str(key.value), "...", line)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise sketch.error(line, f"expected attributes like {{'weight': 3}}, found {quote(text)}") from None
    return attributes
