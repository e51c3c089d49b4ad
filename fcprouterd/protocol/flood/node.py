"""One router's or replica's part in the flood.

- A node holds one map, and only ever exchanges it for a greater one.
- A *member* is a router of that map, or a coordinator with a trusted key. It is told which map is
  held, when it connects and after each change, and may fetch it.
- Anyone else is a *stranger*. It may offer a signed map and is told nothing: that is how a router
  with no map, or a stale one, catches up, and how a removed router is shut out.

Every call may add to `take()` and move `wake_at`.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterable

from fcprouterd.netmap.model import Order
from fcprouterd.protocol.flood import messages
from fcprouterd.protocol.flood.edition import (
    MAX_MAP_SIZE,
    Edition,
    Load,
    UnusableMap,
    check_seal,
    read_seal,
    reseal,
)
from fcprouterd.protocol.flood.fetch import Fetches
from fcprouterd.protocol.flood.gossip import Gossip, Voice
from fcprouterd.protocol.flood.messages import CHUNK_SIZE, Credential, FloodError, Message, Offer
from fcprouterd.protocol.flood.outputs import Adopted, Close, Dismissed, Output, Refused
from fcprouterd.protocol.flood.peers import Peer, Peers
from fcprouterd.protocol.flood.trust import Trust, proven_signer, vouchers_of

MAX_STRANGERS = 32
STRANGER_LIFETIME = 20.0  # unless a map is on its way from it
STRANGER_OFFERS = 16


class Node:
    def __init__(self, configured: Iterable[bytes], voice: Voice | None = None) -> None:
        self._configured = frozenset(configured)
        self._entrances: frozenset[bytes] = frozenset()
        self._router_keys: frozenset[bytes] = frozenset()
        self._known_keys: dict[bytes, frozenset[bytes]] = {}  # what the previous map lists, by its digest
        self._unusable: deque[bytes] = deque(maxlen=8)
        self._voice = voice
        self.trust = Trust.of(self._configured, None)
        self.held: Edition | None = None
        self.peers = Peers()
        self.gossip = Gossip(self.peers, voice)
        self._fetches = Fetches(self.peers)
        self.wake_at = math.inf

    def take(self) -> list[Output]:
        outputs, self.peers.outputs = self.peers.outputs, []
        return outputs

    def configure(self, configured: Iterable[bytes], now: float, entrances: Iterable[bytes] = ()) -> None:
        """`entrances` are keys to treat as members, whatever the map says."""
        self._configured, self._entrances = frozenset(configured), frozenset(entrances)
        self._review(now)
        self._settle(now)

    def hold(self, edition: Edition, now: float) -> None:
        """Take a map from this node's own disk or store, if it is greater."""
        if self._is_greater(edition.seal.order):
            self._adopt(edition, now)
        self._settle(now)

    def opened(self, id: int, key: bytes, dialled: bool, credential: Credential | None, now: float) -> None:
        peer = Peer(id, key, dialled, proven_signer(credential, key), now)
        for twin in list(self.peers.by_key.get(key, ())):
            twin.claim = None  # the peer may have restarted with less
            if twin.dialled == dialled:
                self._close(twin)
        self.peers.add(peer)
        self._dismiss(peer)
        self._judge(peer, now)
        strangers = [other for other in self.peers if not other.member]
        if len(strangers) > MAX_STRANGERS:
            least = min(strangers, key=lambda other: (other.id in self._fetches.active, other.opened))
            self._refuse(least, FloodError("flood_crowded", "too many unknown peers"))
        self._settle(now)

    def closed(self, id: int, now: float) -> None:
        if peer := self.peers.by_id.get(id):
            self._forget(peer)
            self._settle(now)

    def received(self, id: int, message: Message, now: float) -> None:
        if peer := self.peers.by_id.get(id):
            try:
                self._dispatch(peer, message, now)
            except FloodError as error:
                self._refuse(peer, error)
            if not isinstance(message, messages.Answer):
                self._settle(now)

    def loaded(self, load: Load, result: Edition | FloodError, now: float) -> None:
        """The outcome of `unpack(load)`."""
        self._fetches.loading = None
        peer = self.peers.by_id.get(load.peer)
        try:
            if isinstance(result, FloodError):
                raise result
            check_seal(load.offer, self.trust)  # the key may have been withdrawn meanwhile
        except FloodError as error:
            self.peers.outputs.append(Refused(load.peer, error.reason, str(error)))
            if isinstance(error, UnusableMap):
                self._unusable.append(load.seal.order.digest)
                self._review(now)
            elif peer and load.deltas:
                self._fetches.failed(peer, load.offer)
            elif peer:
                self._close(peer)
        else:
            if self._is_greater(result.seal.order):
                self._adopt(result, now)
        self._settle(now)

    def survey(self, key: bytes, now: float) -> None:
        """As a replica, ask every router for a report."""
        if self.held:
            self.gossip.speak(self.held, now, key)

    def answer(self, replica: bytes, report: bytes, now: float) -> None:
        self.gossip.answered(b"", messages.Answer(replica, report), 1, now)

    def wake(self, now: float) -> None:
        for peer in self._fetches.stalled(now):
            self._refuse(peer, FloodError("flood_stalled", "it offered a map and did not send it"))
        for peer in self._idle_strangers():
            if now >= peer.opened + STRANGER_LIFETIME:
                self._refuse(peer, FloodError("flood_stranger", "its key is not in the map, nor trusted"))
        self._settle(now)

    def _dispatch(self, peer: Peer, message: Message, now: float) -> None:
        match message:
            case Offer():
                self._offered(peer, message, now)
            case messages.Have():
                self._claims(peer, Order(message.revision, -message.author, message.digest), now)
            case messages.Transfer():
                self._fetches.begin(peer, message, MAX_MAP_SIZE, now)
            case messages.Chunk():
                self._fetches.take(peer, message, now)
            case messages.Want():
                self._serve(peer, message.base)
            case messages.Announce() if peer.member:
                seal = self.gossip.announced(peer, message, self.held, self.trust, now)
                held = self.held
                if seal and held and not self._voice and seal != held.seal and seal.order == held.seal.order:
                    # Routers that trust only the replica now in charge can then take the map too.
                    self._adopt(held._replace(seal=seal), now)
            case messages.Answer() if peer.member:
                self.gossip.answered(peer.key, message, len(self._router_keys), now)
            case messages.Withdrawn() if peer.member and self._voice:
                self._refuse(
                    peer, FloodError("flood_stranger", "it says that this replica's key has been withdrawn")
                )
                self.peers.outputs.append(Dismissed(peer.id))
            case messages.Hello():
                raise FloodError("flood_unexpected", "a second hello")

    def _offered(self, peer: Peer, offer: Offer, now: float) -> None:
        peer.offers += 1
        if not peer.member and peer.offers > STRANGER_OFFERS:
            raise FloodError("flood_stranger", "too many offers from an unknown peer")
        order = read_seal(offer.statement).order
        self._claims(peer, order, now)
        peer.offer, peer.whole = offer, peer.whole and peer.id in self._fetches.active
        if self.held and order < self.held.seal.order and not peer.member:
            self.peers.outputs.append(Refused(peer.id, "map_old", f"revision {order.revision}"))
        self._weigh(peer)

    def _claims(self, peer: Peer, order: Order, now: float) -> None:
        if peer.member and not peer.greeted:
            peer.greeted = True  # it speaks, so it takes us for a member and will listen
            self.gossip.greet(peer, now)
        peer.claim = order

    def _weigh(self, peer: Peer) -> None:
        """Set `peer.seal` if its offer is worth fetching."""
        peer.seal = None
        if peer.offer is None:
            return
        order = read_seal(peer.offer.statement).order
        if not self._is_greater(order) or order.digest in self._unusable:
            peer.offer = None
            return
        try:
            peer.seal = check_seal(peer.offer, self.trust)
        except FloodError as error:
            # A member may be honest, with other configured keys, and may still need our map.
            self.peers.outputs.append(Refused(peer.id, error.reason, str(error)))
            if not peer.member:
                self._close(peer)

    def _serve(self, peer: Peer, base: bytes | None) -> None:
        if self.held is None or peer.wants_left == 0:
            raise FloodError("flood_unexpected", "it asked for a map that it was not offered")
        peer.wants_left -= 1
        if peer.told != self.held.seal.encoded:
            self._offer(peer, self.held)
        deltas = self.held.deltas_from(base)
        data = deltas or self.held.body
        self.peers.send(peer, messages.Transfer(deltas is not None, len(data)))
        for start in range(0, len(data), CHUNK_SIZE):
            self.peers.send(peer, messages.Chunk(data[start : start + CHUNK_SIZE]))

    def _tell(self, peer: Peer, first: bool = False) -> None:
        held = self.held
        if held is None:
            return
        claim = None if first else self.peers.claim(peer.key)
        if claim is None or claim < held.seal.order:
            self._offer(peer, held)
        else:
            self.peers.send(peer, messages.Have(held.netmap.revision, held.netmap.author, held.netmap.digest))

    def _offer(self, peer: Peer, held: Edition) -> None:
        claim = self.peers.claim(peer.key)
        knows_signer = claim is not None and held.seal.signer in self._known_keys.get(claim.digest, ())
        self.peers.send(peer, Offer(held.seal.encoded, () if knows_signer else vouchers_of(held.netmap)))
        # Once as deltas, once whole; and the same for a want that crossed this offer.
        peer.told, peer.wants_left = held.seal.encoded, min(peer.wants_left + 2, 4)

    def _adopt(self, edition: Edition, now: float) -> None:
        netmap, voice = edition.netmap, self._voice
        if voice and voice.identity.public in Trust.of(self._configured, netmap).keys:
            edition = edition._replace(seal=reseal(edition.seal, voice.identity))
        if self.held:
            previous = self.held.netmap
            self._known_keys = {previous.digest: frozenset(listed.key for listed in previous.coordinators)}
        self.held = edition
        self._router_keys = frozenset(router.key for router in netmap.routers)
        self.peers.outputs.append(Adopted(edition))
        self._review(now)
        for peer in self.peers.primaries():
            if peer.told != edition.seal.encoded:
                self._tell(peer)

    def _review(self, now: float) -> None:
        """The map or the configuration has changed: judge every peer and offer again."""
        self.trust = Trust.of(self._configured, self.held.netmap if self.held else None)
        self.gossip.keep_only(self.trust)
        for peer in self.peers:
            self._dismiss(peer)
            if peer.member and not self._belongs(peer):
                self._close(peer, hand_over=False)
        for peer in self.peers:
            self._judge(peer, now)
            self._weigh(peer)

    def _belongs(self, peer: Peer) -> bool:
        return peer.key in self._router_keys or peer.key in self._entrances or peer.signer in self.trust.keys

    def _dismiss(self, peer: Peer) -> None:
        if peer.signer in self.trust.withdrawn:
            self.peers.send(peer, messages.Withdrawn())

    def _judge(self, peer: Peer, now: float) -> None:
        if not peer.member and self._belongs(peer):
            peer.member = True
            self._tell(peer, first=peer.claim is None)
            if peer.claim:  # it spoke as a stranger, and will not again until the map changes
                self._claims(peer, peer.claim, now)

    def _is_greater(self, order: Order) -> bool:
        return self.held is None or order > self.held.seal.order

    def _idle_strangers(self) -> list[Peer]:
        return [peer for peer in self.peers if not peer.member and peer.id not in self._fetches.active]

    def _refuse(self, peer: Peer, error: FloodError) -> None:
        self.peers.outputs.append(Refused(peer.id, error.reason, str(error)))
        self._close(peer)

    def _close(self, peer: Peer, hand_over: bool = True) -> None:
        if peer.id in self.peers.by_id:
            self.peers.outputs.append(Close(peer.id))
            self._forget(peer, hand_over)

    def _forget(self, peer: Peer, hand_over: bool = True) -> None:
        self.peers.remove(peer)
        self._fetches.active.pop(peer.id, None)
        # What was last said on the lost stream may never have arrived.
        if hand_over and (twin := self.peers.primary(peer.key)):
            self._tell(twin)

    def _settle(self, now: float) -> None:
        if crowded_out := self._fetches.pursue(self.held, self.trust.keys, now):
            self._refuse(crowded_out, FloodError("flood_stalled", "others sent the map sooner"))
        times = [self._fetches.wake_at, *(peer.opened + STRANGER_LIFETIME for peer in self._idle_strangers())]
        if self._voice and self.held:
            if now >= self._voice.schedule.due:
                self.gossip.speak(self.held, now)
            times.append(self._voice.schedule.due)
        self.wake_at = min(times)
