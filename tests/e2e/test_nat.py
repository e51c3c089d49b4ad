"""Routers with no endpoint, behind the kernel's own masquerading, with a real coordinator."""

import json
import socket
import sys
from contextlib import suppress
from itertools import permutations

import pytest

from fcprouterd.ctl import client
from fcprouterd.netmap import keys
from tests.e2e.test_upgrade import whole_streams
from tests.hosts import Site
from tests.released import RELEASES, build
from tests.support import until
from tests.transfer import assert_carries, counter

pytestmark = [pytest.mark.root, pytest.mark.needs("nft", "nftables")]

HELLO_INTERVAL = "200ms"
NAT = """table inet box {{
    chain out {{
        type nat hook postrouting priority 100
        oif eth0 meta l4proto {{ tcp, udp }} masquerade to :{ports} random
    }}
    chain in {{ type filter hook input priority 0; iif eth0 meta l4proto {{ tcp, udp }} drop; }}
    chain through {{ type filter hook forward priority 0; iif eth0 ct state != established drop; }}
}}"""
IPCTNL_FLUSH = bytes.fromhex("14000000 0201 0500 00000000 00000000 00000000")  # no `conntrack` tool is needed
NETLINK_NETFILTER = 12


class Homes:
    """`hub` and `far` are public. Each home is on a private wire of `box`, which masquerades it."""

    def __init__(self, site, *homes):
        self.site, self.box, self._ports = site, site["box"], 20_000
        site.behind_gateway("hub", "far", "box")
        self.box.forward()
        for n, home in enumerate(homes):
            near, far = f"192.168.{n}.2/24 fd68:{n}::2/64", f"192.168.{n}.1/24 fd68:{n}::1/64"
            site.wire(home, "eth0", near, "box", f"lan{n}", far)
            site[home].run(f"ip route add default via 192.168.{n}.1; ip route add default via fd68:{n}::1")
        self.routers = {"hub": {}, "far": {}} | {home: {"endpoint": None} for home in homes}
        self.links = [("hub", "far"), *((home, "hub") for home in homes)]
        self.rebind()

    def rebind(self):
        """The NAT forgets every connection, and will give none of them its port again."""
        self._ports += 100
        rules = NAT.format(ports=f"{self._ports}-{self._ports + 99}")
        self.box.run(f"nft -f - <<END\nflush ruleset\n{rules}\nEND")
        netlink = self.box.socket(socket.AF_NETLINK, socket.SOCK_RAW, NETLINK_NETFILTER)
        netlink.send(IPCTNL_FLUSH)
        assert netlink.recv(100)[16:20] == bytes(4)

    def renumber(self, old, new):
        self.box.run(f"ip addr flush dev eth0 to {old}; ip addr add {new}/24 dev eth0")
        self.box.run("ip route replace default via 198.18.3.1")

    def is_followed(self, home):
        endpoint = self.site["hub"].links()[home]["endpoint"]
        return endpoint and 0 <= int(endpoint.rpartition(":")[2]) - self._ports < 100

    def boot(self, wait=True, **settings):
        self.site.boot(self.routers, self.links, {"hello_interval": HELLO_INTERVAL, **settings}, wait)

    def start_coordinator(self):
        """On `far`, so that maps reach a home only through the hub."""
        site, folder = self.site, self.site["far"].folder
        keys.write_private(folder / "signing", site.signing_key)
        (folder / "network.yaml").write_text(site.network(self.routers, self.links))
        config = {
            "key": "signing",
            "network": "network.yaml",
            "state": "store",
            "socket": "co",
            "routers": ["far"],
        }
        (folder / "co.yaml").write_text(json.dumps(config))
        site.spawn([*site["far"].enter, sys.executable, "-m", "coordinator", "--config", folder / "co.yaml"])

        def answers():
            with suppress(client.Unreachable):
                return client.request(folder / "co", "status")

        until(answers, "the coordinator")

    def apply(self):
        folder = self.site["far"].folder
        (folder / "next.yaml").write_text(self.site.network(self.routers, self.links))
        return self.site["far"].run(
            f"fcpctl --socket {folder}/co map apply {folder}/next.yaml --wait 60 2>&1"
        )


def contact(host, endpoint):
    return f"{keys.encode_key(keys.router_public(host.private))}@{endpoint}"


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


def test_maps_reach_a_home_from_its_first_one_on():
    with Site() as site:
        homes = Homes(site, "home")
        for name in homes.routers:
            join = {"join": contact(site["hub"], "198.18.1.2")} if name == "home" else {}
            site[name].configure(hello_interval=HELLO_INTERVAL, switch_delay="100ms", **join)
            site[name].start()
        homes.start_coordinator()
        until(lambda: all(site[name].is_ready(1) for name in homes.routers), "the first map")

        homes.rebind()  # which ends the home's stream, and tells neither end
        homes.routers["far"]["prefixes"] = ["10.9.0.0/24"]
        assert "every router has it" in homes.apply()

        # While it is away, its only neighbour is replaced, and nobody can dial it to say so.
        assert (site["home"].stop(), site["hub"].stop()) == (0, 0)
        homes.routers = {"far": {"endpoint": "198.18.2.2"}, "home": {"endpoint": None}}
        homes.links = [("home", "far")]
        client.request(site["far"].folder / "co", "apply", network=site.network(homes.routers, homes.links))
        site["home"].start()
        until(lambda: site["home"].is_ready(3), "the map with its new neighbour")
        site["home"].ping("10.0.0.1")


def test_taking_a_router_s_endpoint_out_of_the_map_and_putting_it_back_loses_nothing():
    with Site() as site:
        homes = Homes(site)
        homes.boot(switch_delay="100ms")
        homes.start_coordinator()
        with whole_streams(site, permutations(("hub", "far"))):
            for revision, spec, dials in ((2, {"endpoint": None}, "neighbour"), (3, {}, "both")):
                homes.routers["hub"] = spec
                homes.apply()
                until(lambda r=revision: site["far"].is_ready(r) and site["hub"].is_ready(r))
                until(lambda d=dials: site["far"].links()["hub"]["dials"] == d)


def test_a_copy_of_a_home_is_named_and_takes_none_of_its_traffic():
    with Site() as site:
        homes = Homes(site, "home", "copy")
        del homes.routers["copy"], homes.links[-1]
        homes.boot()
        with whole_streams(site, permutations(("home", "far"))):
            site["copy"].configure(key=str(site["home"].folder / "key"))
            site["copy"].store(site.netmap)
            site["copy"].start()
            until(lambda: "two hosts use the key of home" in site["hub"].findings("keys"), "the doctor")
            until(lambda: counter(site["hub"], "handshake_elsewhere") > 2, "its handshakes")


@pytest.mark.parametrize("release", RELEASES)
def test_a_released_home_is_followed_and_a_released_hub_is_named(release):
    with Site() as site:
        homes = Homes(site, "home", "flat")
        homes.links = [("hub", "far"), ("home", "hub"), ("flat", "far")]
        site["home"].tree = site["far"].tree = build(release)
        homes.boot(wait=False)
        until(lambda: site["home"].is_ready() and site["hub"].is_ready(), "the released home's link")
        with whole_streams(site, permutations(("home", "far"))):
            homes.rebind()
            until(lambda: homes.is_followed("home"), "the new port")
        assert "upgrade far" in site["flat"].findings("neighbours")
        homes.start_coordinator()
        said = homes.apply()
        assert ("upgrade far: its release cannot answer flat" in said, said.count("upgrade")) == (True, 1)
