"""Version 1 of the stores and of the flood's messages. The fixtures are frozen; test_etcd.py reads etcd's."""

import contextlib
import json
import shutil

import pytest

from coordinator.history import History
from fcprouterd.daemon.mapstore import DamagedMap, MapStore
from fcprouterd.netmap.keys import decode_key
from fcprouterd.netmap.netfile import read_network
from fcprouterd.protocol.flood.edition import restore, unpack
from fcprouterd.protocol.flood.messages import (
    FloodError,
    Have,
    Hello,
    Withdrawn,
    decode_message,
    encode_message,
)
from fcprouterd.protocol.flood.node import Node
from fcprouterd.protocol.flood.outputs import Send
from fcprouterd.protocol.flood.reports import Doubt, LinkReport, Report, open_report
from fcprouterd.protocol.flood.stream import Accepted, Dialled
from fcprouterd.protocol.flood.trust import Identity, Trust
from fcprouterd.protocol.wire.noise import KeyPair
from tests.coordinator.rig import eventually, public_of
from tests.support import FIXTURES, keeps_promise

V1 = FIXTURES / "v1"
COORDINATOR = Identity(decode_key((V1 / "coordinator-key.txt").read_text().strip()))
ROUTER = KeyPair(decode_key((V1 / "router-key.txt").read_text().strip()))
FROZEN = {name: bytes.fromhex(text) for name, text in json.loads((V1 / "flood.json").read_text()).items()}
MESSAGES = ("hello", "offer", "have", "want", "transfer", "chunk", "announce", "answer")


def read_hex(name):
    return bytes.fromhex((V1 / name).read_text())


def message(name):
    return decode_message(FROZEN[name])


def is_second_revision(netmap):
    return (netmap.digest, netmap.links[0].costs) == (message("have").digest, (11, 11))


def test_the_sqlite_store(tmp_path):
    with contextlib.closing(History(shutil.copy(V1 / "history.sqlite", tmp_path))) as history:
        entries = history.entries()
        assert [entry[1:] for entry in entries] == [
            (2, 1, 1700000060.5, "here", "a second replica", None),
            (1, 1, 1700000000.0, "here", "first revision", None),
        ]
        assert is_second_revision(history.edition(entries[0]).netmap)
        assert history.edition(entries[1]).body == read_hex("map.hex")


@pytest.mark.parametrize("name", ["based-on.yaml", "based-on-comment.yaml"])
def test_the_revision_that_a_file_was_edited_from(name):
    network = read_network(FIXTURES / "v2" / name)
    assert (network.revision, network.based_on) == (7, "7:3fa2b6f053207d88")


async def test_the_socket_answers_as_it_always_did(rig):
    await rig.start()

    async def connected():
        return (await rig.ask("status"))["routers"][0]["revision"]

    await eventually(connected)
    for line in (FIXTURES / "v2" / "coordinator-socket.jsonl").read_text().splitlines():
        name, arguments, promised = json.loads(line)
        assert keeps_promise(await rig.ask(name, **arguments), promised), name


def test_the_routers_stored_map(tmp_path):
    store, frozen = MapStore(tmp_path), read_hex("stored-map.hex")
    store.path.write_bytes(frozen)
    edition = store.load([COORDINATOR.public])
    assert is_second_revision(edition.netmap)
    store.save(edition)
    assert store.path.read_bytes() == frozen
    with pytest.raises(DamagedMap, match="none of the keys"):
        store.load([public_of(9)])


def test_each_message_keeps_its_number_and_bytes():
    for number, name in enumerate(MESSAGES, 1):
        assert (FROZEN[name][0], type(message(name)).__name__.lower()) == (number, name)
        assert encode_message(message(name)) == FROZEN[name]


def test_what_was_added_since_keeps_its_bytes():
    frozen = {
        name: bytes.fromhex(text)
        for name, text in json.loads((FIXTURES / "v2" / "flood.json").read_text()).items()
    }
    for name, meant in (("hello", Hello(run=b"12345678")), ("withdrawn", Withdrawn())):
        assert (encode_message(meant), decode_message(frozen[name])) == (frozen[name], meant)
    report = Report(2, bytes(32), True, (), b"12345678", (Doubt(ROUTER.public, ("192.0.2.1", "192.0.2.2")),))
    assert open_report(frozen["report"], KeyPair(b"\3" * 32)) == (ROUTER.public, report)


def test_a_later_release_may_add_fields_and_messages():
    assert decode_message(b"\x03\x94\x02\x01\xc4\x20" + bytes(32) + b"\xc3") == Have(2, 1, bytes(32))
    assert decode_message(b"\x80anything") is None


def test_the_handshake_and_the_first_frames():
    dialler = Dialled(COORDINATOR.static, ROUTER.public, b"\1" * 32)
    listener = Accepted([ROUTER], b"\2" * 32)
    assert dialler.handshake() == FROZEN["opening"]
    listener.feed(FROZEN["opening"] + FROZEN["dialler_frame"])
    assert listener.handshake() == FROZEN["response"]
    assert list(listener.messages()) == [message("hello")]
    dialler.feed(FROZEN["response"] + FROZEN["listener_frame"] * 2)
    dialler.handshake()
    received = dialler.messages()
    assert next(received) == message("have")
    with pytest.raises(FloodError, match="does not authenticate"):  # the replayed frame
        next(received)


def test_a_router_follows_the_recorded_conversation():
    node = Node([COORDINATOR.public])
    node.hold(restore(read_hex("statement.hex"), read_hex("map.hex")), 0)
    node.opened(1, COORDINATOR.static.public, False, message("hello").credential, 0)
    node.received(1, message("offer"), 0)
    assert node.take()[-1] == Send(1, message("want"))
    for name in ("transfer", "chunk"):
        node.received(1, message(name), 0)
    (load,) = node.take()
    node.loaded(load, unpack(load), 0)
    assert is_second_revision(node.held.netmap)
    node.received(1, message("announce"), 0)
    assert node.gossip.replicas.chosen(32)[:3] == (COORDINATOR.public, 1, 2)
    assert node.gossip.replicas.chosen(32.1) is None


def test_a_voucher_holds_for_its_network_and_never_for_a_withdrawn_key():
    trust, vouchers = Trust(frozenset([COORDINATOR.public])), message("offer").vouchers
    assert trust.widened("backbone", vouchers) == {COORDINATOR.public, public_of(2)}
    assert trust.widened("other", vouchers) == trust.keys
    assert trust._replace(withdrawn=frozenset([public_of(2)])).widened("backbone", vouchers) == trust.keys


def test_a_report_opens_only_in_its_own_survey():
    sealed, link = message("answer").report, LinkReport(bytes.fromhex("7c843cd400a85348"), True, 25000, 1500)
    assert open_report(sealed, KeyPair(b"\3" * 32)) == (
        ROUTER.public,
        Report(2, message("have").digest, True, (link,)),
    )
    with pytest.raises(FloodError):
        open_report(sealed, KeyPair(b"\5" * 32))
