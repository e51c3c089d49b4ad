"""Two hosts with one router's key."""

import pytest

from fcprouterd.protocol.flood.reports import Doubt
from fcprouterd.service.flood.callers import CLONE_SECONDS, Callers
from tests.coordinator.rig import eventually
from tests.coordinator.test_commands import ctl, fcpctl  # noqa: F401
from tests.support import key_of


async def start_clone(rig, name):
    """As from an image of its disk."""
    (rig.folder / "clone").mkdir()
    (rig.folder / "clone" / "map").write_bytes(await eventually(lambda: stored(rig, name)))
    return await rig.start_router("clone", keys=[key_of(name)])


def stored(rig, name):
    path = rig.folder / name / "map"
    return path.exists() and path.read_bytes()


async def doubts(rig):
    rows = (await rig.ask("routers", wait=0.5))["routers"]
    return {row["router"]: row["clone"] for row in rows if row["clone"]}


async def test_two_hosts_that_run_with_one_key_are_named_until_one_stops(rig, ctl, monkeypatch, caplog):  # noqa: F811
    await rig.start()
    await start_clone(rig, "c")
    assert await eventually(lambda: doubts(rig)) == {"c": "two hosts use its key, at 127.0.0.1 and 127.0.0.1"}
    assert "c: two hosts use its key" in (await ctl("map", "routers")).err
    assert "c: two hosts use its key" in (await ctl("drain", "b", "--wait", 0.5, code=1)).err
    assert rig.routers["b"].flooding.status()["clones"] == [{"name": "c", "addresses": ("127.0.0.1",) * 2}]
    assert "key_cloned" in caplog.messages
    await rig.stop_router("clone")
    monkeypatch.setattr("fcprouterd.service.flood.callers.CLONE_SECONDS", 0.1)
    assert "every router has it" in (await ctl("undrain", "b", "--wait", 60)).out


async def test_a_clone_does_not_answer_for_a_router_that_is_down(rig, ctl):  # noqa: F811
    await rig.start()
    clone = await start_clone(rig, "c")
    await rig.stop_router("c")
    await eventually(lambda: doubts(rig))
    waited = await ctl("drain", "b", "--wait", 1, "--json", code=1)
    await rig.all_have(2)
    assert (waited.json["lacking"], "c: " in waited.err) == (["c"], True)

    for router in rig.routers.values():
        router.flooding._driver.callers = Callers()  # as if the two had never run at once
    assert (
        "calls from 127.0.0.1, but nothing answers at its endpoint"
        in (await eventually(lambda: doubts(rig)))["c"]
    )
    # A router whose links work is the real one, though its TCP port be closed.
    clone.links.append({"tag": "00" * 8, "state": "up", "rtt_ms": 1, "loss": 0})
    await ctl("undrain", "b", "--wait", 60)


async def test_a_router_that_keeps_restarting_is_no_clone(rig):
    await rig.start()
    for _ in range(3):
        await rig.stop_router("c")
        flooding = (await rig.start_router("c")).flooding
        await eventually(lambda f=flooding: all(peer["connected"] for peer in f.status()["peers"]))
    assert [router.flooding.status()["clones"] for router in rig.routers.values()] == [[]] * 4


async def test_a_router_is_believed_only_about_its_neighbours(rig):
    await rig.start()
    lies = tuple(Doubt(key_of(name).public, ("x", "y")) for name in "bc")
    rig.routers["a"].flooding._doubts = lambda: lies
    assert list(await eventually(lambda: doubts(rig))) == ["b"]


@pytest.mark.parametrize(("runs", "cloned"), [("aabbcc", False), ("aba", True), ("abcdea", True)])
def test_only_a_run_that_comes_back_is_a_clone(runs, cloned):
    callers = Callers()
    for run in runs:
        callers.called(b"key", run.encode(), run, 0)
    assert (bool(callers.clones(1)), callers.clones(CLONE_SECONDS)) == (cloned, {})
