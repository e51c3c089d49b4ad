"""What systemd and networkd do to a router: none of it may leak, and a restart may lose nothing."""

import pytest

from tests.engines.fleet import Fleet
from tests.engines.pages import follow, sections
from tests.engines.stream import streams
from tests.support import until

CONFIG = "/etc/fcprouterd/fcprouterd.yaml"
NEXT_RELEASE = """
cd checkout/dist
dpkg-deb --raw-extract fcprouterd_*.deb next
sed -i 's/^Version: .*/&+next/' next/DEBIAN/control
dpkg-deb -Znone --build next fcprouterd_*.deb
touch fcprouterd_*.deb
"""


@pytest.fixture(scope="module")
def network():
    with Fleet() as fleet:
        fleet.deploy("sea", "den", "ny")
        yield fleet


@pytest.fixture
def hosts(network):
    """A working network. The test fails if it leaks."""
    network.settle()
    before = network.leaked()
    yield list(network.hosts.values())
    assert network.leaked() == before


def whole(flows):
    assert [(flow.lost, flow.repeated) for flow in flows] == [([], [])] * len(flows)


def test_a_rolling_upgrade_loses_nothing(network, hosts):
    network.run(NEXT_RELEASE)
    before = {host: host.unit("MainPID") for host in hosts}
    with streams(*hosts) as flows:
        follow(network, sections("install.md")["Upgrade"], "cd checkout")
    whole(flows)
    for host in hosts:
        assert host.run("dpkg-query --show fcprouterd").endswith("+next\n")
        assert host.unit("MainPID") != before[host]


@pytest.mark.parametrize("command", ["systemctl restart fcprouterd", "fcpctl restart"])
def test_a_restart_loses_nothing(hosts, command):
    with streams(*hosts) as flows:
        for host in hosts[:2]:
            before = host.ask("status")["uptime_s"]
            host.run(f"{command}; fcpctl ready --all-links --wait 60")
            assert host.ask("status")["uptime_s"] < before
    whole(flows)


def test_a_crash_leaks_nothing(hosts):
    with streams(*hosts):
        for host in hosts[:2]:
            crashed = host.unit("MainPID")
            host.run(f"kill -KILL {crashed}; fcpctl ready --all-links --wait 60")
            assert host.unit("MainPID") != crashed


@pytest.mark.parametrize("command", ["networkctl reconfigure host0", "systemctl restart systemd-networkd"])
def test_networkd_leaks_nothing(hosts, command):
    with streams(*hosts):
        for host in hosts[:2]:
            host.run(f"{command}; /lib/systemd/systemd-networkd-wait-online -i host0")


def test_a_router_that_cannot_start_stays_closed_and_keeps_trying(hosts):
    den = hosts[1]
    with streams(*hosts):
        den.run(f"cp -p {CONFIG} good; echo 'colour: red' >> {CONFIG}; ! systemctl restart fcprouterd")
        until(lambda: int(den.unit("NRestarts")) > 5, "more tries than systemd allows by default")
        den.run(f"cp -p good {CONFIG}")
    assert "colour" in den.run("journalctl -u fcprouterd --priority err")


def test_reload_works_with_a_credential_and_fails_when_the_daemon_refuses(hosts):
    sea = hosts[0]
    for unit, name, key in (
        ("fcprouterd", "fcprouterd", "router"),
        ("fcp-coordinator", "coordinator", "coordinator"),
    ):
        config = f"/etc/fcprouterd/{name}.yaml"
        sea.write(
            f"/etc/systemd/system/{unit}.service.d/key.conf", f"[Service]\nLoadCredential=key:/root/{key}\n"
        )
        sea.run(f"mv /etc/fcprouterd/{key}.key {key}")
        sea.run(f"sed -i 's|^key:.*|key: $CREDENTIALS_DIRECTORY/key|' {config}")
        sea.run(f"systemctl daemon-reload; systemctl restart {unit}; systemctl reload {unit}; {unit} --check")
        sea.run(f"cp -p {config} good; echo 'colour: red' >> {config}")
        assert not sea.succeeds(f"systemctl reload {unit}")
        sea.run(f"cp -p good {config}; systemctl reload {unit}")

    # This file is sound, and only the running daemon knows that the map has no such key.
    sea.run(f"cp -p {CONFIG} good; fcpctl keygen /etc/fcprouterd/router2.key; fcp-grant")
    sea.run(f"sed -i 's|^key:.*|key: router2.key|' {CONFIG}; fcprouterd --check")
    assert not sea.succeeds("systemctl reload fcprouterd")
    sea.run(f"cp -p good {CONFIG}; systemctl reload fcprouterd")


def test_a_stop_opens_unless_the_operator_asks_to_stay_closed(network):
    ny, target = network["ny"], network["sea"].address
    network.settle()
    before = network.leaked()
    ny.run(f"systemctl stop fcprouterd; ! ping -c 1 -W 0.1 {target}")
    until(lambda: network.leaked() == before + 1, "the ping to take the default route")

    ny.run(f"echo 'routing: {{stay_closed: true}}' >> {CONFIG}")
    ny.run("systemctl start fcprouterd; fcpctl ready --wait 60; systemctl stop fcprouterd")
    assert not ny.succeeds(f"ip route get {target}")
    ny.run("systemctl disable fcprouterd; systemctl enable fcprouterd-close")
    ny.reboot()
    assert not ny.succeeds(f"ip route get {target}")

    ny.run("apt-get remove -y fcprouterd")
    assert "192.0.2.254" in ny.run(f"ip route get {target}")
    assert "4747" not in ny.run("ip rule; ip -6 rule; ip route show table all")
