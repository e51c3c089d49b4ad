import pytest

from fcprouterd.netmap.errors import FileError
from tests.support import FIXTURES

LAN = (FIXTURES / "topology" / "lan.clab.yml").read_text()


@pytest.mark.parametrize("name", ["lan.clab.yml", "plain.yaml", "no-suffix"])
def test_joined_bridges_are_one_lan_and_links_to_the_outside_are_dropped(files, name):
    network = files.load(name, LAN)
    assert (network.name, list(network.routers)) == ("lan", ["pc1", "no", "r3"])
    assert (network.routers["pc1"].label, network.routers["no"].position) == ("PC1", (10.75, 59.91))
    assert [link.ends for link in network.links] == [("r3", "no"), ("pc1", "no"), ("pc1", "r3"), ("no", "r3")]
    assert files.said("2 links with one end in the lab (line 31, line 32)") == files.said("2 bridges") == 1


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        (LAN.replace('"r3:eth1"', '"r33:eth1"'), 26, "no node is called 'r33'; did you mean 'r3'?"),
        (LAN.replace(', "left:p1"', ""), 23, "needs two `endpoints`"),
        (LAN[: LAN.index("        - {node: r3")], 27, "needs two `endpoints`"),
        (LAN[: LAN.index("  nodes")], 3, "'nodes' is missing"),
    ],
    ids=["unknown node", "one end", "cut in a link", "cut before the nodes"],
)
def test_wrong_files(files, text, line, cause):
    files.refuses("x.clab.yml", text, line, cause)


def test_an_alias_bomb(files):
    bomb = "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 10}]\n" for n in range(12))
    with pytest.raises(FileError, match="alias"):
        files.load("x.clab.yml", bomb + LAN)


def test_a_lan_too_large_for_a_map(files):
    nodes = "".join(f"    n{n}:\n" for n in range(2000))
    links = "".join(f"    - endpoints: [n{n}:e, lan:e{n}]\n" for n in range(2000))
    with pytest.raises(FileError, match="more than 65535 links"):
        files.load("x.clab.yml", f"topology:\n  nodes:\n    lan: {{kind: bridge}}\n{nodes}  links:\n{links}")


CLIENTS = """
topology:
  defaults: {kind: linux}
  nodes:
    a: {kind: nokia_srlinux}
    b: {image: "frrouting/frr"}
    laptop: {image: alpine}
    client2:
  links:
    - {endpoints: ["a:1", "b:1"], vars: {cost: 7}}
    - endpoints: ["laptop:1", "a:2"]
    - endpoints: ["a:3", "client2:1"]
    - endpoints: ["b:2", "client2:2"]
"""


def test_clients_are_routers_unless_they_are_asked_to_be_hosts(files):
    assert len(files.load("x.clab.yml", CLIENTS).routers) == 4
    assert files.said("2 clients (laptop, client2): made routers; --clients-as-hosts") == 1
    network = files.load("x.clab.yml", CLIENTS, clients_as_hosts=True)
    assert {name: router.hosts for name, router in network.routers.items()} == {
        "a": {"laptop": "10.1.0.10", "client2": "10.1.0.11"},
        "b": {},
    }
    assert [(link.ends, link.cost) for link in network.links] == [(("a", "b"), 7)]
    assert files.said("1 further link of a client (b - client2): dropped") == 1
