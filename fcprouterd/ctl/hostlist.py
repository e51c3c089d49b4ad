"""The hosts that `fcpctl init` is given: words on its command line, or a table in a file."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from fcprouterd.ctl.output import note
from fcprouterd.netmap.addresses import is_address
from fcprouterd.netmap.errors import FcpError, FileError, quote
from fcprouterd.netmap.names import from_argument
from fcprouterd.netmap.network import RouterSpec
from fcprouterd.netmap.text import decode_text, read_text
from fcprouterd.topology.table import parse_table

MAX_SIZE = 1 << 20
COLUMNS = {
    "name": ("host", "hostname", "router"),
    "endpoint": ("ip", "ip address", "public ip", "public address"),
    "key": ("public key", "pubkey"),
    "prefixes": ("prefix", "subnet", "subnets"),
    "address": (),
    "address6": (),
}


class Host(NamedTuple):
    name: str
    router: RouterSpec
    source: str  # the file, or the word on the command line
    line: int | None = None

    def error(self, cause: str) -> FileError:
        return FileError(self.source, self.line, cause)


def read_hosts(words: Sequence[str]) -> dict[str, Host]:
    hosts: dict[str, Host] = {}
    for word in words:
        for host in [_from_word(word)] if "=" in word and not os.path.isfile(word) else _from_file(word):
            if earlier := hosts.get(host.name):
                where = (
                    f" (first on line {earlier.line})" if earlier.source == host.source and host.line else ""
                )
                raise host.error(f"{quote(host.name)} is listed twice{where}; remove or rename one")
            if is_address(host.name) and not is_address(host.router.endpoint or ""):
                raise host.error(f"the name comes before the endpoint, and {host.name} is an address")
            hosts[host.name] = host
    return hosts


def _from_word(word: str) -> Host:
    name, _, rest = from_argument(word).partition("=")
    key, at, endpoint = rest.rpartition("@")
    router = RouterSpec(key=key if at else None, endpoint=None if endpoint == "-" else endpoint)
    return Host(name, router, f"host {quote(name)}")


def _from_file(path: str) -> Iterator[Host]:
    if path == "-":
        path, data = "standard input", sys.stdin.buffer.read(MAX_SIZE + 1)
        if len(data) > MAX_SIZE:
            raise FileError(path, None, f"is larger than the limit of {MAX_SIZE:,} bytes")
        text = decode_text(data, path)
    elif os.path.lexists(path):
        text = read_text(path, MAX_SIZE)
    else:
        raise FcpError(f"there is no file {quote(path)}; give a list of hosts, or each as NAME=ENDPOINT")
    table = parse_table(text, path, COLUMNS, required=2)
    for remark in table.notes:
        note(f"{path}: {remark}")
    if not table.rows:
        raise FileError(path, None, "lists no hosts; write one to a line, like `sea 192.0.2.1`")
    for row in table.rows:
        cells = {name: cell for name, cell in row.cells.items() if cell and cell != "-"}
        router = RouterSpec(
            key=cells.get("key"),
            address=cells.get("address"),
            address6=cells.get("address6"),
            endpoint=cells.get("endpoint"),
            prefixes=re.findall(r"[^\s,;]+", cells.get("prefixes", "")),
        )
        yield Host(row.cells["name"], router, path, row.line)
