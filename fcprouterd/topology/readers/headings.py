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
_NO_COST = re.compile("bandwidth|^bw|capacit|speed|rate|bps|port|interface|type|loss|^id$", re.IGNORECASE)
_PORT = re.compile(r"(\w+[ _])?(port|interface|intf)([ _]?\w)?", re.IGNORECASE)
_NUMBERING = re.compile(r"(link|edge)?[ _]?(id|no\.?|nr\.?|name)?|#|index", re.IGNORECASE)


def take_counts(sketch: Sketch, rows: list[Record]) -> int | None:
    """Remove a first line that counts the routers and links, and return its number of routers."""
    tall = len(rows) > 2 and len(rows[0][1]) == len(rows[1][1]) == 1  # one number on each of two lines
    top, links = (rows[0][1] + rows[1][1], rows[2:]) if tall else (rows[0][1], rows[1:])
    if not links or len(top) > 2 or not all(re.fullmatch("[0-9]{1,9}", cell) for cell in top):
        return None
    line, counts = rows[0][0], [int(cell) for cell in top]
    links = links[has_header(links[0][1], COLUMNS) :]
    ends = {end for _, cells in links for end in cells[:2]}
    numbered = all(re.fullmatch("[0-9]{1,9}", end) for end in ends)
    highest = max(map(int, ends), default=0) if numbered else len(ends)
    like_a_link = numbered and len(rows[0][1]) == 2 and all(len(cells) == 2 for _, cells in links)
    for routers, listed in (counts, counts[::-1]) if len(counts) == 2 else ((counts[0], len(links)),):
        room = routers >= highest and routers <= 2 * len(ends) if like_a_link else routers >= len(ends)
        if len(counts) == 1 and routers == len(links) != len(ends):
            routers, room = len(ends), True
        both_ways = 2 * listed == len(links) and not like_a_link
        if room and routers >= len(ends) and (listed == len(links) or both_ways):
            del rows[: 1 + tall]
            cure = "; if it is a link, put `source target` above it" * like_a_link
            sketch.notes.append(f"line {line} is taken as the counts of routers and links{cure}")
            return routers
    if not like_a_link:
        raise sketch.error(
            line,
            f"{quote(' '.join(top))} is no link, and does not count the {len(ends)} routers and {len(links)}"
            " links below it; was the file cut short?",
        )
    if counts[0] == len(ends) and top[0] not in ends:
        sketch.notes.append(f"line {line} is taken as a link; if it holds counts, they are not this file's")
    return None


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
    if not names.isdisjoint(ends) or not all(re.search(r"[^\W\d]", end) for end in ends):
        return False
    if rest:
        return rest[0][:1].isalpha()
    # As a link, it would join two routers that nothing else reaches, named like no others.
    stems = {re.sub(r"\d+", "", name) for name in names}
    if any(re.sub(r"\d+", "", end) in stems for end in ends):
        return False
    if all(len(name) == 1 and name.isalpha() for name in (*ends, *names)):
        return ends == ["u", "v"]
    paired = len(ends[0]) > 2 and ends[0][:-1] == ends[1][:-1]
    return paired or stems == {""} or 2 < len(names) <= links + 1
