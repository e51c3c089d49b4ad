"""Tables as people and spreadsheets save them: CSV in its dialects, or columns parted by spaces.

table = read_table(path, {"time": ("t", "seconds"), "a": ("from",), "b": ("to",)}, required=3)
for row in table.rows:
    when, a = table.number(row, "time"), row.cells["a"]
"""

from __future__ import annotations

import csv
import re
import shlex
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from pathlib import Path

from fcprouterd.netmap.errors import FileError, quote
from fcprouterd.topology.decoding import guess_note, text_of
from fcprouterd.topology.numbers import parse_decimal

Columns = Mapping[str, Sequence[str]]  # each column's name, and the other headings that mean the same
Record = tuple[int, list[str]]  # a line, and the cells of the row that starts on it

MAX_COLUMNS = 65_536  # a router, and all the others as its neighbours
_DELIMITERS = "\t;|,"  # a comma is the likeliest of these to be part of a value
_LOOK_AHEAD = 30  # lines in which the delimiter and the header must show
_HEADING = re.compile(r"([^(\[]*)(?:[(\[](.*)[)\]])?")
# What a spreadsheet writes for a failed formula. It would pass for a comment, or for a name.
_CELL_ERROR = re.compile(r"#(N/A|NV|NAME\?|[A-ZÀ-Ý/0]{3,12}!)")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([, '’\u00a0\u202f]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. '’\u00a0\u202f]\d{3})+(,\d*)?"),
}


@dataclass
class Row:
    line: int
    cells: dict[str, str]  # every column that was asked for; empty where the row has none


@dataclass
class Table:
    source: str
    delimiter: str  # a space stands for any run of white space
    rows: list[Row] = field(default_factory=list)
    header_line: int | None = None
    units: dict[str, str] = field(default_factory=dict)  # from headings such as "Delay (ms)"
    headings: dict[str, str] = field(default_factory=dict)  # of the columns, as the file has them
    notes: list[str] = field(default_factory=list)  # what was skipped, for the caller to say

    def error(self, row: Row, cause: str) -> FileError:
        return FileError(self.source, row.line, cause)

    def number(self, row: Row, column: str) -> Fraction | None:
        """The cell's exact value, with a decimal point or comma; None if it is empty."""
        text = row.cells[column]
        if not text:
            return None
        readings = _readings(text)
        if not readings:
            raise self.error(row, f"{column} {quote(text)} is not a number")
        if len(set(readings.values())) == 1:
            return next(iter(readings.values()))
        if self._decimal_mark:
            return readings[self._decimal_mark]
        if "." in text and self.delimiter != ";":
            return readings["."]
        low, high = sorted(readings.values())
        raise self.error(
            row, f"{column} {quote(text)} may mean {float(low):g} or {high}; write {float(low):.4f} or {high}"
        )

    @cached_property
    def _decimal_mark(self) -> str | None:
        """The mark that the table's unambiguous numbers agree on."""
        found = (_readings(cell) for row in self.rows for cell in row.cells.values())
        marks = {mark for readings in found if len(readings) == 1 for mark in readings}
        return marks.pop() if len(marks) == 1 else None


def _readings(text: str) -> dict[str, Fraction]:
    """What `text` is worth under each decimal mark that fits it."""
    readings = {}
    for mark, other in (".,", ",."):
        plain = re.sub(rf"[^\d{mark}+-]", "", text) if _GROUPED[mark].fullmatch(text) else text
        if other not in plain:
            try:
                readings[mark] = parse_decimal(plain.replace(mark, "."), "")
            except ValueError:
                continue
    return readings


def read_table(path: str | Path, columns: Columns, *, required: int) -> Table:
    text, guess = text_of(Path(path))
    table = parse_table(text, str(path), columns, required=required)
    if guess:
        table.notes.insert(0, guess_note(guess))
    return table


def parse_table(text: str, source: str, columns: Columns, *, required: int) -> Table:
    """The first `required` columns must have a value in every row.

    A header may name the columns in any order and case. Without one, they are in the order of `columns`.
    Empty rows, `#` comments and a title above the header are skipped.
    """
    table, records = split_table(text, source)
    return fill_table(table, records, columns, required=required)


def split_table(text: str, source: str, limit: int = 1_000_000) -> tuple[Table, list[Record]]:
    """A table with no rows yet, and the text's cells."""
    lines = unicodedata.normalize("NFC", text).split("\n", limit)
    if len(lines) > limit:
        raise FileError(source, limit + 1, f"more than {limit} lines")
    if hint := re.fullmatch(r'"?sep=([^"\n])"?\W*', lines[0]):  # Excel's own way to name the delimiter
        delimiter, lines[0] = hint[1], ""
    else:
        delimiter = _delimiter(lines)
    return Table(source, delimiter), list(_records(lines, delimiter, source))


def fill_table(
    table: Table, records: Sequence[Record], columns: Columns, *, required: int, unheaded: int | None = None
) -> Table:
    """Only the first `unheaded` columns can do without a header."""
    source, delimiter = table.source, table.delimiter
    names = list(columns)
    spellings = {_squash(word): name for name in names for word in (name, *columns[name])}
    start, order = _header(table, records, spellings, names[:required])
    header = records[start - 1][1] if start else None
    width = len(order or names[:unheaded])
    for line, cells in records[start:]:
        if len(cells) > 1 and (fault := next(filter(_CELL_ERROR.fullmatch, cells), None)):
            raise FileError(source, line, f"{quote(fault)} is a spreadsheet's error; give that cell a value")
        if cells == header or cells[0].startswith("#"):
            continue
        if len(cells) > width:
            raise FileError(source, line, _too_wide(len(cells), order, names[:unheaded]))
        row = Row(line, dict.fromkeys(names, ""))
        row.cells.update((name, cell) for name, cell in zip(order or names, cells, strict=False) if name)
        for name in names[:required]:
            if not row.cells[name]:
                needed = " and ".join(names[:required])
                raise table.error(row, f"no {name} in {quote(delimiter.join(cells))}; a row needs {needed}")
        table.rows.append(row)
    return table


def _too_wide(found: int, order: Sequence[str | None], names: Sequence[str]) -> str:
    if order:
        return f"{found} columns under a header of {len(order)}; put quotes around a value with a separator"
    return (
        f"{found} columns, but without a header they are {', '.join(names)}; add a header or remove the rest"
    )


def _delimiter(lines: Sequence[str]) -> str:
    content = (line for line in lines if line.strip() and not line.lstrip().startswith("#"))
    # What is quoted, or inside the braces that networkx writes, parts nothing.
    sample = [
        re.sub(r'"[^"]*"|\{[^{}]*\}', "x", line[:2000]).strip(" ")
        for line, _ in zip(content, range(_LOOK_AHEAD), strict=False)
    ]
    # Only a comma between digits, among columns parted by spaces, is a decimal comma.
    if all(re.fullmatch(r"[^\s,;|]+( +[^\s,;|]+)+( +\d+(,\d+)?)*", line) for line in sample):
        return " "
    if all(re.fullmatch(r"[^\s,;|]+\s+[^\s,;|]+(\s+[\d.]+)+\s*(#.*)?", line) for line in sample):
        return " "
    counts = {mark: sum(mark in line.strip() for line in sample) for mark in _DELIMITERS}
    common = [mark for mark in _DELIMITERS if 2 * counts[mark] >= len(sample) and counts[mark]]
    if common[:1] == ["\t"] and any(" " in line and "\t" not in line for line in sample[1:]):
        return " "  # typed by a person, with tabs here and spaces there
    return common[0] if common else " "


def _records(lines: Sequence[str], delimiter: str, source: str) -> Iterator[Record]:
    """The cells of each row that has any, trimmed, with the line that the row starts on."""
    split = _by_spaces(lines, source) if delimiter == " " else _by_delimiter(lines, delimiter, source)
    for line, cells in split:
        if len(cells) > MAX_COLUMNS:
            raise FileError(source, line, f"more than {MAX_COLUMNS:,} columns")
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield line, cells


def _by_spaces(lines: Sequence[str], source: str) -> Iterator[Record]:
    for line, content in enumerate(lines, 1):
        if content.lstrip().startswith("#"):
            yield (
                line,
                ["#" + " ".join(content.lstrip("# \t").split()[:1]), *content.lstrip("# \t").split()[1:]],
            )
            continue
        content = re.split(r"\s#", content, maxsplit=1)[0]
        if '"' not in content:
            yield line, content.split()
            continue
        words = shlex.shlex(content, posix=True)
        words.whitespace_split, words.quotes, words.commenters, words.escape = True, '"', "", ""
        try:
            yield line, list(words)
        except ValueError:
            raise FileError(source, line, "a quote is opened and never closed") from None


def _by_delimiter(lines: Sequence[str], delimiter: str, source: str) -> Iterator[Record]:
    # A quote in a comment opens nothing, and spaces after a closing quote are no fault.
    padding = re.compile(rf'(?<=") +(?={re.escape(delimiter)}|$)')
    cleaned = (
        (content.replace('"', "") if content.lstrip().startswith("#") else padding.sub("", content)) + "\n"
        for content in lines
    )
    reader = csv.reader(cleaned, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise FileError(source, line, f"a quote is out of place or never closed ({error})") from None


def _squash(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.casefold())


def has_header(cells: Sequence[str], columns: Columns, required: int = 2) -> bool:
    """Whether these cells could head the required columns."""
    given = {_squash(re.split(r"[(\[]", cell)[0]) for cell in cells[:200]}
    return all(given & {*map(_squash, (name, *columns[name]))} for name in list(columns)[:required])


def _header(
    table: Table,
    records: Sequence[Record],
    spellings: Mapping[str, str],
    needed: Sequence[str],
) -> tuple[int, list[str | None]]:
    """The index of the first record after the header, and the column under each heading; (0, []) if none."""
    above: list[Record] = []
    for index, (line, cells) in enumerate(records[:_LOOK_AHEAD]):
        headings = [_HEADING.fullmatch(cell) for cell in cells]
        order = [spellings.get(_squash(heading[1])) if heading else None for heading in headings]
        commented = cells[0].startswith("#")
        lacking = [name for name in needed if name not in order]
        if lacking and not (above or commented) and len(set(order)) > 1 and all(order):
            raise FileError(table.source, line, f"the header has no column for the {lacking[0]}; add one")
        if lacking or any(_readings(cell) for cell in cells):
            above += [] if commented else [(line, cells)]
            continue
        if any(len(row) >= len(cells) and all(row) for _, row in above) or (commented and None in order):
            return 0, []  # below rows of data, or in prose, these words are no header
        if len(cells) == len(needed) and _are_values(cells, order, records[index + 1 :]):
            return 0, []
        table.header_line = line
        if twice := next((name for name in order if name and order.count(name) > 1), None):
            raise FileError(table.source, line, f"two columns give the {twice}; rename or remove one")
        table.headings = {name: cell for name, cell in zip(order, cells, strict=True) if name}
        table.units = {
            name: h[2].strip() for name, h in zip(order, headings, strict=True) if name and h and h[2]
        }
        if above:
            table.notes.append(f"the text above the header on line {line} is skipped")
        if unknown := [quote(cell) for cell, name in zip(cells, order, strict=True) if cell and not name]:
            table.notes.append(f"columns that are not read: {', '.join(unknown[:8])}")
        return index + 1, order
    return 0, []


def _are_values(cells: list[str], order: Sequence[str | None], below: Sequence[Record]) -> bool:
    """`node1 node2` is a header, unless other rows show that routers are called that."""
    synonyms = {cell for cell, name in zip(cells, order, strict=True) if _squash(cell) != name}
    return any(row != cells and not synonyms.isdisjoint(row) for _, row in below)
