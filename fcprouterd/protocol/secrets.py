"""Keys that only two routers know, derived from their keys in the map with no exchange."""

import hmac
from collections.abc import Callable, Container

from fcprouterd.protocol.wire.noise import HandshakeError, KeyPair


class Secrets:
    def __init__(self, random_bytes: Callable[[int], bytes]) -> None:
        self._random_bytes = random_bytes
        self._agreed: dict[tuple[bytes, bytes], bytes] = {}

    def derive(self, purpose: bytes, own: KeyPair, peer: bytes, *, sending: bool) -> bytes:
        """One key for each purpose and direction. `peer` comes from a signed map."""
        agreed = self._agreed.get((own.public, peer))
        if agreed is None:
            try:
                agreed = own.agree(peer)
            except HandshakeError:
                agreed = self._random_bytes(32)  # a point of low order is nobody's key, so nothing may match
            self._agreed[own.public, peer] = agreed
        direction = own.public + peer if sending else peer + own.public
        return hmac.digest(agreed, purpose + direction, "sha256")

    def keep(self, keys: Container[bytes]) -> None:
        self._agreed = {pair: v for pair, v in self._agreed.items() if pair[0] in keys and pair[1] in keys}
