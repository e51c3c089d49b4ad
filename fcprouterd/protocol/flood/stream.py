"""Messages over a byte stream, under Noise IK.

    dialler   "FCPF" | version | e, es, s, ss (96 bytes)
    listener  e, ee, se (48 bytes)
    both      length (2 bytes) | AES-GCM(message), with a counter from 0 as the nonce

The first five bytes are the prologue. It does not name the network, because a router that has no
map does not know that name.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from fcprouterd.protocol.flood.messages import Chunk, FloodError, Message, decode_message, encode_message
from fcprouterd.protocol.wire import noise
from fcprouterd.protocol.wire.noise import HandshakeError, KeyPair

PROLOGUE = b"FCPF\x01"
STRANGER_MESSAGES = 32  # besides the chunks of a map, whose size was signed
_OPENING_SIZE = len(PROLOGUE) + noise.INITIATION_OVERHEAD


class Stream:
    """Call `feed` with what arrives, then `handshake` until `ready`, then read `messages`."""

    def __init__(self) -> None:
        self.peer = b""
        self._buffer = bytearray()
        self._ciphers: tuple[AESGCM, AESGCM] | None = None
        self._sent = self._received = self._from_stranger = 0

    @property
    def ready(self) -> bool:
        return self._ciphers is not None

    def feed(self, data: bytes) -> None:
        self._buffer += data

    def handshake(self) -> bytes:
        """Go on as far as the bytes fed allow, and return what to send."""
        raise NotImplementedError

    def seal(self, message: Message) -> bytes:
        assert self._ciphers is not None
        sealed = self._ciphers[0].encrypt(noise.nonce(self._sent), encode_message(message), None)
        self._sent += 1
        return len(sealed).to_bytes(2) + sealed

    def messages(self, is_member: Callable[[], bool] = lambda: True) -> Iterator[Message]:
        while self._ciphers is not None and len(self._buffer) >= 2:
            frame = self._take(2 + int.from_bytes(self._buffer[:2]))
            if frame is None:
                return
            try:
                plain = self._ciphers[1].decrypt(noise.nonce(self._received), frame[2:], None)
            except InvalidTag:
                raise FloodError("flood_malformed", "a frame does not authenticate") from None
            self._received += 1
            message = decode_message(plain)
            if not isinstance(message, Chunk) and not is_member():
                self._from_stranger += 1
                if self._from_stranger > STRANGER_MESSAGES:
                    raise FloodError("flood_stranger", "too many messages from an unknown peer")
            if message is not None:
                yield message

    def _take(self, size: int) -> bytes | None:
        if len(self._buffer) < size:
            return None
        taken = bytes(self._buffer[:size])
        del self._buffer[:size]
        return taken

    def _install(self, keys: noise.TransportKeys) -> None:
        self._ciphers = AESGCM(keys.send), AESGCM(keys.receive)


class Dialled(Stream):
    def __init__(self, static: KeyPair, peer: bytes, entropy: bytes) -> None:
        super().__init__()
        self.peer = peer
        self._static, self._entropy = static, entropy
        self._initiator: noise.Initiator | None = None

    def handshake(self) -> bytes:
        try:
            if self._initiator is None:
                self._initiator = noise.Initiator(self._static, KeyPair(self._entropy), self.peer, PROLOGUE)
                return PROLOGUE + self._initiator.message
            if response := self._take(noise.RESPONSE_OVERHEAD):
                self._install(self._initiator.finish(response)[1])
        except HandshakeError as error:
            raise FloodError("flood_handshake", str(error)) from None
        return b""


class Accepted(Stream):
    def __init__(self, statics: Sequence[KeyPair], entropy: bytes) -> None:
        super().__init__()
        self._statics, self._entropy = statics, entropy

    def handshake(self) -> bytes:
        if not PROLOGUE.startswith(self._buffer[: len(PROLOGUE)]):
            raise FloodError("flood_handshake", "not a flood stream of version 1")
        opening = self._take(_OPENING_SIZE)
        if opening is None:
            return b""
        for static in self._statics:  # several while a key is being rotated
            try:
                responder = noise.Responder(static, PROLOGUE, opening[len(PROLOGUE) :])
                response, keys = responder.respond(KeyPair(self._entropy))
            except HandshakeError:
                continue
            self.peer = responder.peer
            self._install(keys)
            return response
        raise FloodError("flood_handshake", "the handshake is meant for another key")
