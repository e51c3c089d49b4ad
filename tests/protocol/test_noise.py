"""The handshake, against the published vectors and an independent library."""

import json
import os

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from noise.connection import Keypair, NoiseConnection

from fcprouterd.protocol.wire.noise import PROTOCOL_NAME, HandshakeError, Initiator, KeyPair, Responder, nonce
from tests.support import public_data


def fresh():
    return KeyPair(os.urandom(32))


def test_published_vectors():
    vectors = json.loads(public_data("noise/ik-vectors.json").read_text())["vectors"]
    ours = [vector for vector in vectors if vector["protocol_name"] == PROTOCOL_NAME.decode()]
    assert ours
    for vector in ours:
        given = {name: bytes.fromhex(text) for name, text in vector.items() if name[:4] in ("init", "resp")}
        keys = {name: KeyPair(value) for name, value in given.items() if len(value) == 32}
        messages = [(bytes.fromhex(m["payload"]), bytes.fromhex(m["ciphertext"])) for m in vector["messages"]]
        initiator = Initiator(
            keys["init_static"],
            keys["init_ephemeral"],
            given["init_remote_static"],
            given["init_prologue"],
            messages[0][0],
        )
        assert initiator.message == messages[0][1]
        responder = Responder(keys["resp_static"], given["resp_prologue"], initiator.message)
        assert (responder.peer, responder.payload) == (keys["init_static"].public, messages[0][0])
        response, theirs = responder.respond(keys["resp_ephemeral"], messages[1][0])
        assert response == messages[1][1]
        payload, mine = initiator.finish(response)
        assert payload == messages[1][0]
        assert mine.handshake_hash == theirs.handshake_hash
        assert mine.handshake_hash.hex() == vector.get("handshake_hash", mine.handshake_hash.hex())
        for number, (plain, sealed) in enumerate(messages[2:]):
            key = (mine, theirs)[number % 2].send
            assert AESGCM(key).encrypt(nonce(number // 2), plain, None) == sealed


@pytest.mark.parametrize("we_start", [True, False])
def test_an_independent_library_agrees(we_start):
    ours, private = fresh(), os.urandom(32)
    other = NoiseConnection.from_name(PROTOCOL_NAME)
    other.set_prologue(b"prologue")
    other.set_keypair_from_private_bytes(Keypair.STATIC, private)
    if we_start:
        other.set_as_responder()
        other.start_handshake()
        initiator = Initiator(ours, fresh(), KeyPair(private).public, b"prologue", b"one")
        assert other.read_message(initiator.message) == b"one"
        payload, keys = initiator.finish(bytes(other.write_message(b"two")))
        assert payload == b"two"
    else:
        other.set_as_initiator()
        other.set_keypair_from_public_bytes(Keypair.REMOTE_STATIC, ours.public)
        other.start_handshake()
        responder = Responder(ours, b"prologue", bytes(other.write_message(b"one")))
        assert (responder.peer, responder.payload) == (KeyPair(private).public, b"one")
        response, keys = responder.respond(fresh(), b"two")
        assert other.read_message(response) == b"two"
    for counter in range(3):
        assert other.decrypt(AESGCM(keys.send).encrypt(nonce(counter), b"out", None)) == b"out"
        assert AESGCM(keys.receive).decrypt(nonce(counter), other.encrypt(b"in"), None) == b"in"


def damaged(message):
    yield from (message[:length] for length in range(0, len(message), 7))
    yield from (message[:at] + bytes([message[at] ^ 1]) + message[at + 1 :] for at in range(len(message)))
    yield bytes(32) + message[32:]  # a point of low order


def test_damage_is_refused_and_leaves_the_handshake_usable():
    theirs = fresh()
    initiator = Initiator(fresh(), fresh(), theirs.public, b"p")
    for message in damaged(initiator.message):
        with pytest.raises(HandshakeError):
            Responder(theirs, b"p", message)
    with pytest.raises(HandshakeError):
        Responder(theirs, b"another link", initiator.message)
    response, keys = Responder(theirs, b"p", initiator.message).respond(fresh())
    for message in damaged(response):
        with pytest.raises(HandshakeError):
            initiator.finish(message)
    assert initiator.finish(response)[1].send == keys.receive
