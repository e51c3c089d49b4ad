"""docs/containers.md, in a real engine."""

import json
import re

import pytest

from tests.engines.docker import BASE, BRIDGE, Engine
from tests.engines.pages import follow, sections
from tests.support import until

PAGE = sections("containers.md")
# The engine's host has a subnet with one machine in it. Its neighbour is a container on the default bridge.
TWO_ROUTERS = f"""
printf 'here {BRIDGE} - 10.7.0.0/24\\nthere 172.17.0.2\\n' | fcpctl init -
cp backbone/here/* /etc/fcprouterd
chown -R 1000 /etc/fcprouterd
ip netns add behind
ip link add lan type veth peer eth0 netns behind
ip address add 10.7.0.1/24 dev lan; ip link set lan up
ip -n behind address add 10.7.0.2/24 dev eth0; ip -n behind link set eth0 up
ip -n behind route add default via 10.7.0.1
docker run -d --name there --cap-add NET_ADMIN --device /dev/net/tun \
    -v $PWD/backbone/there:/etc/fcprouterd fcprouterd
"""


@pytest.fixture(scope="module")
def engine():
    with Engine() as engine:
        engine.provide_base()
        engine.build_log = follow(engine, PAGE["The image"], "cd checkout; head -c 50M /dev/zero > stray")
        yield engine


def test_the_image_is_small_and_says_what_it_lacks(engine):
    added = engine.inspect("fcprouterd")["Size"] - engine.inspect(BASE)["Size"]
    print(f"the image adds {added / 1e6:.0f} MB")
    assert added <= 100e6
    size, unit = re.findall(r"build context to Docker daemon +([\d.]+)(\w+)", engine.build_log)[-1]
    assert float(size) * {"kB": 1e3, "MB": 1e6, "GB": 1e9}[unit] < 20e6
    refusal = engine.attempt("docker run --rm --network none fcprouterd fcplab graph topozoo/Abilene")
    assert refusal.returncode == 1 and "pip install" in refusal.stderr and "Traceback" not in refusal.stderr


def test_compose_runs_a_hosts_router_and_coordinator(engine):
    def compose(words):
        return engine.run(f"cd checkout/deploy; COMPOSE_PROFILES=coordinator docker compose {words}")

    def complaints(service):
        findings = json.loads(compose(f"exec {service} fcpctl doctor --json"))
        return {finding["check"]: finding["message"] for finding in findings if finding["level"] != "ok"}

    engine.run(TWO_ROUTERS)
    follow(engine, PAGE["A real host's router"], "cd checkout/deploy")
    assert json.loads(compose("exec router fcpctl status --json"))["datapath"]["path"] == "c"
    compose("exec router ping -c 1 -w 30 10.255.0.2")
    until(lambda: not complaints("coordinator"), "the coordinator to reach both routers")
    assert compose("exec coordinator fcpctl").startswith("coordinator")
    for name in compose("ps -q").split():
        until(lambda name=name: engine.inspect(name)["State"]["Health"]["Status"] == "healthy", name)

    assert "FORWARD" in complaints("router")["forwarding"]
    assert not engine.succeeds("docker exec there ping -c 1 -W 1 10.7.0.2")
    follow(engine, PAGE["Forwarding"])
    assert "forwarding" not in complaints("router")
    engine.run("docker exec there ping -c 1 -w 30 10.7.0.2")

    engine.run("echo 'routing: {stay_closed: true}' >> /etc/fcprouterd/fcprouterd.yaml")
    compose("exec router fcpctl restart")
    engine.run("docker exec there ping -c 1 -w 30 10.7.0.2")
    compose("down")
    engine.run("docker rm --force there")
    assert "unreachable 10.255.0.2" in engine.run("ip route show table 4747")
    follow(engine, PAGE["Restarts and upgrades"], "cd checkout/deploy")
    assert "4747" not in engine.run("ip rule; ip route show table all")


def test_an_exported_network_works_at_once_and_keeps_its_revisions(engine):
    def compose(words):
        return engine.run(f"cd abilene; docker compose {words}")

    before, after = re.findall("^path: (.*)", follow(engine, PAGE["With Compose"]), re.M)
    assert "denver" in before and "denver" not in after and after.endswith("new-york")

    engine.run("echo 'mtu: 1300' >> abilene/nodes/coordinator/network.yaml")
    compose("exec coordinator fcpctl map apply /etc/fcprouterd/network.yaml")
    compose("up -d --force-recreate --no-deps coordinator")
    compose("exec coordinator fcpctl ready --wait 60")
    assert "mtu: 1300" in compose("exec coordinator fcpctl map show")
    assert len(json.loads(compose("exec coordinator fcpctl map history --json"))) == 2
