"""A replica and its routers, over real TCP."""

import pytest

from fcprouterd.ctl.client import Refused
from fcprouterd.netmap.keys import encode_key
from fcprouterd.netmap.network import CoordinatorSpec, RouterSpec
from fcprouterd.protocol.flood.messages import CHUNK_SIZE
from fcprouterd.service.flood.dialler import Target
from tests.coordinator.rig import eventually, public_of, reserve_port
from tests.support import key_of


def listing(*ranks):
    return [CoordinatorSpec(rank, encode_key(public_of(rank))) for rank in ranks]


async def test_a_map_pushed_to_one_router_reaches_all_and_a_change_travels_as_a_delta(rig):
    await rig.start()
    for revision in (2, 3):
        published = await rig.apply(cost=revision)
        await rig.all_have(revision)
    for router in rig.routers.values():
        assert router.maps[-1].digest.hex() == published["digest"]
        assert (router.counters.counts["maps_received"], router.counters.counts["deltas_received"]) == (1, 2)
        assert not any(router.counters.drops.values())


async def test_a_map_of_several_chunks_arrives_whole(rig):
    await rig.start()
    for number in range(500):
        key = encode_key(number.to_bytes(2) * 15 + b"\1\1")
        rig.network.routers[f"far{number}"] = RouterSpec(key=key, label="x" * 250)
    published = await rig.apply(force=True)
    await rig.all_have(2)
    await rig.stop_router("c")
    (rig.folder / "c" / "map").unlink()
    router = await rig.start_router("c")
    await rig.all_have(2)
    assert router.maps[-1].digest.hex() == published["digest"]
    assert (router.state / "map").stat().st_size > 2 * CHUNK_SIZE


async def test_a_router_restarts_from_its_stored_map_with_nobody_else_alive(rig):
    await rig.start()
    await rig.apply(cost=5)
    await rig.all_have(2)
    await rig.stop_replica(1)
    for name in list(rig.routers):
        await rig.stop_router(name)
    assert (await rig.start_router("c")).revision == 2


async def test_a_router_that_was_down_catches_up_by_deltas_with_no_coordinator_alive(rig):
    for number in range(6):  # so that three deltas are smaller than the map
        rig.add_link("a", f"spare{number}")
    await rig.start()
    await rig.stop_router("c")
    for revision in (2, 3, 4):
        await rig.apply(cost=revision)
        await rig.all_have(revision)
    await rig.stop_replica(1)
    router = await rig.start_router("c")
    await rig.all_have(4)
    assert (router.counters.counts["maps_received"], router.counters.counts["deltas_received"]) == (0, 1)


@pytest.mark.parametrize(
    "damage", [lambda data: data[:-1], lambda data: data[:40] + b"x" + data[41:], lambda _: b""]
)
async def test_a_damaged_stored_map_is_set_aside_and_fetched_again(rig, damage, caplog):
    await rig.start()
    stored = rig.routers["c"].state / "map"
    await rig.stop_router("c")
    damaged = damage(stored.read_bytes())
    stored.write_bytes(damaged)
    router = await rig.start_router("c")
    await rig.all_have(1)
    assert router.counters.counts["maps_set_aside"] == 1
    assert stored.with_suffix(".damaged").read_bytes() == damaged != stored.read_bytes()
    assert "stored_map_set_aside" in caplog.messages


async def test_a_new_router_joins_with_only_keys_and_a_removed_one_is_shut_out(rig):
    await rig.start()
    rig.add_link("b", "new")
    del rig.network.routers["d"]
    rig.network.links = [link for link in rig.network.links if "d" not in link.ends]
    await rig.start_router("new")
    await rig.apply()
    await rig.all_have(2, ["a", "b", "c", "new"])
    await eventually(lambda: rig.routers["c"].counters.drops["map_old"], "d to dial again and be refused")
    assert rig.routers["d"].revision == 1


async def test_the_stream_that_brought_the_first_map_to_a_router_behind_nat_counts_as_connected(rig):
    rig.add_link("a", "home")
    rig.network.routers["home"].endpoint = None
    await rig.start_router("a")
    await rig.start_replica()
    await rig.all_have(1)
    flooding = (await rig.start_router("home")).flooding
    join = [Target("a", key_of("a").public, (f"127.0.0.1:{rig.port('a')}",))]
    flooding.reconfigure([key_of("home")], [public_of(1)], join)
    await rig.all_have(1)
    [peer] = flooding.status()["peers"]
    assert (peer["name"], peer["connected"], peer["problem"]) == ("a", True, None)


async def test_a_replica_finds_other_routers_when_its_own_are_down(rig, monkeypatch):
    monkeypatch.setattr("fcprouterd.service.flood.standins.PATIENCE", 0.2)
    monkeypatch.setattr("coordinator.replica.TICK", 0.1)
    await rig.start()
    await rig.stop_router("a")
    await rig.apply(cost=9)
    await rig.all_have(2)
    assert "refused" in (await rig.ask("status"))["routers"][0]["problem"]


async def test_endpoints_may_be_names_and_wires_may_have_ports_of_their_own(rig):
    with reserve_port() as near, reserve_port() as far:
        rig.add_link("a", "wired")
        rig.network.routers["wired"].endpoint = None
        rig.network.routers["b"].endpoint = f"localhost:{rig.port('b')}"
        # It is first dialled on the port that it was configured with; its own end of the wire comes later.
        rig.network.links[-1].endpoints = (
            f"127.0.0.1:{near.getsockname()[1]}",
            f"127.0.0.1:{rig.port('wired')}",
        )
        await rig.start(routers=["a"])
        wired = rig.routers["wired"].flooding
        await eventually(
            lambda: wired._driver.diallers[key_of("a").public].connection, "a stream over the wire"
        )
        rig.network.links[-1].endpoints = tuple(f"127.0.0.1:{s.getsockname()[1]}" for s in (near, far))
        await rig.apply()
        await rig.all_have(2)


async def test_a_routers_key_is_rotated(rig):
    await rig.start()
    fresh = key_of("c, rotated")
    rig.routers["c"].flooding.reconfigure([key_of("c"), fresh], [public_of(1)])
    rig.network.routers["c"].key = encode_key(fresh.public)
    await rig.apply()
    await rig.all_have(2)
    rig.routers["c"].flooding.reconfigure([fresh], [public_of(1)])
    await rig.apply(cost=3)
    await rig.all_have(3)

    async def all_answer():
        return {row["state"] for row in (await rig.ask("routers", wait=0.5))["routers"]} == {"current"}

    await eventually(all_answer)


async def test_keys_are_handed_over_even_to_a_router_that_slept_through_it(rig):
    await rig.start(trusted=[1], peers=[1])
    await rig.stop_router("c")
    rig.network.coordinators = listing(1, 2)
    await rig.apply()
    await rig.start_replica(2, seed=False, peers=[1])
    await rig.replica_has(2, 2)
    rig.network.coordinators = listing(2)
    with pytest.raises(Refused, match="a replica that stays"):
        await rig.apply()
    await rig.apply(rank=2)
    await rig.all_have(3)

    await rig.start_router("c", trusted=[1])
    await rig.all_have(3)
    await rig.stop_router("c")
    router = await rig.start_router("c", trusted=[1])
    assert router.revision == 3
    assert router.flooding.status()["trusted"] == [encode_key(public_of(2))]

    rig.network.coordinators = listing(1, 2)
    with pytest.raises(Refused, match="withdrawn, which is for good"):
        await rig.apply(rank=2)


async def test_replicas_share_one_first_revision_and_learn_from_the_flood(rig):
    await rig.start()
    await rig.start_replica(2, routers=[rig.entrance("c")])
    assert (await rig.ask("status", 2))["map"] == (await rig.ask("status", 1))["map"]
    await rig.apply(cost=2)
    await rig.replica_has(2, 2)
    await rig.stop_replica(1)
    await rig.apply(cost=3, rank=2)
    await rig.all_have(3)
    await rig.start_replica(1)
    await rig.replica_has(1, 3)
    history = await rig.ask("history", 1)
    assert [(e["revision"], e["author"], e["origin"], e["state"]) for e in history] == [
        (3, 2, "flood", "current"),
        (2, 1, "here", "earlier"),
        (1, 1, "here", "earlier"),
    ]


@pytest.mark.parametrize("edits_by_the_winner", [1, 3])
async def test_the_revision_that_loses_a_partition_is_kept_and_reported(rig, edits_by_the_winner, caplog):
    for rank in (1, 2):
        await rig.start_replica(rank)
    loser = await rig.apply(cost=77, rank=2)
    for cost in range(edits_by_the_winner):
        winner = await rig.apply(cost=cost + 2)
    for name in rig.network.routers:
        await rig.start_router(name)

    async def reported():
        return (await rig.ask("status", 2))["lost"]

    assert await eventually(reported) == [
        {"revision": 2, "digest": loser["digest"], "lost_to": winner["revision"]}
    ]
    await eventually(
        lambda: all(r.maps and r.maps[-1].digest.hex() == winner["digest"] for r in rig.routers.values())
    )
    assert "revision_lost" in caplog.messages
    kept = await rig.ask("show", 2, revision=2, digest=loser["digest"][:8])
    assert kept["file"]["links"][0]["cost"] == 77


async def test_the_coordinator_sees_every_routers_revision_through_one_of_them(rig):
    await rig.start()
    assert {row["state"] for row in (await rig.ask("routers", wait=50))["routers"]} == {"current"}
    await rig.stop_router("d")

    async def slow(netmap):
        await eventually(lambda: False)

    rig.routers["c"].flooding._on_map = slow
    await rig.apply(cost=2)
    await rig.all_have(2, "ab")

    async def states():
        rows = (await rig.ask("routers", wait=0.3))["routers"]
        return [(r["state"], r["revision"]) for r in rows] == [
            ("current", 2),
            ("current", 2),
            ("behind", 1),
            ("silent", 1),
        ]

    await eventually(states)
