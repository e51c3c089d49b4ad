"""No edit undoes another unasked: after a partition, on a withdrawn replica, or through a released one."""

import asyncio
import contextlib
import json
import shutil
import sys

import pytest

from fcprouterd.ctl.client import Refused, Unreachable
from fcprouterd.netmap.netfile import parse_network
from fcprouterd.protocol.flood.messages import Withdrawn
from tests.coordinator.rig import eventually
from tests.coordinator.test_commands import ctl, fcpctl, saved  # noqa: F401
from tests.coordinator.test_flooding import listing
from tests.released import RELEASES, build

RELEASED = "import sys; sys.path[0] = sys.argv.pop(1); from coordinator import main; main.main(sys.argv[1:])"


async def edited(rig, rank, link, cost):
    """As a program does it: through JSON, which has no comments."""
    file = (await rig.ask("show", rank))["file"]
    file["links"][link]["cost"] = cost
    return json.dumps(file)


async def edit(rig, rank, link, cost):
    return await rig.ask("apply", rank, network=await edited(rig, rank, link, cost))


async def costs(rig, rank=1):
    return [link["cost"] for link in (await rig.ask("show", rank))["file"]["links"]]


async def apart(rig, **fields):
    for rank in (1, 2):
        await rig.start_replica(rank, **fields)


async def heal(rig):
    await rig.start_router("a")
    await agree(rig)


async def agree(rig):
    async def agreed():
        return (await rig.ask("status", 1))["map"] == (await rig.ask("status", 2))["map"]

    await eventually(agreed, "one map")


async def test_a_file_from_a_revision_that_then_lost_is_refused_by_either_replica(rig, ctl):  # noqa: F811
    await apart(rig)
    await edit(rig, 1, 0, 111)
    loser = await edit(rig, 2, 1, 222)
    shown = (await ctl("map", "show", rank=2)).out
    assert shown == (await rig.ask("show", 2))["text"]
    file, bare = saved(shown + "mtu: 1400\n"), await edited(rig, 2, 2, 333)
    await heal(rig)
    for rank in (1, 2):  # the winner has never heard of the loser
        refused = await ctl("map", "apply", file, "--force", rank=rank, code=1)
        assert f"from revision 2:{loser['digest'][:12]}" in refused.err and "111 -> 1" in refused.out
    with pytest.raises(Refused, match="seems to be edited from revision 2:"):
        await rig.ask("apply", 2, network=bare)
    assert await costs(rig, 2) == [111, 1, 1, 1]

    assert (await rig.ask("apply", 2, network=await edited(rig, 2, 2, 333), dry_run=True))["findings"] == []
    again = (await ctl("map", "show", rank=2)).out.replace("[b, c], cost: 1", "[b, c], cost: 222")
    await ctl("map", "apply", saved(again), rank=2)
    assert await costs(rig, 2) == [111, 222, 1, 1]
    await ctl("map", "apply", saved(shown.replace("revision: 2", "revision: 3")), rank=2)  # as the error says


async def test_a_rollback_takes_a_lost_revision_only_by_its_digest(rig):
    await apart(rig)
    loser = await edit(rig, 2, 1, 222)
    await edit(rig, 1, 0, 111)
    await edit(rig, 1, 2, 333)
    await heal(rig)
    for arguments in ({}, {"revision": 2}):
        with pytest.raises(Refused, match=f"2:{loser['digest'][:12]} lost to another"):
            await rig.ask("rollback", 2, **arguments)
    await rig.ask("rollback", 1)
    await agree(rig)
    assert await costs(rig, 2) == [111, 1, 1, 1]
    await rig.ask("rollback", 2, revision=2, digest=loser["digest"][:4])
    assert await costs(rig, 2) == [1, 222, 1, 1]
    await rig.ask("rollback", 2, revision=1)
    assert await costs(rig, 2) == [1, 1, 1, 1]


async def test_a_replica_that_was_away_does_not_take_a_lost_revision_for_an_earlier_one(rig):
    """It has a copy of what rank 2 published and lost, and then hears only of rank 2's later work."""
    await apart(rig)
    await edit(rig, 2, 1, 222)
    await edit(rig, 1, 0, 111)
    rig.config(3)
    shutil.copytree(rig.folder / "r2" / "state", rig.folder / "r3" / "state")
    await heal(rig)
    for rank, cost in ((2, 3), (1, 4), (2, 5)):
        await edit(rig, rank, 2, cost)
        await agree(rig)
    await rig.start_replica(3)
    await rig.replica_has(3, 5)
    with pytest.raises(Refused, match="may have lost"):
        await rig.ask("rollback", 3, revision=2)
    await rig.ask("rollback", 2, revision=2)
    assert await costs(rig, 2) == [111, 1, 1, 1]


async def is_withdrawn(rig, rank=1):
    return (await rig.ask("status", rank))["withdrawn"]


async def test_a_withdrawn_replica_refuses_edits_also_after_a_restart_with_no_router_in_reach(rig):
    rig.network.coordinators = listing(1, 2)
    await rig.start()
    await rig.start_replica(2)
    rig.network.coordinators = listing(2)
    await rig.apply(rank=2)
    await eventually(lambda: is_withdrawn(rig))
    assert ((await rig.ask("status"))["map"]["revision"], await is_withdrawn(rig, 2)) == (1, False)
    for name in list(rig.routers):
        await rig.stop_router(name)
    await rig.stop_replica(1)
    await rig.start_replica(1)
    for request, arguments in (("drain", {"routers": ["a"]}), ("apply", {"network": rig.text(5)})):
        with pytest.raises(Refused, match="has been withdrawn; use another replica") as refusal:
            await rig.ask(request, **arguments)
        assert refusal.value.code == "withdrawn"


async def test_one_router_that_says_so_falsely_does_not_stop_edits(rig, monkeypatch):
    monkeypatch.setattr("fcprouterd.service.flood.standins.PATIENCE", 0.1)
    monkeypatch.setattr("coordinator.replica.TICK", 0.05)
    liar = (await rig.start_router("a")).flooding._node
    liar._dismiss = lambda peer: peer.signer and liar.peers.send(peer, Withdrawn())
    await rig.start_replica()
    await eventually(lambda: is_withdrawn(rig))
    await rig.start_router("b")
    await rig.all_have(1, "b")
    await eventually(lambda: not (rig.folder / "r1" / "state" / "withdrawn").exists())
    assert (await rig.ask("drain", routers=["a"]))["published"]


async def test_the_history_keeps_as_many_as_the_operator_says_and_lost_ones_apart(rig, monkeypatch):
    monkeypatch.setattr("coordinator.replica.TICK", 0.05)

    async def kept(rank):
        return [(entry["revision"], entry["state"]) for entry in await rig.ask("history", rank)]

    await rig.start_replica(1)
    await rig.start_replica(2, history=2)
    await edit(rig, 2, 1, 222)
    for cost in range(2, 6):
        await edit(rig, 1, 0, cost)
    await heal(rig)
    await edit(rig, 2, 1, 6)
    await agree(rig)
    assert await kept(2) == [(6, "current"), (5, "earlier"), (2, "lost")]
    assert len(await kept(1)) == 6
    rig.config(1, history=3)
    await rig.ask("reload")

    async def pruned():
        return await kept(1) == [(6, "current"), (5, "earlier"), (4, "earlier")]

    await eventually(pruned)
    with pytest.raises(Refused, match="no revision 3"):
        await rig.ask("rollback", revision=3)
    assert (await rig.ask("rollback", 2))["revision"] == 7


@pytest.mark.parametrize("release", RELEASES)
async def test_a_released_replica_refuses_the_notices_field_and_hands_the_setting_on(rig, release):
    rig.network.notices = False
    await rig.start()
    argv = [sys.executable, "-c", RELEASED, build(release), "--config"]
    seeded = await asyncio.create_subprocess_exec(*argv, rig.config(2), stderr=asyncio.subprocess.PIPE)
    assert b"'notices'" in (await seeded.communicate())[1] and seeded.returncode

    process = await asyncio.create_subprocess_exec(*argv, rig.config(2, seed=False))
    try:

        async def started():
            with contextlib.suppress(Unreachable):
                return (await rig.ask("status", 2))["map"]

        await eventually(started)
        assert "withdrawn" not in await rig.ask("status", 2), "this is not the released code"
        with pytest.raises(Refused, match=r"network:\d+: .*'notices'"):
            await rig.apply(cost=2, rank=2)
        await rig.ask("drain", 2, routers=["c"])
        await edit(rig, 2, 0, 3)
        await rig.all_have(3)
        await agree(rig)
        shown = (await rig.ask("show"))["text"]
        assert not (rig.routers["c"].maps[-1].notices or parse_network(shown).notices)

        await rig.ask("apply", network=shown.replace("notices: false\n", ""))
        await agree(rig)
        await rig.ask("apply", 2, network=(await rig.ask("show"))["text"] + "mtu: 1400\n")
        await rig.all_have(5)
        assert rig.routers["c"].maps[-1].notices

        # It also reads today's reports, and publishes a router that is behind NAT.
        assert {row["state"] for row in (await rig.ask("routers", 2, wait=50))["routers"]} == {"current"}
        rig.network.notices, rig.network.routers["c"].endpoint = True, None
        assert [finding["level"] for finding in (await rig.apply(rank=2))["findings"]] == ["warning"]
        await rig.all_have(6)
    finally:
        process.terminate()
        await process.wait()
