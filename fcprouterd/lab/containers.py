"""A network as containers: one for each router and the coordinator, and a subnet for each wire. No I/O."""

from __future__ import annotations

import copy
import ipaddress
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import networkx as nx
import yaml

from fcprouterd.netmap import keys
from fcprouterd.netmap.addresses import address_in, free_blocks, span
from fcprouterd.netmap.build import with_addresses
from fcprouterd.netmap.endpoint import join_endpoint
from fcprouterd.netmap.errors import FcpError
from fcprouterd.netmap.model import DEFAULT_PORT
from fcprouterd.netmap.netfile import dump_network
from fcprouterd.netmap.network import CoordinatorSpec, Network
from fcprouterd.netmap.validate import validate_network
from fcprouterd.topology.names import slug, unique_names

COORDINATOR = "coordinator"
ENTRANCES = 3
POOLS = ("198.18.0.0/15", "100.96.0.0/14")
PREFIX_LENGTH = 29  # Docker's bridge takes the first address of each subnet, so a /30 is too small
FORWARDING = {"net.ipv4.ip_forward": 1, "net.ipv6.conf.all.forwarding": 1}
IPV6 = {"net.ipv6.conf.all.disable_ipv6": 0, "net.ipv6.conf.default.disable_ipv6": 0}  # Docker turns it off
STATE_FOLDER = "state"  # beside the keys, so that a store never meets the keys of another export
STATE = f"./{STATE_FOLDER}:/var/lib/fcp-coordinator"
RESERVED = {"containerlab": ("host", "macvlan", "mgmt-net")}  # as the end of a link, these name no node
# Healthy at first means every link, so that the first packet finds its way. Later, links may fail.
HEALTH = {
    "test": "test -e /run/up || fcpctl ready --all-links --wait 100 && touch /run/up && fcpctl ready",
    "interval": "10s",
    "timeout": "120s",
}


class Plug(NamedTuple):
    wire: str
    interface: str
    address: str


@dataclass
class Container:
    name: str
    private: bytes = field(default_factory=keys.generate_private)
    files: dict[str, str] = field(default_factory=dict)  # in its /etc/fcprouterd, beside the key
    plugs: list[Plug] = field(default_factory=list)

    @property
    def key_file(self) -> str:
        return "coordinator.key" if self.name == COORDINATOR else "router.key"

    @property
    def binds(self) -> list[str]:
        return [f"./nodes/{self.name}:/etc/fcprouterd:ro", *([STATE] if self.name == COORDINATOR else [])]


class Deployment:
    """The file's keys and endpoints are those of real hosts; containers get their own."""

    def __init__(self, wanted: Network, reserved: Sequence[str] = ()) -> None:
        network = with_addresses(copy.deepcopy(wanted))
        self.name = slug(network.name) or "fcp"
        self.subnets: dict[str, str] = {}  # by wire
        self.cables: list[list[str]] = []
        self._free = _free_subnets(network)
        taken = {f"\0{name}": name for name in reserved}  # no router has such a name
        slugs = {name: slug(name) or "router" for name in network.routers}
        names = unique_names({"": COORDINATOR} | taken | slugs)
        by_router = {router: Container(name) for router, name in names.items() if router not in taken}
        self.containers = list(by_router.values())
        coordinator = by_router.pop("")
        self.routers = {router: container.name for router, container in by_router.items()}

        signer = keys.encode_key(keys.coordinator_public(coordinator.private))
        network.revision, network.coordinators = None, [CoordinatorSpec(1, signer)]
        for name, router in network.routers.items():
            router.key = keys.encode_key(keys.router_public(by_router[name].private))
            router.endpoint, router.hosts = None, {}
            settings = {"version": 1, "key": by_router[name].key_file, "coordinators": [signer]}
            by_router[name].files["fcprouterd.yaml"] = to_yaml(settings)
        for link in network.links:
            link.endpoints = self._wire(by_router[link.ends[0]], by_router[link.ends[1]])
        entrances = [
            f"{network.routers[name].key}@{self._wire(coordinator, by_router[name])[1]}"
            for name in _entrances(network)
        ]
        validate_network(network, need_keys=True)
        settings = {
            "version": 1,
            "key": coordinator.key_file,
            "network": "network.yaml",
            "routers": entrances,
        }
        coordinator.files = {"coordinator.yaml": to_yaml(settings), "network.yaml": dump_network(network)}

    def compose(self, image: str) -> dict[str, Any]:
        services = {}
        for container in self.containers:
            service: dict[str, Any] = {"image": image}
            if container.name == COORDINATOR:
                service["command"] = ["fcp-coordinator"]
            else:
                service |= {
                    "cap_add": ["NET_ADMIN"],
                    "devices": ["/dev/net/tun"],
                    "sysctls": FORWARDING | IPV6,
                }
            service["volumes"] = container.binds
            service["healthcheck"] = dict(HEALTH)
            service["networks"] = {plug.wire: {"ipv4_address": plug.address} for plug in container.plugs}
            services[container.name] = service
        # `up -d` waits for the health only of what another service depends on.
        waiter = unique_names({name: name for name in services} | {"": "ready"})[""]
        services[waiter] = {
            "image": image,
            "command": ["sleep", "infinity"],  # `up --wait` takes an exit for a failure
            "stop_signal": "SIGKILL",
            "network_mode": "none",
            "healthcheck": {"test": ["CMD", "true"], "interval": "5s"},  # for scripts that ask every service
            "depends_on": {name: {"condition": "service_healthy"} for name in services},
        }
        networks = {
            wire: {"internal": True, "ipam": {"config": [{"subnet": subnet}]}}
            for wire, subnet in self.subnets.items()
        }
        return {"services": services, "networks": networks}

    def containerlab(self, image: str) -> dict[str, Any]:
        nodes = {}
        for container in self.containers:
            node: dict[str, Any] = {"kind": "linux", "image": image, "network-mode": "none"}
            node |= (
                {"cmd": "fcp-coordinator"}
                if container.name == COORDINATOR
                else {"sysctls": FORWARDING | IPV6}
            )
            node["binds"] = container.binds
            node["exec"] = [
                f"ip addr add {p.address}/{PREFIX_LENGTH} dev {p.interface}" for p in container.plugs
            ]
            nodes[container.name] = node
        links = [{"endpoints": ends} for ends in self.cables]
        return {"name": self.name, "topology": {"nodes": nodes, "links": links}}

    def _wire(self, near: Container, far: Container) -> tuple[str, str]:
        """Returns the endpoints at its two ends."""
        wire, subnet = f"wire{len(self.subnets) + 1}", next(self._free)
        self.subnets[wire] = str(subnet)
        for container, address in ((near, subnet[2]), (far, subnet[3])):
            container.plugs.append(Plug(wire, f"eth{len(container.plugs) + 1}", str(address)))
        self.cables.append([f"{end.name}:{end.plugs[-1].interface}" for end in (near, far)])
        return join_endpoint(str(subnet[2]), DEFAULT_PORT), join_endpoint(str(subnet[3]), DEFAULT_PORT)


def to_yaml(data: dict[str, Any]) -> str:
    return yaml.safe_dump(data, sort_keys=False, default_flow_style=None, width=200)


def _entrances(network: Network) -> list[str]:
    """The best-connected routers, and one in each part that a flood from those would not reach."""
    graph: nx.Graph[str] = nx.Graph()
    graph.add_nodes_from(network.routers)
    graph.add_edges_from(link.ends for link in network.links)
    ranked = sorted(network.routers, key=lambda name: -len(graph[name]))
    rank = {name: position for position, name in enumerate(ranked)}
    heads = [min(part, key=rank.__getitem__) for part in nx.connected_components(graph)]
    return list(dict.fromkeys(ranked[:ENTRANCES] + heads))


def _free_subnets(network: Network) -> Iterator[ipaddress.IPv4Network]:
    used = [text for spec in network.routers.values() for text in (spec.address, *spec.prefixes) if text]
    spans = sorted(map(span, used + [spec.prefix for spec in network.exits]))
    for pool in POOLS:
        for offset in free_blocks(pool, spans, 2 ** (32 - PREFIX_LENGTH)):
            yield ipaddress.IPv4Network((address_in(pool, offset), PREFIX_LENGTH))
    raise FcpError(f"the network leaves too few addresses for the containers' wires; keep {POOLS[0]} free")
