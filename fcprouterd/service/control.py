"""The control socket: versioned JSON lines over a Unix stream socket.

Root and the service's own user may do everything. Others are known by the credentials that the
kernel reports for their connection, and get what `Access` grants to their groups.
"""

from __future__ import annotations

import asyncio
import contextlib
import grp
import inspect
import os
import socket
import stat
import struct
from collections import Counter
from collections.abc import Callable
from enum import IntEnum
from pathlib import Path
from typing import Any, NamedTuple

from fcprouterd.netmap.errors import FcpError
from fcprouterd.service.envelope import (
    Arguments,
    RequestError,
    error_line,
    parse_arguments,
    parse_request,
    result_line,
)
from fcprouterd.service.logs import Log
from fcprouterd.service.streams import Stream

MAX_LINE = 64 << 10
MAX_CLIENTS = 32  # of each role, so that readers cannot lock an administrator out
IDLE_SECONDS = 60.0
MAX_PATH = 107  # sockaddr_un
SO_PEERGROUPS = 59

log = Log("control")


class Role(IntEnum):
    STRANGER = 0
    READER = 1
    ADMIN = 2


class Access(NamedTuple):
    """Ids of the groups that may look, and that may also act."""

    read: int | None = None
    admin: int | None = None

    def role(self, uid: int, groups: set[int]) -> Role:
        if uid in (0, os.geteuid()) or self.admin in groups:
            return Role.ADMIN
        return Role.READER if self.read in groups else Role.STRANGER


def group_id(name: str) -> int:
    if name.isascii() and name.isdigit() and len(name) <= 10 and int(name) < 2**32 - 1:
        return int(name)
    try:
        return grp.getgrnam(name).gr_gid
    except (KeyError, ValueError):
        raise FcpError(f"this host has no group {name!r}; create it with groupadd, or give its id") from None


def check_socket_path(path: Path) -> None:
    if len(os.fsencode(path)) > MAX_PATH:
        raise FcpError(f"{path} is longer than the {MAX_PATH} bytes a socket's path may have; shorten it")


class _Request(NamedTuple):
    handler: Callable[[Any], object]
    arguments: type[Arguments]
    admin: bool


class ControlServer:
    def __init__(self, path: Path, access: Access | None = None, *, max_line: int = MAX_LINE) -> None:
        self.path = path
        self._access = access or Access()
        self._max_line = max_line
        self._requests: dict[str, _Request] = {}
        self._server: asyncio.Server | None = None
        self._clients: set[asyncio.Task[Any]] = set()
        self._seats: Counter[Role] = Counter()

    def add(
        self,
        name: str,
        handler: Callable[[Any], object],
        arguments: type[Arguments] = Arguments,
        *,
        admin: bool = False,
    ) -> None:
        """Answer `name` with `handler(arguments)`: JSON-able data, a Stream, or an awaitable of either.

        An FcpError from the handler becomes an error line.
        """
        self._requests[name] = _Request(handler, arguments, admin)

    async def start(self) -> None:
        check_socket_path(self.path)
        listener = socket.socket(socket.AF_UNIX)
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._remove_stale()
            os.fchmod(listener.fileno(), 0o600)  # bind copies the mode, so the file is never open to all
            listener.bind(str(self.path))
            self.grant(self._access)
        except (OSError, FcpError) as error:
            listener.close()
            if isinstance(error, FcpError):
                raise
            raise FcpError(
                f"cannot make the socket {self.path}: {error.strerror}; "
                "set `socket` to a path in a folder that this user may write"
            ) from None
        self._server = await asyncio.start_unix_server(self._serve, sock=listener, limit=self._max_line)

    def grant(self, access: Access) -> None:
        # A file has one group and there may be two, so with any group the credentials decide.
        self._access = access
        self.path.chmod(0o600 if access == Access() else 0o666)

    async def close(self) -> None:
        if self._server is None:
            return
        self._server.close()
        self._server = None
        self.path.unlink(missing_ok=True)
        for client in self._clients:
            client.cancel()
        await asyncio.gather(*self._clients, return_exceptions=True)

    def _remove_stale(self) -> None:
        try:
            mode = self.path.lstat().st_mode
        except FileNotFoundError:
            return
        if not stat.S_ISSOCK(mode):
            raise FcpError(f"{self.path} exists and is not a socket; move it, or set another `socket`")
        with socket.socket(socket.AF_UNIX) as probe:
            probe.setblocking(False)
            try:
                probe.connect(str(self.path))
            except ConnectionRefusedError:
                self.path.unlink()
                return
            except BlockingIOError:
                pass  # its backlog is full, so somebody listens
        raise FcpError(f"another process answers on {self.path}; stop it, or set another `socket`")

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        task = asyncio.current_task()
        assert task is not None
        credentials = _credentials(writer.get_extra_info("socket"))
        role = self._access.role(*credentials)
        self._clients.add(task)
        self._seats[role] += 1
        try:
            if role is Role.STRANGER:
                writer.write(error_line("denied", "use sudo, or join a group that `access` names"))
            elif self._seats[role] > MAX_CLIENTS:
                writer.write(error_line("busy", f"{MAX_CLIENTS} clients are connected already; close some"))
            else:
                await self._converse(reader, writer, credentials)
        except (OSError, asyncio.CancelledError):  # timeouts too; asyncio logs a cancelled handler
            pass
        finally:
            self._seats[role] -= 1
            self._clients.discard(task)
            writer.transport.abort()

    async def _converse(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, credentials: tuple[int, set[int]]
    ) -> None:
        writer.transport.set_write_buffer_limits(0)  # drain() then means that the kernel has it all
        while True:
            try:
                async with asyncio.timeout(IDLE_SECONDS):
                    line = await reader.readline()
            except ValueError:
                writer.write(error_line("too_long", f"a request may have {self._max_line} bytes at most"))
                return
            if not line:
                return
            answer = await self._answer(line, self._access.role(*credentials))
            if isinstance(answer, Stream):
                await _pour(answer, reader, writer)
                return
            writer.write(answer)
            async with asyncio.timeout(IDLE_SECONDS):
                await writer.drain()
            await asyncio.sleep(0)  # lines that are already buffered would otherwise keep the loop

    async def _answer(self, line: bytes, role: Role) -> bytes | Stream:
        try:
            name, fields = parse_request(line)
            request = self._requests.get(name)
            if request is None:
                known = ", ".join(sorted(self._requests))
                raise RequestError("unknown_request", f"no request {name[:40]!r} here; there are: {known}")
            if role < (Role.ADMIN if request.admin else Role.READER):
                raise RequestError("denied", f"{name} needs root, or the group that `access.admin` names")
            result = request.handler(parse_arguments(fields, request.arguments))
            if inspect.isawaitable(result):
                result = await result
            return result if isinstance(result, Stream) else result_line(result)
        except RequestError as error:
            return error_line(error.code, str(error))
        except FcpError as error:
            return error_line("failed", str(error))
        except Exception:
            log.exception("request_failed")
            return error_line("internal", "the request failed inside the service; its log has the details")


async def _pour(stream: Stream, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    async def close_with_the_client() -> None:
        with contextlib.suppress(OSError):
            while await reader.read(4096):
                pass
        stream.close()

    watcher = asyncio.create_task(close_with_the_client())
    try:
        while lines := await stream.take():
            writer.write(lines)
            await writer.drain()
    finally:
        watcher.cancel()
        stream.close()


def _credentials(connection: socket.socket) -> tuple[int, set[int]]:
    _, uid, gid = struct.unpack("iII", connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
    groups = {gid}
    with contextlib.suppress(OSError):  # more than 256 groups: only the primary one counts
        groups.update(memoryview(connection.getsockopt(socket.SOL_SOCKET, SO_PEERGROUPS, 1024)).cast("I"))
    return uid, groups
