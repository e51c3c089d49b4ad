"""The container files. tests/engines runs them in Docker; for containerlab, namespaces stand in."""

import ipaddress
import json
import shlex
import stat
import subprocess
from contextlib import suppress

import pytest
import yaml
from click.testing import CliRunner

from fcprouterd import topology
from fcprouterd.ctl import client
from fcprouterd.lab.cli.export import export
from fcprouterd.netmap.errors import FcpError
from fcprouterd.netmap.netfile import read_network
from tests.hosts import Site
from tests.support import ROOT, until

DEPLOY = ROOT / "deploy"
AWKWARD = """
name: Two $parts
routers:
  coordinator: {prefixes: [198.18.0.0/28, 198.18.0.20/30]}
  São ${X}: {address: 10.9.9.9}
  no: {}
  東京: {}
links:
  - {ends: [coordinator, "São ${X}"]}
  - {ends: [coordinator, "São ${X}"], cost: 5}
  - {ends: ["São ${X}", no]}
"""


def exported(folder, form, spec=None):
    if spec is None:
        spec = folder / "awkward.yaml"
        spec.write_text(AWKWARD)
    arguments = [str(spec), "--format", form, "-o", str(folder / "out")]
    assert CliRunner().invoke(export, arguments, catch_exceptions=False).exit_code == 0
    return folder / "out"


def as_compose_reads(path):
    argv = ["docker-compose", "--profile", "coordinator", "--file", path, "config"]
    done = subprocess.run(argv, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return yaml.safe_load(done.stdout)


def image_command():
    (line,) = [line for line in (DEPLOY / "Dockerfile").read_text().splitlines() if line.startswith("CMD ")]
    return json.loads(line[4:])


def test_the_dockerfile_copies_what_exists_and_is_not_ignored():
    lines = [line.split() for line in (DEPLOY / "Dockerfile").read_text().splitlines()]
    sources = {
        name for words in lines if words[:1] == ["COPY"] and "--" not in words[1] for name in words[1:-1]
    }
    kept = {line[1:] for line in (ROOT / ".dockerignore").read_text().split() if line[0] == "!"}
    assert sources == kept >= {"pyproject.toml", "setup.py", "fcprouterd", "coordinator"}
    assert [name for name in sources if not (ROOT / name).exists()] == []


@pytest.mark.needs("docker-compose", "docker-compose")
def test_compose_accepts_the_example():
    services = as_compose_reads(DEPLOY / "compose.yaml")["services"]
    assert services.keys() == {"router", "coordinator"}
    build = services["router"]["build"]
    assert (build["context"], build["dockerfile"]) == (str(ROOT), "deploy/Dockerfile")


@pytest.mark.needs("docker-compose", "docker-compose")
def test_a_compose_export_puts_each_links_endpoints_on_a_network_of_their_own(tmp_path):
    folder = exported(tmp_path, "compose")
    compose = as_compose_reads(folder / "compose.yaml")
    waiter = compose["services"].pop("ready")
    assert compose["services"].keys() == {"coordinator", "coordinator-2", "sao-x", "no", "router"}
    assert waiter["depends_on"].keys() == compose["services"].keys()
    members = {wire: set() for wire in compose["networks"]}
    for service in compose["services"].values():
        for wire, settings in service["networks"].items():
            subnet = ipaddress.ip_network(compose["networks"][wire]["ipam"]["config"][0]["subnet"])
            assert ipaddress.ip_address(settings["ipv4_address"]) in list(subnet.hosts())[1:]
            assert subnet[0] >= ipaddress.ip_address("198.18.0.24"), "the map uses those below"
            members[wire].add(settings["ipv4_address"] + ":4747")
    links = read_network(folder / "nodes/coordinator/network.yaml", need_keys=True).links
    assert [set(link.endpoints) for link in links] == [members[f"wire{n}"] for n in (1, 2, 3)]


def test_a_containerlab_export_imports_as_the_same_graph(tmp_path):
    original = topology.load("topozoo/Abilene")
    again = topology.load(str(exported(tmp_path, "containerlab", "topozoo/Abilene") / "abilene.clab.yml"))
    assert again.routers.keys() == {*original.routers, "coordinator"}
    between_routers = [sorted(link.ends) for link in again.links if "coordinator" not in link.ends]
    assert sorted(between_routers) == sorted(sorted(link.ends) for link in original.links)


@pytest.mark.parametrize(
    ("form", "file", "names"),
    [
        ("containerlab", "odd.clab.yml", {"host-3", "host-2", "macvlan-2", "mgmt-net-2", "ready"}),
        ("compose", "compose.yaml", {"host", "host-2", "macvlan", "mgmt-net", "ready", "ready-2"}),
    ],
)
def test_no_router_gets_a_name_that_is_taken(tmp_path, form, file, names):
    routers = ["Host", "host-2", "macvlan", "mgmt net", "ready"]
    links = [{"ends": [routers[0], other]} for other in routers[1:]]
    spec = tmp_path / "odd.yaml"
    spec.write_text(json.dumps({"name": "odd", "routers": {name: {} for name in routers}, "links": links}))
    written = yaml.safe_load((exported(tmp_path, form, spec) / file).read_text())
    assert (written.get("services") or written["topology"]["nodes"]).keys() == {*names, "coordinator"}


def test_keys_are_private_and_never_overwritten(tmp_path):
    key = exported(tmp_path, "compose") / "nodes" / "no" / "router.key"
    before = key.read_bytes()
    with pytest.raises(FcpError, match="not empty"):
        exported(tmp_path, "containerlab")
    assert (key.read_bytes(), stat.S_IMODE(key.stat().st_mode)) == (before, 0o600)


@pytest.mark.root
@pytest.mark.needs("ip", "iproute2")
@pytest.mark.needs("ping", "iputils-ping")
def test_a_containerlab_export_works_when_its_steps_are_followed(tmp_path):
    """In containerlab's order: each command starts as PID 1, then come the links, then `exec`."""
    folder = exported(tmp_path, "containerlab")
    lab = yaml.safe_load((folder / "two-parts.clab.yml").read_text())["topology"]
    with Site() as site:
        for name, node in lab["nodes"].items():
            host = site[name]
            host.make_root_private()
            for source, target, *mode in (bind.split(":") for bind in node["binds"]):
                host.run(f"mkdir -p {target}; mount -B -o {''.join(mode) or 'rw'} {folder / source} {target}")
            host.sysctl(**{n[4:].replace(".", "__"): value for n, value in node.get("sysctls", {}).items()})
            command = shlex.split(node["cmd"]) if "cmd" in node else image_command()
            with (host.folder / "log").open("a") as log:
                site.spawn([*host.enter, "unshare", "--pid", "--kill-child", *command], stderr=log)
        for link in lab["links"]:
            near, far = (end.split(":") for end in link["endpoints"])
            site.wire(*near, "", *far, "")
        for name, node in lab["nodes"].items():
            site[name].run("; ".join(node["exec"]))

        def has_map(name, links):
            with suppress(client.Unreachable):
                status = client.request(f"/proc/{site[name].pid}/root{client.ROUTER_SOCKET}", "status")
                return status["map"] and status["links_up"] == links

        for name, links in {"coordinator-2": 2, "sao-x": 3, "no": 1, "router": 0}.items():
            until(lambda name=name, links=links: has_map(name, links), name)
        until(lambda: site["no"].reaches("10.9.9.9"))
        trace = json.loads(site["no"].run("fcpctl trace coordinator --json"))
        assert trace["path"] == ["no", "São ${X}", "coordinator"]
        assert any((folder / "state").iterdir())
