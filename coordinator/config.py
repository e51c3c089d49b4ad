"""The coordinator's configuration file. docs/coordinator.md is the reference."""

from __future__ import annotations

import re
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal, NamedTuple
from urllib.parse import urlsplit

from msgspec import Meta, Struct

from fcprouterd.netmap.endpoint import canonical_endpoint
from fcprouterd.netmap.errors import FcpError, FileError, quote
from fcprouterd.netmap.keys import BadKey, decode_key, read_private, with_credentials
from fcprouterd.netmap.model import MAX_RANK, MAX_REVISION
from fcprouterd.netmap.netfile import read_network
from fcprouterd.netmap.network import Network
from fcprouterd.netmap.text import read_text
from fcprouterd.netmap.units import parse_milliseconds
from fcprouterd.netmap.yamlfile import Document, read_document
from fcprouterd.protocol.flood.replicas import MAX_PERIOD_MS, MIN_PERIOD_MS
from fcprouterd.service.control import Access, check_socket_path, group_id
from fcprouterd.service.logs import Format, Level

VERSION = 1
DEFAULT_SOCKET = "/run/fcp-coordinator/fcp-coordinator.sock"


def _period(text: str) -> float:
    if not text.strip().lower().endswith("s"):
        raise ValueError(f"{quote(text)} needs a unit; write it like 30s or 500ms")
    milliseconds = parse_milliseconds(text)
    if not MIN_PERIOD_MS <= milliseconds <= MAX_PERIOD_MS:
        raise ValueError(f"{quote(text)} is not from {MIN_PERIOD_MS}ms to {MAX_PERIOD_MS // 1000}s")
    return milliseconds / 1000


class _Etcd(Struct):
    endpoints: list[str]
    prefix: str = "/fcprouterd"
    ca: str | None = None
    cert: str | None = None
    key: str | None = None
    user: str | None = None
    password_file: str | None = None


class _Access(Struct):
    read: str | None = None
    admin: str | None = None


class _Log(Struct):
    level: Level = "info"
    format: Format = "text"


class _File(Struct):
    key: str
    version: int = VERSION
    rank: int = 1
    state: str = "/var/lib/fcp-coordinator"
    socket: str = DEFAULT_SOCKET
    network: str | None = None
    coordinators: list[str] = []
    routers: list[str] = []
    period: Annotated[float, Meta(extra={"parse": _period})] = 30.0
    history: int | None = None
    store: Literal["sqlite", "etcd"] = "sqlite"
    etcd: _Etcd | None = None
    access: _Access | None = None
    log: _Log | None = None


class Entrance(NamedTuple):
    """An entry of `routers`: NAME, ENDPOINT, NAME@ENDPOINT or KEY@ENDPOINT."""

    text: str
    key: bytes | None = None
    name: str | None = None
    endpoint: str | None = None


class EtcdConfig(NamedTuple):
    endpoints: tuple[str, ...]
    prefix: str = "/fcprouterd"
    ca: Path | None = None
    cert: Path | None = None
    key: Path | None = None
    login: tuple[str, str] | None = None

    def tls(self) -> ssl.SSLContext:
        try:
            context = ssl.create_default_context(cafile=self.ca)
            # Python 3.13 turned on strict X.509 and partial chains. What either default took is taken.
            context.verify_flags = ssl.VERIFY_X509_TRUSTED_FIRST | ssl.VERIFY_X509_PARTIAL_CHAIN
            if self.cert:
                context.load_cert_chain(self.cert, self.key, password="")
        except OSError as error:
            files = ", ".join(str(path) for path in (self.ca, self.cert, self.key) if path)
            raise FcpError(
                f"cannot load {files}: {error.strerror}; give PEM files with no password"
            ) from None
        return context


@dataclass(frozen=True)
class Config:
    private: bytes
    rank: int
    state: Path
    socket: Path
    network: Path | None
    coordinators: tuple[bytes, ...]
    routers: tuple[Entrance, ...]
    period: float
    etcd: EtcdConfig | None
    access: Access
    log: tuple[Level, Format]
    history: int | None = None

    def read_seed(self) -> Network | None:
        return read_network(self.network, need_keys=True) if self.network else None


def read_config(path: Path) -> Config:
    """Raises FileError with the line and cause of the first fault."""
    document = read_document(path)
    file = document.convert(_File)
    folder = path.absolute().parent
    if file.version != VERSION:
        raise document.error(["version"], f"this release reads version {VERSION}, not {file.version}")
    if not 1 <= file.rank <= MAX_RANK:
        raise document.error(["rank"], f"the rank must be from 1 to {MAX_RANK}")
    if file.history is not None and not 2 <= file.history <= MAX_REVISION:
        cause = f"history: give a number of revisions from 2 to {MAX_REVISION}, or leave it out to keep all"
        raise document.error(["history"], cause)
    if (file.store == "etcd") != (file.etcd is not None):
        raise document.error(
            ["etcd" if file.etcd else "store"], "`store: etcd` and an `etcd` section go together"
        )
    with _blaming(document, "socket"):
        check_socket_path(folder / file.socket)
    access, log = file.access or _Access(), file.log or _Log()
    with _blaming(document, "access"):
        groups = [None if name is None else group_id(name) for name in (access.read, access.admin)]
    coordinators, routers = [], []
    for index, text in enumerate(file.coordinators):
        with _blaming(document, "coordinators", index):
            coordinators.append(decode_key(text))
    for index, text in enumerate(file.routers):
        with _blaming(document, "routers", index):
            routers.append(_entrance(text))
    with _blaming(document, "key"):
        private = read_private(folder / with_credentials(file.key, "fcp-coordinator"))
    return Config(
        private=private,
        rank=file.rank,
        state=folder / file.state,
        socket=folder / file.socket,
        network=folder / file.network if file.network else None,
        coordinators=tuple(coordinators),
        routers=tuple(routers),
        period=file.period,
        etcd=_etcd(file.etcd, document, folder) if file.etcd else None,
        access=Access(*groups),
        log=(log.level, log.format),
        history=file.history,
    )


@contextmanager
def _blaming(document: Document, *path: str | int) -> Iterator[None]:
    try:
        yield
    except (FcpError, ValueError) as error:
        raise document.error(
            path, str(error) if isinstance(error, FileError) else f"{path[0]}: {error}"
        ) from None


def _entrance(text: str) -> Entrance:
    who, at, where = text.strip().rpartition("@")
    if not at:
        return Entrance(where)  # only a map can tell a router's name from a host's
    try:
        return Entrance(text, key=decode_key(who), endpoint=canonical_endpoint(where))
    except BadKey:
        if not who or who.endswith("="):
            raise
        return Entrance(text, name=who, endpoint=canonical_endpoint(where))


def _etcd(file: _Etcd, document: Document, folder: Path) -> EtcdConfig:
    if not file.endpoints:
        raise document.error(["etcd", "endpoints"], "list the members, like https://etcd1.example.net:2379")
    for index, url in enumerate(file.endpoints):
        with _blaming(document, "etcd", "endpoints", index):
            if not re.fullmatch(r"https?://[^/@?#\s]+/?", url) or not urlsplit(url).port:
                raise ValueError(f"{quote(url)} is not like https://etcd1.example.net:2379")
            if url.startswith("http:") and (file.ca or file.cert):
                raise ValueError(f"{quote(url)} would not use the TLS files given; write https://")
    for first, second in (("cert", "key"), ("user", "password_file")):
        if (getattr(file, first) is None) != (getattr(file, second) is None):
            raise document.error(["etcd"], f"etcd: `{first}` and `{second}` go together")
    with _blaming(document, "etcd"):
        ca, cert, key, secret = (
            folder / name if name else None for name in (file.ca, file.cert, file.key, file.password_file)
        )
        login = (file.user, read_text(secret, 4096).rstrip("\n")) if file.user and secret else None
        endpoints = tuple(url.rstrip("/") for url in file.endpoints)
        config = EtcdConfig(endpoints, file.prefix.rstrip("/"), ca, cert, key, login)
        config.tls()
    return config
