import subprocess
from random import Random

import pytest

from fcprouterd.lab.drawing.graph import to_dot
from fcprouterd.topology.readers.dotsyntax import Dot


def statements(rng, arrow, depth=0):
    def name():
        return rng.choice(
            ["a", "b", "c", "7", "-1.5", '"a"', '"x y"', '"x" + " y"', '"q\\"r"', "é", "d:p", "e:p:n"]
        )

    def side():
        if depth < 2 and rng.random() < 0.25:
            start = rng.choice(["", "subgraph ", f"SubGraph s{rng.randrange(2)} "])
            return f"{start}{{ {statements(rng, arrow, depth + 1)} }}"
        return name()

    def statement():
        weight = rng.choice(
            ["", f"[weight={rng.randint(1, 9)}]", f'[color=red; weight="{rng.randint(1, 9)}"][]']
        )
        return rng.choice(
            [
                lambda: f"edge [weight={rng.randint(1, 9)}]",
                lambda: "/* a -- z\n */ rank=same // z\n",
                lambda: f"{name()}, {name()} [label=<<b>z</b>>]",
                *[lambda: f" {arrow} ".join(side() for _ in range(rng.randint(2, 3))) + weight] * 3,
            ]
        )()

    return rng.choice([";", "\n"]).join(statement() for _ in range(rng.randint(1, 3)))


@pytest.mark.needs("gvpr", "graphviz")
@pytest.mark.parametrize("kind", ["graph", "digraph", "strict digraph"])
def test_graphviz_finds_the_same_nodes_and_edges(kind):
    texts = [
        f"{kind} {{ {statements(Random(seed), '->' if 'di' in kind else '--')} }}\n" for seed in range(150)
    ]
    program = 'N {print($.name)} E {print($.tail.name, "|", $.head.name, "|", $.weight)} END_G {print("==")}'
    found = subprocess.run(
        ["gvpr", "-q", program], input="".join(texts), capture_output=True, encoding="utf-8"
    )
    for text, lines in zip(texts, found.stdout.split("==\n")[:-1], strict=True):
        dot = Dot(text, "x")
        ours = [*dot.nodes, *(f"{a}|{b}|{own.text('weight') or ''}" for a, b, own in dot.edges)]
        assert sorted(ours) == sorted(lines.splitlines()), text


@pytest.mark.parametrize(
    ("text", "links", "note"),
    [
        ("strict graph { a -- b; b -- a [weight=3] }", [("a", "b", 3)], None),
        ("digraph { a -> b [cost=1]; b -> a [cost=2] }", [("a", "b", (1, 2))], None),
        ("digraph { edge [dir=none]; a -> b; b -> a }", [("a", "b", 1), ("b", "a", 1)], "costs 1"),
        ("graph { a -- b [label=7, penwidth=2] }", [("a", "b", 7)], "taken as their costs"),
        ('graph { a -- b [label="10G", taillabel=eth0] }', [("a", "b", 1)], "1 link label ('10G'): not read"),
        ("graph { a -- b [weight=2, label=7] }", [("a", "b", 2)], "1 link label ('7'): not read"),
        ("graph { a -- b; a -- c [style=invis] }", [("a", "b", 1)], "invisible"),
        (
            'graph { node [label="\\N"]; 0 [label="New York\\nNY"]; 0 -- b }',
            [("new-york", "b", 1)],
            "costs 1",
        ),
        ("graph { r1 [label=<r1 [frr]<br/>10.0.0.1>]; r1 -- r2 }", [("r1", "r2", 1)], "costs 1"),
    ],
)
def test_what_a_drawing_means(files, text, links, note):
    assert files.links("x.dot", text) == links
    assert files.said(note) if note else files.notes == []


def test_clusters_are_groups_and_never_take_a_routers_name(files):
    text = 'graph { subgraph cluster_a { a; subgraph cluster_1 { label="AS 1"; b } } b -- c }'
    groups = {name: router.groups for name, router in files.load("x.gv", text).routers.items()}
    assert groups == {"a": ["a-2"], "b": ["a-2", "as-1"], "c": []}


def test_the_labs_own_drawing_reads_back(files):
    network = files.load("x.txt", "a b 1 5\nb a 2 5\nb c 3 0.5\nc b 3 0.5")
    assert files.load("x.dot", to_dot(network, costs=True)).links == network.links


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("graph {\na -> b }", 2, "written `--`"),
        ("graph {\na -- \n}", 3, "expected a name, found '}'"),
        ("graph {\n10.0.0.1 -- b }", 2, "double quotes"),
        ('graph {\n"a -- b }', 2, "never closed"),
        ("graph {\na -- b [cost=0] }", 2, "above zero"),
        ("graph { a }\ngraph { b }", 2, "a second graph"),
        pytest.param("graph {" + "1" * 100_000 + "x}", 1, "double quotes", id="long"),
        pytest.param("graph " + "{" * 100_000, 1, "nested more than", id="deep"),
        pytest.param(
            "graph { {0} -- {0} }".replace("0", " ".join(map(str, range(999)))), 1, "65535 links", id="wide"
        ),
    ],
)
def test_wrong_dot(files, text, line, cause):
    files.refuses("x.dot", text, line, cause)
