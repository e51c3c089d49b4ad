"""fcpctl init: from a list of hosts to a network file and one folder of configuration for each."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import click

from fcprouterd.ctl.folders import COORDINATOR_KEY, NETWORK_FILE, ROUTER_KEY, Folders, file_name
from fcprouterd.ctl.hostlist import Host, read_hosts
from fcprouterd.ctl.output import json_option, note, print_json, print_records, printable
from fcprouterd.netmap.addresses import canonical_prefix
from fcprouterd.netmap.build import build_map, with_addresses
from fcprouterd.netmap.check import check_map
from fcprouterd.netmap.errors import FcpError, quote, suggest
from fcprouterd.netmap.keys import BadKey, decode_key
from fcprouterd.netmap.names import check_name, from_argument
from fcprouterd.netmap.network import CoordinatorSpec, LinkSpec, Network
from fcprouterd.netmap.validate import NetworkError, validate_network

MAX_MESH = 32  # every link costs both ends twenty hellos a second


@click.command()
@click.argument("words", metavar="HOSTS...", nargs=-1, required=True, type=click.Path(readable=False))
@click.option("--name", default="backbone", show_default=True, help="The network's name.")
@click.option(
    "-o",
    "--out",
    type=click.Path(readable=False, path_type=Path),
    help="The folder to write in. The default is the network's name.",
)
@click.option(
    "--link",
    "links",
    nargs=2,
    multiple=True,
    metavar="A B",
    help="A link; repeat it for each. The default joins every two hosts of which one has an endpoint.",
)
@click.option(
    "--coordinator",
    "coordinators",
    multiple=True,
    metavar="NAME[=KEY]",
    help="The host that signs the map; repeat it for replicas. The default is the first host.",
)
@click.option(
    "--subnet",
    "subnets",
    multiple=True,
    metavar="PREFIX",
    help="Where routers' addresses come from, IPv4 or IPv6. The defaults are 10.255.0.0/16 and fdfc::/104.",
)
@click.option("--force", is_flag=True, help="Replace files that differ. Keys are never replaced.")
@json_option
def init(
    words: Sequence[str],
    name: str,
    out: Path | None,
    links: Sequence[tuple[str, str]],
    coordinators: Sequence[str],
    subnets: Sequence[str],
    force: bool,
    as_json: bool,
) -> None:
    """Write a network file, and a folder for each host.

    Each of HOSTS is NAME=ENDPOINT, NAME=KEY@ENDPOINT, or a file (- is standard input) with a line
    "NAME ENDPOINT [KEY]" for each host. KEY is what `fcpctl keygen` printed on that host. A host
    without one gets a new private key in its folder. For a host behind NAT, give - as its ENDPOINT.

    \b
    fcpctl init sea=192.0.2.1 den=192.0.2.2 ny=ny.example.net home=-
    """
    hosts = read_hosts(words)
    network = Network(
        from_argument(name), {host.name: host.router for host in hosts.values()}, _links(hosts, links)
    )
    with _blaming(hosts):
        validate_network(network)
    if len(hosts) > 1 and not any(host.router.endpoint for host in hosts.values()):
        raise FcpError("no host has an endpoint, so none could reach another; give at least one its own")
    if clash := hosts.get(NETWORK_FILE):
        raise clash.error(f"{NETWORK_FILE} names the network file; call the host something else")
    replicas = _replicas(hosts, coordinators)
    network = with_addresses(network, [_subnet(text) for text in subnets])

    folders = Folders(out or _default_folder(network.name))
    for host, router in network.routers.items():
        router.key = folders.public_key(host, ROUTER_KEY, router.key)
    network.coordinators = [
        CoordinatorSpec(rank, folders.public_key(host, COORDINATOR_KEY, key))
        for rank, (host, key) in enumerate(replicas.items(), 1)
    ]
    with _blaming(hosts):
        findings = check_map(build_map(network))
    if findings and findings[0].level == "error":
        raise FcpError(findings[0].message + "; add a --link" * (findings[0].check == "disconnected"))
    folders.add(network, list(replicas))
    folders.write(force)
    for finding in findings:
        note(str(finding))
    _report(network, folders.root, list(replicas), as_json)


def _links(hosts: Mapping[str, Host], pairs: Sequence[tuple[str, str]]) -> list[LinkSpec]:
    if pairs:
        return [LinkSpec((_listed(a, hosts, "--link"), _listed(b, hosts, "--link"))) for a, b in pairs]
    if len(hosts) > MAX_MESH:
        raise FcpError(
            f"more than {MAX_MESH} hosts are too many to link every two; give each link with --link"
        )
    every = itertools.combinations(hosts, 2)
    return [LinkSpec(pair) for pair in every if any(hosts[end].router.endpoint for end in pair)]


def _listed(name: str, hosts: Mapping[str, Host], option: str) -> str:
    if from_argument(name) not in hosts:
        raise FcpError(f"{option}: {quote(name)} is not one of the hosts{suggest(name, hosts)}")
    return from_argument(name)


def _replicas(hosts: Mapping[str, Host], words: Sequence[str]) -> dict[str, str | None]:
    """The coordinators' hosts by rank, with the public keys that were given."""
    replicas: dict[str, str | None] = {}
    for word in words:
        name, equals, key = (word, "", "") if word in hosts else word.partition("=")
        name = _listed(name, hosts, "--coordinator")
        if name in replicas:
            raise FcpError(f"--coordinator: {quote(name)} is given twice")
        try:
            replicas[name] = key if equals and decode_key(key) else None
        except BadKey as error:
            raise FcpError(f"--coordinator {quote(name)}: {error}") from None
    return replicas or {next(iter(hosts)): None}


def _subnet(text: str) -> str:
    try:
        return canonical_prefix(text)
    except ValueError as error:
        raise FcpError(f"--subnet: {error}") from None


def _default_folder(name: str) -> Path:
    try:
        return file_name(check_name(name))
    except ValueError:
        raise FcpError(f"{quote(name)} cannot name a folder; give --out") from None


@contextmanager
def _blaming(hosts: Mapping[str, Host]) -> Iterator[None]:
    """Moves a fault from its place in the network to the line or option that it came from."""
    try:
        yield
    except NetworkError as fault:
        section, *rest = fault.path
        if section == "routers" and rest:
            raise hosts[str(rest[0])].error(fault.cause) from None
        option = {"name": "--name", "links": "--link", "coordinators": "--coordinator"}.get(str(section))
        raise FcpError(f"{option}: {fault.cause}" if option else fault.cause) from None


def _report(network: Network, root: Path, replicas: list[str], as_json: bool) -> None:
    hosts = [
        {
            "host": name,
            "endpoint": router.endpoint,
            "address": router.address,
            "address6": router.address6,
            "key": router.key,
            "coordinator": replicas.index(name) + 1 if name in replicas else None,
            "folder": str(root / file_name(name)),
            "private_keys": [
                file for file in (ROUTER_KEY, COORDINATOR_KEY) if (root / file_name(name) / file).exists()
            ],
        }
        for name, router in network.routers.items()
    ]
    if as_json:
        print_json({"network": network.name, "file": str(root / NETWORK_FILE), "hosts": hosts})
        return
    print_records(hosts, ("host", "endpoint", "address", "address6", "folder", "private_keys"))
    steps = (
        f"\nThe network is in {root / NETWORK_FILE}.\n"
        "Copy each folder's files to /etc/fcprouterd on its host, then start\n"
        f"fcprouterd on every host and fcp-coordinator on {', '.join(replicas)}."
    )
    click.echo(printable(steps))
