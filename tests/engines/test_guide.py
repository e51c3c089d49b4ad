"""docs/deploy.md and docs/install.md, word for word."""

from tests.engines.pages import follow, sections
from tests.engines.stream import streams
from tests.released import RELEASES
from tests.support import ROOT

GUIDE, INSTALL = sections("deploy.md"), sections("install.md")


def test_the_guide_works_twice_under_a_strict_umask(fleet):
    hosts = fleet.boot("sea", "den", "ny", "atl")
    for host in hosts:
        host.run("sed -i '1i umask 077' .bashrc")
    assert fleet.run("ssh root@sea umask") == "0077\n"
    keys = []
    for _ in range(2):
        for blocks in GUIDE.values():
            follow(fleet, blocks, "umask 077; cd checkout")
        keys.append([host.ask("status")["public_keys"] for host in hosts])
    assert keys[0] == keys[1]
    assert {host.ask("status")["datapath"]["path"] for host in hosts} == {"c"}
    assert hosts[0].run("find backbone -name '*.key' -printf %f") == "coordinator.key"
    hosts[1].reboot()
    fleet.settle()


def test_the_package_takes_over_from_the_first_guide(fleet):
    hosts = sea, den, ny = fleet.boot("sea", "den", "ny")
    fleet.serve_wheels()
    fleet.run(f"git clone --quiet --shared {ROOT} old; git -C old checkout --quiet {RELEASES[0]}")
    old = sections(fleet.run("cat old/docs/deploy.md"))
    for step in ("1. Install", "2. Make keys and configuration", "3. Start"):
        follow(fleet, old[step][:1], "cd old")
    fleet.settle()
    history = sea.ask("map history")
    den.run("echo '# mine' >> /etc/systemd/system/fcp-coordinator.service")

    with streams(sea, den, ny):
        warnings = follow(fleet, INSTALL["Upgrade"], "cd checkout; exec 2>&1")
    assert fleet.leaked() == 0
    follow(fleet, INSTALL["From pip to the package"])
    assert warnings.count("hides the package's") == 1
    assert den.succeeds("grep mine /etc/systemd/system/fcp-coordinator.service")
    assert sea.ask("map history") == history
    for host in hosts:
        assert host.unit("FragmentPath") == "/lib/systemd/system/fcprouterd.service"
        assert host.ask("status")["datapath"]["path"] == "c"
    sea.reboot()
    fleet.settle()
    assert sea.ask("map history") == history
