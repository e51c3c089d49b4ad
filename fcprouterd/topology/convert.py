"""From a sketch to a network: names, costs and delays, with a note for all that is dropped or guessed."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from fcprouterd.netmap.errors import quote
from fcprouterd.netmap.model import MAX_ID
from fcprouterd.netmap.names import MAX_LABEL_BYTES
from fcprouterd.netmap.network import LinkSpec, Network, RouterSpec
from fcprouterd.topology.costs import costs_of
from fcprouterd.topology.geography import FIBRE_KM_PER_MS
from fcprouterd.topology.hosts import add_hosts, take_out_clients
from fcprouterd.topology.labels import read_labels
from fcprouterd.topology.names import slug, unique_names
from fcprouterd.topology.places import settle_places
from fcprouterd.topology.sketch import Edge, Node, Sketch, join_directions


def to_network(sketch: Sketch, *, clients_as_hosts: bool = False) -> Network:
    boxes = _take_out_groups(sketch)
    if not sketch.nodes:
        raise sketch.error(1, "no routers in this file")
    names = _names(sketch)
    groups = _group_names(sketch, boxes, names)
    read_labels(sketch)
    links = _links(sketch, names)
    hosts, links = take_out_clients(sketch, links, names, clients_as_hosts)
    if not sketch.surveyed:
        settle_places(sketch, links)
    titles = [f"{names[link.a]} - {names[link.b]}" for link in links]
    costs = costs_of(sketch, links, titles)
    _note_guesses(sketch, links, titles)
    routers = {
        names[key]: RouterSpec(
            label=_label(node, names[key]),
            position=node.position,
            groups=[groups[box] for box in node.groups],
        )
        for key, node in sketch.nodes.items()
    }
    add_hosts(routers, hosts)
    return Network(
        name=slug(sketch.name) or "network",
        routers=routers,
        links=[
            LinkSpec(
                ends=(names[link.a], names[link.b]),
                cost=forth if forth == back else (forth, back),
                delay=_delay(link),
            )
            for link, (forth, back) in zip(links, costs, strict=True)
        ],
    )


def _note_guesses(sketch: Sketch, links: Sequence[Edge], titles: Sequence[str]) -> None:
    def those(test: Callable[[Edge], bool]) -> list[str]:
        return [title for link, title in zip(links, titles, strict=True) if test(link)]

    sketch.note_each("one-way link(s)", those(lambda link: link.directed), "made two-way")
    sketch.note_each(
        "link(s) whose directions differ in delay or length",
        those(lambda link: link.uneven),
        "given the mean delay, and the first length",
    )
    if sketch.lengths == "file" or (sketch.lengths and any(link.weight for link in links)):
        fibres = those(lambda link: link.delay is None and link.km is not None)
        sketch.note_each("link(s) with no delay", fibres, "given that of a fibre of the same length")
    for owner, unread in sketch.unread.items():
        sketch.note_each(f"{owner} attribute(s)", [quote(name) for name in unread], "not read")
    if (parts := _count_parts(sketch, links)) > 1:
        sketch.notes.append(f"the network is in {parts} parts with no link between them; all are kept")


def _take_out_groups(sketch: Sketch) -> dict[str, Node]:
    """A box around routers is no router, unless a link ends at it."""
    boxes = {key: node for key, node in sketch.nodes.items() if node.is_group}
    ends = {end for edge in sketch.edges for end in (edge.a, edge.b)}
    linked = [quote(node.label) for key, node in boxes.items() if key in ends]
    sketch.note_each("group(s) at the end of a link", linked, "kept as a router too")
    sketch.nodes = {key: node for key, node in sketch.nodes.items() if key in ends or key not in boxes}
    return boxes


def _group_names(sketch: Sketch, boxes: Mapping[str, Node], names: Mapping[str, str]) -> dict[str, str]:
    """Routers come first, since a group may not have a router's name."""
    wanted = {f"router {key}": name for key, name in names.items()}
    unique = unique_names(wanted | {f"group {key}": slug(box.label) or "group" for key, box in boxes.items()})
    groups = {key: unique[f"group {key}"] for key in boxes}
    sketch.note_each("group(s) of nodes", list(groups.values()), "given to their routers as `groups`")
    return groups


def _names(sketch: Sketch) -> dict[str, str]:
    wanted = {}
    nameless = []
    for number, (key, node) in enumerate(sketch.nodes.items(), 1):
        # "None" is what the Zoo's tools wrote for a missing label.
        wanted[key] = slug(node.wanted_name or ("" if node.label == "None" else node.label))
        if not wanted[key]:
            wanted[key] = slug(f"node {slug(key) or number}")
            nameless.append(key)
    # A label that is already a good name keeps it, wherever in the file it stands.
    exact_first = sorted(wanted, key=lambda key: sketch.nodes[key].label != wanted[key])
    names = unique_names({key: wanted[key] for key in exact_first})
    sketch.note_each(
        "router(s) with no label in Latin letters or digits",
        [names[key] for key in nameless],
        "named by id or by place in the file",
    )
    renamed = [names[key] for key in wanted if names[key] != wanted[key]]
    sketch.note_each("router(s) with the name of another", renamed, "numbered")
    return names


def _label(node: Node, name: str) -> str | None:
    label = "".join(letter if letter.isprintable() else " " for letter in node.label[:MAX_LABEL_BYTES])
    label = unicodedata.normalize("NFC", label).encode()[:MAX_LABEL_BYTES].decode(errors="ignore")
    return label if label.strip() and label != name else None


def _links(sketch: Sketch, names: Mapping[str, str]) -> list[Edge]:
    for edge in sketch.edges:
        for end in (edge.a, edge.b):
            if end not in sketch.nodes:
                raise sketch.error(
                    edge.line, f"this link ends at {quote(end)}, but the file has no such node"
                )
    sketch.note_each("self-loop(s)", [names[edge.a] for edge in sketch.edges if edge.a == edge.b], "dropped")
    edges = [edge for edge in sketch.edges if edge.a != edge.b]
    links = join_directions(edges)
    if sketch.drawn:
        if len(links) < len(edges):
            sketch.notes.append("each line of the drawing is a link, so opposite ones are parallel links")
        links = [replace(edge, directed=False) for edge in edges]
    if len(links) > MAX_ID:
        raise sketch.error(links[MAX_ID].line, f"more than {MAX_ID} links, which is all that a map can hold")
    return links


def _delay(link: Edge) -> float | None:
    if link.delay is not None:
        return round(link.delay, 3)
    return None if link.km is None else round(link.km / FIBRE_KM_PER_MS, 3)


def _count_parts(sketch: Sketch, links: Sequence[Edge]) -> int:
    leader = {key: key for key in sketch.nodes}

    def find(key: str) -> str:
        while leader[key] != key:
            leader[key] = leader[leader[key]]
            key = leader[key]
        return key

    for link in links:
        leader[find(link.a)] = find(link.b)
    return len({find(key) for key in leader})
