"""Moving a header between a map's ids and portable tags."""

from dataclasses import replace

from fcprouterd.netmap.model import TAG_SIZE
from fcprouterd.protocol.maps.index import MapIndex
from fcprouterd.protocol.wire.packet import SAME_EXIT, Packet, Portable

_NOBODY = bytes(TAG_SIZE)


def _tags(index: MapIndex, links: tuple[int, ...]) -> tuple[bytes, ...]:
    return tuple(index.link_tags[link] for link in links if link in index.link_tags)


def _ids(index: MapIndex, tags: tuple[bytes, ...]) -> tuple[int, ...]:
    return tuple(index.link_ids[tag] for tag in tags if tag in index.link_ids)


def in_tags(packet: Packet, index: MapIndex) -> Portable:
    """The names in a packet that travels under `index`."""
    return Portable(
        index.node_tags.get(packet.ingress, _NOBODY),
        index.node_tags.get(packet.egress, _NOBODY),
        *(_tags(index, links) for links in (packet.failed, packet.suspect, packet.route)),
    )


def in_ids(packet: Packet, names: Portable, index: MapIndex) -> Packet | None:
    """A copy of the packet under `index`; None if that map lacks its egress or policy.

    Of its route it has only the exit that it keeps to.
    """
    egress = index.node_ids.get(names.egress)
    if egress is None or (packet.policy and packet.policy not in index.policies):
        return None
    last = _ids(index, names.route[-1:]) if packet.flags & SAME_EXIT else ()
    return replace(
        packet,
        map=index.name,
        ingress=index.node_ids.get(names.ingress, 0),
        egress=egress,
        failed=_ids(index, names.failed),
        suspect=_ids(index, names.suspect),
        route=() if index.hops(last) else last,
        portable=None,
    )


def make_portable(packet: Packet, names: Portable) -> None:
    packet.portable = names
    packet.failed = packet.suspect = packet.route = ()
