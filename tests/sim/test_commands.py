"""`fcplab paths`, `sim` and `reproduce`, as users run them."""

import csv
import json
from itertools import permutations

import networkx as nx
import pytest
from matplotlib.image import imread

from tests.support import FIXTURES, public_data

V1 = FIXTURES / "v1"
NETWORK = V1 / "network.yaml"
DEFAULT_ROUTE = "0.0.0.0/0"


def ways(records):
    return [(r["from"], r["to"], " ".join(r["path"]), r["drop"]) for r in records]


def test_paths_lists_every_ordered_pair(fcplab):
    records = fcplab("paths", NETWORK, "--fail", "KC", "ny", "--json")
    assert [(r["from"], r["to"]) for r in records] == list(
        permutations(["sea", "kc", "atl", "ny", "zürich"], 2)
    )
    for frozen in json.loads((V1 / "paths.json").read_text()):
        assert any(frozen.items() <= record.items() for record in records)


def test_paths_as_a_table(fcplab):
    _, row = fcplab(
        "paths", NETWORK, "--fail", "kc", "ny", "--from", "Seattle", "--to", "10.4.0.9"
    ).splitlines()
    assert " ".join(row.split()) == "sea ny yes 60 sea > kc > sea > atl > ny kc--ny"


def test_a_failed_router_is_unreachable_and_the_rest_go_round_it(fcplab):
    assert fcplab("paths", NETWORK, "--affected", "--json") == []
    records = fcplab("paths", NETWORK, "--fail-router", "kc", "--affected", "--json")
    assert all(r["failed"] and r["delivered"] == ("kc" not in (r["from"], r["to"])) for r in records)
    assert ("sea", "ny", "sea atl ny", None) in ways(records)


@pytest.mark.parametrize(
    ("failures", "path", "drop"),
    [
        ([], "kc ny", None),
        (["--fail", "ny", DEFAULT_ROUTE], "kc ny kc sea", None),
        (["--fail-router", "ny"], "kc sea", None),
        (["--fail", DEFAULT_ROUTE, "ny", "--fail", "sea", DEFAULT_ROUTE], "kc ny kc sea", "no_path"),
    ],
)
def test_an_address_behind_several_exits(fcplab, failures, path, drop):
    records = fcplab("paths", NETWORK, "--from", "kc", "--to", "192.0.2.77", *failures, "--json")
    assert ways(records) == [("kc", DEFAULT_ROUTE, path, drop)]


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["voice"], [("sea", "ny", "sea atl ny", None)] * 2),
        (["voice", "--fail", "atl", "ny"], [("sea", "ny", "sea atl", "policy_no_path")] * 2),
        (["video"], [("sea", "ny", "sea atl ny", None)]),
        (["video", "--fail", "atl", "ny"], [("sea", "ny", "sea atl sea kc ny", None)]),
        (["telnet", "--from", "kc", "--to", "ny"], [("kc", "ny", "kc", "policy_drop")]),
    ],
)
def test_a_policy_is_followed_for_the_pairs_that_it_matches(fcplab, arguments, expected):
    assert ways(fcplab("paths", NETWORK, "--policy", *arguments, "--json")) == expected


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--fail", "sea", "ny"], "the neighbours of sea are: atl, kc"),
        (["--fail-router", "atll"], "did you mean atl?"),
        (["--fail", "kc", DEFAULT_ROUTE], "kc is no exit"),
        (["--to", "2001:db8::1"], "no router or exit of this network leads to"),
        (["--to", "10.4.0.1/16"], "did you mean 10.4.0.0/16?"),
        (["--policy", "voise"], "did you mean 'voice'?"),
    ],
)
def test_paths_names_what_is_wrong(fcplab, arguments, cause):
    assert cause in fcplab("paths", NETWORK, *arguments, status=1)


def edge_list(path, graph):
    path.write_text("".join(f"r{a},r{b}\n" for a, b in nx.convert_node_labels_to_integers(graph).edges))
    return path


def test_a_network_past_the_limits_is_refused_but_one_pair_of_it_is_answered(fcplab, tmp_path):
    large = edge_list(tmp_path / "ring.csv", nx.cycle_graph(2001))
    assert "--from" in fcplab("paths", large, status=1)
    assert "at most 2,000 routers" in fcplab("sim", large, status=1)
    (record,) = fcplab("paths", large, "--fail", "r0", "r1", "--from", "r0", "--to", "r1", "--json")
    assert (record["delivered"], len(record["path"])) == (True, 2001)


def test_sim_writes_results_that_its_own_trace_replays(fcplab, tmp_path):
    common = "sim", "topozoo/Abilene", "--duration", "40s", "--packets", 4000, "--jobs", 1, "--json"
    drawn = fcplab(*common, "--rate", 0.2, "--out", tmp_path)
    assert "100%" in fcplab.stderr
    results = {result["scheme"]: result for result in drawn["results"]}
    assert list(results) == ["fcp", "fcp-hold", "link-state", "backup-paths-2", "lfa", "ti-lfa"]
    assert 0 == results["fcp-hold"]["lost"] < results["fcp"]["lost"] < results["link-state"]["lost"]
    assert json.loads((tmp_path / "results.json").read_text()) == drawn
    rows = list(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))
    assert [int(row["lost"]) for row in rows] == [result["lost"] for result in drawn["results"]]
    assert all(imread(tmp_path / name).std() > 0 for name in ("summary.png", "stretch.png"))
    assert fcplab(*common, "--trace", tmp_path / "failures.csv")["results"] == drawn["results"]
    assert fcplab(*common, "--rate", 0.2, "--seed", 2)["results"] != drawn["results"]


def test_version_1_of_the_results_keeps_its_fields(fcplab):
    frozen = json.loads((V1 / "sim-results.json").read_text())
    found = fcplab(
        "sim", NETWORK, "--trace", V1 / "failures.csv", "--scheme", "fcp", "--packets", 1000, "--json"
    )
    assert "exits, policies and the mode are left out" in fcplab.stderr
    for old, new in ((frozen, found), (frozen["results"][0], found["results"][0])):
        assert {key: type(new[key]) for key in old} == {key: type(value) for key, value in old.items()}


def test_sim_prints_a_row_for_each_number_of_backup_paths(fcplab):
    options = (
        "--scheme",
        "backup-paths",
        "--backup-paths",
        1,
        "--backup-paths",
        3,
        "--packets",
        1,
        "--jobs",
        1,
    )
    rows = fcplab("sim", NETWORK, *options).splitlines()
    assert [row.split()[0] for row in rows] == ["SCHEME", "backup-paths-1", "backup-paths-3"]


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        (["--hello", "50"], 2, "with a unit"),
        (["--hello", "1s", "--dead", "500ms"], 2, "longer than its hello"),
        (["--rate", "nan"], 2, "not a number"),
        (["--trace", V1 / "failures.csv", "--rate", 1], 2, "does not go with --trace"),
        (["--trace", "absent.csv"], 1, "absent.csv: cannot be read"),
        (["--rate", 5], 1, "lower --rate"),
    ],
)
def test_sim_names_what_is_wrong(fcplab, arguments, status, cause):
    assert cause in fcplab("sim", NETWORK, *arguments, status=status)


def test_the_reproduction_refuses_a_network_too_small_for_its_failure_rates(fcplab, tmp_path):
    assert "need 40 or more" in fcplab("reproduce", "topozoo/Abilene", "--out", tmp_path / "out", status=1)
    assert not (tmp_path / "out").exists()


def test_the_quick_reproduction_draws_every_figure(fcplab, tmp_path):
    network = edge_list(tmp_path / "torus.csv", nx.grid_2d_graph(6, 7, periodic=True))
    document = fcplab("reproduce", network, "--quick", "--out", tmp_path, "--json")
    for number in range(4, 11):
        assert imread(tmp_path / f"figure-2.{number}.png").std() > 0
        assert (tmp_path / f"figure-2.{number}.csv").read_text().count("\n") > 2
    assert {row["figure"] for row in document["headlines"]} == {f"2.{number}" for number in range(4, 11)}
    lost = {}
    for run in document["runs"]:
        if run["seconds_between_failures"] == 2 and run["optimisations"] in (None, "all"):
            lost[run["scheme"], run["hello_ms"]] = run["lost"]
    assert 0 == lost["fcp-hold", 50] < lost["fcp", 50] < lost["link-state", 400] / 3
    stretch = {row["measure"]: row["ours"] for row in document["headlines"]}
    assert float(stretch["the same, FCP with notices (a model)"]) < float(stretch["mean stretch, FCP"])
    assert imread(tmp_path / "notices.png").std() > 0
    assert all(found["delivered"] == found["sent"] for found in document["inconsistent_maps"])


def test_the_figure_of_notices_can_be_made_alone(fcplab, tmp_path):
    network = edge_list(tmp_path / "torus.csv", nx.grid_2d_graph(6, 7, periodic=True))
    table = fcplab("reproduce", network, "--quick", "--only-notices", "--packets", 2000, "--out", tmp_path)
    assert table.count("fcp-notices") == 2 and [path.name for path in tmp_path.glob("*.png")] == [
        "notices.png"
    ]


def test_on_sprint_holding_leaves_nothing_lost_and_detours_stay_short(fcplab):
    sprint = public_data("rocketfuel/1239/weights.intra")
    schemes = "--scheme", "fcp", "--scheme", "fcp-hold"
    document = fcplab("sim", sprint, *schemes, "--rate", 0.5, "--duration", "30s", "--jobs", 1, "--json")
    plain, holding = document["results"]
    assert (document["routers"], document["links"]) == (315, 972)
    assert holding["lost"] == 0 < plain["lost"]
    assert 1 < plain["mean_stretch"] < 1.01


def test_a_host_stands_for_its_router(fcplab):
    records = fcplab(
        "paths", NETWORK, "--from", "laptop", "--from", "kc", "--to", "laptop", "--to", "kc", "--json"
    )
    assert ways(records) == [("sea", "kc", "sea kc", None), ("kc", "sea", "kc sea", None)]
