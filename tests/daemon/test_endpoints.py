"""The addresses of names that a router keeps in its state folder."""

import asyncio
import socket

import pytest

from fcprouterd.daemon.endpoints import Endpoints
from tests.support import FIXTURES

FROZEN = (FIXTURES / "v2" / "addresses.json").read_bytes()


@pytest.mark.parametrize("stored", [FROZEN, FROZEN[:-9], b"", b"[1]", b'{"ny.example.net": 3}', b"\xff"])
def test_they_are_used_while_lookups_fail_and_damage_is_ignored(tmp_path, monkeypatch, stored):
    def fail(*_):
        raise socket.gaierror

    async def resolved():
        endpoints = Endpoints(socket.AF_UNSPEC, lambda tag: False, lambda: None, 60, tmp_path / "addresses")
        endpoints.follow({b"link": (None, "ny.example.net:4747")}, None)
        await endpoints.lookups["ny.example.net"].run()
        await endpoints.close()
        return endpoints.resolved()

    monkeypatch.setattr(socket, "getaddrinfo", fail)
    (tmp_path / "addresses").write_bytes(stored)
    assert asyncio.run(resolved()) == ({b"link": (None, ("2001:db8::3", 4747))} if stored == FROZEN else {})
