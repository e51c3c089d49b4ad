"""The DOT language: text in, and nodes and edges with their attributes out.

pydot takes over a millisecond for each edge and twice as long for each level of subgraphs, and it forgets
lines, so it cannot keep the readers' limits. The tests compare this parser with Graphviz's own.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from fcprouterd.netmap.errors import FileError, quote
from fcprouterd.netmap.model import MAX_ID
from fcprouterd.netmap.yamltree import MAX_DEPTH, MAX_VALUES
from fcprouterd.topology.attributes import MAX_DEFAULTS, Attributes

_TOKEN = re.compile(
    r"""\s+ | //[^\n]* | \#[^\n]* | /\*.*?\*/
    | (?P<quoted>"(?:[^"\\]++|\\.)*+")
    | (?P<mark>--|->|[{}\[\];,=:+<])
    | (?P<word>-?(?:\d++\.?+\d*+|\.\d++)(?:[eE][+-]?\d++)?(?![\w.])
        | [A-Za-z_\x80-\U0010ffff][\w\x80-\U0010ffff]*)""",
    re.VERBOSE | re.DOTALL,
)
_ANGLE = re.compile("[<>]")
_KEYWORDS = ("strict", "graph", "digraph", "subgraph", "node", "edge")
_NAME = ("word", "quoted", "html")


class _Token(NamedTuple):
    kind: str  # one of _NAME, a keyword, a mark, or "" at the end
    text: str
    line: int


@dataclass
class Scope:
    """The graph, or a subgraph."""

    name: str
    attributes: dict[str, Attributes]  # the graph's own, and the defaults of nodes and edges
    members: dict[str, None] = field(default_factory=dict)


class Dot:
    """An HTML string keeps its outer `<` and `>`, after a zero byte that tells it from text."""

    def __init__(self, text: str, source: str) -> None:
        self.nodes: dict[str, Attributes] = {}
        self.edges: list[tuple[str, str, Attributes]] = []
        self.subgraphs: list[Scope] = []
        self._source = source
        self._named: dict[tuple[int, str], Scope] = {}
        self._strict_edges: dict[tuple[str, str], Attributes] = {}
        self._mentions = self._copied = 0
        self._open: list[tuple[Scope, int]] = []
        self._tokens = self._scan(text)
        self._next = next(self._tokens)
        self._strict = bool(self._accept("strict"))
        self.directed = self._expect("`graph` or `digraph`", "graph", "digraph").kind == "digraph"
        self.graph = self._scope(self._name() if self._next.kind in _NAME else "")
        self._body(self.graph)
        if self._next.kind in ("strict", "graph", "digraph"):
            raise self._error("a second graph; put each in a file of its own")
        self._accept(";")
        self._expect("the end of the file", "")

    def _scan(self, text: str) -> Iterator[_Token]:
        at, line, last, count = 0, 1, 1, 0
        while at < len(text):
            match = _TOKEN.match(text, at)
            if match is None:
                if text.startswith(('"', "/*"), at):
                    raise FileError(self._source, line, "a string or a comment is opened and never closed")
                found = quote(text[at : at + 70].split()[0])
                raise FileError(self._source, line, f"{found} is not DOT; put such a name in double quotes")
            kind, word, end = match.lastgroup, match[0], match.end()
            if word == "<":
                end = self._html_end(text, at, line)
                kind, word = "html", "\0" + text[at:end]
            elif kind == "quoted":
                word = re.sub(
                    r"\\(.)", lambda m: {'"': '"', "\n": ""}.get(m[1], m[0]), word[1:-1], flags=re.S
                )
            elif kind == "mark" or word.lower() in _KEYWORDS:
                kind = word.lower()
            if kind:
                count, last = count + 1, line
                if count > MAX_VALUES:
                    raise FileError(self._source, line, f"more than {MAX_VALUES:,} words")
                yield _Token(kind, word, line)
            line += text.count("\n", at, end)
            at = end
        yield from itertools.repeat(_Token("", "", last))

    def _html_end(self, text: str, start: int, line: int) -> int:
        depth = 0
        for angle in _ANGLE.finditer(text, start):
            depth += 1 if angle[0] == "<" else -1
            if not depth:
                return angle.end()
        raise FileError(self._source, line, "a `<` is opened and never closed")

    def _error(self, cause: str) -> FileError:
        return FileError(self._source, self._next.line, cause)

    def _accept(self, *kinds: str) -> _Token | None:
        if self._next.kind not in kinds:
            return None
        token, self._next = self._next, next(self._tokens)
        return token

    def _expect(self, what: str, *kinds: str) -> _Token:
        if token := self._accept(*kinds):
            return token
        if not self._next.kind and self._open:
            raise self._error(f"the file ends inside the `{{` of line {self._open[-1][1]}; was it cut short?")
        raise self._error(
            f"expected {what}, found {quote(self._next.text) if self._next.kind else 'nothing'}"
        )

    def _name(self) -> str:
        parts = [self._expect("a name", *_NAME).text]
        while self._accept("+"):
            parts.append(self._expect("a quoted string", "quoted").text)
        return "".join(parts)

    def _scope(self, name: str) -> Scope:
        return Scope(name, {kind: Attributes(self._next.line) for kind in ("graph", "node", "edge")})

    def _body(self, scope: Scope) -> None:
        if len(self._open) == MAX_DEPTH:
            raise self._error(f"subgraphs are nested more than {MAX_DEPTH} deep")
        self._open.append((scope, self._expect("`{`", "{").line))
        while not self._accept("}"):
            if token := self._accept("graph", "node", "edge"):
                self._attribute_lists(scope.attributes[token.kind])
            elif not self._accept(";"):
                self._statement(scope)
        self._open.pop()

    def _attribute_lists(self, into: Attributes) -> None:
        while self._accept("["):
            while not self._accept("]"):
                self._attribute(into, self._name())
                self._accept(",", ";")

    def _attribute(self, into: Attributes, name: str) -> None:
        line = self._expect("`=`", "=").line
        into.set(name, self._name(), line)
        self._check_size(into)

    def _check_size(self, attributes: Attributes) -> None:
        if len(attributes.values) > MAX_DEFAULTS:
            raise self._error(f"more than {MAX_DEFAULTS} attributes on one thing")

    def _statement(self, scope: Scope) -> None:
        line, own = self._next.line, Attributes(self._next.line)
        first = self._name() if self._next.kind in _NAME else None
        if first is not None and self._next.kind == "=":
            self._attribute(scope.attributes["graph"], first)
            return
        sides = [self._side(first)]
        while arrow := self._accept("--", "->"):
            if (arrow.kind == "->") != self.directed:
                kind, right = ("digraph", "->") if self.directed else ("graph", "--")
                raise FileError(self._source, arrow.line, f"edges of a `{kind}` are written `{right}`")
            sides.append(self._side(None))
        self._attribute_lists(own)
        for name in sides[0] if len(sides) == 1 and first is not None else ():
            self.nodes[name].values |= own.values
            self._check_size(self.nodes[name])
        for tails, heads in itertools.pairwise(sides):
            self._mentions += len(tails) * len(heads)
            if self._mentions > 2 * MAX_ID:
                raise self._error(f"more than {MAX_ID} links, which is all that a map can hold")
            for a, b in itertools.product(tails, heads) if tails and heads else ():
                edge = self._edge(a, b, line)
                edge.values |= own.values
                self._copy(own)
                self._check_size(edge)

    def _side(self, name: str | None) -> dict[str, None]:
        """The nodes of `a`, `a:port`, `a, b` or a subgraph."""
        if name is None and self._next.kind in ("subgraph", "{"):
            return self._subgraph().members
        names: dict[str, None] = {}
        while True:
            line = self._next.line
            name = self._name() if name is None else name
            names[self._node(name, line)] = None
            name = None
            while self._accept(":"):
                self._name()
            if not self._accept(","):
                return names

    def _subgraph(self) -> Scope:
        name = self._name() if self._accept("subgraph") and self._next.kind in _NAME else ""
        scope = self._scope(name)
        if name:
            scope = self._named.setdefault((id(self._open[-1][0]), name), scope)
        if not scope.members:
            self.subgraphs.append(scope)  # which also keeps its id its own
        if len(self.subgraphs) > 2 * MAX_ID:
            raise self._error(f"more than {2 * MAX_ID} subgraphs")
        self._body(scope)
        return scope

    def _defaults(self, kind: str, line: int) -> Attributes:
        attributes = Attributes(line)
        for scope, _ in self._open:
            attributes.values |= scope.attributes[kind].values
            self._check_size(attributes)
        self._copy(attributes)
        return attributes

    def _copy(self, attributes: Attributes) -> None:
        self._copied += len(attributes.values)
        if self._copied > MAX_VALUES:
            raise self._error(f"more than {MAX_VALUES:,} attributes, with those that nodes and edges share")

    def _node(self, name: str, line: int) -> str:
        if name not in self.nodes:
            if len(self.nodes) == MAX_ID:
                raise self._error(f"more than {MAX_ID} routers, which is all that a map can hold")
            self.nodes[name] = self._defaults("node", line)
        for scope, _ in self._open:
            scope.members[name] = None
        return name

    def _edge(self, a: str, b: str, line: int) -> Attributes:
        """A strict graph has one edge between two nodes, and later mentions add to its attributes."""
        ends = (a, b) if self.directed or a < b else (b, a)
        if not self._strict or ends not in self._strict_edges:
            self._strict_edges[ends] = self._defaults("edge", line)
            self.edges.append((a, b, self._strict_edges[ends]))
        return self._strict_edges[ends]
