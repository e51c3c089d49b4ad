import re
import shutil

import pytest

from fcprouterd.daemon.config import ConfigFile, Logging, read_config
from fcprouterd.daemon.kernel import prefixes
from fcprouterd.daemon.main import main
from fcprouterd.netmap import keys
from fcprouterd.netmap.errors import FileError
from fcprouterd.protocol.settings import Settings
from tests.support import FIXTURES, ROOT

V1 = FIXTURES / "v1"
SIGNER = keys.coordinator_public(keys.decode_key((V1 / "coordinator-key.txt").read_text()))
LEAST = f"key: router.key\ncoordinators: [{keys.encode_key(SIGNER)}]\n"


@pytest.fixture
def path(tmp_path):
    shutil.copy(V1 / "router-key.txt", tmp_path / "router.key")
    (tmp_path / "router.key").chmod(0o600)
    (tmp_path / "fcprouterd.yaml").write_text(LEAST)
    return tmp_path / "fcprouterd.yaml"


def read(path, more):
    path.write_text(LEAST + more)
    return read_config(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_version_1_reads_as_it_always_did(path, encoding):
    path.write_text((V1 / "fcprouterd.yaml").read_text(), encoding, newline="\r\n")
    config = read_config(path)
    private = keys.decode_key((V1 / "router-key.txt").read_text())
    assert [key.public for key in config.keys] == [keys.router_public(private)]
    assert config.coordinators == (SIGNER,)
    assert (config.listen, config.metrics) == (("192.0.2.1", 5000), ("::1", 9000))
    assert (config.state, str(config.socket)) == (path.parent / "state", "/run/other/router.sock")
    assert (config.access, config.layout) == ((4, 0), ("fcp7", 100, 200, 300))
    assert set(map(prefixes.show, config.excluded)) == {"198.51.100.0/24", "2001:db8::/32"}
    assert (config.resolve_interval, config.next_hop_interval) == (3600, 0.05)
    assert (config.offloads, config.extension, config.log) == (False, False, Logging("debug", "json"))
    assert config.settings == Settings(
        hello_interval=0.02,
        switch_delay=2.5,
        rekey_after=60,
        hold=False,
        hold_bytes=2 << 20,
        extra_sources=("10.7.0.0/24",),
        source_route_on_failure=False,
        labels=False,
        backups=False,
        cache=False,
        computation_budget=50,
    )


def test_the_fields_added_since_read_as_they_always_did(path):
    shutil.copy(FIXTURES / "v2" / "fcprouterd.yaml", path)
    config = read_config(path)
    assert config.stay_closed
    assert [(keys.encode_key(target.key), *target.endpoints) for target in config.join] == [
        ("T/2bvTtwhpYhfj3YYKPlQQyGKw/RAjhtaG99WunULV8=", "192.0.2.1:4747"),
        ("wxgfSwUW8wNaJlhjJ4Ai4w8I+MOUjLBswe0uXxAbhnA=", "kc.example.net:4800"),
    ]


def test_two_fields_are_enough(path):
    config = read_config(path)
    assert (config.settings, config.listen, config.metrics) == (Settings(), ("::", 4747), None)
    assert config.access == (None, None)


@pytest.mark.parametrize(
    ("line", "field", "value"),
    [
        ("listen: 5000", "listen", ("::", 5000)),
        ("listen: :5000", "listen", ("::", 5000)),
        ("listen: 0.0.0.0", "listen", ("0.0.0.0", 4747)),
        ("listen: '::'", "listen", ("::", 4747)),
        ("metrics: true", "metrics", ("127.0.0.1", 9747)),
        ("metrics: off", "metrics", None),
        ("metrics: 9100", "metrics", ("127.0.0.1", 9100)),
        ("metrics: localhost:9100", "metrics", ("127.0.0.1", 9100)),
        ("log: warning", "log", Logging("warning")),
        ("sources: any", "settings", Settings(check_sources=False)),
        ("switch_delay: 0", "settings", Settings(switch_delay=0)),
        ("hello_interval: 0.1 S", "settings", Settings(hello_interval=0.1)),
        ("computation_budget: null", "settings", Settings(computation_budget=None)),
    ],
)
def test_short_forms(path, line, field, value):
    assert getattr(read(path, line), field) == value


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("helo_interval: 50ms", "hello_interval"),
        ("hello_interval: 50", "a number and a unit"),
        ("hello_interval: 0ms", "between 1ms and 60s"),
        ("hold_bytes: lots", "like 8MiB"),
        ("listen: router.example.net:4747", "listen"),
        ("listen: 70000", "port"),
        ("tun: a-name-that-is-too-long", "15 letters"),
        ("routing: {table: 254}", "kernel keeps"),
        ("routing: {priority: 32766}", "32758"),
        ("sources: [10.0.0.1/8]", "10.0.0.0/8"),
        ("access: {read: no-such-group}", "groupadd"),
        ("access: {read: 99999999999}", "group"),
        ("computation_budget: .inf", "computation_budget"),
        (f"socket: /{'x' * 120}", "107 bytes"),
        ("log: loud", "debug"),
        ("version: 2\nnew_field: 1", "upgrade"),
    ],
)
def test_a_fault_is_named_with_its_line(path, line, cause):
    with pytest.raises(FileError) as refusal:
        read(path, line)
    assert str(refusal.value).startswith(f"{path}:3: ")
    assert cause in str(refusal.value).replace(",", "")


def test_a_reload_keeps_what_needs_a_restart(path):
    running = read_config(path)
    config, waiting = read(path, "listen: 1\nrouting: {mark: 1}\nhold: false\noffloads: false").after(running)
    assert waiting == ["listen", "offloads", "routing.mark"]
    assert (config.listen, config.layout, config.offloads) == (running.listen, running.layout, True)
    assert not config.settings.hold


def test_a_key_may_be_a_systemd_credential(path, monkeypatch):
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(path.parent))
    (path.parent / "router.key").chmod(0o440)
    path.write_text(LEAST.replace("router.key", "$CREDENTIALS_DIRECTORY/router.key"))
    assert len(read_config(path).keys) == 1


def test_check_says_ok_or_why_not_and_makes_nothing(path, capsys):
    path.write_text(LEAST + "state: state")
    main(["--check", "--config", str(path)])
    assert capsys.readouterr().out == f"{path}: ok\n"
    assert not (path.parent / "state").exists()
    (path.parent / "router.key").chmod(0o644)
    with pytest.raises(SystemExit, match=r"fcprouterd.yaml:1: key: .*chmod 600"):
        main(["--check", "--config", str(path)])
    with pytest.raises(SystemExit, match=r"missing\.yaml"):
        main(["--check", "--config", str(path.parent / "missing.yaml")])


def test_the_manual_has_every_field():
    documented = set(re.findall(r"^\| `(\w+)", (ROOT / "docs" / "daemon.md").read_text(), re.MULTILINE))
    assert set(ConfigFile.__struct_fields__) <= documented
