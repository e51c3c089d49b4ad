"""The few calls that are needed of etcd, through the JSON gateway of its v3 API."""

from __future__ import annotations

import base64
import json
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any, NamedTuple

import aiohttp

from coordinator.config import EtcdConfig
from fcprouterd.netmap.errors import FcpError

CALL_SECONDS = 5.0
CONNECT_SECONDS = 2.0
WATCH_SECONDS = 30.0
PAGE = 1000

# A member that is cut off from the others would otherwise keep a call or a watch waiting.
_NEEDS_LEADER = {"Grpc-Metadata-hasleader": "true"}
_FAULTS = (aiohttp.ClientError, OSError, ValueError)


class EtcdError(FcpError):
    """No member did what was asked."""


class _Declined(ValueError):
    """One member answered with an error."""


class Value(NamedTuple):
    data: bytes
    version: int  # etcd's mod_revision; 0 if there is no such key


def _text(data: bytes) -> str:
    return base64.b64encode(data).decode()


class Etcd:
    """Each call goes to the member that last answered, then to the others in turn.

    Any fault ends a member's token. etcd has many ways to refuse a dead one, and after a restore from a
    snapshot it does not answer at all.
    """

    def __init__(self, config: EtcdConfig) -> None:
        self._members = list(config.endpoints)
        self._login = config.login
        self._tokens: dict[str, str] = {}
        self._session = aiohttp.ClientSession(connector=aiohttp.TCPConnector(ssl=config.tls()))

    async def close(self) -> None:
        await self._session.close()

    async def get(self, key: bytes) -> Value:
        for found in (await self._call("kv/range", {"key": _text(key)})).get("kvs", ()):
            return Value(base64.b64decode(found.get("value", "")), int(found["mod_revision"]))
        return Value(b"", 0)

    async def keys(self, after: bytes, before: bytes) -> AsyncIterator[bytes]:
        while True:
            query = {
                "key": _text(after + b"\0"),
                "range_end": _text(before),
                "keys_only": True,
                "limit": PAGE,
            }
            page = await self._call("kv/range", query)
            for found in page.get("kvs", ()):
                yield (after := base64.b64decode(found["key"]))
            if not page.get("more"):
                return

    async def swap(
        self, key: bytes, version: int, values: dict[bytes, bytes], stale: tuple[bytes, bytes] | None
    ) -> bool:
        """If `key` is still at `version`, put the values and delete the `stale` range. A repeat fails."""
        steps = [{"request_put": {"key": _text(k), "value": _text(v)}} for k, v in values.items()]
        if stale:
            steps.append({"request_delete_range": {"key": _text(stale[0]), "range_end": _text(stale[1])}})
        transaction = {
            "compare": [
                {"key": _text(key), "target": "MOD", "result": "EQUAL", "mod_revision": str(version)}
            ],
            "success": steps,
        }
        return bool((await self._call("kv/txn", transaction)).get("succeeded"))

    async def changes(self, key: bytes) -> AsyncIterator[None]:
        """Yields once the watch stands, and after each change. Ends if it breaks or is long silent."""
        request = {"create_request": {"key": _text(key)}}
        timeout = aiohttp.ClientTimeout(connect=CONNECT_SECONDS, sock_read=WATCH_SECONDS)
        try:
            async with self._post(self._members[0], "watch", request, timeout) as response:
                async for line in response.content:
                    result = json.loads(line).get("result")
                    if not result or result.get("canceled"):
                        return
                    yield
        except _FAULTS:
            return

    async def _call(self, path: str, request: dict[str, Any]) -> dict[str, Any]:
        faults = []
        for member in list(self._members):
            try:
                had_token = member in self._tokens
                try:
                    answer = await self._ask(member, path, request)
                except _Declined:
                    if not had_token:
                        raise
                    self._tokens.pop(member, None)
                    answer = await self._ask(member, path, request)
            except _FAULTS as error:
                self._tokens.pop(member, None)
                faults.append(f"{member}: {str(error)[:200] or 'no answer in time'}")
            else:
                self._members.sort(key=lambda other: other != member)
                return answer
        raise EtcdError(f"etcd cannot be used ({'; '.join(faults)})")

    async def _ask(self, member: str, path: str, request: dict[str, Any]) -> dict[str, Any]:
        timeout = aiohttp.ClientTimeout(total=CALL_SECONDS, connect=CONNECT_SECONDS)
        async with self._post(member, path, request, timeout) as response:
            answer = await response.json(content_type=None)
        if not isinstance(answer, dict) or "header" not in answer:
            raise _Declined("the answer is not etcd's")
        return answer

    @asynccontextmanager
    async def _post(
        self, member: str, path: str, request: dict[str, Any], timeout: aiohttp.ClientTimeout
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        headers = dict(_NEEDS_LEADER)
        if self._login and path != "auth/authenticate":
            if member not in self._tokens:
                login = {"name": self._login[0], "password": self._login[1]}
                self._tokens[member] = (await self._ask(member, "auth/authenticate", login)).get("token", "")
            headers["Authorization"] = self._tokens[member]
        async with self._session.post(
            f"{member}/v3/{path}", json=request, headers=headers, timeout=timeout, allow_redirects=False
        ) as response:
            if response.status != 200:
                raise _Declined(_cause(await response.content.read(4096), response.status))
            yield response


def _cause(body: bytes, status: int) -> str:
    try:
        return str(json.loads(body)["message"])
    except (ValueError, KeyError, TypeError):
        if status == 404:
            return "HTTP 404: not a client port, or its JSON gateway is off; set `enable-grpc-gateway: true`"
        return f"HTTP {status} {body[:200].decode(errors='replace').strip()}"
