"""Replicas that share a real etcd cluster, over TLS."""

import asyncio
import base64
import contextlib
import json
import secrets
import ssl

import pytest
from cryptography.hazmat.primitives import serialization

from coordinator.config import EtcdConfig
from coordinator.etcd import Etcd, EtcdError
from fcprouterd.ctl.client import Refused
from fcprouterd.netmap.keys import encode_key
from tests.coordinator.cluster import Cluster, certify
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
    # The frozen map's routers are not to be dialled.
    monkeypatch.setattr("fcprouterd.service.flood.standins.AUTOMATIC", 0)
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
    login = cluster.log_in
    cluster.require_login()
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


async def test_a_bound_on_the_history_holds_in_etcd_too(rig, cluster, store):
    await rig.start_replica(**store, history=2)
    await rig.replica_has(1, 1)
    for cost in (2, 3, 4):
        await rig.apply(cost)
    await rig.start_replica(2, seed=False, **store)
    await rig.replica_has(2, 4)
    assert [entry["revision"] for entry in await rig.ask("history", 2)] == [4, 3]


@contextlib.asynccontextmanager
async def client(cluster, ca="ca.pem", login=None):
    files = (cluster.folder / name for name in (ca, "client.pem", "client.key"))
    etcd = Etcd(EtcdConfig(tuple(cluster.urls), "/", *files, login))
    try:
        yield etcd
    finally:
        await etcd.close()


@contextlib.contextmanager
def single(folder, **flags):
    with contextlib.closing(
        Cluster(folder, 1, **{"heartbeat-interval": 10, "election-timeout": 100}, **flags)
    ) as cluster:
        cluster.start()
        yield cluster


@pytest.mark.parametrize("ca", ["ca.pem", "intermediate.pem"])
@pytest.mark.parametrize(
    "defaults", [0, ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN], ids=["3.11", "3.13"]
)
async def test_certificates_are_judged_alike_under_the_defaults_of_each_python(
    cluster, monkeypatch, defaults, ca
):
    def context(make=ssl.create_default_context, **arguments):
        made = make(**arguments)
        made.verify_flags = ssl.VERIFY_X509_TRUSTED_FIRST | defaults
        return made

    monkeypatch.setattr(ssl, "create_default_context", context)
    async with client(cluster, ca) as etcd:
        assert (await etcd.get(b"absent")).version == 0


@pytest.mark.needs("etcdctl", "etcd-client")
async def test_a_token_from_before_a_restore_is_given_up(tmp_path, monkeypatch):
    """etcd does not refuse it, but waits for its log to reach the place that the token names."""
    monkeypatch.setattr("coordinator.etcd.CALL_SECONDS", 1.0)

    async def stored():
        with contextlib.suppress(EtcdError):
            return (await etcd.get(b"key")).data == b"value"

    with single(tmp_path) as cluster:
        for _ in range(50):
            cluster.call("kv/put", {"key": text("key"), "value": text("value")})
        cluster.require_login()
        async with client(cluster, login=("root", "sesame")) as etcd:
            await eventually(stored)
            await asyncio.to_thread(cluster.restore_from_its_own_snapshot)
            await eventually(stored, "a new login", deadline=20)


async def test_a_jwt_from_before_a_change_of_users_is_replaced_at_once(tmp_path):
    public = certify(tmp_path, "jwt")[1].public_key()
    (tmp_path / "jwt.pub").write_bytes(
        public.public_bytes(serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo)
    )
    with single(
        tmp_path, **{"auth-token": "jwt,pub-key=jwt.pub,priv-key=jwt.key,sign-method=ES256"}
    ) as cluster:
        cluster.require_login()
        async with client(cluster, login=("root", "sesame")) as etcd:
            assert await etcd.swap(b"key", 0, {b"key": b"value"}, None)
            cluster.call("auth/user/add", {"name": "another", "password": "x"}, token=cluster.log_in())
            assert (await etcd.get(b"key")).data == b"value"


async def test_a_gateway_that_is_off_is_named(tmp_path):
    with single(tmp_path, **{"enable-grpc-gateway": "false"}) as cluster:
        async with client(cluster) as etcd:
            with pytest.raises(EtcdError, match="`enable-grpc-gateway: true`"):
                await etcd.get(b"key")
