"""fcpctl map, drain and undrain, against a real replica and its routers."""

import asyncio
import io
import re
from pathlib import Path

import pytest

from fcprouterd.netmap.keys import encode_key
from fcprouterd.netmap.netfile import parse_network
from fcprouterd.netmap.network import PolicySpec
from tests.coordinator.rig import eventually, public_of
from tests.ctl.conftest import fcpctl as fcpctl
from tests.support import key_of


@pytest.fixture
def ctl(rig, fcpctl):
    async def run(*arguments, code=0, rank=1):
        outcome = await asyncio.to_thread(fcpctl, "--socket", rig.socket(rank), *arguments)
        assert outcome.code == code, outcome
        return outcome

    return run


def saved(text, name="network.yaml"):
    Path(name).write_text(text)
    return name


async def test_show_edit_diff_apply_history_rollback(rig, ctl):
    rig.network.policies = [PolicySpec("voice", via=["b"])]
    await rig.start()
    shown = (await ctl("map", "show")).out
    assert parse_network(shown).revision == 1
    assert (await ctl("map", "apply", saved(shown))).out == "no change; the map stays at revision 1\n"

    file, change = saved(rig.text(7, revision=1)), "~ link a -- b: cost 1 -> 7\n"
    assert (await ctl("map", "diff", file, "--exit-code", code=1)).out == change
    assert await ctl("map", "apply", file, "--dry-run") == (0, change, "dry run: nothing was published\n")
    applied = await ctl("map", "apply", file, "-m", "dearer", "--wait", 60)
    assert re.fullmatch(
        f"{change}published revision 2 \\([0-9a-f]{{12}}\\)\nevery router has it\n", applied.out
    )
    assert {router.revision for router in rig.routers.values()} == {2}
    assert (await ctl("map", "diff", 1, 2)).out == change
    assert (await ctl("map", "show", 1)).out == shown

    assert (await ctl("map", "rollback", "--json")).json["revision"] == 3
    assert (await ctl("map", "diff", 1, "--exit-code")).out == ""
    assert (await ctl("map", "rollback", 2, "--json")).json["changes"][0]["details"] == ["cost 1 -> 7"]
    assert [(e["revision"], e["state"], e["note"]) for e in (await ctl("map", "history", "--json")).json] == [
        (4, "current", "rollback to revision 2"),
        (3, "earlier", "rollback to revision 1"),
        (2, "earlier", "dearer"),
        (1, "earlier", "first revision"),
    ]
    assert [row[0] for row in (await ctl("map", "history", "-n", 2)).rows[1:]] == ["4", "3"]


async def test_notices_stay_off_through_edits_and_a_restart(rig, ctl):
    await rig.start()
    file = saved((await ctl("map", "show")).out + "notices: false\n")
    assert ": notices true -> false\n" in (await ctl("map", "apply", file)).out
    await ctl("drain", "c", "--wait", 60)
    assert [router.maps[-1].notices for router in rig.routers.values()] == [False] * len(rig.routers)
    await rig.stop_replica(1)
    await rig.start_replica()
    assert "notices: false\n" in (await ctl("map", "show")).out
    await ctl("map", "rollback", 1)
    assert "notices" not in (await ctl("map", "show")).out


async def test_an_outdated_edit_is_refused_even_with_force_and_shows_what_it_would_undo(rig, ctl):
    await rig.start_replica()
    file = saved(rig.text(7, revision=1))
    await ctl("drain", "c")
    refused = await ctl("map", "apply", file, "--force", code=1)
    assert "edited from revision 1, and the map is at revision 2" in refused.err
    assert "router c: drained true -> false" in refused.out
    await ctl("map", "apply", file, "--dry-run", code=1)
    assert len(await rig.ask("history")) == 2


async def test_disconnecting_the_network_needs_force(rig, ctl):
    await rig.start_replica()
    rig.network.links = [link for link in rig.network.links if "d" not in link.ends]
    refused = await ctl("map", "apply", saved(rig.text()), code=1)
    assert "would cut off d" in refused.err and "--force" in refused.err
    assert "- link c -- d" in refused.out
    forced = await ctl("map", "apply", "network.yaml", "--force")
    assert "published revision 2" in forced.out and "reaches no router" in forced.err


async def test_a_prefix_that_routers_drop_cannot_be_added_and_bars_nothing_once_stored(rig, ctl):
    rig.network.routers["a"].prefixes = ["169.254.0.0/16"]
    await rig.start()
    assert "warning: routers drop" in (await ctl("map", "apply", saved(rig.text(2)), "--wait", 60)).err
    rig.network.routers["b"].prefixes = ["240.0.0.0/4"]
    for arguments in (["apply", "--force"], ["apply", "--dry-run"], ["check"]):
        refused = await ctl("map", *arguments, saved(rig.text(2)), code=1)
        assert "240.0.0.0/4 at b" in refused.out + refused.err


async def test_drain_and_undrain_of_routers_and_of_parallel_links(rig, ctl):
    rig.add_link("a", "b")
    await rig.start()
    for command, routers, ordinals in (
        ("drain b a --ordinal 1", [], [1]),
        ("drain a b", [], [0, 1]),
        ("drain c", ["c"], [0, 1]),
        ("undrain a b", ["c"], []),
        ("undrain c", [], []),
    ):
        await rig.all_have((await ctl(*command.split(), "--json")).json["revision"])
        netmap = rig.routers["d"].maps[-1]
        assert [router.name for router in netmap.routers if router.drained] == routers
        assert sorted(link.ordinal for link in netmap.links if link.drained) == ordinals
    assert "no change" in (await ctl("undrain", "c")).out


async def test_a_rollback_does_not_bring_back_a_replaced_key(rig, ctl):
    await rig.start_replica()
    rig.network.routers["c"].key = fresh = encode_key(key_of("fresh").public)
    await rig.apply(cost=5)
    assert [c["name"] for c in (await ctl("map", "rollback", "--json")).json["changes"]] == ["a -- b"]
    assert (await ctl("map", "show", "--json")).json["routers"]["c"]["key"] == fresh


async def test_routers_that_lack_a_revision_are_named(rig, ctl):
    await rig.start()
    await rig.stop_router("c")
    assert "not every router has revision 2" in (await ctl("drain", "c", "--wait", 0.1, code=1)).err

    async def only_c():
        rows = (await ctl("map", "routers", "--behind", "--wait", 0.3)).rows
        return [row[:2] for row in rows[1:]] == [["c", "silent"]]

    await eventually(only_c)


async def test_the_first_map_may_come_from_standard_input(rig, ctl, monkeypatch):
    await rig.start_router("a")
    await rig.start_replica(seed=False)
    assert "has no map yet" in (await ctl("map", "show", code=1)).err
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(rig.text().encode("utf-16"))))
    assert "published revision 1" in (await ctl("map", "apply", "-")).out
    await rig.all_have(1)
    status = (await ctl("status")).out
    assert encode_key(public_of(1)) in status and "revision 1" in status


async def test_mistakes_are_named_and_publish_nothing(rig, ctl):
    await rig.start_replica()
    typo = rig.text().replace("[a, b]", "[a, bb]")
    line = typo[: typo.index("[a, bb]")].count("\n") + 1
    for arguments, message in (
        (["map", "apply", saved(typo, "typo.yaml")], f"typo.yaml:{line}"),
        (["map", "apply", saved(rig.text(name="other"), "other.yaml")], "cannot be renamed"),
        (["map", "apply", saved("name: test\nrouters: {a: {}}", "keyless.yaml")], "key"),
        (["map", "apply", "missing.yaml"], "missing.yaml"),
        (["map", "show", 9], "no revision 9"),
        (["map", "show", "last"], "not a revision"),
        (["map", "show", 1 << 32], "revision"),
        (["map", "rollback"], "nothing to go back to"),
        (["map", "propose", "--wait", 0.01], "no router reported"),
        (["drain", "e"], "no router 'e'"),
        (["drain", "a", "c"], "no link between a and c"),
        (["drain", "a", "--ordinal", 1], "name both ends"),
    ):
        assert message in (await ctl(*arguments, code=1)).err
    assert len(await rig.ask("history")) == 1


def test_check_and_a_diff_of_two_files_need_no_coordinator(fcpctl):
    text = "name: n\nrouters: {a: {}, b: {}}\nlinks: [{ends: [a, b], cost: 3}]\n"
    old, new = saved(text, "old.yaml"), saved(text.replace("3", "4"), "new.yaml")
    assert fcpctl("map", "diff", old, new).out == "~ link a -- b: cost 3 -> 4\n"
    assert fcpctl("map", "check", old, "--json").json["without_key"] == ["a", "b"]
    bad = fcpctl("map", "check", saved(text.replace("3", "0")))
    assert bad.code == 1 and "network.yaml:3" in bad.err


async def test_proposed_costs_follow_the_reports_and_change_nothing_until_applied(rig, ctl):
    rig.network.links[3].delay = 4.0
    await rig.start()
    netmap = rig.routers["a"].maps[-1]
    tags = {"".join(sorted(netmap.link_names(link))): netmap.link_tag(link).hex() for link in netmap.links}
    for name, link, rtt_ms, loss in (
        ("a", "ab", 10.0, 0.0),
        ("b", "ab", 20.0, 0.0),  # the worse end counts
        ("b", "bc", 2.0, 0.02),
        ("d", "ab", 900.0, 0.9),  # not its link
    ):
        rig.routers[name].links.append({"tag": tags[link], "state": "up", "rtt_ms": rtt_ms, "loss": loss})
    rig.routers["c"].links.append({"tag": tags["cd"], "state": "down", "rtt_ms": 1.0, "loss": 0.0})

    proposal = (await ctl("map", "propose", "--wait", 50, "--json")).json
    assert {"".join(sorted(row["ends"])): (row["basis"], row["proposed"]) for row in proposal["links"]} == {
        "ab": ("measured", 100),
        "bc": ("measured", 210),
        "cd": ("scaled", 155),
        "ad": ("declared", 40),
    }
    proposed = await ctl("map", "propose", "--wait", 50)
    assert "4 of 4 costs would change" in proposed.err
    assert len(await rig.ask("history")) == 1

    await ctl("map", "apply", saved(proposed.out), "--wait", 60)
    assert sorted(link.costs[0] for link in rig.routers["c"].maps[-1].links) == [40, 100, 155, 210]
    rig.routers["b"].links[0]["rtt_ms"] = 21.0
    assert "0 of 4 costs would change" in (await ctl("map", "propose", "--wait", 50)).err


async def test_on_a_host_with_only_a_router_the_map_can_be_read_but_not_changed(rig, fcpctl, monkeypatch):
    await rig.start_replica()
    monkeypatch.setattr("fcprouterd.ctl.map_target.COORDINATOR_SOCKET", "absent")
    monkeypatch.setattr(
        "fcprouterd.ctl.map_target.ROUTER_SOCKET", str(rig.socket())
    )  # it answers `map` alike

    async def run(*arguments):
        return await asyncio.to_thread(fcpctl, *arguments)

    assert parse_network((await run("map", "show")).out).revision == 1
    assert (await run("map", "diff", saved(rig.text(7)))).out == "~ link a -- b: cost 1 -> 7\n"
    for arguments in (
        ["map", "apply", "network.yaml"],
        ["map", "history"],
        ["map", "show", 1],
        ["drain", "a"],
    ):
        assert "run this on a coordinator's host" in (await run(*arguments)).err
    assert "no socket at typo" in (await run("--socket", "typo", "map", "show")).err
