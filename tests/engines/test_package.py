"""The ways to install of docs/install.md, on hosts with no compiler."""

from tests.engines.fleet import each
from tests.engines.pages import follow, sections
from tests.engines.stream import Stream

PAGE = sections("install.md")


def test_the_package_is_whole_and_small_and_leaves_nothing_behind(fleet):
    sea, den = fleet.deploy("sea", "den")
    assert not sea.succeeds("command -v cc gcc")
    assert sea.ask("status")["datapath"]["path"] == "c"
    mapped = sea.run(f"cat /proc/{sea.unit('MainPID')}/maps")
    assert "/_native." in mapped and "/_compiled." in mapped
    with Stream(sea, den) as stream:
        pass
    assert stream.lost == []
    assert int(sea.run("du -s --block-size=1 /usr/lib/fcprouterd").split()[0]) < 100e6
    assert "_fcpctl_completion" in sea.run("cat /usr/share/bash-completion/completions/fcpctl")

    history = sea.ask("map history")
    sea.run("apt-get remove -y fcprouterd")
    assert not sea.succeeds("pgrep -u fcprouterd,fcp-coordinator")
    sea.install()
    sea.reboot()
    fleet.settle()
    assert sea.ask("map history") == history

    follow(sea, PAGE["Remove"])
    assert sea.run("find /etc /usr /var/lib /run -name '*fcp*' -prune").split() == ["/etc/fcprouterd"]
    assert sea.succeeds("test -s /etc/fcprouterd/router.key")
    assert not sea.succeeds("ip link show fcp0")
    assert "4747" not in sea.run("ip rule; ip -6 rule; ip route show table all; ip -6 route show table all")


def test_pip_gives_all_four_commands_or_only_a_router(fleet):
    hosts = sea, den = fleet.boot("sea", "den")
    fleet.serve_wheels()
    ways = {sea: "Only what a router needs", den: "With pip"}

    def install(host):
        files = "README.md pyproject.toml setup.py coordinator fcprouterd deploy systemd"
        fleet.run(f"tar -C checkout -c --exclude '*.so' --exclude '*.pyc' {files} | ssh {host.name} tar -x")
        follow(host, PAGE[ways[host]], "umask 077")

    each(hosts, install)
    fleet.join(*hosts)
    assert "not built" in sea.ask("status")["datapath"]["reason"]
    sea.run(f"ping -c 1 -w 30 {den.address}; fcpctl top --count 1; fcpctl map show > m; fcpctl map check m")
    assert "seattle" in den.run("fcplab import topozoo/Abilene")
    assert "is missing" in sea.attempt("fcplab import topozoo/Abilene").stderr
