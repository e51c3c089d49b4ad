"""A peer that is in no map sends a lab's router a bounded load. No link goes down, and nothing grows."""

import contextlib
import random
import re
import socket
import struct
import time
from pathlib import Path

import pytest

from fcprouterd.daemon.inspect import metrics
from fcprouterd.lab.traffic.stream import Stream
from fcprouterd.netmap.keys import decode_key
from fcprouterd.protocol.flood.messages import Have, Hello
from fcprouterd.protocol.flood.node import MAX_STRANGERS
from fcprouterd.protocol.flood.stream import Dialled
from fcprouterd.protocol.wire.noise import RESPONSE_OVERHEAD, KeyPair
from fcprouterd.service.control import MAX_CLIENTS
from fcprouterd.service.flood.listener import MAX_HANDSHAKES
from tests.labs import ring, running
from tests.support import until

pytestmark = pytest.mark.root

PORT, METRICS_PORT = 4747, 9747
ROUNDS = 3
SLACK = 1 << 20  # the allocator's; keeping 50 bytes a datagram, or 3 KiB a connection, would be more


@pytest.fixture(scope="module")
def lab():
    with running(ring(2), config={"metrics": f"0.0.0.0:{METRICS_PORT}"}) as lab:
        yield lab


class Stranger:
    """It sits at b's end of the wire, so its load shares the link that must stay up."""

    def __init__(self, lab):
        self.lab, self.random = lab, random.Random(0)
        [link] = lab.show()["links"]
        self.target = link["addresses"][link["ends"].index("a")]
        self.key = decode_key(lab.network.routers["a"].key)
        self.tag = bytes.fromhex(lab.request("a", "links")[0]["tag"])

    def datagrams(self, held, start):
        """Half come from a port of its own, and half claim the neighbour's."""
        own = held.enter_context(self.lab.socket("b", type=socket.SOCK_DGRAM))
        raw = held.enter_context(self.lab.socket("b", type=socket.SOCK_RAW, proto=socket.IPPROTO_UDP))
        for _ in range(100):
            for _ in range(40):
                data = start()
                own.sendto(data, (self.target, PORT))
                raw.sendto(struct.pack(">4H", PORT, PORT, 8 + len(data), 0) + data, (self.target, 0))
            time.sleep(0.005)

    def junk(self, held):
        rng = self.random
        self.datagrams(held, lambda: rng.choice([b"", b"\x12", b"\x13"]) + rng.randbytes(rng.randrange(1400)))

    def initiations(self, held):
        self.datagrams(held, lambda: b"\x11\0\0\0" + self.tag + self.random.randbytes(124))

    def connect(self, held, port=PORT):
        connection = held.enter_context(self.lab.socket("b"))
        connection.settimeout(60)
        connection.connect((self.target, port))
        return connection

    def idle_connections(self, held):
        for number in range(200):
            self.connect(held).send(b"FCPF\1"[: number % 6])
        for _ in range(50):
            self.connect(held, METRICS_PORT)

    def handshake(self, held):
        """A whole one, under a new key."""
        stream = Dialled(KeyPair(self.random.randbytes(32)), self.key, self.random.randbytes(32))
        connection = self.connect(held)
        connection.sendall(stream.handshake())
        stream.feed(connection.recv(RESPONSE_OVERHEAD))
        stream.handshake()
        connection.sendall(stream.seal(Hello()))
        return connection, stream

    def handshakes(self, held):
        for _ in range(120):
            self.handshake(held)

    def small_messages(self, held):
        """On every stream at once, so that they all fall into one turn of the router's loop."""
        streams = [self.handshake(held) for _ in range(MAX_STRANGERS)]
        loads = [b"".join(stream.seal(Have(1, 1, bytes(32))) for _ in range(300)) for _, stream in streams]
        for (connection, _), load in zip(streams, loads, strict=True):
            with contextlib.suppress(ConnectionError):
                connection.sendall(load)


def memory(pid):
    return int(re.search(r"RssAnon:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) << 10


def descriptors(pid):
    return len(list(Path(f"/proc/{pid}/fd").iterdir()))


def pids(lab):
    shown = lab.show()
    return shown["routers"][0]["daemon_pid"], shown["coordinators"][0]["daemon_pid"]


def failures(lab):
    return [lab.request(router, "counters")["counts"]["link_failures"] for router in "ab"]


@pytest.mark.parametrize(
    ("load", "reasons", "least"),
    [
        ("junk", ("malformed_datagram", "unknown_session"), 2000),
        ("initiations", ("bad_handshake",), 2000),
        ("idle_connections", ("flood_crowded",), 100),
        ("handshakes", ("flood_crowded",), 80),
        ("small_messages", ("flood_stranger",), MAX_STRANGERS),
    ],
)
def test_a_load_takes_no_link_down_and_grows_nothing(lab, load, reasons, least):
    def refused():
        return sum(map(lab.request("a", "counters")["drops"].get, reasons))

    stranger, (router, coordinator) = Stranger(lab), pids(lab)
    failed, at_rest, sizes = failures(lab), descriptors(router), []
    with Stream(lab, "a", "b", rate=100, patience=20) as stream:
        for _ in range(1 + ROUNDS):  # the first fills the bounded tables
            enough = refused() + least
            with contextlib.ExitStack() as held:
                getattr(stranger, load)(held)
                until(lambda: refused() >= enough, "the load to be refused")  # noqa: B023
                assert descriptors(router) <= at_rest + MAX_HANDSHAKES + MAX_STRANGERS + metrics.MAX_CLIENTS
            until(lambda: descriptors(router) <= at_rest, "the connections to be forgotten")
            sizes.append((memory(router), memory(coordinator)))
    print("memory after each round:", sizes)
    assert (failures(lab), stream.result.lost) == (failed, 0)
    assert all(last - first < SLACK for first, last in zip(sizes[0], sizes[-1], strict=True))


def test_a_map_gets_through_while_strangers_hold_every_place(lab):
    network, stranger = lab.network, Stranger(lab)
    network.links[0].cost = 2
    lab.coordinator_stop(1)
    with contextlib.ExitStack() as held:
        stranger.handshakes(held)
        stranger.idle_connections(held)
        lab.coordinator_start(1)
        assert lab.apply(network) == lab.request("a", "status")["map"]["revision"] == 2


def test_the_coordinator_has_no_port_and_turns_idle_clients_of_its_socket_away(lab):
    _, pid = pids(lab)
    own = {str(path.readlink()) for path in Path(f"/proc/{pid}/fd").iterdir()}
    tables = [Path(f"/proc/{pid}/net/{name}").read_text() for name in ("tcp", "tcp6", "udp", "udp6")]
    rows = [line.split() for table in tables for line in table.splitlines()[1:]]
    assert {row[3] for row in rows if f"socket:[{row[9]}]" in own} == {"01"}  # established, all of them

    sizes, at_rest, path = [], descriptors(pid), lab.show()["coordinators"][0]["socket"]
    for _ in range(1 + ROUNDS):
        with contextlib.ExitStack() as held:
            for number in range(300):
                client = held.enter_context(socket.socket(socket.AF_UNIX))
                client.connect(path)
                if number >= MAX_CLIENTS:
                    assert b'"busy"' in client.recv(1000)
        until(lambda: descriptors(pid) <= at_rest, "the clients to be forgotten")
        sizes.append(memory(pid))
    assert sizes[-1] - sizes[0] < SLACK
