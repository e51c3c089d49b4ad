"""The Debian package, on hosts with no compiler."""

from tests.engines.stream import Stream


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

    sea.run("dpkg --purge fcprouterd")
    assert sea.run("find /etc /usr /var/lib /run -name '*fcp*' -prune").split() == ["/etc/fcprouterd"]
    assert sea.succeeds("test -s /etc/fcprouterd/router.key")
    assert not sea.succeeds("ip link show fcp0")
    assert "4747" not in sea.run("ip rule; ip -6 rule; ip route show table all; ip -6 route show table all")
