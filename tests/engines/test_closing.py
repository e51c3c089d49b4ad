"""The slower tests of closed prefixes, which need only namespaces."""

import signal

import pytest

from tests.e2e.test_restart import CALM, FAR, ROUTERS, is_open, never_leaking, site  # noqa: F401
from tests.released import RELEASES, build
from tests.support import until

# ruff: noqa: F811


def test_closing_at_boot_lasts_until_a_plain_stop(site):
    a, _ = site.behind_gateway("a", "b")
    clean = a.routing()
    a.configure()
    assert "nothing to close" in a.command("--close").stdout
    a.store(site.draw(ROUTERS, ["ab"]))
    assert [a.command("--close").returncode for _ in range(2)] == [0, 0]
    with never_leaking(site):
        a.start()
        until(lambda: a.run("ip route show table 4747 dev fcp0"))
        assert "nothing to do" in a.command("--close").stdout
    assert a.stop() == 0
    assert a.routing() == clean
    assert is_open(a)


@pytest.mark.parametrize("release", RELEASES)
def test_nothing_leaks_in_an_upgrade_from_a_release(site, release):
    a, b = site.behind_gateway("a", "b")
    site.wire("a", "lan", "10.2.1.1/24", "net", "lan", "10.2.1.2/24")
    clean = a.routing()
    a.tree = b.tree = build(release)
    site.boot(ROUTERS, ["ab"], CALM)
    with never_leaking(site) as go_on:
        for host, number in ((a, signal.SIGTERM), (b, signal.SIGUSR2)):  # the second kills it
            assert "closed" in host.command("--close").stdout
            a.ping("10.0.0.2")
            assert host.request("status")["routes_settled"] and "restored" not in host.log
            host.stop(number)
            go_on()
            assert a.reaches("10.2.1.2")
            host.tree = None
            host.start()
            until(lambda: a.reaches("10.0.0.2") and a.reaches("fd00::2"))
            assert "proto 147" not in host.run("ip rule; ip -6 rule")
    assert a.stop() == 0
    assert a.routing() == clean


def test_a_restart_in_place_takes_a_new_layout_and_a_stop_overrides_it(site):
    a, _ = site.behind_gateway("a", "b")
    clean = a.routing()
    site.boot(ROUTERS, ["ab"], CALM)
    a.run("ip route add default via 198.18.1.1 table 7; ip rule add priority 32700 lookup 7")
    assert "0.0.0.0/0 do not enter fcp0" in a.findings("routes")
    a.configure(**CALM, tun="other", routing={"priority": 100})
    a.daemon.send_signal(signal.SIGUSR1)
    until(lambda: "other" in a.run("ip route show table 4747") and a.reaches("10.0.0.2"))
    assert {a.device_for(address) for address in FAR} == {"other"}
    a.run("ip route flush table 7; ip rule del priority 32700")
    a.daemon.send_signal(signal.SIGUSR1)
    until(lambda: a.log.count("restarting") == 2)
    assert a.stop() == 0
    assert a.routing() == clean
