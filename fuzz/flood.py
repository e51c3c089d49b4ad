"""A node hears a member and a stranger. It holds only what was signed, and tells the stranger nothing."""

import contextlib

from msgspec import msgpack

from fcprouterd.netmap.keys import decode_key
from fcprouterd.protocol.flood.edition import Load, restore, unpack
from fcprouterd.protocol.flood.messages import FloodError, Want, decode_message
from fcprouterd.protocol.flood.node import Node
from fcprouterd.protocol.flood.outputs import Send
from fcprouterd.protocol.flood.reports import open_report
from fcprouterd.protocol.flood.stream import Accepted
from fcprouterd.protocol.wire.noise import KeyPair
from fuzz.samples import V1, from_hex, from_json, script, steps_of
from fuzz.trees import mutated

WAIT, MEMBER, STRANGER, STREAM, REPORT = range(5)
_FROZEN = from_json("flood.json")
_HELD = restore(from_hex("statement.hex"), from_hex("map.hex"))
_SIGNED = {_HELD.netmap.digest, decode_message(_FROZEN["have"]).digest}
_ROUTER = KeyPair(decode_key((V1 / "router-key.txt").read_text().strip()))
_SURVEY = KeyPair(b"\3" * 32)


def seeds():
    talks = ("offer transfer chunk announce", "have want answer", "hello")
    return [
        *(
            script(*((peer, _FROZEN[name]) for name in talk.split()))
            for talk in talks
            for peer in (MEMBER, STRANGER)
        ),
        script((STRANGER, _FROZEN["offer"]), (WAIT, b"\xff")),
        script((STREAM, _FROZEN["opening"] + _FROZEN["dialler_frame"])),
        script((REPORT, decode_message(_FROZEN["answer"]).report)),
    ]


def _obey(node, now):
    while outputs := node.take():
        for output in outputs:
            if isinstance(output, Send) and output.peer == STRANGER:
                assert output.message == Want(None)
            elif isinstance(output, Load):
                try:
                    result = unpack(output)
                except FloodError as error:
                    result = error
                node.loaded(output, result, now)


def _read_stream(data):
    stream = Accepted([_ROUTER], b"\2" * 32)
    stream.feed(data)
    stream.handshake()
    list(stream.messages())


def mutate(data, rng):
    steps = steps_of(data) or [(WAIT, b"")]
    action, message = steps[at := rng.randrange(len(steps))]
    steps[at] = action, message[:1] + (mutated(msgpack, message[1:], rng) or message[1:])
    if rng.random() < 0.3:
        steps.insert(rng.randint(0, len(steps)), rng.choice(steps_of(rng.choice(seeds()))))
    return script(*steps)


def check(data):
    node, now = Node([_HELD.seal.signer]), 0.0
    node.hold(_HELD, now)
    node.opened(MEMBER, _HELD.netmap.routers[1].key, False, None, now)
    node.opened(STRANGER, bytes(32), False, None, now)
    for action, argument in steps_of(data):
        message = None
        with contextlib.suppress(FloodError):
            if action in (MEMBER, STRANGER):
                message = decode_message(argument)
            elif action == STREAM:
                _read_stream(argument)
            elif action == REPORT:
                open_report(argument, _SURVEY)
        if message is not None:
            node.received(action, message, now)
        elif action == WAIT:
            now += int.from_bytes(argument[:1]) / 10
            node.wake(now)
        _obey(node, now)
    assert node.held.netmap.digest in _SIGNED
