"""The top of an edge list, which may be a line of counts, or a header in words that no table foresees."""

from __future__ import annotations

import re
from collections.abc import Sequence

from fcprouterd.netmap.errors import quote
from fcprouterd.topology.measures import MEASURES, NAMES, measure_of
from fcprouterd.topology.sketch import Sketch
from fcprouterd.topology.table import Record, has_header

_ENDS = ("node", "router", "end", "site", "city", "endpoint", "device", "switch", "pop")


def _headings(words: Sequence[str], marks: str) -> tuple[str, ...]:
    named = [f"{word} {end}" for word in words for end in (*_ENDS, "id", "name")]
    return (*words, *named, *(end + mark for end in _ENDS for mark in marks))


COLUMNS: dict[str, tuple[str, ...]] = {
    "source": (*_headings(("source", "src", "from", "origin"), "1a"), "a end"),
    "target": (*_headings(("target", "dst", "dest", "destination", "to"), "2bz"), "b end", "z end"),
    **{
        str(kind): tuple(name for name, measure in MEASURES.items() if measure.kind == kind) for kind in NAMES
    },
}
_COUNT = r"(?i:(?:nodes|vertices|routers|edges|links)[:=]? )?([0-9]{1,9})"
_LETTER_PAIRS = ("u v", "A B", "A Z", "U V")
_WORD_PAIRS = ("start end", "left right", "local remote", "tail head", "node neighbor")
_NO_COST = re.compile("bandwidth|^bw|capacit|speed|rate|bps|port|interface|type|loss|rtt|^id$", re.IGNORECASE)
_PORT = re.compile(r"(\w+[ _])?(port|interface|intf)([ _]?\w)?", re.IGNORECASE)
_NUMBERING = re.compile(r"(link|edge)?[ _]?(id|no\.?|nr\.?|name)?|#|index", re.IGNORECASE)


def take_counts(sketch: Sketch, rows: list[Record]) -> int | None:
    """Remove a first line that counts the routers and links, and return its number of routers."""
    tall = len(rows) > 2 and all(re.fullmatch(_COUNT, " ".join(cells)) for _, cells in rows[:2])  # two lines
    text = " ".join(cell for _, cells in rows[: 1 + tall] for cell in cells[:5])
    links = rows[1 + tall :]
    found = re.fullmatch(f"{_COUNT}(?: {_COUNT})?", text)
    if not found or not links:
        return None
    line, counts = rows[0][0], [int(number) for number in found.groups() if number]
    links = links[has_header(links[0][1], COLUMNS) :]
    ends = {end for _, cells in links for end in cells[:2]}
    numbered = all(re.fullmatch("[0-9]{1,9}", end) for end in (*ends, *rows[0][1]))
    routers, cure = None, ""
    if numbered and all(len(cells) == 2 for _, cells in (rows[0], *links)):  # it could be a link
        highest = max(map(int, ends), default=0)
        unlinked = highest < counts[0] <= 2 * len(ends)
        fits = highest <= counts[0] == len(ends) or unlinked
        if not (fits and counts[1] == len(links)):
            if counts[1] == len(links) or highest < counts[0] == len(ends):
                sketch.notes.append(f"line {line} is taken as a link; as counts, it would not fit the file")
            return None
        routers, cure = counts[0], "; if it is a link, put `source target` above it"
    elif len(counts) == 1:
        routers = len(ends) if counts[0] == len(links) else counts[0]
    else:
        routers = next(
            (n for n, m in (counts, counts[::-1]) if len(links) in (m, 2 * m) and n >= len(ends)), None
        )
    if routers is None or routers < len(ends):
        cause = f"{quote(text)} is no link, and does not count the {len(ends)} routers and {len(links)} links"
        raise sketch.error(line, f"{cause} below it; was the file cut short?")
    del rows[: 1 + tall]
    sketch.notes.append(f"line {line} is taken as the counts of routers and links{cure}")
    return routers


def name_numbered_columns(sketch: Sketch, rows: list[Record]) -> bool:
    """pandas heads nameless columns 0, 1, 2. Among routers that have numbers, that may as well be a link."""
    (line, top), below = rows[0], [cells for _, cells in rows[1:]]
    indexed = top[0] == ""
    count = len(top) - indexed
    if not below or not 2 <= count <= 4 or top[indexed:] != list("0123"[:count]):
        return False
    if any(end[:1].isdigit() for cells in below for end in cells[indexed : indexed + 2]) and not indexed:
        if count > 2:
            sketch.notes.append(f"line {line} is taken as a link; if pandas put it there, delete it")
        return False
    names = ["source", "target", "cost", "delay"][:count]
    rows[0] = line, ["index"] * indexed + names
    sketch.notes.append(f"line {line} is taken as a header: {', '.join(names)}")
    return True


def columns_of(rows: Sequence[Record]) -> dict[str, tuple[str, ...]]:
    """Two columns of costs or delays are a fault, but of two with lengths one is read."""
    top = next((cells for _, cells in rows[:30] if has_header(cells, COLUMNS)), [])
    names = (re.split(r"[(\[]", cell)[0].strip() for cell in top)
    lengths = [name for name in names if (measure := measure_of(name)) and measure.kind == "length"]
    if len(lengths) < 2:
        return COLUMNS
    return COLUMNS | {"length": () if "length" in map(str.lower, lengths) else (lengths[0],)}


def name_the_columns(sketch: Sketch, rows: list[Record]) -> None:
    """Rewrite a header in unknown words as one in known words."""
    titles = 0
    while titles < 3 and len(rows) > titles + 2 and len(list(filter(None, rows[titles][1]))) == 1:
        titles += 1
    (line, top), below = rows[titles], [cells for _, cells in rows[titles + 1 :]]
    numbered = len(top) > 2 and bool(_NUMBERING.fullmatch(top[0]))
    free = [at for at in range(numbered, min(len(top), 50)) if not _PORT.fullmatch(top[at])]
    ends, rest = [top[at] for at in free[:2]], [top[at] for at in free[2:]]
    names = {cells[at] for cells in below for at in free[:2] if at < len(cells)}
    if not below or len(ends) < 2 or any(map(measure_of, ends)):
        return
    measured = any(map(measure_of, rest))
    if not measured and not _is_header(
        ends, [top[at] for at in range(free[1] + 1, len(top))], names, len(below)
    ):
        return
    known = {free[0]: "source", free[1]: "target"}
    # As in a file with no header, unless the heading or the cells say otherwise.
    for at, kind in zip(() if measured else free[2:], ("cost", "delay"), strict=False):
        if _NO_COST.search(top[at]) or not "".join(below[0][at : at + 1])[:1].isdigit():
            break
        unit = re.search(r"[(\[].*", top[at])
        known[at] = kind + (unit[0] if unit and kind == "delay" else "")
    rows[titles] = line, [known.get(at, heading) for at, heading in enumerate(top)]
    taken = ", ".join(f"{quote(top[at])} as {name}" for at, name in known.items())
    sketch.notes.append(f"line {line} is taken as a header: {taken}")


def _is_header(ends: list[str], rest: list[str], names: set[str], links: int) -> bool:
    """`names` are the ends of the `links` below it."""
    words = all(re.search(r"[^\W\d]", end) and not re.search(r"[:=]\d", end) for end in ends)
    stems = {re.sub(r"\d+", "", name) for name in names}
    if not words or not names.isdisjoint(ends):
        return False
    if " ".join(ends).lower() in _WORD_PAIRS:
        return True
    if any(re.sub(r"\d+", "", end) in stems for end in ends):
        return bool(rest) and rest[0][:1].isalpha() and not any(map(str.isdigit, "".join(ends)))
    if rest:
        return rest[0][:1].isalpha()
    # As a link, it would join two routers that nothing else reaches, named like no others.
    if all(len(name) == 1 and name.isalpha() for name in (*ends, *names)):
        return " ".join(ends) in _LETTER_PAIRS and (ends[0] == "u" or "".join(names).islower())
    paired = len(ends[0]) > 2 and ends[0][:-1] == ends[1][:-1]
    terse = stems == {""} or max(map(len, stems), default=0) < 2 < len(ends[0])
    return paired or terse or 2 < len(names) <= links + 1
