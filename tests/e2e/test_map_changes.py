"""Maps change, and coordinators die, under a steady stream between real daemons."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import pytest
import yaml

from fcprouterd.ctl.client import Refused
from fcprouterd.lab.traffic.stream import Stream
from fcprouterd.netmap import keys
from fcprouterd.netmap.netfile import dump_network, parse_network
from fcprouterd.netmap.network import LinkSpec, RouterSpec
from tests.coordinator.cluster import Cluster
from tests.labs import restore, ring, running
from tests.support import until

pytestmark = pytest.mark.root

ROUTERS = "abcd"


@pytest.fixture(scope="module")
def shared():
    network = ring(4)
    network.links[3].cost = 5  # a reaches c by b
    with running(network, replicas=2) as lab:
        yield lab


@pytest.fixture
def lab(shared):
    """Each test leaves the map as it found it, but for the revision."""
    first = parse_network(shared.coordinator_request(1, "show")["text"])
    first.revision = None
    yield shared
    restore(shared)
    all_use(
        shared,
        shared.coordinator_request(1, "apply", network=dump_network(first), if_changed=True)["revision"],
    )


def entry(lab, kind, **fields):
    return next(row for row in lab.show()[kind] if fields.items() <= row.items())


def fcpctl(lab, *arguments, rank=1):
    socket = entry(lab, "coordinators", rank=rank)["socket"]
    argv = [sys.executable, "-m", "fcprouterd.ctl", "--socket", socket, *map(str, arguments)]
    return subprocess.check_output(argv, text=True)


def active(lab, router):
    return (lab.request(router, "status")["map"] or {}).get("revision")


def all_use(lab, revision):
    until(lambda: all(active(lab, router) == revision for router in ROUTERS), f"revision {revision} in use")
    return revision


def publish(lab, edit, rank=1):
    network = parse_network(lab.coordinator_request(rank, "show")["text"])
    edit(network)
    return lab.coordinator_request(rank, "apply", network=dump_network(network))["revision"]


def cost_by_b(cost):
    def edit(network):
        next(link for link in network.links if set(link.ends) == {"b", "c"}).cost = cost

    return edit


def path(lab):
    return "".join(lab.request("a", "trace", router="c")["path"])


@contextmanager
def losing_nothing(lab):
    with Stream(lab, "a", "c", rate=500, patience=10) as stream:
        stream.wait(50)
        yield stream
        stream.wait(50)
    assert (stream.result.lost, stream.result.duplicated) == (0, 0)


def test_twenty_applies_in_a_row_that_each_move_the_stream_lose_nothing(lab):
    first = active(lab, "a")
    with losing_nothing(lab) as stream:
        for number in range(1, 21):
            revision = publish(lab, cost_by_b(9 if number % 2 else 1))
            stream.wait(50)
            if number in (1, 10, 19, 20):  # the others come before the routers have switched
                all_use(lab, revision)
                assert path(lab) == ("adc" if number % 2 else "abc")
    assert revision == first + 20


def test_killing_replica_1_and_then_all_loses_nothing_and_a_router_restarts_from_its_stored_map(lab):
    with losing_nothing(lab) as stream:
        lab.coordinator_kill(1)
        revision = all_use(lab, publish(lab, cost_by_b(2), rank=2))
        lab.coordinator_kill(2)
        stream.wait(200)

    for router in ROUTERS:  # so that a's map cannot have come from a neighbour
        lab.router_kill(router)
    lab.router_start("a")
    assert active(lab, "a") == revision
    lab.router_start("b")
    lab.router_start("c")
    with losing_nothing(lab):
        assert lab.request("a", "counters")["counts"]["maps_received"] == 0

    lab.router_kill("b")
    stored = Path(entry(lab, "routers", name="b")["config"]).with_name("state") / "map"
    stored.write_bytes(stored.read_bytes()[:-7])
    lab.router_start("b")
    assert active(lab, "b") == revision and path(lab) == "abc"
    assert "stored_map_set_aside" in lab.log("b") and stored.with_suffix(".damaged").exists()


def test_a_drained_router_can_be_taken_down_and_put_back_with_no_loss(lab):
    with losing_nothing(lab):
        all_use(lab, json.loads(fcpctl(lab, "drain", "b", "--wait", 60, "--json"))["revision"])
        assert path(lab) == "adc"
        lab.router_kill("b")
        revision = lab.coordinator_request(1, "drain", routers=["b"], drained=False)["revision"]
        lab.router_start("b")
        all_use(lab, revision)
        until(lambda: path(lab) == "abc")


def test_a_routers_socket_is_enough_to_show_the_map_and_compare_a_file_with_it(lab):
    revision = all_use(lab, lab.coordinator_request(1, "status")["map"]["revision"])
    network = parse_network(lab.run("d", ["fcpctl", "map", "show"]).stdout)
    assert network.revision == revision
    network.routers["c"].drained, network.coordinators = True, []
    (file := lab.folder / "edited.yaml").write_text(dump_network(network))
    assert lab.run("d", ["fcpctl", "map", "diff", file]).stdout == "~ router c: drained false -> true\n"
    assert "not a coordinator's socket" in lab.run("d", ["fcpctl", "map", "apply", file], check=False).stderr


def test_a_router_joins_carries_the_stream_and_leaves_with_no_loss(lab):
    before, grown = lab.network, lab.network
    grown.routers["new"] = RouterSpec()
    grown.links += [LinkSpec(("a", "new")), LinkSpec(("new", "c"))]
    cost_by_b(3)(grown)
    with losing_nothing(lab):
        lab.apply(grown)
        until(lambda: path(lab) == "anewc")
        lab.apply(before)
        assert path(lab) == "abc"


def test_costs_are_proposed_from_what_the_routers_measure(lab):
    def proposal_that_has_noticed():
        """A lossy link is now and then down, and a busy machine makes any link look slow for a moment."""
        proposal = lab.coordinator_request(1, "propose", wait=2)
        links = {"".join(sorted(link["ends"])): link for link in proposal["links"]}
        ab, bc, cd, ad = (links[ends] for ends in ("ab", "bc", "cd", "ad"))
        noticed = (ab["loss"] or 0) > 0.03 and (bc["delay_ms"] or 0) > 30 and cd["loss"] == 0
        return noticed and ab["proposed"] + bc["proposed"] > ad["proposed"] + cd["proposed"] and proposal

    revision = all_use(lab, lab.coordinator_request(1, "status")["map"]["revision"])
    lab.link_set("b", "c", delay=50)
    lab.link_set("a", "b", loss=0.15, one_way=True)
    with Stream(lab, "a", "c", rate=200):
        proposal = until(proposal_that_has_noticed)
    restore(lab)
    assert {active(lab, router) for router in ROUTERS} == {revision}
    until(lambda: path(lab) == "abc")
    all_use(lab, lab.coordinator_request(1, "apply", network=proposal["text"])["revision"])
    assert path(lab) == "adc"
    all_use(lab, lab.coordinator_request(1, "rollback")["revision"])


def test_the_key_of_the_streams_own_ingress_is_rotated_with_no_loss(lab):
    config = Path(entry(lab, "routers", name="a")["config"])
    text, first = config.read_text(), keys.read_private(config.with_name("key"))

    def rotate(private):
        def new_key(network):
            network.routers["a"].key = public

        public = keys.encode_key(keys.router_public(private))
        keys.write_private(config.with_name("fresh"), private)
        config.write_text(text.replace('"key": "key"', '"key": ["key", "fresh"]'))
        lab.request("a", "reload")
        assert public in lab.request("a", "status")["public_keys"]
        all_use(lab, publish(lab, new_key))
        config.write_text(text)
        shutil.move(config.with_name("fresh"), config.with_name("key"))
        lab.request("a", "reload")
        assert lab.request("a", "status")["public_keys"] == [public]

    with losing_nothing(lab) as stream:
        rotate(keys.generate_private())
        stream.wait(1200)  # past the time for which the old map's keys count
    lab.wait_for_links()
    rotate(first)  # the lab's own applies list this one


@pytest.mark.needs("etcd", "etcd-server")
def test_with_etcd_down_applies_fail_clearly_and_the_stream_loses_nothing(lab, tmp_path):
    replica = entry(lab, "coordinators", rank=1)
    config = Path(replica["config"])
    embedded = config.read_text()

    def restart_with(text):
        lab.coordinator_stop(1)
        config.write_text(text)
        lab.coordinator_start(1)

    def applied(cost):
        with suppress(Refused):  # while etcd elects a leader
            return publish(lab, cost_by_b(cost))

    with ExitStack() as stack:
        namespace = stack.enter_context(open(f"/proc/{replica['daemon_pid']}/ns/net"))
        cluster = stack.enter_context(closing(Cluster(tmp_path)))
        enter = ["nsenter", f"--net=/proc/{os.getpid()}/fd/{namespace.fileno()}"]
        subprocess.run([*enter, "ip", "link", "set", "lo", "up"], check=True)
        cluster.launch(enter)
        stack.callback(restart_with, embedded)
        restart_with(
            json.dumps(yaml.safe_load(embedded) | {"store": "etcd", "etcd": cluster.section("/ring")})
        )
        revision = all_use(lab, until(lambda: applied(2)))

        with losing_nothing(lab) as stream:
            for member in list(cluster.members):
                cluster.kill(member)
            with pytest.raises(Refused, match="nothing was published, and routing goes on: etcd") as refusal:
                publish(lab, cost_by_b(9))
            assert all(url in str(refusal.value) for url in cluster.urls)
            stream.wait(200)
            assert {active(lab, router) for router in ROUTERS} == {revision} and path(lab) == "abc"

            cluster.launch(enter)
            all_use(lab, until(lambda: applied(9)))
            assert path(lab) == "adc"
