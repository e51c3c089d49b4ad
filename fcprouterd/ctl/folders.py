"""What `fcpctl init` writes: the network file, and a folder for each host to use as /etc/fcprouterd."""

from __future__ import annotations

import os
from pathlib import Path

from fcprouterd.netmap import keys
from fcprouterd.netmap.atomic import write_atomically
from fcprouterd.netmap.endpoint import join_endpoint, split_endpoint
from fcprouterd.netmap.errors import FileError
from fcprouterd.netmap.model import DEFAULT_PORT
from fcprouterd.netmap.netfile import dump_network, flow
from fcprouterd.netmap.network import Network
from fcprouterd.netmap.text import read_bytes

NETWORK_FILE = "network.yaml"
ROUTER_KEY = "router.key"
COORDINATOR_KEY = "coordinator.key"

_PUBLIC_HALF = {ROUTER_KEY: keys.router_public, COORDINATOR_KEY: keys.coordinator_public}
_ENTRANCES = 3


def file_name(name: str) -> Path:
    """In UTF-8, even where the locale has no way to write the name."""
    return Path(os.fsdecode(name.encode()))


class Folders:
    """Collects files, and writes none until all of them are known to do no harm."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._new_keys: dict[Path, bytes] = {}
        self._texts: dict[Path, bytes] = {}

    def public_key(self, host: str, file: str, given: str | None) -> str:
        """The one given, or that of the key in the host's folder, which is made if there is none."""
        path = self.root / file_name(host) / file
        if os.path.lexists(path):
            public = _PUBLIC_HALF[file](keys.read_private(path))
            if given is not None and keys.decode_key(given) != public:
                raise FileError(
                    path, None, "is not the key that was given for it; move it away, or give none"
                )
        elif given is not None:
            public = keys.decode_key(given)
        else:
            self._new_keys[path] = keys.generate_private()
            public = _PUBLIC_HALF[file](self._new_keys[path])
        return keys.encode_key(public)

    def add(self, network: Network, replicas: list[str]) -> None:
        """`replicas` are the hosts of the network's coordinators, in the same order."""
        text = dump_network(network).encode()
        self._texts[self.root / NETWORK_FILE] = text
        for name in network.routers:
            self._texts[self.root / file_name(name) / "fcprouterd.yaml"] = _router_config(network, name)
        for rank, name in enumerate(replicas, 1):
            self._texts[self.root / file_name(name) / "coordinator.yaml"] = _coordinator_config(
                network, name, rank
            )
            self._texts[self.root / file_name(name) / NETWORK_FILE] = text

    def write(self, force: bool) -> None:
        for path, data in self._texts.items():
            for folder in (self.root, path.parent):
                if os.path.lexists(folder) and not folder.is_dir():
                    raise FileError(folder, None, "is not a folder; move it away, or choose another --out")
            if not force and os.path.lexists(path) and read_bytes(path) != data:
                cause = (
                    "exists and differs; choose another --out, or give --force to replace all but the keys"
                )
                raise FileError(path, None, cause)
        for path in self._texts:
            path.parent.mkdir(parents=True, exist_ok=True)
        # Keys first: a run that is cut short leaves no file that names a key which was never stored.
        for path, private in self._new_keys.items():
            keys.write_private(path, private)
        for path, data in self._texts.items():
            try:
                write_atomically(path, data)
            except OSError as error:
                raise FileError(path, None, f"cannot be written: {error.strerror}") from None


def _port(network: Network, name: str) -> int:
    endpoint = network.routers[name].endpoint
    return split_endpoint(endpoint)[1] if endpoint else DEFAULT_PORT


def _trusted(network: Network) -> list[str]:
    return ["coordinators:", *(f"  - {flow(entry.key)}" for entry in network.coordinators)]


def _router_config(network: Network, name: str) -> bytes:
    lines = [
        "# A router learns its name, addresses and links from the map, where it finds its public key.",
        "version: 1",
        f"key: {ROUTER_KEY}",
        *_trusted(network),
    ]
    if (port := _port(network, name)) != DEFAULT_PORT:
        lines.append(f"listen: {port}")
    if network.routers[name].endpoint is None:
        ends = dict.fromkeys(end for link in network.links if name in link.ends for end in link.ends)
        reachable = [network.routers[end] for end in ends if network.routers[end].endpoint]
        contacts = [f"{router.key}@{router.endpoint}" for router in reachable[:_ENTRANCES]]
        lines.append(
            f"join: {flow(contacts)}  # nobody can dial this router, so it asks these for its first map"
        )
    return "\n".join([*lines, ""]).encode()


def _coordinator_config(network: Network, name: str, rank: int) -> bytes:
    # Its own host's router by loopback: a cloud VM often cannot reach its own public address.
    own = f"{name}@{join_endpoint('127.0.0.1', _port(network, name))}"
    reachable = [other for other, router in network.routers.items() if router.endpoint]
    others = [other for other in reachable if other != name and "@" not in other]  # @ is syntax there
    lines = [
        "version: 1",
        f"rank: {rank}",
        f"key: {COORDINATOR_KEY}",
        f"network: {NETWORK_FILE}  # the first revision; `fcpctl map apply` publishes later ones",
        f"routers: {flow([own, *others][:_ENTRANCES])}",
        *(_trusted(network) if len(network.coordinators) > 1 else ()),
    ]
    return "\n".join([*lines, ""]).encode()
