"""GraphML, as the Topology Zoo, networkx and Gephi write it, and as yEd draws it."""

from __future__ import annotations

from pathlib import Path

from fcprouterd.topology.attributes import MAX_DEFAULTS, Attributes, add_edge, add_node, describe_graph
from fcprouterd.topology.sketch import Sketch
from fcprouterd.topology.xmltree import Element

_LABELS = ("NodeLabel", "EdgeLabel", "Label", "Label.Text")  # the last two are yEd Live's


def read_graphml(root: Element, source: str) -> Sketch:
    sketch = Sketch(source, Path(source).stem)
    graphs = list(root.all("graph"))
    if not graphs:
        raise sketch.error(1, "no <graph> element")
    if len(graphs) > 1:
        raise sketch.error(graphs[1].line, "a second graph; put each in a file of its own")
    reader = _Reader(sketch, root, graphs[0])
    describe_graph(sketch, reader.attributes(graphs[0]))
    reader.read(graphs[0], (), directed=False)
    return sketch


class _Reader:
    def __init__(self, sketch: Sketch, root: Element, graph: Element) -> None:
        self.sketch = sketch
        self.names: dict[str, str] = {}
        self.defaults = {"node": Attributes(1), "edge": Attributes(1), "graph": Attributes(1)}
        for key in (*root.all("key"), *graph.all("key")):
            name = key.fields.get("attr.name", key.fields.get("id", ""))
            self.names[key.fields.get("id", "")] = name
            sketch.drawn |= "yfiles.type" in key.fields or name == "EdgeLabels"
            for default in key.all("default"):
                for kind in ("node", "edge"):
                    if key.fields.get("for", "all") in (kind, "all") and default.text.strip():
                        self.defaults[kind].set(name, default.text, default.line)
                        if len(self.defaults[kind].values) > MAX_DEFAULTS:
                            raise sketch.error(key.line, f"more than {MAX_DEFAULTS} keys have a default")

    def read(self, graph: Element, groups: tuple[str, ...], directed: bool) -> None:
        directed = graph.fields.get("edgedefault", "directed" * directed) == "directed"
        for element in graph.children:
            if element.tag == "hyperedge":
                raise self.sketch.error(
                    element.line, "a link has two ends; replace this hyperedge with a node"
                )
            if element.tag == "node":
                self.node(element, groups, directed)
            elif element.tag == "edge":
                a, b = (self.required(element, end) for end in ("source", "target"))
                one_way = element.fields.get("directed", "true" * directed) in ("true", "1")
                edge = add_edge(self.sketch, a, b, self.attributes(element), directed=one_way)
                edge.labels += _drawn_labels(element)

    def node(self, element: Element, groups: tuple[str, ...], directed: bool) -> None:
        key, attributes = self.required(element, "id"), self.attributes(element)
        if not attributes.text("label") and (labels := _drawn_labels(element)):
            attributes.set("label", labels[0], element.line)
        node = add_node(self.sketch, key, attributes)
        node.groups = groups
        for inner in element.all("graph"):
            node.is_group = True
            self.read(inner, (*groups, key), directed)

    def attributes(self, element: Element) -> Attributes:
        attributes = Attributes(element.line, dict(self.defaults[element.tag].values))
        for data in element.all("data"):
            key = data.fields.get("key", "")
            attributes.set(self.names.get(key, key), data.text, data.line)
        return attributes

    def required(self, element: Element, name: str) -> str:
        if name not in element.fields:
            raise self.sketch.error(element.line, f"this <{element.tag}> has no `{name}`")
        return element.fields[name]


def _drawn_labels(element: Element) -> list[str]:
    """yEd keeps labels inside the drawing of a node or an edge."""
    labels = (inner for data in element.all("data") for inner in data.below() if inner.tag in _LABELS)
    return [text for label in labels if (text := label.fields.get("Text", label.text).strip())]
