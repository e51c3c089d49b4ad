"""Replicas that share a real etcd cluster, over TLS."""

import asyncio
import base64
import contextlib
import json
import secrets

import pytest

from fcprouterd.ctl.client import Refused
from fcprouterd.netmap.keys import encode_key
from tests.coordinator.cluster import Cluster
from tests.coordinator.rig import eventually
from tests.coordinator.test_formats import COORDINATOR
from tests.support import FIXTURES

pytestmark = pytest.mark.needs("etcd", "etcd-server")


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with contextlib.closing(Cluster(tmp_path_factory.mktemp("etcd"))) as cluster:
        yield cluster


@pytest.fixture
def cluster(shared, monkeypatch):
    monkeypatch.setattr("coordinator.publisher.RETRY_SECONDS", 0.1)
    shared.start()
    return shared


@pytest.fixture
def store(cluster):
    return {"store": "etcd", "etcd": cluster.section(f"/{secrets.token_hex(4)}")}


def text(value):
    return base64.b64encode(value.encode()).decode()


async def replicas(rig, store, ranks=(1, 2, 3)):
    for rank in ranks:
        await rig.start_replica(rank, **store)
    for rank in ranks:
        await rig.replica_has(rank, 1)


async def applied(rig, cost, rank=1):
    """Tries again while etcd elects a leader. The revision may have got in although it was not confirmed."""

    async def attempt():
        with contextlib.suppress(Refused):
            return await rig.apply(cost, rank, if_changed=True)

    return (await eventually(attempt))["revision"]


async def store_error(rig, rank=1):
    return (await rig.ask("status", rank))["store_error"]


async def test_edits_at_three_replicas_at_once_fall_into_one_order_with_no_router_between_them(rig, store):
    await replicas(rig, store)
    drains = [rig.ask("drain", rank, routers=[name]) for rank, name in zip((1, 2, 3, 1), "abcd", strict=True)]
    assert sorted(result["revision"] for result in await asyncio.gather(*drains)) == [2, 3, 4, 5]
    histories = []
    for rank in (1, 2, 3):
        await rig.replica_has(rank, 5)
        assert all(router["drained"] for router in (await rig.ask("show", rank))["file"]["routers"].values())
        histories.append([(e["digest"], e["note"], e["lost_to"]) for e in await rig.ask("history", rank)])
    assert histories[0] == histories[1] == histories[2] and len(histories[0]) == 5


async def test_of_two_edits_of_one_revision_exactly_one_is_taken(rig, store):
    await replicas(rig, store, (1, 2))
    edits = [rig.ask("apply", rank, network=rig.text(rank + 1, revision=1)) for rank in (1, 2)]
    results = await asyncio.gather(*edits, return_exceptions=True)
    assert [result.code for result in results if isinstance(result, Refused)] == ["outdated"]
    assert [result["revision"] for result in results if isinstance(result, dict)] == [2]


async def test_the_watch_brings_a_revision_without_polling(rig, store, monkeypatch):
    monkeypatch.setattr("coordinator.publisher.RETRY_SECONDS", 1000)
    await replicas(rig, store, (1, 2))
    for revision in (2, 3, 4):
        await rig.apply(cost=revision)
        await rig.replica_has(2, revision)


async def test_a_revision_that_came_through_etcd_goes_on_as_a_delta(rig, store, monkeypatch):
    monkeypatch.setattr("fcprouterd.service.flood.standins.PATIENCE", 1000)
    await rig.start(**store)
    await rig.start_replica(2, **store, routers=[rig.entrance("nobody")])
    await rig.apply(cost=2, rank=2)
    await rig.all_have(2)
    assert rig.routers["a"].counters.counts["deltas_received"] == 1


async def test_a_network_moves_from_sqlite_to_etcd_and_a_new_replica_reads_the_history(rig, store):
    await rig.start_replica()
    await rig.apply(cost=2)
    await rig.stop_replica(1)
    await rig.start_replica(**store)
    for cost in (3, 4):
        await rig.apply(cost, note=f"cost {cost}")
    await rig.start_replica(2, seed=False, **store)
    await rig.replica_has(2, 4)
    assert [entry["note"] for entry in await rig.ask("history", 2)] == ["cost 4", "cost 3"]
    assert (await rig.ask("rollback", 2))["revision"] == 5


async def test_applies_outlive_one_member_and_fail_clearly_without_a_quorum(rig, cluster, store, monkeypatch):
    await rig.start(**store)
    cluster.kill(0)
    assert await applied(rig, 2) == 2
    await rig.all_have(2)

    cluster.kill(1)
    with monkeypatch.context() as impatient:
        impatient.setattr("coordinator.etcd.CALL_SECONDS", 0.5)
        with pytest.raises(Refused, match="nothing was published, and routing goes on: etcd") as refusal:
            await rig.apply(cost=3)
        assert refusal.value.code == "store"
        assert all(url in str(refusal.value) for url in cluster.urls)
        assert (await rig.apply(cost=3, dry_run=True))["changes"]

        # A replica that starts now still brings its map to a router that has lost everything.
        await rig.stop_replica(1)
        for name in list(rig.routers):
            await rig.stop_router(name)
        (rig.folder / "a" / "map").unlink()
        await rig.start_router("a")
        await rig.start_replica(**store)
        await rig.all_have(2)
        assert "etcd cannot be used" in await eventually(lambda: store_error(rig))

    cluster.start()
    assert await applied(rig, 3) == 3
    await rig.all_have(3)


@pytest.mark.parametrize("fault", ["another CA", "no certificate"])
async def test_tls_is_checked_both_ways(rig, cluster, store, fault):
    if fault == "another CA":
        store["etcd"]["ca"] = str(cluster.folder / "other-ca.pem")
    else:
        del store["etcd"]["cert"], store["etcd"]["key"]
    await rig.start_replica(**store)
    cause = "certificate verify failed" if fault == "another CA" else "etcd cannot be used"
    with pytest.raises(Refused, match=cause):
        await rig.apply(cost=2)
    assert (await rig.ask("status"))["map"] is None


async def test_what_etcd_holds_is_verified_like_any_other_map(rig, store):
    await rig.start_replica(9, peers=[9], **store)
    await rig.replica_has(9, 1)
    await rig.start_replica(1, **store)
    with pytest.raises(Refused, match=r"the latest revision in etcd is refused.*not a trusted"):
        await rig.apply(cost=2)
    assert (await rig.ask("status"))["map"] is None


async def test_after_etcd_has_lost_its_data_the_revisions_go_on_counting(rig, cluster, store):
    await replicas(rig, store, (1, 2))
    await rig.apply(cost=2)
    await rig.replica_has(2, 2)
    prefix = store["etcd"]["prefix"]
    cluster.call("kv/deleterange", {"key": text(prefix + "/"), "range_end": text(prefix + "0")})
    assert (await rig.apply(cost=3, rank=2))["revision"] == 3
    await rig.replica_has(1, 3)


async def test_version_1_of_the_layout_reads_as_it_always_did(rig, cluster, monkeypatch):
    monkeypatch.setattr(
        "fcprouterd.service.flood.standins.AUTOMATIC", 0
    )  # the frozen map's routers are not to be dialled
    for key, value in json.loads((FIXTURES / "v1" / "etcd.json").read_text()).items():
        cluster.call("kv/put", {"key": text(key), "value": value})
    signer = encode_key(COORDINATOR.public)
    section = cluster.section("/frozen")
    await rig.start_replica(2, seed=False, routers=[], coordinators=[signer], store="etcd", etcd=section)
    await rig.replica_has(2, 2)
    assert [(e["revision"], e["time"], e["note"]) for e in await rig.ask("history", 2)] == [
        (2, 1700000060.5, "a second replica"),
        (1, 1700000000.0, "first revision"),
    ]


async def test_a_login_is_used_and_renewed(rig, cluster, store):
    def login():
        return cluster.call("auth/authenticate", {"name": "root", "password": "sesame"})["token"]

    cluster.call("auth/user/add", {"name": "root", "password": "sesame"})
    cluster.call("auth/role/add", {"name": "root"})
    cluster.call("auth/user/grant", {"user": "root", "role": "root"})
    cluster.call("auth/enable", {})
    try:
        for rank, password in ((1, "sesame\r\n"), (2, "wrong")):
            (secret := rig.folder / f"password{rank}").write_text(password)
            section = store["etcd"] | {"user": "root", "password_file": str(secret)}
            await rig.start_replica(rank, store="etcd", etcd=section)
        await rig.replica_has(1, 1)
        with pytest.raises(Refused, match="invalid user ID or password"):
            await rig.apply(cost=2, rank=2)
        cluster.call(
            "auth/user/changepw", {"name": "root", "password": "sesame"}, token=login()
        )  # ends tokens
        assert (await rig.apply(cost=2))["revision"] == 2
    finally:
        cluster.call("auth/disable", {}, token=login())
