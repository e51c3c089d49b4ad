"""GraphML, read with expat so that every fault has a line and no entity is ever expanded."""

from __future__ import annotations

from pathlib import Path
from xml.parsers import expat

from fcprouterd.netmap.errors import quote
from fcprouterd.topology.attributes import KNOWN, Attributes, add_edge, add_node
from fcprouterd.topology.sketch import Sketch

MAX_DEPTH = 64
_CUT_SHORT = {
    expat.errors.codes[message]
    for message in (
        expat.errors.XML_ERROR_NO_ELEMENTS,
        expat.errors.XML_ERROR_UNCLOSED_TOKEN,
        expat.errors.XML_ERROR_UNCLOSED_CDATA_SECTION,
    )
}


def read_graphml(text: str, source: str) -> Sketch:
    return _Reader(source).read(text)


class _Reader:
    def __init__(self, source: str) -> None:
        self.sketch = Sketch(source, Path(source).stem)
        self.parser = expat.ParserCreate(namespace_separator=" ")
        self.parser.StartElementHandler = self.start
        self.parser.EndElementHandler = self.end
        self.parser.CharacterDataHandler = self.characters
        self.parser.EntityDeclHandler = self.refuse_entity
        self.open: list[tuple[str, dict[str, str], Attributes]] = []
        self.key_names: dict[str, str] = {}
        self.defaults: dict[str, dict[str, tuple[str, int]]] = {"node": {}, "edge": {}}
        self.text: list[str] = []
        self.graphs = 0
        self.skipped_lines = 0
        self.directed = False

    def read(self, text: str) -> Sketch:
        body = text.lstrip()  # expat allows nothing before the XML declaration
        self.skipped_lines = text.count("\n", 0, len(text) - len(body))
        try:
            self.parser.Parse(body, True)
        except expat.ExpatError as error:
            cause = f"broken XML: {expat.ErrorString(error.code)}"
            if error.code in _CUT_SHORT and self.open:
                tag, _, attributes = self.open[-1]
                cause = f"the file ends inside the <{tag}> of line {attributes.line}; was it cut short?"
            raise self.sketch.error(error.lineno + self.skipped_lines, cause) from None
        if not self.graphs:
            raise self.sketch.error(1, "no <graph> element")
        return self.sketch

    @property
    def line(self) -> int:
        return self.parser.CurrentLineNumber + self.skipped_lines

    def refuse_entity(self, name: str, *_: object) -> None:
        raise self.sketch.error(
            self.line,
            f"the file declares the XML entity {quote(name)}; entities can expand without bound or read"
            " other files, so write the text out and remove the DOCTYPE",
        )

    def start(self, name: str, fields: dict[str, str]) -> None:
        tag = name.rpartition(" ")[2]
        if not self.open and tag != "graphml":
            raise self.sketch.error(
                self.line, f"this XML file starts with {quote(tag)}, so it is not GraphML"
            )
        if len(self.open) == MAX_DEPTH:
            raise self.sketch.error(self.line, f"elements are nested more than {MAX_DEPTH} deep")
        if tag == "hyperedge":
            raise self.sketch.error(self.line, "a link has two ends; replace this hyperedge with a node")
        if tag == "graph" and len(self.open) == 1:
            self.graphs += 1
            if self.graphs > 1:
                raise self.sketch.error(self.line, "a second graph; put each in a file of its own")
            self.directed = fields.get("edgedefault") == "directed"
        if tag == "key":
            self.key_names[fields.get("id", "")] = fields.get("attr.name", fields.get("id", "")).lower()
        self.open.append((tag, fields, Attributes(self.line, dict(self.defaults.get(tag, {})))))
        self.text = []

    def characters(self, text: str) -> None:
        self.text.append(text)

    def end(self, _: str) -> None:
        tag, fields, attributes = self.open.pop()
        value = "".join(self.text), attributes.line
        self.text = []
        if tag == "data":
            key = fields.get("key", "")
            self.open[-1][2].values[self.key_names.get(key, key.lower())] = value
        elif tag == "default" and self.open[-1][0] == "key":
            self.set_default(self.open[-1][1], value)
        elif tag == "NodeLabel":  # yEd keeps a node's label inside its drawing
            owners = [owner for kind, _, owner in self.open if kind == "node"]
            if owners and value[0].strip():
                owners[-1].values.setdefault("label", value)
        elif tag == "node":
            add_node(self.sketch, self.required(tag, fields, "id", attributes), attributes)
        elif tag == "edge":
            a, b = (self.required(tag, fields, end, attributes) for end in ("source", "target"))
            directed = fields["directed"] in ("true", "1") if "directed" in fields else self.directed
            add_edge(self.sketch, a, b, attributes, directed=directed)
        elif tag == "graph" and len(self.open) == 1:
            self.sketch.name = attributes.text("label", "name", "network") or self.sketch.name

    def set_default(self, key: dict[str, str], value: tuple[str, int]) -> None:
        name = self.key_names[key.get("id", "")]
        for kind, defaults in self.defaults.items():
            # Only the names that are read: every node and edge copies these.
            if key.get("for", "all") in (kind, "all") and name in KNOWN:
                defaults[name] = value

    def required(self, tag: str, fields: dict[str, str], name: str, attributes: Attributes) -> str:
        if name not in fields:
            raise self.sketch.error(attributes.line, f"this <{tag}> has no `{name}`")
        return fields[name]
