"""What a revision inherits: withdrawn keys, vouchers, and a summary of its ancestors.

The summary is a version vector: for each rank, the last revision by that author from which this
one descends. It tells a replica whether what it published is part of the map that won.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from msgspec import msgpack, structs

from fcprouterd.netmap.errors import FcpError
from fcprouterd.netmap.keys import encode_key
from fcprouterd.netmap.model import ANCESTORS, INHERITED_NO_NOTICES, Extension, NetworkMap
from fcprouterd.protocol.flood import trust
from fcprouterd.protocol.flood.messages import MAX_VOUCHERS
from fcprouterd.protocol.flood.trust import Identity

MAX_WITHDRAWN = 1024
SHORT_DIGEST = 8


class Ancestor(NamedTuple):
    author: int
    revision: int
    digest: bytes  # its first bytes


_ANCESTORS = msgpack.Decoder(tuple[Ancestor, ...])


def ancestors_of(netmap: NetworkMap) -> dict[int, Ancestor]:
    return {tip.author: tip for tip in trust.extension(netmap, ANCESTORS, _ANCESTORS) if tip.author}


def is_lost(
    revision: int, author: int, digest: bytes, head: NetworkMap, tips: dict[int, Ancestor]
) -> bool | None:
    """Whether `head`, whose ancestors are `tips`, was made without that revision. None if it does not say."""
    if revision >= head.revision:
        return digest != head.digest
    tip = tips.get(author)
    if not tips or (tip and revision < tip.revision):
        return None
    return tip != Ancestor(author, revision, digest[:SHORT_DIGEST])


def descends(
    head: NetworkMap, revision: int, author: int, digest: bytes, find: Callable[[Ancestor], NetworkMap | None]
) -> bool | None:
    """Whether `head` was made from that revision. None if the ancestors that `find` has do not say."""
    while (lost := is_lost(revision, author, digest, head, tips := ancestors_of(head))) is None:
        later = sorted(
            (tip for tip in tips.values() if tip.revision >= revision), key=lambda tip: tip.revision
        )
        if all(tip.author == author for tip in later):
            return True  # nobody else has published since, so there was nothing to lose to
        if (nearer := next(filter(None, map(find, later)), None)) is None:
            return None
        head = nearer
    return not lost


def first(draft: NetworkMap) -> NetworkMap:
    """Revision 1, alike on every replica."""
    return _extended(draft, {}, [])


def stamp(draft: NetworkMap, previous: NetworkMap | None, identity: Identity) -> NetworkMap:
    """Refuses a change of keys after which routers would not take this replica's word."""
    previous = previous or NetworkMap(draft.name, 0, (), ())
    before = [listed.key for listed in previous.coordinators]
    ranks = {listed.key: listed.rank for listed in draft.coordinators}
    withdrawn = trust.withdrawn_keys(previous)
    if identity.public in withdrawn:
        raise FcpError(
            "this replica's key has been withdrawn; use another replica, or give this one a new key"
        )
    for key in ranks.keys() & withdrawn:
        raise FcpError(
            f"the coordinator key {encode_key(key)} was withdrawn, which is for good; make a new key"
        )
    if ranks and identity.public not in ranks:
        raise FcpError(
            f"`coordinators` lacks this replica's key, {encode_key(identity.public)}; "
            "list it, or to withdraw it, apply the file on a replica that stays"
        )
    if ranks and ranks[identity.public] != draft.author:
        raise FcpError(
            f"`coordinators` gives this replica rank {ranks[identity.public]}, "
            f"but its configuration says {draft.author}; make them agree"
        )
    withdrawn += tuple(key for key in before if key not in ranks)
    if len(withdrawn) > MAX_WITHDRAWN:
        raise FcpError(f"a network can withdraw {MAX_WITHDRAWN} coordinator keys at most")
    added = [key for key in ranks if key not in before and key != identity.public]
    vouchers = (*trust.vouchers_of(previous), *(identity.vouch(draft.name, key) for key in added))
    tips = ancestors_of(previous)
    if previous.revision:
        tips[previous.author] = Ancestor(previous.author, previous.revision, previous.digest[:SHORT_DIGEST])
    values: dict[int, object] = {trust.WITHDRAWN: withdrawn, trust.VOUCHERS: vouchers[-MAX_VOUCHERS:]}
    return _extended(draft, values, sorted(tips.values()))


def _extended(draft: NetworkMap, values: dict[int, object], tips: list[Ancestor]) -> NetworkMap:
    values = {**values, ANCESTORS: tips if draft.notices else [INHERITED_NO_NOTICES, *tips]}
    extensions = [
        Extension(number, False, msgpack.encode(value)) for number, value in values.items() if value
    ]
    return structs.replace(draft, extensions=(*extensions, *draft.extensions))
