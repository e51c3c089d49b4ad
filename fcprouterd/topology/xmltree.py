"""XML as a tree, read with expat so that every element has a line and no entity is ever expanded."""

from __future__ import annotations

from collections.abc import Iterator
from xml.parsers import expat

from msgspec import Struct

from fcprouterd.netmap.errors import FileError, quote

MAX_DEPTH = 64
MAX_ELEMENTS = 1_000_000
_CUT_SHORT = {
    expat.errors.codes[message]
    for message in (
        expat.errors.XML_ERROR_NO_ELEMENTS,
        expat.errors.XML_ERROR_UNCLOSED_TOKEN,
        expat.errors.XML_ERROR_UNCLOSED_CDATA_SECTION,
    )
}


class Element(Struct, gc=False):
    tag: str  # without its namespace
    line: int
    fields: dict[str, str]
    children: list[Element] = []
    text: str = ""  # its own, without its children's

    def all(self, *tags: str) -> Iterator[Element]:
        """The elements at this path below it."""
        for child in self.children:
            if child.tag == tags[0]:
                yield from child.all(*tags[1:]) if tags[1:] else (child,)

    def below(self) -> Iterator[Element]:
        waiting = self.children[::-1]
        while waiting:
            yield (element := waiting.pop())
            waiting += element.children[::-1]


def parse_xml(text: str, source: str) -> Element:
    return _Builder(source).read(text)


class _Builder:
    def __init__(self, source: str) -> None:
        self.source = source
        self.parser = expat.ParserCreate()
        self.parser.buffer_text = True
        self.parser.specified_attributes = True  # a DOCTYPE's defaults would be copied into every element
        self.parser.StartElementHandler = self.start
        self.parser.EndElementHandler = self.end
        self.parser.CharacterDataHandler = lambda text: self.open[-1][1].append(text)
        self.parser.EntityDeclHandler = self.refuse_entity
        self.open: list[tuple[Element, list[str]]] = [(Element("", 1, {}), [])]
        self.elements = 0
        self.skipped_lines = 0

    def read(self, text: str) -> Element:
        body = text.lstrip()  # expat allows nothing before the XML declaration
        self.skipped_lines = text.count("\n", 0, len(text) - len(body))
        try:
            self.parser.Parse(body, True)
        except expat.ExpatError as error:
            cause = f"broken XML: {expat.ErrorString(error.code)}"
            if error.code in _CUT_SHORT and len(self.open) > 1:
                inner = self.open[-1][0]
                cause = f"the file ends inside the <{inner.tag[:70]}> of line {inner.line}; was it cut short?"
            raise FileError(self.source, error.lineno + self.skipped_lines, cause) from None
        return self.open[0][0].children[0]

    @property
    def line(self) -> int:
        return self.parser.CurrentLineNumber + self.skipped_lines

    def refuse_entity(self, name: str, *_: object) -> None:
        raise FileError(
            self.source,
            self.line,
            f"the file declares the XML entity {quote(name)}; entities can expand without bound or read"
            " other files, so write the text out and remove the DOCTYPE",
        )

    def start(self, name: str, fields: dict[str, str]) -> None:
        self.elements += 1
        if len(self.open) > MAX_DEPTH:
            raise FileError(self.source, self.line, f"elements are nested more than {MAX_DEPTH} deep")
        if self.elements > MAX_ELEMENTS:
            raise FileError(self.source, self.line, f"more than {MAX_ELEMENTS:,} elements")
        element = Element(name.rpartition(":")[2], self.line, fields)
        self.open[-1][0].children.append(element)
        self.open.append((element, []))

    def end(self, _: str) -> None:
        element, text = self.open.pop()
        element.text = "".join(text)
