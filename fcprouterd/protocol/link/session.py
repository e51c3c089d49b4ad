"""One pair of transport keys: sealing, opening and the replay window. native/session.c is its twin."""

from __future__ import annotations

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from fcprouterd.protocol.counters import Drop
from fcprouterd.protocol.link.datagram import FRAME, OUTER, OVERHEAD, TRANSPORT
from fcprouterd.protocol.wire.noise import TransportKeys, nonce

REPLAY_WINDOW = 4096


class Session:
    def __init__(self, keys: TransportKeys, peer_index: int) -> None:
        self._encrypt = AESGCM(keys.send).encrypt
        self._decrypt = AESGCM(keys.receive).decrypt
        self._address = TRANSPORT << 24 | peer_index
        self.sent = 0  # the next counter
        self.expected = 0  # one past the highest counter opened
        self.opened = 0
        self._skipped: set[int] = set()

    def seal(self, frame: bytes) -> bytes:
        counter = self.sent
        self.sent = counter + 1
        return OUTER.pack(self._address, counter) + self._encrypt(nonce(counter), frame, None)

    def seal_pieces(
        self, header: bytes, payload: bytes, size: int, first: int, word: int, start: int, stop: int
    ) -> bytes:
        """Cut a packet into pieces of `size` bytes, and lay the datagrams of some of them end to end."""
        packet = header + payload
        pieces = -(-len(packet) // size)
        encrypt, address, outer, frame = self._encrypt, self._address, OUTER.pack, FRAME.pack
        parts = []
        for counter, number in enumerate(range(start, stop), self.sent):
            plain = frame(number, pieces, first + number, word) + packet[number * size : (number + 1) * size]
            parts.append(outer(address, counter))
            parts.append(encrypt(nonce(counter), plain, None))
        self.sent += stop - start
        return b"".join(parts)

    def read(self, data: bytes, at: int, segment: int) -> tuple[int, int, int, int, bytes, int]:
        """Open the datagram at `at`, and those after it for as long as they are its packet's next pieces.

        Returns the first frame's four fields, the bytes of all, and how many datagrams that was.
        Raises Drop and changes nothing if the first is not sound.
        """
        address, counter = OUTER.unpack_from(data, at)
        frame = self._open(counter, data[at : at + segment])
        number, pieces, sequence, word = FRAME.unpack_from(frame)
        if number + 1 >= pieces or counter + 1 != self.expected or len(frame) == FRAME.size:
            return number, pieces, sequence, word, frame[FRAME.size :], 1
        decrypt, outer, head, starts = self._decrypt, OUTER.pack, FRAME.pack, data.startswith
        parts, body = [frame[FRAME.size :]], FRAME.size
        for step in range(1, min(pieces - number, (1 << 32) - counter, (1 << 64) - sequence)):
            at += segment
            if not starts(outer(address, counter + step), at):
                break
            try:
                frame = decrypt(nonce(counter + step), data[at + 8 : at + segment], None)
            except InvalidTag:
                break
            if len(frame) <= body or frame[:body] != head(number + step, pieces, sequence + step, word):
                break
            parts.append(frame[body:])
        self.expected += len(parts) - 1
        self.opened += len(parts) - 1
        return number, pieces, sequence, word, b"".join(parts), len(parts)

    def _open(self, counter: int, datagram: bytes) -> bytes:
        expected = self.expected
        if counter < expected and (counter not in self._skipped or counter < expected - REPLAY_WINDOW):
            raise Drop("replayed")
        if len(datagram) < OVERHEAD:
            raise Drop("malformed_datagram")
        try:
            frame = self._decrypt(nonce(counter), datagram[OUTER.size :], None)
        except InvalidTag:
            raise Drop("not_authentic") from None
        self.opened += 1
        if counter < expected:
            self._skipped.remove(counter)
            return frame
        self.expected = counter + 1
        if counter > expected:
            self._skipped.update(range(max(expected, counter - REPLAY_WINDOW), counter))
            if len(self._skipped) > 2 * REPLAY_WINDOW:
                self._skipped = {old for old in self._skipped if old >= counter - REPLAY_WINDOW}
        return frame
