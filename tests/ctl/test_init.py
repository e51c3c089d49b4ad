"""fcpctl init, keygen and pubkey. tests/e2e/test_guide.py runs what they write."""

import io
import os
import subprocess
import sys
from pathlib import Path

import pytest

from coordinator import config as coordinator_config
from fcprouterd.daemon import config as daemon_config
from fcprouterd.netmap import keys
from fcprouterd.netmap.netfile import read_network
from tests.netmap.samples import V1

THREE = ("sea=192.0.2.1", "den=192.0.2.2:4800", "ny=ny.example.net")
KEY = "T/2bvTtwhpYhfj3YYKPlQQyGKw/RAjhtaG99WunULV8="


def written():
    return {str(path): path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def network():
    return read_network("backbone/network.yaml", need_keys=True)


def test_each_folder_is_a_configuration_that_agrees_with_the_network_file(fcpctl):
    report = fcpctl("init", *THREE, "--coordinator", "den", "--coordinator", "ny", "--json").json
    made = network()
    assert [link.ends for link in made.links] == [("sea", "den"), ("sea", "ny"), ("den", "ny")]
    signers = tuple(keys.decode_key(entry.key) for entry in made.coordinators)
    for host, port, rank in zip(report["hosts"], (4747, 4800, 4747), (None, 1, 2), strict=True):
        folder, router = Path(host["folder"]), made.routers[host["host"]]
        assert (host["key"], host["address"], host["coordinator"]) == (router.key, router.address, rank)
        config = daemon_config.read_config(folder / "fcprouterd.yaml")
        assert keys.encode_key(config.keys[0].public) == router.key
        assert (config.listen[1], config.coordinators) == (port, signers)
        assert (folder / "coordinator.key").exists() == (rank is not None)
        if rank:
            replica = coordinator_config.read_config(folder / "coordinator.yaml")
            assert (replica.rank, replica.read_seed()) == (rank, made)
            assert keys.coordinator_public(replica.private) == signers[rank - 1]
            assert (replica.routers[0].name, replica.routers[0].endpoint) == (
                host["host"],
                f"127.0.0.1:{port}",
            )


def test_a_host_behind_nat_is_linked_to_those_that_it_can_dial_and_told_where_they_are(fcpctl):
    Path("hosts").write_text("flat - - 10.1.0.0/24\n")
    code, _, err = fcpctl("init", "home=-", "hosts", *THREE[:2])
    assert (code, "warning" in err) == (0, False)
    made = network()
    assert (len(made.links), made.routers["flat"].endpoint) == (5, None)
    join = daemon_config.read_config(Path("backbone/flat/fcprouterd.yaml")).join
    assert [(keys.encode_key(target.key), *target.endpoints) for target in join] == [
        (made.routers["sea"].key, "192.0.2.1:4747"),
        (made.routers["den"].key, "192.0.2.2:4800"),
    ]
    replica = coordinator_config.read_config(Path("backbone/home/coordinator.yaml"))
    assert [entrance.text for entrance in replica.routers] == ["home@127.0.0.1:4747", "sea", "den"]
    assert "no host has an endpoint" in fcpctl("init", "a=-", "b=-", "--out", "other").err


def test_keys_made_on_the_hosts_stay_there(fcpctl):
    router, signer = fcpctl("keygen", "a").out.strip(), fcpctl("keygen", "--coordinator", "b").out.strip()
    assert (fcpctl("pubkey", "a").out, fcpctl("pubkey", "--coordinator", "b").out) == (
        router + "\n",
        signer + "\n",
    )
    assert (
        fcpctl("init", f"sea={router}@192.0.2.1", "den=192.0.2.2", "--coordinator", f"sea={signer}").code == 0
    )
    assert (network().routers["sea"].key, network().coordinators[0].key) == (router, signer)
    assert [name for name in written() if name.endswith(".key")] == ["backbone/den/router.key"]


def test_nothing_overwrites_a_key(fcpctl):
    assert fcpctl("init", *THREE).code == 0
    first = written()
    assert fcpctl("init", *THREE).code == 0
    for arguments, cause in (
        (("init", *THREE, "atl=192.0.2.4"), "exists and differs"),
        (("init", f"sea={KEY}@192.0.2.1", "--force"), "sea/router.key: is not the key that was given"),
        (("keygen", "backbone/sea/router.key"), "never overwritten"),
    ):
        code, out, err = fcpctl(*arguments)
        assert (code, out, cause in err, written()) == (1, "", True, first)
    before = network()
    assert fcpctl("init", *THREE, "atl=192.0.2.4", "--force").code == 0
    assert all(written()[name] == first[name] for name in first if name.endswith(".key"))
    assert network().routers == before.routers | {"atl": network().routers["atl"]}


def test_a_key_that_others_can_read_is_refused(fcpctl):
    fcpctl("init", *THREE)
    os.chmod("backbone/ny/router.key", 0o644)
    for arguments in (("init", *THREE), ("pubkey", "backbone/ny/router.key")):
        assert "chmod 600 backbone/ny/router.key" in fcpctl(*arguments).err


def test_version_1_of_the_host_list(fcpctl):
    assert fcpctl("init", V1 / "hosts.csv").code == 0
    assert [
        (name, r.endpoint, r.address, r.address6, r.prefixes) for name, r in network().routers.items()
    ] == [
        ("sea", "sea.example.net", "10.255.0.2", "fdfc::1", ["10.1.0.0/24", "fd00:1::/64"]),
        ("no", "192.0.2.2:4800", "10.255.0.1", "fdfc::2", []),
        ("zürich", "[2001:db8::3]:4747", "10.255.0.3", "fd00::3", ["10.3.0.0/16"]),
    ]
    assert network().routers["sea"].key == KEY


@pytest.mark.parametrize(
    "data",
    [
        "# mine\nsão 192.0.2.1\n\n10   ny.example.net  -  10.4.0.0/16  # later\n".encode(),
        "\ufeffIP;Host;Subnet\r\n192.0.2.1;sa\u0303o;\r\nny.example.net;10;10.4.0.0/16\r\n".encode(),
        "são\t192.0.2.1\r\n10\tny.example.net\t\t10.4.0.0/16".encode("utf-16"),
    ],
    ids=["typed", "spreadsheet", "utf-16"],
)
def test_a_list_reads_as_its_author_meant(fcpctl, monkeypatch, data):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
    assert fcpctl("init", "-").code == 0
    assert {name: (r.endpoint, r.prefixes) for name, r in network().routers.items()} == {
        "são": ("192.0.2.1", []),
        "10": ("ny.example.net", ["10.4.0.0/16"]),
    }


def test_accents_survive_an_ascii_locale(tmp_path):
    locale = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    argv = [sys.executable, "-m", "fcprouterd.ctl", "init", V1 / "hosts.csv", "são=192.0.2.9", "--name", "é"]
    subprocess.run(argv, env=os.environ | locale, cwd=tmp_path, check=True, timeout=60)
    assert list(read_network(tmp_path / "é" / "network.yaml").routers)[2:] == ["zürich", "são"]
    assert (tmp_path / "é" / "são" / "router.key").exists()


def test_links_and_addresses_can_be_chosen(fcpctl):
    options = ("--link", "a", "b", "--link", "b", "c", "--subnet", "10.9.0.0/29", "--subnet", "fd09::/64")
    done = fcpctl(
        "init", "a=10.9.0.2", "b=192.0.2.2", "c=192.0.2.3", *options, "--name", "my net", "-o", "x/y"
    )
    made = read_network("x/y/network.yaml")
    assert (made.name, [link.ends for link in made.links]) == ("my net", [("a", "b"), ("b", "c")])
    assert [router.address for router in made.routers.values()] == ["10.9.0.1", "10.9.0.3", "10.9.0.4"]
    assert made.routers["c"].address6 == "fd09::3"
    assert "no way around the failure of these links: a -- b, b -- c" in done.err


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("a 192.0.2.1\nb\n", (), "hosts:2: no endpoint"),
        ("a 192.0.2.1\n\na 192.0.2.2\n", (), "hosts:3: 'a' is listed twice (first on line 1)"),
        ("a 192.0.2.1\nb 192.0.2.1:4747\n", (), "hosts:2: the endpoint 192.0.2.1:4747 is already used"),
        ("a 192.0.2.300\n", (), "hosts:1: '192.0.2.300' is not an endpoint"),
        ("192.0.2.1 a\n", (), "hosts:1: the name comes before the endpoint"),
        ("a 192.0.2.1 4800\n", (), "hosts:1: not a key"),
        (f"a 192.0.2.1 {KEY}\nb 192.0.2.2 {KEY}\n", (), "hosts:2: repeated key"),
        ("../a 192.0.2.1\n", (), "hosts:1: the name '../a' may not"),
        ("network.yaml 192.0.2.1\n", (), "hosts:1: network.yaml names the network file"),
        ("# none\n", (), "hosts: lists no hosts"),
        ("x" * (1 << 20) + "x", (), "larger than the limit"),
        ("".join(f"h{n} 192.0.2.{n}\n" for n in range(33)), (), "give each link with --link"),
        ("sea 192.0.2.1\n", ("den",), "there is no file 'den'"),
        ("sea 192.0.2.1\n", ("den=@192.0.2.2",), "host 'den': not a key"),
        ("sea 192.0.2.1\n", ("den=",), "host 'den': '' is not an endpoint"),
        ("sea 192.0.2.1\n", ("--link", "sea", "see"), "did you mean 'sea'?"),
        ("sea 192.0.2.1\n", ("--link", "sea", "sea"), "--link: a link joins two routers"),
        ("a a\nb b\nc c\n", ("--link", "a", "b"), "no links lead from a to c; add a --link"),
        ("sea 192.0.2.1\n", ("--coordinator", "den"), "--coordinator: 'den' is not one of the hosts"),
        ("sea 192.0.2.1\n", ("--coordinator", "sea="), "--coordinator 'sea': not a key"),
        (f"sea 192.0.2.1 {KEY}\n", ("--coordinator", f"sea={KEY}"), "--coordinator: repeated key"),
        ("sea 192.0.2.1\n", ("--subnet", "10.0.0.1/8"), "--subnet: 10.0.0.1/8 has bits set"),
        ("sea 192.0.2.1\n", ("--subnet", "10.0.0.0/31"), "too few free addresses"),
        ("sea 192.0.2.1\n", ("--subnet", "127.0.0.0/8"), "loopback"),
        ("sea 192.0.2.1\n", ("--name", "../x"), "give --out"),
        ("sea 192.0.2.1\n", ("--out", "hosts"), "hosts: is not a folder"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_fault_is_named_and_nothing_is_written(fcpctl, text, options, cause):
    Path("hosts").write_text(text)
    code, out, err = fcpctl("init", "hosts", *options)
    assert (code, out, os.listdir()) == (1, "", ["hosts"])
    assert cause in err


@pytest.mark.parametrize("file", ["coordinator.key", "router2.key"])
@pytest.mark.parametrize("flags", [[], ["--coordinator"]])
def test_a_public_key_of_another_kind_than_the_files_name_comes_with_a_warning(fcpctl, file, flags):
    for command in ("keygen", "pubkey"):
        done = fcpctl(command, file, *flags)
        assert (done.code, len(done.out.split())) == (0, 1)
        assert ("warning" in done.err) == (file.startswith("coordinator") != bool(flags))
