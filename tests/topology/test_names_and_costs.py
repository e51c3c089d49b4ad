import re
from fractions import Fraction

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from fcprouterd.netmap.netfile import dump_network, parse_network
from fcprouterd.topology.convert import to_network
from fcprouterd.topology.names import slug
from fcprouterd.topology.sketch import Edge, Node, Sketch


@pytest.mark.parametrize(
    ("label", "name"),
    [
        ("Tromsø", "tromso"),
        ("Łódź", "lodz"),
        ("Gießen", "giessen"),
        ("St. John's", "st-johns"),
        ("../../x", "x"),
        ("--all", "all"),
        ("<b>$(x)</b>", "b-x-b"),
    ],
)
def test_slugs(label, name):
    assert slug(label) == name


@given(st.lists(st.text() | st.sampled_from(["a", "A", "a-2", "a 2", "node-1", "?", "é" * 300]), min_size=1))
@example(["A", "A", "a", "a-2", "", "node-4"])
def test_any_labels_give_safe_and_distinct_names(labels):
    sketch = Sketch("x", "x", {str(number): Node(label) for number, label in enumerate(labels)})
    network = to_network(sketch)
    assert len(network.routers) == len(labels)
    assert all(re.fullmatch(r"[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?", name) for name in network.routers)
    assert parse_network(dump_network(network)) == network
    for label, name in zip(labels, network.routers, strict=True):
        if label and label == slug(label) and labels.count(label) == 1:
            assert name == label


@given(st.lists(st.decimals("0.001", "9999", places=3).map(Fraction), min_size=1))
def test_costs_keep_the_ratios_of_weights(weights):
    sketch = Sketch("x", "x")
    for weight in weights:
        sketch.add_edge_and_ends(Edge("a", "b", weight=weight))
    costs = [link.cost for link in to_network(sketch).links]
    assert len({cost / weight for cost, weight in zip(costs, weights, strict=True)}) == 1
    assert all(type(cost) is int for cost in costs)


def test_whole_weights_change_only_if_they_must(files):
    assert [cost for *_, cost in files.links("x.txt", "a b 10\nb c 20")] == [10, 20]
    assert files.notes == []
    assert [cost for *_, cost in files.links("x.txt", "a b 1e9\nb c 25e8")] == [2, 5]


@pytest.mark.parametrize(
    ("weights", "costs"),
    [
        ([2**0.5, 13**0.5], [141421, 360555]),
        ([1 / 3, 2 / 3, 1], [33333, 66667, 100000]),
        ([1e-9 / 7, 1e-9], [142857, 1000000]),
        ([1, 16777217], [1, 16777216]),
    ],
)
def test_weights_whose_ratios_cannot_be_kept_are_rounded_with_a_note(files, weights, costs):
    text = "".join(f"r{n} r{n + 1} {weight}\n" for n, weight in enumerate(weights))
    assert [cost for *_, cost in files.links("x.txt", text)] == costs
    assert files.said("rounded") == 1
