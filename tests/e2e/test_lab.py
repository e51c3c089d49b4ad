"""One lab of real daemons, used through the API and the command."""

import json
import os
import socket
from concurrent.futures import ThreadPoolExecutor
from subprocess import CalledProcessError

import pytest

from fcprouterd.ctl.client import Unreachable
from fcprouterd.lab import Lab
from fcprouterd.lab.system.processes import Process
from fcprouterd.netmap.errors import FcpError
from fcprouterd.netmap.netfile import dump_network, parse_network
from fcprouterd.netmap.network import LinkSpec, RouterSpec
from tests.labs import fcplab, restore, running
from tests.support import until

pytestmark = pytest.mark.root

SQUARE = """
name: square
routers:
  a: {prefixes: [10.1.0.0/24, "fd00:1::/64"], hosts: {laptop: 10.1.0.5, phone: "fd00:1::5"}}
  b: {label: Big Bend}
  c: {prefixes: [10.3.0.0/24], hosts: {server: 10.3.0.9}}
  zürich: {}
links:
  - {ends: [a, b]}
  - {ends: [b, c]}
  - {ends: [c, zürich], cost: 5}
  - {ends: [zürich, a], cost: 5}
  - {ends: [a, zürich], cost: 6}
"""


@pytest.fixture(scope="module")
def shared():
    with running(SQUARE, replicas=2, hello_interval=0.1, config={"switch_delay": "100ms"}) as lab:
        yield lab


@pytest.fixture
def lab(shared):
    yield shared
    restore(shared)


def by_name(lab, kind="routers"):
    return {entry["name"]: entry for entry in lab.show()[kind]}


def link_at(lab, router, neighbour, ordinal=0):
    links = lab.request(router, "links")
    return next(link for link in links if (link["neighbour"], link["ordinal"]) == (neighbour, ordinal))


def wait_for_reason(lab, router, neighbour, reason, ordinal=0):
    until(lambda: link_at(lab, router, neighbour, ordinal)["reason"] == reason, f"{reason} at {router}")


def revisions(lab, names):
    return {lab.request(name, "status")["map"]["revision"] for name in names}


def test_show_tells_the_truth_under_its_fixed_names(lab):
    shown = json.loads(fcplab("show", "--json", lab=lab).stdout)
    namespaces = {os.readlink(f"/proc/{router['pid']}/ns/net") for router in shown["routers"]}
    assert len(namespaces) == 4 and os.readlink("/proc/self/ns/net") not in namespaces
    for router in shown["routers"]:
        status = lab.request(router["name"], "status")
        assert (status["pid"], status["address"]) == (router["daemon_pid"], router["address"])
        assert status["address6"] == router["address6"] and os.path.exists(router["socket"])
        assert os.path.samefile(f"/proc/{router['pid']}/ns/net", f"/proc/{router['daemon_pid']}/ns/net")
    assert [link["ends"] for link in shown["links"]] == [list(link.ends) for link in lab.network.links]
    for link in shown["links"]:
        far = link_at(lab, *link["ends"], link["ordinal"])["endpoint"]
        assert far == f"{link['addresses'][1]}:{link['ports'][1]}"
        for end, interface in zip(link["ends"], link["interfaces"], strict=True):
            assert (
                len(set(lab.run(end, f"cd /sys/class/net/{interface}; cat ifindex iflink").stdout.split()))
                == 2
            )
    for coordinator in shown["coordinators"]:
        assert lab.coordinator_request(coordinator["rank"], "status")["pid"] == coordinator["daemon_pid"]
    assert [coordinator["rank"] for coordinator in shown["coordinators"]] == [1, 2]
    assert "laptop" in fcplab("show", lab=lab).stdout


def test_routers_and_hosts_reach_each_other_at_full_size(lab):
    assert fcplab("pingall", lab=lab).stdout == "30 of 30 pairs reached\n"
    assert lab.pingall(size=1332) and lab.pingall(6, size=1312)
    assert lab.pingall(6).pairs == 20


def test_there_is_no_way_out(lab):
    for node in ("a", "b"):
        with lab.socket(node, type=socket.SOCK_DGRAM) as sock, pytest.raises(OSError, match="unreachable"):
            sock.connect(("192.0.2.1", 9))  # only looks the route up


@pytest.mark.needs("ping", "iputils-ping")
@pytest.mark.needs("traceroute", "traceroute")
def test_names_resolve_both_ways(lab):
    assert "1 received" in fcplab("exec", "laptop", "--", "ping", "-c1", "server", lab=lab).stdout
    assert lab.run("a", "ping -c1 zürich", env={"LC_ALL": "C.UTF-8"}).returncode == 0

    def hops():
        return [
            line.split()[1] for line in lab.run("laptop", "traceroute -q1 server").stdout.splitlines()[1:]
        ]

    until(lambda: hops() == ["a", "b", "c", "server"], "traceroute to name each hop")


def test_exec_and_shell_are_transparent(lab, tmp_path):
    script = 'echo "$(uname -n) $PWD $1"; read line; echo $line >&2; exit 7'
    done = fcplab(
        "exec", "b", "--", "sh", "-c", script, "sh", "--help", lab=lab, status=7, input="hi\n", cwd=tmp_path
    )
    assert (done.stdout, done.stderr) == (f"b {tmp_path} --help\n", "hi\n")
    assert "not found" in lab.run("b", ["no-such-program"], check=False).stderr
    with pytest.raises(CalledProcessError):
        lab.run("b", "false")
    inside = fcplab("shell", "c", lab=lab, input="fcpctl status --json", env={"SHELL": "/bin/sh"})
    assert json.loads(inside.stdout)["router"] == "c"


def test_ctl_logs_and_iperf(lab):
    assert json.loads(fcplab("ctl", "a", "trace", "c", "--json", lab=lab).stdout)["delivered"]
    assert "first revision" in fcplab("ctl", "@1", "map", "history", lab=lab).stdout
    lines = [line.split() for line in fcplab("logs", lab=lab).stdout.splitlines()]
    assert {line[0] for line in lines} == {"a", "b", "c", "zürich", "@1", "@2"}
    assert [line[1] for line in lines] == sorted(line[1] for line in lines)
    measured = json.loads(fcplab("iperf", "laptop", "server", "-t", "0.5", "--json", lab=lab).stdout)
    assert measured["bytes"] > 0 and measured["seconds"] >= 0.5


def test_mistakes_are_named(lab):
    assert "did you mean 'zürich'" in fcplab("link", "down", "a", "zurich", lab=lab, status=1).stderr
    assert "fcplab ctl ROUTER trace" in fcplab("ctl", "trace", "a", "c", lab=lab, status=1).stderr
    assert "its router is 'a'" in fcplab("ctl", "laptop", "status", lab=lab, status=1).stderr
    for mistake, message in [
        (lambda: lab.link_down("a", "c"), "'a' has links to b, zürich"),
        (lambda: lab.link_down("a", "zürich", 2), "use 0, 1"),
        (lambda: lab.link_set("a", "b", loss=5), "from 0 to 1"),
        (lambda: lab.router_kill("laptop"), "no router 'laptop'"),
        (lambda: lab.coordinator_kill(3), "ranks are 1 to 2"),
        (lambda: lab.address("laptop", 6), "no IPv6 address"),
        (lambda: Lab(lab.network, lab.name).up(), "already up"),
        (lambda: Lab(lab.network, hello_interval="50ms"), "a number of seconds"),
        (lambda: Lab(lab.network, replicas="2"), "replicas, not '2'"),
    ]:
        with pytest.raises(FcpError, match=message):
            mistake()
    assert lab.pingall()


def test_each_fault_looks_to_the_daemons_like_the_real_one(lab):
    fcplab("link", "down", "a", "zürich", "--ordinal", "1", lab=lab)
    fcplab("link", "blackhole", "b", "a", "--one-way", lab=lab)
    wait_for_reason(lab, "zürich", "a", "no carrier", ordinal=1)
    wait_for_reason(lab, "a", "b", "silent")
    wait_for_reason(lab, "b", "a", "one-way")
    links = lab.show()["links"]
    assert [link["state"] for link in links] == ["blackhole", "up", "up", "up", "down"]
    assert links[0]["blackholed"] == [False, True]
    assert lab.pingall()
    assert lab.request("a", "trace", router="c")["path"] == ["a", "zürich", "c"]
    fcplab("link", "up", "a", "b", "--wait", lab=lab)
    until(
        lambda: lab.request("a", "trace", router="c")["path"] == ["a", "b", "c"], "the repaired link in use"
    )


def test_pingall_fails_across_a_partition_and_names_the_pairs(lab):
    with ThreadPoolExecutor() as threads:
        list(threads.map(lab.link_down, "bb", "ac"))
    assert [link["state"] for link in lab.show()["links"]][:2] == ["down", "down"]
    result = json.loads(fcplab("pingall", "--json", "--attempts", "2", lab=lab, status=1).stdout)
    assert (result["pairs"], result["reached"]) == (30, 20)
    assert all("b" in pair.values() for pair in result["unreached"])


def test_a_router_can_be_killed_stopped_frozen_and_brought_back(lab):
    holder = by_name(lab)["b"]["pid"]
    for verb, stops in (("kill", 0), ("stop", 1)):
        daemon = Process.of(by_name(lab)["b"]["daemon_pid"])
        fcplab("router", verb, "b", lab=lab)
        assert not daemon.alive and by_name(lab)["b"]["daemon_pid"] is None
        assert lab.log("b").count("daemon: stopped") == stops
        assert lab.pingall(pairs=[("laptop", "server")])
        lab.router_start("b")
        assert lab.request("b", "status")["map"] and lab.pingall(pairs=[("a", "b")])
    lab.router_freeze("b")
    with pytest.raises(Unreachable, match="frozen"):
        lab.request("b", "status")
    wait_for_reason(lab, "a", "b", "silent")
    lab.router_thaw("b")
    assert (by_name(lab)["b"]["state"], by_name(lab)["b"]["pid"]) == ("running", holder)


def test_set_shapes_what_the_daemons_send(lab):
    fcplab("link", "set", "a", "b", "--delay", "30ms", "--rate", "10mbit", lab=lab)
    assert lab.show()["links"][0]["shapes"][1] == {"delay": 30, "jitter": 0, "loss": 0, "rate": 10**7}
    until(
        lambda: lab.pingall(pairs=[("a", "b")]) and link_at(lab, "a", "b")["rtt_ms"] > 50,
        "a longer round trip",
    )
    fcplab("link", "set", "a", "b", "--clear", lab=lab)
    assert "relay" not in lab.run("a", "ls /sys/class/net").stdout


def test_apply_adds_and_removes_and_keeps_the_rest(lab, tmp_path):
    before, (revision,) = lab.network, revisions(lab, "abc")
    daemons = {name: router["daemon_pid"] for name, router in by_name(lab).items()}
    edited = parse_network(SQUARE)
    edited.routers = {"new": RouterSpec(prefixes=["10.9.0.0/24"], hosts={"tv": "10.9.0.1"}), **edited.routers}
    edited.routers["c"].hosts = {"server": "10.3.0.10"}
    edited.links = [*edited.links[1:], LinkSpec(("new", "a")), LinkSpec(("b", "new"))]
    (tmp_path / "edited.yaml").write_text(dump_network(edited))
    assert fcplab("apply", tmp_path / "edited.yaml", lab=lab).stdout == f"revision {revision + 1} is in use\n"
    assert revisions(lab, edited.routers) == {revision + 1}
    assert all(lab.network.routers[name] == before.routers[name] for name in ("a", "b", "zürich"))
    assert (result := lab.pingall()) and result.pairs == 8 * 7
    assert lab.run("a", "getent hosts tv").stdout.split() == ["10.9.0.1", "tv"]
    assert "wire1\n" not in lab.run("a", "ls /sys/class/net").stdout

    gone = [
        Process.of(pid) for pid in (by_name(lab)["new"]["daemon_pid"], by_name(lab, "hosts")["tv"]["pid"])
    ]
    with lab.popen("new", "echo; exec sleep 300", stdout=-1) as sleeper:
        sleeper.stdout.readline()
        assert lab.apply(parse_network(SQUARE)) == revision + 2
        assert sleeper.wait(60) == -9 and not any(process.alive for process in gone)
    assert {name: router["daemon_pid"] for name, router in by_name(lab).items()} == daemons
    assert lab.pingall()


def test_one_command_changes_a_cost_adds_a_link_or_removes_one(lab):
    def path():
        return "".join(lab.request("a", "trace", router="c")["path"])

    def costs():
        return [link["cost"] for link in lab.show()["links"]]

    before, (revision,) = lab.show()["links"], revisions(lab, "abc")
    lab.coordinator_request(1, "drain", routers=["ZÜRICH"])
    done = fcplab("link", "cost", "B", "a", "50", "--one-way", lab=lab)
    assert done.stdout == f"revision {revision + 2} is in use\n"
    assert (link_at(lab, "a", "b")["cost"], link_at(lab, "b", "a")["cost"]) == (1, 50)
    assert costs() == [[1, 50], 1, 5, 5, 6] and lab.network.routers["zürich"].drained

    assert fcplab("link", "add", "a", "c", lab=lab).stderr == ""
    assert path() == "ac" and lab.pingall()
    assert "--ordinal 1" in fcplab("link", "add", "c", "a", "--cost", "9", lab=lab).stderr
    fcplab("link", "remove", "a", "c", "--ordinal", "0", lab=lab)
    assert path() == "abc" and costs()[5:] == [9] and link_at(lab, "a", "c", 1)["state"] == "up"
    lab.link_remove("a", "c")
    assert len(lab.run("a", "ls -d /sys/class/net/wire*").stdout.split()) == 3

    lab.link_remove("b", "c")
    for mistake, message in [
        (lambda: lab.link_remove("a", "b"), "would cut off b"),
        (lambda: lab.link_add("a", "A"), "needs two routers"),
        (lambda: lab.link_add("a", "laptop"), "no router 'laptop'"),
        (lambda: lab.link_cost("a", "b", 0), "from 1 to"),
    ]:
        with pytest.raises(FcpError, match=message):
            mistake()
    lab.apply(parse_network(SQUARE))
    assert costs() == [link["cost"] for link in before]


def test_paths_takes_the_running_lab_with_its_faults(lab):
    def predicted(*more):
        done = fcplab("paths", "--from", "laptop", "--to", "c", "--json", *more, lab=lab)
        [row] = json.loads(done.stdout)
        return {key: row[key] for key in ("delivered", "path", "failed")}, done.stderr

    def traced(wanted):
        trace = lab.request("a", "trace", router="c")
        return trace["path"] == wanted["path"] and sorted(trace["failed"]) == sorted(wanted["failed"])

    lab.link_blackhole("c", "b", one_way=True)
    wire = next(link for link in lab.show()["links"] if link["ends"] == ["zürich", "a"])["interfaces"][0]
    lab.run("a", f"ip link set {wire} down")
    journey, note = predicted()
    assert journey["path"] == ["a", "b", "a", "zürich", "c"] and "b--c, zürich--a\n" in note
    until(lambda: traced(journey), "the predicted path")
    assert not predicted("--fail", "c", "zürich")[0]["delivered"]
    lab.router_freeze("zürich")
    assert not predicted()[0]["delivered"]


def test_every_command_takes_a_label_or_another_case(lab):
    fcplab("link", "down", "A", "big bend", lab=lab)
    assert lab.show()["links"][0]["state"] == "down"
    assert "> b\n" in until(lambda: fcplab("ctl", "C", "trace", "Big_Bend", lab=lab, status=None).stdout)
    fcplab("ctl", "C", "capture", "-i", "Big Bend", "-d", "0.01", "-w", os.devnull, lab=lab)
    assert lab.address("LAPTOP") == "10.1.0.5" and lab.pingall(pairs=[("Server", "Big Bend")])
    assert "did you mean `fcplab --lab" in fcplab("Laptop", "ping", "b", lab=lab, status=2).stderr


def test_the_keeper_rehearses_a_start(lab):
    assert "no rehearsal" not in (lab.folder / "keeper.log").read_text()


def test_a_refused_apply_changes_nothing(lab):
    before, files = lab.show(), sorted(os.listdir(lab.folder))
    edited = lab.network
    edited.routers["new"] = RouterSpec()
    edited.links = [*edited.links[2:], LinkSpec(("new", "a"))]
    with pytest.raises(FcpError, match="would cut off b"):
        lab.apply(edited)
    assert lab.show() == before and set(os.listdir(lab.folder)) <= {*files, "apply.lock"}
    assert len(lab.run("a", "ls -d /sys/class/net/wire*").stdout.split()) == 3


def test_apply_gets_past_dead_replicas_and_routers(lab):
    (revision,) = revisions(lab, "abc")
    fcplab("coordinator", "kill", "1", lab=lab)
    lab.router_kill("a")
    lab.link_blackhole("c", "zürich")
    notes = []
    assert Lab.attach(lab.name, note=notes.append).apply(lab.network) == revision + 1
    assert revisions(lab, "bc") == {revision + 1} and revisions(lab, ["zürich"]) == {revision}
    assert notes == ["cut off, and on the old map until a link is repaired: zürich"]
    lab.coordinator_stop(2)
    with pytest.raises(FcpError, match="no coordinator is running"):
        lab.apply(lab.network)
    lab.router_start("a")
    assert revisions(lab, "a") == {revision + 1}
    lab.coordinator_start(1)
    assert lab.apply(lab.network) == revision + 2
