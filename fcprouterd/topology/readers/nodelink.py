"""Lists of nodes and links in JSON or YAML, as networkx, topohub, d3, NetJSON and Cytoscape write them."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

from fcprouterd.netmap.yamltree import Fields, Items, Node, Scalar
from fcprouterd.topology.attributes import Attributes, add_edge, add_node, describe_graph, edge_of
from fcprouterd.topology.readers.adjacency import add_listed
from fcprouterd.topology.sketch import Edge, Sketch

_ENDS = (("source", "target"), ("from", "to"), ("src", "dst"))
_WRAPPERS = ("data", "attributes", "properties", "metadata")
_NOTHING = ("", "~", "null", "NaN")


def graph_in(root: Node) -> Fields | None:
    """The mapping that lists the nodes, if this is such a file."""
    if not isinstance(root, Fields):
        return None
    for graph in (root, root.values.get("elements"), root.values.get("graph")):
        if isinstance(graph, Fields) and "nodes" in graph.values:
            links = graph.values.get("links")
            if {"edges", "adjacency", "directed"} & set(graph.values) or _has_ends(links):
                return graph
    return None


def _has_ends(links: Node | None) -> bool:
    if not isinstance(links, Items) or not links.items:
        return isinstance(links, Items)
    first = links.items[0]
    return isinstance(first, Fields) and any(end in first.values for ends in _ENDS for end in ends)


def read_node_link(root: Fields, graph: Fields, source: str) -> Sketch:
    sketch = Sketch(source, Path(source).stem)
    about = _attributes(root, "graph", "data")
    describe_graph(sketch, about)
    directed = (about.text("directed") or "").lower() in ("true", "1")
    nodes = graph.values["nodes"]
    listed = list(nodes.values.items()) if isinstance(nodes, Fields) else _numbered(sketch, graph, "nodes")
    keys = []
    for place, item in listed:
        attributes = _attributes(item, *_WRAPPERS)
        own = attributes.text("id", "key", "name") if isinstance(item, Fields) else _text(item)
        keys.append(place if isinstance(nodes, Fields) else own or place)
        add_node(sketch, keys[-1], attributes)
    links = list(_links(sketch, graph, keys, directed))
    # d3, and networkx before 2.0, name a link's ends by their places in the list of nodes.
    places = {str(place): key for place, key in enumerate(keys)}
    ends = {end for a, b, _ in links for end in (a, b)}
    by_place = not ends <= set(keys) and ends <= set(places) and not any(key.isdigit() for key in keys)
    for a, b, attributes in links:
        add_edge(sketch, *((places[a], places[b]) if by_place else (a, b)), attributes, directed=directed)
    return sketch


def _links(
    sketch: Sketch, graph: Fields, keys: list[str], directed: bool
) -> Iterator[tuple[str, str, Attributes]]:
    lists = [name for name in ("links", "edges", "adjacency") if name in graph.values]
    if len(lists) != 1:
        raise sketch.error(graph.line, "beside `nodes` there must be one list of `links` or `edges`")
    items = _numbered(sketch, graph, lists[0])
    if lists == ["adjacency"]:
        yield from _adjacent(sketch, graph, keys, [item for _, item in items], directed)
        return
    for _, item in items:
        attributes = _attributes(item, *_WRAPPERS)
        if isinstance(item, Items) and len(item.items) in (2, 3):  # `[a, b]`, `[a, b, 3]` or `[a, b, {...}]`
            attributes = _attributes(item.items[-1])
            for name, value in zip(("source", "target", "weight"), item.items, strict=False):
                if not isinstance(value, Fields):
                    attributes.set(name, _text(value), item.line)
        ends = next((ends for ends in _ENDS if all(map(attributes.text, ends))), None)
        if ends is None:
            raise sketch.error(item.line, "this link needs a `source` and a `target`")
        yield attributes.values.pop(ends[0])[0], attributes.values.pop(ends[1])[0], attributes


def _adjacent(
    sketch: Sketch, graph: Fields, keys: list[str], rows: list[Node], directed: bool
) -> Iterator[tuple[str, str, Attributes]]:
    """networkx's `adjacency_data` lists an undirected link at both of its ends."""
    if len(rows) != len(keys) or not all(isinstance(row, Items) for row in rows):
        raise sketch.error(graph.lines["adjacency"], "`adjacency` must have one list for each node")
    listed = set()
    for key, row in zip(keys, rows, strict=True):
        for item in row.items if isinstance(row, Items) else ():
            attributes = _attributes(item)
            other = attributes.text("id") or _text(item)
            if directed or other == key or (other, key) not in listed:
                listed.add((key, other))
                yield key, other, attributes


def read_neighbours(root: Fields, source: str) -> Sketch | None:
    """`{a: {b: 3}}`, or `{a: {b: {weight: 3}}}` as networkx's `to_dict_of_dicts` has it. None for others."""
    rows = {key: row for key, row in root.values.items() if isinstance(row, Fields)}
    if len(rows) < len(root.values) or not any(
        other in rows for row in rows.values() for other in row.values
    ):
        return None
    sketch = Sketch(source, Path(source).stem)
    edges: list[Edge] = []
    for key, row in rows.items():
        add_node(sketch, key, Attributes(root.lines[key]))
        for other, item in row.values.items():
            attributes = _attributes(item)
            if not isinstance(item, Fields):
                attributes.set("weight", _text(item), item.line)
            elif any(name.isdigit() for name in item.values):
                raise sketch.error(item.line, "these are a multigraph's keys; write it with node_link_data")
            sketch.check_room(len(edges), item.line)
            edges.append(edge_of(sketch, key, other, attributes))
    add_listed(sketch, edges)
    return sketch


def _numbered(sketch: Sketch, graph: Fields, name: str) -> list[tuple[str, Node]]:
    value = graph.values[name]
    if not isinstance(value, Items):
        raise sketch.error(graph.lines[name], f"`{name}` must be a list")
    return [(str(place), item) for place, item in enumerate(value.items)]


def _attributes(item: Node, *wrappers: str) -> Attributes:
    attributes = Attributes(item.line)
    if isinstance(item, Fields):
        for fields in (*(item.values.get(name) for name in wrappers), item):
            for name, value in fields.values.items() if isinstance(fields, Fields) else ():
                attributes.set(name, _text(value), value.line)
    return attributes


def _text(value: Node) -> str:
    """A list is a position, or a tuple that names a node of a grid."""
    if isinstance(value, Scalar):
        return "" if value.plain and value.text in _NOTHING else value.text
    items = value.items[:8] if isinstance(value, Items) else []
    return ",".join(item.text for item in items if isinstance(item, Scalar))
