"""The coordinator's configuration file."""

import shutil

import pytest

from coordinator.config import EtcdConfig, read_config
from coordinator.entrances import Entrances
from coordinator.main import main
from fcprouterd.netmap.build import build_map
from fcprouterd.netmap.errors import FcpError
from fcprouterd.netmap.keys import encode_key, write_private
from fcprouterd.service.control import Access
from tests.coordinator.cluster import certify
from tests.coordinator.rig import private_of
from tests.support import FIXTURES

FROZEN = (FIXTURES / "v1" / "coordinator.yaml").read_text(encoding="utf-8")


@pytest.fixture
def path(tmp_path):
    write_private(tmp_path / "coordinator.key", private_of(2))
    certify(tmp_path, "client", certify(tmp_path, "ca"))
    (tmp_path / "password").write_text("sesame\n")
    shutil.copy(FIXTURES / "v1" / "network.yaml", tmp_path)
    return tmp_path / "coordinator.yaml"


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")]
)
def test_version_1_reads_as_it_always_did(path, encoding, newline):
    path.write_text(FROZEN, encoding, newline=newline)
    config, folder = read_config(path), path.parent
    assert (config.private, config.rank, config.period) == (private_of(2), 2, 1.5)
    assert (config.state, str(config.socket)) == (folder / "state", "/run/fcp-coordinator/second.sock")
    assert list(map(encode_key, config.coordinators)) == ["GekAp8jLLfM8Gdy6vD5Gr6MMSxvqpmppbCta8prGJ/M="]
    assert (config.access, config.log) == (Access(1001, 0), ("debug", "json"))
    assert config.etcd == EtcdConfig(
        ("https://etcd1.example.net:2379", "https://etcd2.example.net:2379"),
        "/backbone",
        *(folder / name for name in ("ca.pem", "client.pem", "client.key")),
        ("fcp", "sesame"),
    )
    entrances = Entrances(config.rank)
    entrances.follow(config.routers, build_map(config.read_seed()))
    assert [(target.name, *target.endpoints) for target in entrances.choose([], 0)] == [
        ("zürich", "192.0.2.5:4747"),
        ("kc", "192.0.2.2:4747"),
        ("atl", "[2001:db8::3]:4800"),
        ("sea", "sea.example.net:4747"),
    ]


def test_the_fields_added_since_read_as_they_always_did(path):
    shutil.copy(FIXTURES / "v2" / "coordinator.yaml", path)
    assert read_config(path).history == 50


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("version: 1", "version: 2", "reads version 1"),
        ("rank: 2", "rank: 0", "from 1 to 255"),
        ("rank: 2", "history: 1", "from 2 to"),
        ("rank: 2", "rnak: 2", "rank"),
        ("key: coordinator.key", "key: nothing.key", "fcpctl keygen"),
        ("period: 1.5s", "period: 30", "needs a unit"),
        ("period: 1.5s", "period: 1ms", "not from 100ms"),
        ("[GekAp8", "[Gek", "key"),
        ("T/2bvTt", "T/2", "key"),
        ("atl@[2001:db8::3]:4800", "atl@host:99999", "port"),
        ("https://etcd1", "http://etcd1", "write https://"),
        ("https://etcd1", "etcd1", "is not like"),
        ("admin: root", "admin: no-such-group", "no-such-group"),
        ("/run/fcp-coordinator/", "/" + "x" * 120 + "/", "socket"),
    ],
)
def test_a_fault_is_named_with_its_line(path, old, new, cause):
    path.write_text(FROZEN.replace(old, new), "utf-8")
    line = FROZEN[: FROZEN.index(old)].count("\n") + 1
    with pytest.raises(FcpError, match=f"coordinator.yaml:{line}:.*{cause}"):
        read_config(path)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("store: etcd\n", "", "go together"),
        ("  user: fcp\n", "", "go together"),
        ("ca: ca.pem", "ca: password", "give PEM files"),
        ("network: network.yaml", "network: password", "password"),
    ],
)
def test_check_reads_the_files_that_the_configuration_names(path, old, new, cause, capsys):
    path.write_text(FROZEN, "utf-8")
    main(["--config", str(path), "--check"])
    assert capsys.readouterr().out == f"{path}: ok\n"
    path.write_text(FROZEN.replace(old, new), "utf-8")
    with pytest.raises(SystemExit, match=cause):
        main(["--config", str(path), "--check"])
    assert not (path.parent / "state").exists()


async def test_a_reload_names_what_needs_a_restart(rig):
    await rig.start_replica()
    rig.config(state="elsewhere", routers=["nowhere"])
    assert await rig.ask("reload") == {"restart_needed": ["state"]}
    assert "names no router" in (await rig.ask("status"))["routers"][-1]["problem"]
