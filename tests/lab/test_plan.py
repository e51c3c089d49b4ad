import copy
import ipaddress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fcprouterd.lab.control import readiness
from fcprouterd.lab.record.plan import plan
from fcprouterd.lab.record.state import Node, Options, State
from fcprouterd.lab.system.processes import Process
from fcprouterd.netmap import keys
from fcprouterd.netmap.errors import FcpError
from fcprouterd.netmap.netfile import parse_network, read_network
from fcprouterd.netmap.network import LinkSpec, RouterSpec
from tests.labs import ring
from tests.support import FIXTURES


def built(network, **options):
    """The state of a lab that runs this network."""
    state = State(network, Options(**options))
    planned = plan(network, state)
    for router in planned.network.routers.values():
        router.key = keys.encode_key(keys.generate_private())
    state.network, state.wires = planned
    state.nodes = {name: Node(state.take_number(), Process(0, 0)) for name in planned.nodes}
    return state


def test_a_real_networks_keys_and_endpoints_give_way_to_the_labs():
    real = read_network(FIXTURES / "v1" / "network.yaml")
    network = plan(real, State(real, Options())).network
    assert not network.coordinators and not any(router.key for router in network.routers.values())
    endpoints = [r.endpoint for r in network.routers.values()] + [
        e for k in network.links for e in k.endpoints
    ]
    assert all(endpoint.startswith("198.18.") for endpoint in endpoints)
    assert len(set(endpoints)) == len(endpoints)
    assert network.routers["sea"].address == "10.255.0.1" and network.policies == real.policies
    assert [link.ordinal for link in network.links] == [None, None, 0, 3, None, None]


@given(st.lists(st.tuples(st.integers(0, 60), st.integers(15, 32)), max_size=6))
def test_wires_keep_clear_of_the_networks_prefixes(drawn):
    network = ring(5)
    prefixes = {ipaddress.ip_network((f"198.18.0.{host}", length), strict=False) for host, length in drawn}
    network.routers["a"].prefixes = list(map(str, prefixes))
    subnets = [ipaddress.ip_interface(f"{wire.addresses[0]}/30").network for wire in built(network).wires]
    assert len(set(subnets)) == len(subnets) == 10
    assert not any(subnet.overlaps(prefix) for subnet in subnets for prefix in prefixes)


def test_what_stays_keeps_its_key_addresses_and_wires():
    state = built(ring(4))
    edited = ring(4)
    edited.name, edited.revision = "another", 7
    edited.routers = {"new": RouterSpec(), **dict(reversed(edited.routers.items()))}
    del edited.routers["a"]
    edited.links = [LinkSpec(("new", "b")), LinkSpec(("d", "c"), 9), LinkSpec(("b", "c"))]
    network, wires = plan(edited, state)
    assert (network.name, network.revision) == ("ring", None)
    assert all(network.routers[name] == state.network.routers[name] for name in "bcd")
    assert network.links[1].endpoints == state.network.links[2].endpoints[::-1]
    assert network.links[2] == state.network.links[1]
    # The old map is still in use while the new one spreads, so nothing of it is handed out again yet.
    old = {a for r in state.network.routers.values() for a in (r.address, r.address6)}
    assert not old & {network.routers["new"].address, network.routers["new"].address6}
    assert wires[0].addresses not in [wire.addresses for wire in state.wires]


def test_removing_a_parallel_link_leaves_the_others_their_wires():
    network = ring(2)
    network.links = [LinkSpec(("a", "b"), cost) for cost in (1, 2, 3)]
    state = built(network)
    edited = copy.deepcopy(network)
    del edited.links[0]
    assert plan(edited, state).network.links == state.network.links[1:]


def test_an_address_in_the_file_wins_over_the_one_a_router_had():
    state = built(ring(2))
    edited = ring(2)
    edited.routers["b"].address = state.network.routers["a"].address
    routers = plan(edited, state).network.routers
    assert routers["b"].address == "10.255.0.1" and routers["a"].address == "10.255.0.3"


def test_a_network_that_takes_every_pool_is_refused():
    text = "name: n\nrouters: {a: {prefixes: [198.18.0.0/15, 100.96.0.0/14, 172.20.0.0/14]}}"
    with pytest.raises(FcpError, match=r"keep 198\.18\.0\.0/15 free"):
        built(parse_network(text))


def test_maps_enter_the_largest_part_of_each_piece_at_few_routers():
    drawn = readiness.pieces("abcdexy", ["ab", "bc", "cd", "de", "xy"])
    working = readiness.pieces("acdexy", ["cd", "de", "xy"])
    main = readiness.main_pieces(drawn, working)
    assert main == [["c", "d", "e"], ["x", "y"]]
    assert readiness.entrances(main[:1], "abcde", 1) == ["c", "d"]
    assert readiness.entrances(main, "abcde", 2) == ["d", "e"]
