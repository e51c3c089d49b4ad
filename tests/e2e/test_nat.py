"""Links of routers with no endpoint, through a real NAT. tests/engines/test_nat.py has the slower tests."""

import socket
from itertools import permutations

import pytest

from tests.e2e.test_upgrade import whole_streams
from tests.homes import Homes
from tests.hosts import Site
from tests.support import until
from tests.transfer import assert_carries

pytestmark = [pytest.mark.root, pytest.mark.needs("nft", "nftables")]


def test_two_homes_behind_one_nat_lose_nothing_when_its_ports_and_address_change():
    with Site() as site:
        homes = Homes(site, "home", "flat")
        homes.boot()
        assert [site[a].links()[b]["dials"] for a, b in permutations(("home", "hub"))] == [
            "self",
            "neighbour",
        ]
        assert_carries(site["far"], site["home"], socket.AF_INET6)
        with whole_streams(site, [*permutations(("home", "far")), ("flat", "home")]):
            homes.rebind()
            until(lambda: homes.is_followed("home") and homes.is_followed("flat"), "the new ports")
            homes.renumber("198.18.3.2", "198.18.3.77")
            until(lambda: all("198.18.3.77:" in site["hub"].links()[n]["endpoint"] for n in ("home", "flat")))
        assert_carries(site["flat"], site["far"], socket.AF_INET)


@pytest.mark.parametrize(
    ("endpoint", "settings"),
    [("198.18.1.9:4747", {"listen": "0.0.0.0:4747", "extension": False}), ("[fd18:1::9]:4747", {})],
    ids=["ipv4 in Python", "ipv6"],
)
def test_the_hub_answers_from_the_address_that_was_dialled_also_after_a_restart(endpoint, settings):
    with Site() as site:
        homes = Homes(site, "home")
        site["hub"].run(
            "ip addr add 198.18.1.9/24 dev eth0; ip addr add fd18:1::9/64 dev eth0 preferred_lft 0"
        )
        homes.routers = {"hub": {"endpoint": endpoint}, "home": {"endpoint": None}}
        homes.links = [("hub", "home")]
        homes.boot(**settings)
        site["hub"].daemon.kill()
        site["hub"].daemon.wait()
        site["hub"].start()
        until(site["hub"].is_ready, "the home to call again")
        with whole_streams(site, permutations(("home", "hub"))):
            homes.rebind()
            until(lambda: homes.is_followed("home"), "the new port")
