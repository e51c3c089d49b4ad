"""Abilene as real daemons, with the kernel's own ping, traceroute and TCP across it."""

import contextlib
import hashlib
import random
import re
import socket
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import pytest

from fcprouterd.lab.traffic.stream import Stream
from fcprouterd.netmap.network import LinkSpec, Network, RouterSpec
from tests.labs import restore, running
from tests.support import until

pytestmark = pytest.mark.root
families = pytest.mark.parametrize("family", [4, 6])
ping = pytest.mark.needs("ping", "iputils-ping")
FULL_SIZE = {4: 1360 - 28, 6: 1360 - 48}
WEST, EAST = "seattle", "new-york"


@pytest.fixture(scope="module")
def abilene():
    with running("topozoo/Abilene", hello_interval=0.05) as lab:
        yield lab


@pytest.fixture
def lab(abilene):
    yield abilene
    restore(abilene)


def graph_of(lab):
    graph = nx.Graph()
    graph.add_weighted_edges_from((*link["ends"], link["cost"]) for link in lab.show()["links"])
    return graph


def shortest(lab):
    return nx.shortest_path(graph_of(lab), WEST, EAST, weight="weight")


def path_now(lab):
    return lab.request(WEST, "trace", router=EAST)["path"]


@pytest.mark.parametrize("seed", range(3))
def test_after_any_cuts_that_leave_it_connected_every_pair_talks_at_full_size(lab, seed):
    rng, graph = random.Random(seed), graph_of(lab)
    while spare := sorted(set(graph.edges) - set(nx.bridges(graph))):
        graph.remove_edge(*(ends := rng.choice(spare)))
        rng.choice((lab.link_down, lab.link_blackhole))(*ends)
    for family, size in FULL_SIZE.items():
        result = lab.pingall(family, size, attempts=1, timeout=30)
        assert (result.pairs, result.unreached) == (110, [])


def test_a_repaired_link_is_used_again(lab):
    path = shortest(lab)
    lab.link_down(*path[1:3])
    report = until(lambda: (r := lab.request(WEST, "trace", router=EAST))["failed"] and r)
    assert report["delivered"] and set(path[1:3]) in map(set, report["failed"])
    lab.link_up(*path[1:3])
    until(lambda: path_now(lab) == path, "the shortest path")


@pytest.mark.parametrize("fault", ["carrier", "silent", "forward", "backward", "stop", "kill", "freeze"])
def test_a_stream_loses_and_repeats_nothing(lab, fault):
    path = shortest(lab)
    until(lambda: path_now(lab) == path, "the shortest path")
    a, b = path[2:4]
    with Stream(lab, WEST, EAST, rate=500, patience=20) as stream:
        stream.wait(100)
        {
            "carrier": lambda: lab.link_down(a, b),
            "silent": lambda: lab.link_blackhole(a, b),
            "forward": lambda: lab.link_blackhole(a, b, one_way=True),
            "backward": lambda: lab.link_blackhole(b, a, one_way=True),
            "stop": lambda: lab.router_stop(b),
            "kill": lambda: lab.router_kill(b),
            "freeze": lambda: lab.router_freeze(b),
        }[fault]()
        stream.wait(250)
        assert b not in path_now(lab)[:4]
    assert (stream.result.lost, stream.result.duplicated) == (0, 0)


@families
def test_tcp_survives_cuts_and_a_crash_with_its_checksum(lab, family):
    path, kind = shortest(lab), socket.AF_INET if family == 4 else socket.AF_INET6
    block = random.Random(family).randbytes(2 << 20)
    faults = [
        lambda: lab.link_blackhole(*path[2:4]),
        lambda: lab.link_down(*path[:2]),
        lambda: lab.router_kill(path[-2]),
        lambda: None,
    ]
    with lab.socket(EAST, kind) as listener, lab.socket(WEST, kind) as sender, ThreadPoolExecutor() as pool:
        listener.bind((lab.address(EAST, family), 0))
        listener.listen()
        sender.settimeout(90)
        sender.connect(listener.getsockname())
        with listener.accept()[0] as receiver, receiver.makefile("rb") as incoming:
            received = pool.submit(hashlib.file_digest, incoming, "sha256")
            try:
                for fault in faults:
                    sender.sendall(block)
                    fault()
                sender.shutdown(socket.SHUT_WR)
                assert received.result(90).digest() == hashlib.sha256(block * len(faults)).digest()
            finally:
                with contextlib.suppress(OSError):
                    receiver.shutdown(socket.SHUT_RDWR)


@ping
@families
@pytest.mark.parametrize("cut", ["link_down", "link_blackhole"])
def test_across_a_partition_the_sender_is_told(lab, family, cut):
    for neighbour in graph_of(lab)[EAST]:
        getattr(lab, cut)(EAST, neighbour)
    done = lab.run(WEST, ["ping", "-n", "-c1", "-W30", lab.address(EAST, family)], check=False)
    assert done.returncode == 1 and "unreachable" in done.stdout.lower()


@pytest.mark.needs("traceroute", "traceroute")
@families
def test_traceroute_shows_the_routers(lab, family):
    def hops():
        command = ["traceroute", "-n", "-q1", "-N1", "-w20,1e6,1e6", lab.address(EAST, family)]
        return re.findall(r"^ *\d+ +(\S+)", lab.run(WEST, command).stdout, re.M)

    expected = [lab.address(name, family) for name in shortest(lab)[1:]]
    until(lambda: hops() == expected, f"the hops {expected}")


@pytest.fixture(scope="module")
def customers():
    """Hosts with an MTU of 1500 at both ends, and IPv6 wires between the routers."""
    routers = {
        name: RouterSpec(
            prefixes=[f"172.16.{n}.0/24", f"fd16:{n}::/64"],
            hosts={f"{name}4": f"172.16.{n}.9", f"{name}6": f"fd16:{n}::9"},
        )
        for n, name in enumerate("ab", 1)
    }
    with running(Network("customers", routers, [LinkSpec(("a", "b"))]), underlay=6) as lab:
        yield lab


@ping
@families
def test_a_host_discovers_the_path_mtu_and_then_fragments(customers, family):
    source, target = f"a{family}", customers.address(f"b{family}", family)
    command = ["ping", "-n", "-c1", "-W30", "-s1400", target]
    refusal = customers.run(source, [*command, "-Mdo"], check=False)
    assert re.search(r"mtu ?= ?1360", refusal.stdout)
    # The far host learns the MTU from its own first reply.
    until(lambda: not customers.run(source, [*command, "-W1"], check=False).returncode, "a fragmented ping")


def test_datagrams_of_every_size_around_the_mtu_arrive(customers):
    sizes = [0, 1, *range(1300, 1480, 4), 9000, 65_000]
    with (
        customers.socket("a", type=socket.SOCK_DGRAM) as sender,
        customers.socket("b", type=socket.SOCK_DGRAM) as receiver,
    ):
        receiver.bind((customers.address("b"), 0))
        receiver.settimeout(30)
        for size in sizes:
            data = random.Random(size).randbytes(size)
            sender.sendto(data, receiver.getsockname())
            assert receiver.recv(65_535) == data
