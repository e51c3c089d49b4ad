"""What a reader found in a file, in the file's own words, before names and costs are chosen."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Literal

from fcprouterd.netmap.errors import FileError, quote
from fcprouterd.netmap.model import MAX_ID
from fcprouterd.topology.geography import Position


@dataclass
class Node:
    label: str
    position: Position | None = None
    line: int | None = None
    wanted_name: str | None = None  # where the label alone would make a poor name
    position_line: int | None = None
    drawn_at: Position | None = None  # in a picture, which says nothing of distances
    is_group: bool = False  # a box around others
    groups: tuple[str, ...] = ()  # the keys of the boxes around it
    client: bool = False  # a computer in a lab, which could be a host


@dataclass
class Edge:
    a: str
    b: str
    line: int | None = None
    weight: Fraction | None = None
    weight_back: Fraction | None = None  # from b to a, where it differs
    delay: float | None = None  # ms, one way
    length: float | None = None  # in any unit: it gives a cost
    km: float | None = None  # it gives a delay
    directed: bool = False
    uneven: bool = False  # its two directions had different delays or lengths
    labels: list[str] = field(default_factory=list)


@dataclass
class Sketch:
    source: str
    name: str
    nodes: dict[str, Node] = field(default_factory=dict)
    edges: list[Edge] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    unread: dict[str, dict[str, None]] = field(default_factory=dict)  # attributes of a "router" or a "link"
    units: dict[str, str] = field(default_factory=dict)  # of a "delay" or a "length" that names none
    plane: bool = False  # the file says that its positions are not on the Earth
    drawn: bool = False  # by yEd, which calls every edge directed
    surveyed: bool = False  # its positions and lengths are known to be right
    lengths: Literal["coordinates", "plane", "file"] | None = None  # what they come from, if that is news

    def error(self, line: int | None, cause: str) -> FileError:
        return FileError(self.source, line, cause)

    def add_node(self, key: str, node: Node) -> None:
        if key in self.nodes:
            first = self.nodes[key].line
            raise self.error(node.line, f"node {quote(key)} is already on line {first}; give each its own id")
        if len(self.nodes) == MAX_ID:
            raise self.error(node.line, f"more than {MAX_ID} routers, which is all that a map can hold")
        self.nodes[key] = node

    def add_edge(self, edge: Edge) -> None:
        self.check_room(len(self.edges), edge.line)
        self.edges.append(edge)

    def check_room(self, edges: int, line: int | None) -> None:
        """For one more. Two edges may yet become the two directions of one link."""
        if edges >= 2 * MAX_ID:
            raise self.error(line, f"more than {MAX_ID} links, which is all that a map can hold")

    def add_edge_and_ends(self, edge: Edge) -> None:
        """For formats that have no list of nodes."""
        for end in (edge.a, edge.b):
            if end not in self.nodes:
                self.add_node(end, Node(end, line=edge.line))
        self.add_edge(edge)

    def note_each(self, what: str, examples: Sequence[str], consequence: str = "") -> None:
        """One note for a whole kind: `2 self-loops (a, b): dropped`. `what` marks its plural as `(s)`."""
        if examples:
            counted = what.replace("(s)", "" if len(examples) == 1 else "s")
            distinct = list(dict.fromkeys(examples))
            shown = ", ".join(distinct[:3]) + (", ..." if len(distinct) > 3 else "")
            self.notes.append(f"{len(examples)} {counted} ({shown}): {consequence}")


def join_directions(edges: Sequence[Edge]) -> list[Edge]:
    """Make one link of each directed edge and its opposite. One with no opposite stays directed."""
    links: list[Edge] = []
    waiting: defaultdict[tuple[str, str], deque[int]] = defaultdict(deque)
    for edge in edges:
        if edge.directed and waiting[edge.b, edge.a]:
            index = waiting[edge.b, edge.a].popleft()
            first = links[index]
            delays = [delay for delay in (first.delay, edge.delay) if delay is not None]
            links[index] = Edge(
                first.a,
                first.b,
                first.line,
                weight=first.weight or edge.weight,
                weight_back=edge.weight or first.weight_back,
                delay=sum(delays) / len(delays) if delays else None,
                length=edge.length if first.length is None else first.length,
                km=edge.km if first.length is None else first.km,
                uneven=len(set(delays)) > 1 or len({first.length, edge.length} - {None}) > 1,
            )
            continue
        if edge.directed:
            waiting[edge.a, edge.b].append(len(links))
        links.append(edge)
    return links
