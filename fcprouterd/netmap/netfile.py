"""Reading and writing the network file."""

from __future__ import annotations

import json
import os
import re
import unicodedata
from typing import Any

import msgspec

from fcprouterd.netmap.errors import FileError
from fcprouterd.netmap.model import DEFAULT_MTU
from fcprouterd.netmap.network import FILE_VERSION, Network
from fcprouterd.netmap.text import MAX_FILE_SIZE, read_text
from fcprouterd.netmap.validate import NetworkError, validate_network
from fcprouterd.netmap.yamlfile import Document, parse_document
from fcprouterd.netmap.yamltree import Fields, Scalar

# It is written as a comment, since a released reader refuses a field that it does not know.
_BASED_ON = re.compile(r"^# based_on: ([0-9]{1,10}:[0-9a-f]{1,64})[ \t\r]*$", re.MULTILINE)
_DEFAULTS: dict[str, object] = {"mode": "hop-by-hop", "mtu": DEFAULT_MTU}
_POLICY_DEFAULTS: dict[str, object] = {"minimize": "cost"}
_ORDER = (
    "version",
    "name",
    "revision",
    "mode",
    "mtu",
    "notices",
    "coordinators",
    "routers",
    "links",
    "exits",
    "policies",
)

# What every YAML reader, of 1.1 or 1.2, takes as text without quotes: a word, a key, an address, a rate.
_PLAIN = re.compile(
    r"[^\W\d_][\w./+=-]*(?: [\w.-]+)*|[0-9]+(?:\.[0-9]+){3}(?:/[0-9]+)?|[0-9]+[kmgt]?bit|[0-9.]+%"
    r"|[0-9][A-Za-z0-9/+]{42}="
)
_WORDS = frozenset(("y", "n", "yes", "no", "on", "off", "true", "false", "null"))


def read_network(path: str | os.PathLike[str], *, need_keys: bool = False) -> Network:
    """Raises FileError with the line and cause of the first fault."""
    return parse_network(read_text(path), os.fspath(path), need_keys=need_keys)


def parse_network(text: str, source: str = "network", *, need_keys: bool = False) -> Network:
    if len(text) > MAX_FILE_SIZE:
        raise FileError(source, None, f"is larger than the limit of {MAX_FILE_SIZE:,} bytes")
    # An accent can be typed in two ways that look alike; a name must match itself in either.
    return network_of(parse_document(unicodedata.normalize("NFC", text), source), text, need_keys=need_keys)


def network_of(document: Document, text: str, *, need_keys: bool = False) -> Network:
    _check_version(document)
    network = document.convert(Network)
    if network.based_on is None and (comment := _BASED_ON.search(text)):
        network.based_on = comment[1]
    try:
        validate_network(network, need_keys=need_keys)
    except NetworkError as fault:
        cause, semicolon, cure = fault.cause.partition("; ")
        if fault.earlier is None:
            raise document.error(fault.path, fault.cause) from None
        raise document.error(
            fault.path, f"{cause} on line {document.line(*fault.earlier)}{semicolon}{cure}"
        ) from None
    return network


def _check_version(document: Document) -> None:
    """Before the fields, since a later version's would be reported as misspelt."""
    version = document.root.values.get("version") if isinstance(document.root, Fields) else None
    if isinstance(version, Scalar) and re.fullmatch("[2-9]|[1-9][0-9]{1,5}", version.text):
        cause = (
            f"this is a version {version.text} file, and this release reads version {FILE_VERSION}; upgrade"
        )
        raise document.error(("version",), cause)


def based_on(revision: int, digest: str) -> str:
    """How a file names the map that it shows."""
    return f"{revision}:{digest[:16]}"


def network_to_json(network: Network) -> dict[str, Any]:
    """The file's content as JSON data. Defaults are left out, except the version and links' costs."""
    fields = {"version": network.version, "links": [], **msgspec.json.decode(msgspec.json.encode(network))}
    fields["links"] = [{"ends": link["ends"], "cost": 1, **link} for link in fields["links"]]
    # msgspec leaves out a default only if it is the very same object, which a decoded one is not.
    for record, defaults in (
        (fields, _DEFAULTS),
        *((p, _POLICY_DEFAULTS) for p in fields.get("policies", ())),
    ):
        for name, default in defaults.items():
            if record.get(name) == default:
                del record[name]
    return {name: fields[name] for name in _ORDER if name in fields}


def dump_network(network: Network) -> str:
    """One router or link to a line, so that files compare well. Equal networks give equal text."""
    lines = []
    for name, value in network_to_json(network).items():
        if name == "routers":
            lines += ["routers:", *(f"  {flow(router)}: {flow(fields)}" for router, fields in value.items())]
        elif name == "policies":
            lines.append("policies:")
            for policy in value:
                for index, (field, setting) in enumerate(policy.items()):
                    lines.append(f"  {' ' if index else '-'} {field}: {flow(setting)}")
        elif isinstance(value, list) and value:
            lines += [f"{name}:", *(f"  - {flow(item)}" for item in value)]
        else:
            lines.append(f"{name}: {flow(value)}")
        if name == "revision" and network.based_on:
            lines.append(f"# based_on: {network.based_on}")
    return "\n".join(lines) + "\n"


def flow(value: object) -> str:
    """JSON data as YAML on one line, quoted only where some reader would need it."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{flow(name)}: {flow(item)}" for name, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(flow, value)) + "]"
    if isinstance(value, str) and _PLAIN.fullmatch(value) and value.lower() not in _WORDS:
        return value
    if isinstance(value, float) and "e" in repr(value):
        return f"{value:.20f}".rstrip("0")
    return json.dumps(value, ensure_ascii=False)
