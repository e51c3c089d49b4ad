"""Who may use the live view, what it makes of bad requests, and its samples."""

import aiohttp
import pytest
from yarl import URL

from fcprouterd.lab.traffic.tally import Packet
from fcprouterd.lab.web.board import Board
from fcprouterd.lab.web.samples import BATCH, PATIENCE, sample_of
from fcprouterd.lab.web.server import MAX_PAGES, serving
from fcprouterd.netmap.errors import FcpError
from fcprouterd.netmap.network import LinkSpec, Network, RouterSpec
from tests.lab.web.standin import StandIn

CUT = {"action": "cut", "link": "a/b/1"}
BEARER = {"Authorization": "Bearer secret"}


@pytest.fixture
def lab():
    return StandIn(Network("pair", {"a": RouterSpec(), "b": RouterSpec()}, [LinkSpec(("a", "b"))] * 2))


@pytest.fixture
async def client(lab):
    async with serving(Board(lab), 0, "secret") as address:
        assert URL(address).host == "127.0.0.1"
        async with aiohttp.ClientSession(URL(address).origin()) as client:
            yield client


async def next_of(socket, kind):
    while (message := await socket.receive_json(timeout=60))["type"] != kind:
        pass
    return message


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({}, 401),
        ({"Authorization": "Bearer secre"}, 401),
        ({"Authorization": "Bearer sécret"}, 401),
        (BEARER | {"Origin": "http://site.example"}, 403),
        (BEARER | {"Origin": "http://127.0.0.1:1"}, 403),
        (BEARER | {"Origin": "null"}, 403),
        (BEARER | {"Host": "site.example", "Origin": "http://site.example"}, 403),
        (BEARER | {"Host": "localhost.site.example"}, 403),
    ],
)
async def test_strangers_can_neither_look_nor_act(client, lab, headers, status):
    assert (await client.get("/", headers=headers)).status == status
    assert (await client.post("/api/act", json=CUT, headers=headers)).status == status
    with pytest.raises(aiohttp.WSServerHandshakeError) as refusal:
        await client.ws_connect("/api/live", headers=headers)
    assert (refusal.value.status, lab.states) == (status, {})


async def test_a_tunnel_may_use_another_port(client):
    tunnel = {"Host": "localhost:9000", "Origin": "http://localhost:9000"}
    response = await client.get("/?token=secret", headers=tunnel)
    assert response.status == 200
    assert "default-src 'none'" in response.headers["Content-Security-Policy"]


async def test_only_the_pages_own_files_are_served(client):
    assert (await client.get("/static/app.js")).content_type == "text/javascript"
    assert (await client.get(URL("/static/..%2Fguard.py", encoded=True))).status == 404


async def test_an_action_takes_one_of_two_parallel_links_and_every_page_hears(client):
    sockets = [await client.ws_connect("/api/live?token=secret") for _ in range(2)]
    for socket in sockets:
        assert (await next_of(socket, "state"))["links"] == {}
    assert (await client.post("/api/act", json=CUT, headers=BEARER)).status == 204
    for socket in sockets:
        assert (await next_of(socket, "state"))["links"] == {"a/b/1": "cut"}


async def test_a_stream_that_loses_nothing_shows_no_loss_and_follows_the_choice(client):
    socket = await client.ws_connect("/api/live?token=secret")
    for source, target in ("ab", "ba"):
        await socket.send_json({"type": "watch", "source": source, "target": target})
        while (sample := await next_of(socket, "sample"))["source"] != source:
            pass
        assert (sample["target"], sample["sent"], sample["lost"]) == (target, BATCH, 0)


@pytest.mark.parametrize(
    ("body", "status", "cause"),
    [
        (b"cut", 400, "Not an action"),
        (b'{"action": "exec"}', 400, "Not an action"),
        (b'{"action": "cut", "link": "\xff"}', 400, "Not an action"),
        (b'{"action": "cut", "link": "a/b/2"}', 409, "no link 'a/b/2'"),
        (b'{"action": "crash", "router": "c"}', 409, "no router 'c'"),
        pytest.param(b" " * 5000, 413, "4096", id="large"),
    ],
)
async def test_a_bad_action_is_told_its_cause(client, lab, body, status, cause):
    response = await client.post("/api/act", data=body, headers=BEARER)
    assert (response.status, lab.states, lab.stopped) == (status, {}, set())
    assert cause in await response.text()


async def test_a_bad_message_closes_its_page(client):
    socket = await client.ws_connect("/api/live?token=secret")
    await socket.send_json({"type": "watch", "source": 1})
    async for _ in socket:
        pass
    assert socket.close_code == aiohttp.WSCloseCode.UNSUPPORTED_DATA


async def test_pages_are_bounded(client):
    sockets = [await client.ws_connect("/api/live?token=secret") for _ in range(MAX_PAGES + 1)]
    assert "close one" in (await sockets.pop().receive(timeout=60)).extra
    assert (await next_of(sockets[-1], "network"))["name"] == "pair"


async def test_a_port_in_use_is_named(lab):
    async with serving(Board(lab), 0, "secret") as address:
        with pytest.raises(FcpError, match=f":{URL(address).port}: Address already in use"):
            async with serving(Board(lab), URL(address).port, "secret"):
                pass


def test_a_late_packet_is_slow_and_only_an_overdue_one_is_lost():
    batch = [Packet(number, number / 100, 0.002, 1) for number in range(BATCH)]
    end = batch[-1].sent_at
    assert sample_of(batch[:-1], end + 100) is None

    batch[3] = Packet(3, 0.03, None, 0)
    assert sample_of(batch, end + PATIENCE / 2) is None
    assert sample_of(batch, end + PATIENCE).lost == 1

    batch[3] = Packet(3, 0.03, 0.5, 1)
    sample = sample_of(batch, end + 0.5)
    assert (sample.sent, sample.lost, sample.delay_ms, sample.longest_ms) == (BATCH, 0, 2, 500)
