"""The daemon's configuration file. docs/daemon.md describes each field."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated, ClassVar

from msgspec import Meta, Struct

from fcprouterd.daemon.kernel import prefixes
from fcprouterd.daemon.kernel.layout import DEFAULT_PRIORITY, Layout
from fcprouterd.netmap.addresses import canonical_prefix, pack
from fcprouterd.netmap.endpoint import canonical_endpoint, split_endpoint
from fcprouterd.netmap.errors import FcpError, quote
from fcprouterd.netmap.keys import decode_key, read_private, with_credentials
from fcprouterd.netmap.model import DEFAULT_PORT
from fcprouterd.netmap.yamlfile import Document, read_document
from fcprouterd.protocol.settings import Settings
from fcprouterd.protocol.wire.noise import KeyPair
from fcprouterd.service.control import Access, check_socket_path, group_id
from fcprouterd.service.flood.dialler import Target
from fcprouterd.service.logs import Format, Level

VERSION = 1
METRICS_PORT = 9747
DEFAULT_MARK = 4747
DEFAULT_TUN = "fcp0"
DEFAULT_SOCKET = "/run/fcprouterd/fcprouterd.sock"
DEFAULTS = Settings()

_FIXED = ("listen", "state", "socket", "offloads", "extension", "metrics")  # until a restart
_SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "m": 60.0, "h": 3600.0}
_BYTES = {
    "": 1,
    "b": 1,
    "kib": 1 << 10,
    "mib": 1 << 20,
    "gib": 1 << 30,
    "kb": 10**3,
    "mb": 10**6,
    "gb": 10**9,
}


def _quantity(text: str, units: dict[str, float] | dict[str, int], example: str) -> float:
    found = re.fullmatch(r"([0-9]{1,12}(?:\.[0-9]{1,20})?(?:e-?[0-9]{1,2})?) ?([a-z]*)", text.strip().lower())
    if found and found[2] in units:
        return float(found[1]) * units[found[2]]
    if found and not float(found[1]) and not found[2]:
        return 0.0
    raise ValueError(f"{quote(text)} needs a number and a unit, like {example}")


def _within(units: dict[str, float] | dict[str, int], example: str, low: str, high: str, text: str) -> float:
    least, value, most = (_quantity(word, units, example) for word in (low, text, high))
    if not least <= value <= most:
        raise ValueError(f"{quote(text)} is not between {low} and {high}")
    return round(value, 9)


def _time(low: str, high: str) -> Meta:
    return Meta(extra={"parse": partial(_within, _SECONDS, "50ms, 1.5s or 2min", low, high)})


def _address(text: str, default_host: str, default_port: int) -> tuple[str, int]:
    port_only = text.removeprefix(":").isdigit()
    host, port = split_endpoint(f"[{default_host}]:{text.lstrip(':')}" if port_only else text, default_port)
    host = "127.0.0.1" if host == "localhost" else host
    pack(host)  # a name may not resolve yet, or not to this host
    return host, port


def _interface_name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,14}", text) or text in ("lo", "all", "default"):
        raise ValueError(
            f"{quote(text)} cannot name an interface; use up to 15 letters and digits, like fcp0"
        )
    return text


def _source(text: str) -> str:
    return text if text in ("map", "any") else canonical_prefix(text)


def _contact(text: str) -> Target:
    key, at, endpoint = text.strip().rpartition("@")
    if not at:
        raise ValueError(f"{quote(text)} is not KEY@ENDPOINT, a router's public key and where it is reached")
    return Target(canonical_endpoint(endpoint), decode_key(key), (canonical_endpoint(endpoint),))


FileName = Annotated[str, Meta(min_length=1, pattern=r"^[^\x00]*$")]
TunName = Annotated[str, Meta(extra={"parse": _interface_name})]
HelloInterval = Annotated[float, _time("1ms", "60s")]
SwitchDelay = Annotated[float, _time("0s", "1h")]
RekeyAfter = Annotated[float, _time("100ms", "24h")]
ResolveInterval = Annotated[float, _time("1s", "24h")]
NextHopInterval = Annotated[float, _time("10ms", "10s")]
HoldBytes = Annotated[float, Meta(extra={"parse": partial(_within, _BYTES, "8MiB", "1KiB", "4GiB")})]
PublicKey = Annotated[str, Meta(extra={"parse": lambda text: decode_key(text) and text})]
Contact = Annotated[str, Meta(extra={"parse": lambda text: _contact(text) and text})]


class Logging(Struct, frozen=True):
    level: Level = "info"
    format: Format = "text"


class Groups(Struct, frozen=True):
    read: str | None = None
    admin: str | None = None


class Routing(Struct, frozen=True):
    table: Annotated[int, Meta(ge=1, le=2**32 - 3)] = 4747
    priority: Annotated[int, Meta(ge=1, le=32758)] = DEFAULT_PRIORITY  # all before the rule for `main`
    mark: Annotated[int, Meta(ge=1, le=2**31 - 1)] | None = None
    stay_closed: bool = False
    exclude: tuple[Annotated[str, Meta(extra={"parse": canonical_prefix})], ...] = ()

    def __post_init__(self) -> None:
        if 252 <= self.table <= 255:
            raise ValueError(
                "the kernel keeps tables 253 to 255 for itself, and two are needed; pick another"
            )

    def layout(self, tun: str) -> Layout:
        return Layout(tun, self.table, self.priority, self.mark or DEFAULT_MARK)


class ConfigFile(Struct, frozen=True):
    key: Annotated[list[FileName], Meta(min_length=1, max_length=4)]
    coordinators: Annotated[list[PublicKey], Meta(min_length=1, max_length=255)]
    version: int = VERSION
    join: Annotated[tuple[Contact, ...], Meta(max_length=16)] = ()
    listen: str = f"[::]:{DEFAULT_PORT}"
    state: FileName = "/var/lib/fcprouterd"
    socket: FileName = DEFAULT_SOCKET
    access: Groups = Groups()
    tun: TunName = DEFAULT_TUN
    routing: Routing = Routing()
    sources: tuple[Annotated[str, Meta(extra={"parse": _source})], ...] = ()
    hello_interval: HelloInterval = DEFAULTS.hello_interval
    switch_delay: SwitchDelay = DEFAULTS.switch_delay
    rekey_after: RekeyAfter = DEFAULTS.rekey_after
    resolve_interval: ResolveInterval = 60.0
    next_hop_interval: NextHopInterval = 0.2
    hold: bool = DEFAULTS.hold
    hold_bytes: HoldBytes | None = DEFAULTS.hold_bytes
    source_route_on_failure: bool = DEFAULTS.source_route_on_failure
    labels: bool = DEFAULTS.labels
    backups: bool = DEFAULTS.backups
    cache: bool = DEFAULTS.cache
    computation_budget: Annotated[float, Meta(gt=0)] | None = DEFAULTS.computation_budget
    offloads: bool = True
    extension: bool = True
    metrics: str | None = None
    log: Logging | Level = Logging()


class _Version(Struct):
    ignore_unknown_fields: ClassVar[bool] = True
    version: int = VERSION


class _Place(Struct):
    ignore_unknown_fields: ClassVar[bool] = True
    tun: TunName = DEFAULT_TUN
    routing: Routing = Routing()


@dataclass(frozen=True)
class Config:
    path: Path
    keys: tuple[KeyPair, ...]
    coordinators: tuple[bytes, ...]
    listen: tuple[str, int]
    state: Path
    socket: Path
    access: Access
    layout: Layout
    excluded: frozenset[prefixes.Prefix]
    settings: Settings
    resolve_interval: float
    next_hop_interval: float
    offloads: bool
    extension: bool
    metrics: tuple[str, int] | None
    log: Logging
    join: tuple[Target, ...] = ()
    stay_closed: bool = False
    default_mark: bool = True

    def after(self, running: Config) -> tuple[Config, list[str]]:
        """What a reload can take of this, and the names of the fields that it cannot."""
        fixed = {name: getattr(running, name) for name in _FIXED}
        waiting = [name for name, value in fixed.items() if getattr(self, name) != value]
        names = ("tun", "routing.table", "routing.priority", "routing.mark")
        waiting += [name for name, a, b in zip(names, self.layout, running.layout, strict=True) if a != b]
        return replace(self, layout=running.layout, **fixed), waiting


def read_config(path: Path) -> Config:
    document = read_document(path)
    if (version := document.convert(_Version).version) != VERSION:
        raise document.error(
            ["version"], f"this fcprouterd reads version {VERSION}, not {version}; upgrade it"
        )
    file = document.convert(ConfigFile)
    folder = path.absolute().parent
    at = partial(_at, document)
    with at("key"):
        keys = tuple(
            KeyPair(read_private(folder / with_credentials(name, "fcprouterd"))) for name in file.key
        )
    with at("listen"):
        listen = _address(file.listen, "::", DEFAULT_PORT)
    with at("socket"):
        check_socket_path(folder / file.socket)
    with at("access"):
        access = Access(*(group_id(name) if name else None for name in (file.access.read, file.access.admin)))
    with at("metrics"):
        metrics = _metrics(file.metrics)
    return Config(
        path.absolute(),
        keys,
        tuple(map(decode_key, file.coordinators)),
        listen,
        folder / file.state,
        folder / file.socket,
        access,
        file.routing.layout(file.tun),
        frozenset(map(prefixes.parse, file.routing.exclude)),
        _settings(file),
        file.resolve_interval,
        file.next_hop_interval,
        file.offloads,
        file.extension,
        metrics,
        file.log if isinstance(file.log, Logging) else Logging(file.log),
        tuple(map(_contact, file.join)),
        file.routing.stay_closed,
        file.routing.mark is None,
    )


def read_layout(path: Path) -> Layout:
    """Without the keys, or even the file."""
    place = read_document(path).convert(_Place) if path.exists() else _Place()
    return place.routing.layout(place.tun)


def _settings(file: ConfigFile) -> Settings:
    return Settings(
        hello_interval=file.hello_interval,
        hold=file.hold,
        hold_bytes=int(file.hold_bytes) if file.hold_bytes else None,
        switch_delay=file.switch_delay,
        rekey_after=file.rekey_after,
        check_sources="any" not in file.sources,
        extra_sources=tuple(source for source in file.sources if source not in ("map", "any")),
        source_route_on_failure=file.source_route_on_failure,
        labels=file.labels,
        computation_budget=file.computation_budget,
        backups=file.backups,
        cache=file.cache,
    )


def _metrics(text: str | None) -> tuple[str, int] | None:
    if text is None or text.lower() in ("false", "off", "no"):
        return None
    if text.lower() in ("true", "on", "yes"):
        return "127.0.0.1", METRICS_PORT
    return _address(text, "127.0.0.1", METRICS_PORT)


@contextmanager
def _at(document: Document, field: str) -> Iterator[None]:
    """Gives a fault the line of the field that it came from."""
    try:
        yield
    except (ValueError, FcpError) as error:
        raise document.error([field], f"{field}: {error}") from None
