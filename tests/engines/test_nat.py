"""Routers behind a real NAT, with a real coordinator, a clone, and released routers."""

import signal
from itertools import permutations

import pytest

from fcprouterd.ctl import client
from tests.e2e.test_upgrade import whole_streams
from tests.homes import HELLO_INTERVAL, Homes, contact
from tests.hosts import Site
from tests.released import RELEASES, build
from tests.support import until
from tests.transfer import counter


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
        homes.start_coordinator()
        said = homes.apply()
        assert ("upgrade far: its release cannot answer flat" in said, said.count("upgrade")) == (True, 1)
        with whole_streams(site, permutations(("home", "far"))):
            homes.rebind()
            until(lambda: homes.is_followed("home"), "the new port")
        assert "upgrade far" in site["flat"].findings("neighbours")


def test_a_restart_in_place_of_either_end_loses_nothing():
    with Site() as site:
        homes = Homes(site, "home")
        homes.boot()
        for name in ("hub", "home"):
            host, starts = site[name], site[name].log.count("started")
            with whole_streams(site, permutations(("home", "hub"))):
                host.daemon.send_signal(signal.SIGUSR1)
                until(lambda h=host, n=starts: h.log.count("started") > n, "the new run")
                until(lambda: site["hub"].is_ready() and site["home"].is_ready(), "the links")
