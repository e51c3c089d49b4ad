"""Links as people type them, `a -> b 3`, and as Python prints them, `[(0, 1), (1, 2)]`."""

from __future__ import annotations

import re
from collections.abc import Sequence

from fcprouterd.topology.table import Record

ARROW = r"<?-{1,9}>|-{2,9}|[→↔—]| - "
_COSTED = re.compile(r"(.*[^\s:,=])[\s:,=]{1,9}(\d+(?:\.\d+)?)")
_TUPLE = re.compile(r"\(([^(){}\n,]*,[^(){}\n]*)\)")
_LONGEST_ROW = 500


def arrows_with_costs(rows: Sequence[Record], delimiter: str) -> list[Record] | None:
    """Source, target and cost, if every row is like `a -> b 3` or `a -- b: 3`."""
    found = []
    for line, cells in rows:
        text = delimiter.join(cells)
        parts = re.split(ARROW, text) if len(text) < _LONGEST_ROW else []
        if len(parts) != 2 or not (right := _COSTED.fullmatch(parts[1].strip())):
            return None
        if re.search(r"[,;|\t]", parts[0].strip() + right[1]):
            return None  # columns, and a dash inside a name
        found.append((line, [parts[0].strip(), right[1], right[2]]))
    sources = {cells[0] for _, cells in found}
    if "" in sources or any(re.search(r"\s\d+$", source) for source in sources):
        return None  # as in `Site 1 -- Site 2`, the numbers are parts of names
    if any(re.match(r"\d+\s+\d", cells[1]) for _, cells in found):
        return None  # a list of numbered neighbours
    if len(sources) == len(found) and all(cells[2] in sources for _, cells in found):
        return None  # `1 -> 2 3`, where 3 has a row too
    return found


def without_tuples(text: str) -> str:
    """A row for each tuple, if the text is nothing but tuples that commas or lines part."""
    if re.search(r"\)[ \t]*\(", text) or _TUPLE.sub("", text).strip("[], \t\n"):
        return text  # in `(0, 0) (0, 1)` the tuples are a grid's routers
    rows = _TUPLE.findall(text)
    return "\n".join(re.sub(r"'([^'\"]*)'", r'"\1"', row) for row in rows) if rows else text
