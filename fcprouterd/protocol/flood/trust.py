"""Which coordinator keys count.

    trusted = (configured keys + keys that the held map lists) - keys that it has withdrawn

That depends on nothing but the configuration and one map, so it is the same after a restart. A
map carries every withdrawal so far, and vouchers: for each key added, the signature of the key
that added it. They let a router that missed revisions reach a signer that it has not heard of.
A withdrawal is for good, and no voucher undoes it.
"""

from __future__ import annotations

import hmac
from collections.abc import Iterable
from typing import NamedTuple, TypeVar

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from msgspec import msgpack

from fcprouterd.netmap.model import NetworkMap
from fcprouterd.protocol.flood.messages import MALFORMED, Credential, Key, Voucher, Vouchers
from fcprouterd.protocol.wire.noise import KeyPair

# Types of the map's extensions. The model has the others.
WITHDRAWN = 1
VOUCHERS = 2

_VOUCHER = b"fcp voucher 1\0"
_CREDENTIAL = b"fcp flood identity 1\0"

T = TypeVar("T")

_WITHDRAWN = msgpack.Decoder(tuple[Key, ...])
_VOUCHERS: msgpack.Decoder[tuple[Voucher, ...]] = msgpack.Decoder(Vouchers)


def extension(netmap: NetworkMap, number: int, decoder: msgpack.Decoder[tuple[T, ...]]) -> tuple[T, ...]:
    for candidate in netmap.extensions:
        if candidate.type == number:
            try:
                return decoder.decode(candidate.value)
            except MALFORMED:
                break
    return ()


def withdrawn_keys(netmap: NetworkMap) -> tuple[bytes, ...]:
    return extension(netmap, WITHDRAWN, _WITHDRAWN)


def vouchers_of(netmap: NetworkMap) -> tuple[Voucher, ...]:
    return extension(netmap, VOUCHERS, _VOUCHERS)


def verifies(signer: bytes, signature: bytes, text: bytes) -> bool:
    try:
        Ed25519PublicKey.from_public_bytes(signer).verify(signature, text)
    except (InvalidSignature, ValueError):
        return False
    return True


class Identity:
    """A coordinator's signing key, and the static key for its streams that is derived from it."""

    def __init__(self, private: bytes) -> None:
        self.private = private
        self._key = Ed25519PrivateKey.from_private_bytes(private)
        self.public = self._key.public_key().public_bytes_raw()
        self.static = KeyPair(hmac.digest(private, _CREDENTIAL, "sha256"))
        self.credential = Credential(self.public, self.sign(_CREDENTIAL + self.static.public))

    def sign(self, text: bytes) -> bytes:
        return self._key.sign(text)

    def vouch(self, network: str, subject: bytes) -> Voucher:
        return Voucher(self.public, subject, self.sign(_VOUCHER + subject + network.encode()))


def proven_signer(credential: Credential | None, static: bytes) -> bytes | None:
    """The coordinator key that the owner of `static` has shown to hold."""
    if credential and verifies(credential.signer, credential.signature, _CREDENTIAL + static):
        return credential.signer
    return None


class Trust(NamedTuple):
    keys: frozenset[bytes]
    withdrawn: frozenset[bytes] = frozenset()
    network: str | None = None  # any, until a map is held

    @classmethod
    def of(cls, configured: Iterable[bytes], netmap: NetworkMap | None) -> Trust:
        if netmap is None:
            return cls(frozenset(configured))
        withdrawn = frozenset(withdrawn_keys(netmap))
        listed = (coordinator.key for coordinator in netmap.coordinators)
        return cls(frozenset((*configured, *listed)) - withdrawn, withdrawn, netmap.name)

    def widened(self, network: str, vouchers: Iterable[Voucher]) -> frozenset[bytes]:
        """The trusted keys and those they vouch for. Vouchers come oldest first, so one pass is enough."""
        keys = set(self.keys)
        for voucher in vouchers:
            if voucher.signer in keys and voucher.subject not in keys | self.withdrawn:
                if not verifies(
                    voucher.signer, voucher.signature, _VOUCHER + voucher.subject + network.encode()
                ):
                    break  # so that forgeries cost one verification
                keys.add(voucher.subject)
        return frozenset(keys)
