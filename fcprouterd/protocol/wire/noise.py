"""Noise_IK_25519_AESGCM_SHA256, as revision 34 of the Noise specification has it.

<- s
...
-> e, es, s, ss
<- e, ee, se
"""

from __future__ import annotations

import hashlib
import hmac
import struct
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

PROTOCOL_NAME = b"Noise_IK_25519_AESGCM_SHA256"
KEY_SIZE = 32
TAG_SIZE = 16
INITIATION_OVERHEAD = KEY_SIZE + KEY_SIZE + TAG_SIZE + TAG_SIZE
RESPONSE_OVERHEAD = KEY_SIZE + TAG_SIZE

nonce = struct.Struct(">4xQ").pack


class HandshakeError(Exception):
    """The message is truncated, altered, or meant for another key or prologue."""


class KeyPair:
    """An X25519 key, made from its 32 private bytes."""

    def __init__(self, private: bytes) -> None:
        self._private = X25519PrivateKey.from_private_bytes(private)
        self.public = self._private.public_key().public_bytes_raw()

    def agree(self, public: bytes) -> bytes:
        try:
            return self._private.exchange(X25519PublicKey.from_public_bytes(public))
        except ValueError as error:
            raise HandshakeError("not a usable X25519 public key") from error


class TransportKeys(NamedTuple):
    """AES-256-GCM keys for each direction; use them with `nonce(counter)` and no associated data."""

    send: bytes
    receive: bytes
    handshake_hash: bytes


def _hkdf(chain: bytes, material: bytes) -> tuple[bytes, bytes]:
    secret = hmac.digest(chain, material, "sha256")
    first = hmac.digest(secret, b"\x01", "sha256")
    return first, hmac.digest(secret, first + b"\x02", "sha256")


class _Transcript(NamedTuple):
    """The specification's SymmetricState. Immutable, so a bad message leaves no trace."""

    chain: bytes
    hash: bytes
    key: bytes = b""

    @classmethod
    def start(cls, prologue: bytes, responder: bytes) -> _Transcript:
        name = PROTOCOL_NAME.ljust(32, b"\0")
        return cls(name, name).mix_hash(prologue).mix_hash(responder)

    def mix_hash(self, data: bytes) -> _Transcript:
        return self._replace(hash=hashlib.sha256(self.hash + data).digest())

    def mix_key(self, material: bytes) -> _Transcript:
        chain, key = _hkdf(self.chain, material)
        return _Transcript(chain, self.hash, key)

    # IK mixes a new key in before each encryption, so the nonce is always zero.
    def encrypt(self, plain: bytes) -> tuple[_Transcript, bytes]:
        sealed = AESGCM(self.key).encrypt(nonce(0), plain, self.hash)
        return self.mix_hash(sealed), sealed

    def decrypt(self, sealed: bytes) -> tuple[_Transcript, bytes]:
        try:
            return self.mix_hash(sealed), AESGCM(self.key).decrypt(nonce(0), sealed, self.hash)
        except InvalidTag as error:
            raise HandshakeError("the handshake does not authenticate") from error


class Initiator:
    """Send `message`, then give the answer to `finish`."""

    def __init__(
        self, static: KeyPair, ephemeral: KeyPair, peer: bytes, prologue: bytes, payload: bytes = b""
    ) -> None:
        self._static, self._ephemeral = static, ephemeral
        state = _Transcript.start(prologue, peer).mix_hash(ephemeral.public)
        state, sealed_static = state.mix_key(ephemeral.agree(peer)).encrypt(static.public)
        self._state, sealed_payload = state.mix_key(static.agree(peer)).encrypt(payload)
        self.message = ephemeral.public + sealed_static + sealed_payload

    def finish(self, message: bytes) -> tuple[bytes, TransportKeys]:
        """Return the responder's payload and the keys. May be called again after an error."""
        if len(message) < RESPONSE_OVERHEAD:
            raise HandshakeError("the handshake response is truncated")
        theirs = message[:KEY_SIZE]
        state = self._state.mix_hash(theirs).mix_key(self._ephemeral.agree(theirs))
        state, payload = state.mix_key(self._static.agree(theirs)).decrypt(message[KEY_SIZE:])
        send, receive = _hkdf(state.chain, b"")
        return payload, TransportKeys(send, receive, state.hash)


class Responder:
    """Reads a first message. Decide on `peer` and `payload`, which may be a replay, then `respond`."""

    def __init__(self, static: KeyPair, prologue: bytes, message: bytes) -> None:
        if len(message) < INITIATION_OVERHEAD:
            raise HandshakeError("the handshake initiation is truncated")
        self._theirs = message[:KEY_SIZE]
        split = KEY_SIZE + KEY_SIZE + TAG_SIZE
        state = _Transcript.start(prologue, static.public).mix_hash(self._theirs)
        state, self.peer = state.mix_key(static.agree(self._theirs)).decrypt(message[KEY_SIZE:split])
        self._state, self.payload = state.mix_key(static.agree(self.peer)).decrypt(message[split:])

    def respond(self, ephemeral: KeyPair, payload: bytes = b"") -> tuple[bytes, TransportKeys]:
        state = self._state.mix_hash(ephemeral.public).mix_key(ephemeral.agree(self._theirs))
        state, sealed = state.mix_key(ephemeral.agree(self.peer)).encrypt(payload)
        receive, send = _hkdf(state.chain, b"")
        return ephemeral.public + sealed, TransportKeys(send, receive, state.hash)
