"""Prometheus metrics. Imported only if they are configured.

They are served from the loop, so a scrape never reads the router while a packet changes it.
"""

from __future__ import annotations

import asyncio
import contextlib
import socket
from collections.abc import Iterator
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from fcprouterd.daemon.inspect.status import status
from fcprouterd.daemon.inspect.view import DaemonView
from fcprouterd.netmap.errors import FcpError
from fcprouterd.protocol import report
from fcprouterd.protocol.counters import COUNTS

MAX_CLIENTS = 16
MAX_REQUEST = 8 << 10
CLIENT_SECONDS = 10.0
IP_FREEBIND = 15

LINK_GAUGES = (  # metric, field of `links`, scale, help
    ("rtt_seconds", "rtt_ms", 1e-3, "Smoothed round-trip time"),
    ("loss_ratio", "loss", 1, "Share of datagrams lost"),
    ("datagram_size_bytes", "datagram_size", 1, "Largest datagram that the underlay is known to carry"),
    ("held_bytes", "held_bytes", 1, "Bytes that the link has not yet let go"),
    ("rate_bytes_per_second", "rate_bps", 1 / 8, "What the link delivered in its last round trip"),
    ("paced", "paced", 1, "1 if the link limits its rate"),
    ("queue_bytes", "queue_bytes", 1, "Bytes that wait to be sent"),
    ("queue_delay_seconds", "queue_ms", 1e-3, "How long packets lately waited to be sent"),
)
POLICY_COUNTERS = {
    "packets": "Packets that entered here under the policy",
    "bytes": "Their bytes",
    "dropped": "Those of them that were dropped here",
    "moves": "Times that monitored traffic moved to another route",
}


class RouterCollector(Collector):
    def __init__(self, daemon: DaemonView) -> None:
        self._daemon = daemon

    def collect(self) -> Iterator[Metric]:
        daemon = self._daemon
        yield from _of_status(status(daemon))
        yield from _of_links(daemon.links())
        yield from _of_policies(report.policies(daemon.router))
        yield from _of_counters(report.counters(daemon.router))
        leases = daemon.router.switch.leases
        believed = sum(lease.believes for lease in leases)
        yield GaugeMetricFamily("fcp_notices", "Paths from this ingress with a known failure", believed)
        yield GaugeMetricFamily(
            "fcp_notices_held_bytes", "Memory of the packets that wait here for a path", leases.held_bytes
        )
        yield CounterMetricFamily(
            "fcp_kernel_repairs", "Routes and rules that were put back", daemon.host.steering.routing.repairs
        )
        yield CounterMetricFamily(
            "fcp_netlink_overflows", "Times that notifications were lost", daemon.host.monitor.overflows
        )


def _of_status(now: dict[str, Any]) -> Iterator[Metric]:
    info = GaugeMetricFamily("fcp_router_info", "Always 1", labels=["router", "network", "version"])
    info.add_metric([now["router"] or "", now["network"] or "", now["version"]], 1)
    yield info
    revision = now["map"]["revision"] if now["map"] else 0
    yield GaugeMetricFamily("fcp_map_revision", "Revision of the map in use; 0 without one", revision)
    lag = now["loop_lag_ms"]["max"] / 1e3
    yield GaugeMetricFamily("fcp_loop_lag_seconds", "Worst lateness of a timer in the last minute", lag)
    yield GaugeMetricFamily(
        "fcp_routes_settled", "1 if the kernel has the map's routes", now["routes_settled"]
    )
    exits = GaugeMetricFamily("fcp_exit_up", "1 if this router's exit to the prefix is up", labels=["prefix"])
    for entry in now["exits"]:
        exits.add_metric([entry["prefix"]], entry["state"] == "up")
    yield exits


def _of_links(links: list[dict[str, Any]]) -> Iterator[Metric]:
    names = ["neighbour", "ordinal"]
    labelled = [([link["neighbour"], str(link["ordinal"])], link) for link in links]
    up = GaugeMetricFamily("fcp_link_up", "1 if the link is up or merely suspected", labels=names)
    for labels, link in labelled:
        up.add_metric(labels, link["state"] in ("up", "suspect"))
    yield up
    for name, field, scale, text in LINK_GAUGES:
        gauge = GaugeMetricFamily(f"fcp_link_{name}", text, labels=names)
        for labels, link in labelled:
            if link[field] is not None:
                gauge.add_metric(labels, link[field] * scale)
        yield gauge
    for field, unit in (("sent", "Packets"), ("received", "Packets"), ("resent", "Datagrams")):
        counter = CounterMetricFamily(f"fcp_link_{field}", f"{unit} {field}", labels=names)
        for labels, link in labelled:
            counter.add_metric(labels, link[field])
        yield counter


def _of_policies(policies: list[dict[str, Any]]) -> Iterator[Metric]:
    for field, text in POLICY_COUNTERS.items():
        counter = CounterMetricFamily(f"fcp_policy_{field}", text, labels=["policy"])
        for policy in policies:
            counter.add_metric([policy["name"]], policy[field])
        yield counter


def _of_counters(counters: dict[str, Any]) -> Iterator[Metric]:
    for name, value in counters["counts"].items():
        yield CounterMetricFamily(f"fcp_{name}", COUNTS.get(name, name.replace("_", " ")), value)
    drops = CounterMetricFamily("fcp_drops", "Packets and datagrams dropped", labels=["reason"])
    for reason, value in counters["drops"].items():
        drops.add_metric([reason], value)
    yield drops


def _bind(host: str, port: int) -> socket.socket:
    listener = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET)
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.setsockopt(socket.IPPROTO_IP, IP_FREEBIND, 1)  # the address may come with the map
        listener.bind((host, port))
    except OSError:
        listener.close()
        raise
    return listener


class MetricsServer:
    """Answers GET /metrics. prometheus-client's own server has no bound on its threads."""

    def __init__(self, daemon: DaemonView) -> None:
        self._registry = CollectorRegistry()
        self._registry.register(RouterCollector(daemon))
        ProcessCollector(registry=self._registry)
        self._clients: dict[asyncio.StreamWriter, None] = {}  # oldest first

    async def start(self, host: str, port: int) -> None:
        try:
            self._server = await asyncio.start_server(self._serve, sock=_bind(host, port), limit=MAX_REQUEST)
        except OSError as error:
            raise FcpError(
                f"cannot serve metrics on {host} port {port}: {error.strerror}; change `metrics`"
            ) from None

    def close(self) -> None:
        self._server.close()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(self._clients) >= MAX_CLIENTS:  # the oldest goes, or idle clients would keep scrapes out
            self._dismiss(next(iter(self._clients)))
        self._clients[writer] = None
        try:
            with contextlib.suppress(OSError, asyncio.IncompleteReadError, asyncio.LimitOverrunError):
                async with asyncio.timeout(CLIENT_SECONDS):
                    writer.transport.set_write_buffer_limits(0)
                    writer.write(self._answer(await reader.readuntil(b"\r\n\r\n")))
                    await writer.drain()
        finally:
            self._dismiss(writer)

    def _dismiss(self, writer: asyncio.StreamWriter) -> None:
        self._clients.pop(writer, None)
        writer.transport.abort()

    def _answer(self, request: bytes) -> bytes:
        if request.startswith((b"GET /metrics ", b"GET /metrics?")):
            code, body = b"200 OK", generate_latest(self._registry)
        else:
            code, body = b"404 Not Found", b"The metrics are at /metrics\n"
        return (
            b"HTTP/1.1 %s\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n"
            b"Content-Length: %d\r\nConnection: close\r\n\r\n%s" % (code, len(body), body)
        )
