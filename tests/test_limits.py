"""The figures in docs/security.md are the code's."""

import re

from coordinator import requests
from fcprouterd.daemon.datapath import turns
from fcprouterd.daemon.inspect import capture, metrics
from fcprouterd.netmap import encoding, model, names, text, yamltree
from fcprouterd.protocol.flood import edition, fetch, node, stream
from fcprouterd.protocol.forwarding import identifiers, ingress, labels, switch
from fcprouterd.protocol.link import datagram, keying, order, queue, receiver, roaming, session, station
from fcprouterd.protocol.paths import accounts
from fcprouterd.protocol.policy import fragments
from fcprouterd.protocol.settings import Settings
from fcprouterd.protocol.wire import packet
from fcprouterd.service import control, streams
from fcprouterd.service.flood import connection, listener
from tests.support import ROOT

K, M = 1 << 10, 1 << 20
LIMITS = {
    "UDP from other addresses than a neighbour's": [turns.STRANGER_BATCH],
    "Link handshakes with a valid MAC": [keying.ANSWER_RATE, keying.MAX_SESSIONS],
    "Unfinished TCP handshakes": [listener.MAX_HANDSHAKES, connection.HANDSHAKE_SECONDS],
    "TCP peers that are not in the map": [node.MAX_STRANGERS, node.STRANGER_LIFETIME],
    "Their messages": [stream.STRANGER_MESSAGES],
    "A map": [encoding.MAX_MAP_SIZE / M, fetch.MAX_FETCHES],
    "Metrics clients": [metrics.MAX_CLIENTS, metrics.CLIENT_SECONDS, metrics.MAX_REQUEST / K],
    "Reordering": [session.REPLAY_WINDOW],
    "A packet": [datagram.MAX_PIECES, packet.MAX_PAYLOAD, packet.MAX_EXTENSIONS],
    "Its lists": [packet.MAX_MORE_FAILURES, packet.MAX_MORE_FAILURES, packet.MAX_ROUTE],
    "Packets in pieces": [receiver.MAX_PARTIALS, receiver.MAX_PARTIAL_BYTES / M],
    "A hello": [datagram.MAX_MAPS, datagram.MAX_EXTENDED_GAPS, datagram.MAX_LABELS],
    "Labels": [labels.SLOTS],
    "Changes of address of a neighbour behind NAT": [roaming.MOVE_RATE],
    "Fresh route computations": [Settings().computation_budget, accounts.MAX_REPAIRS],
    "Packets that wait behind a gap": [order.MAX_WAITING_BYTES / M],
    "Packets that it is not yet told were passed on": [receiver.MAX_RECEIPTS],
    "Packets held for it": [station.POOL / M, station.LEAST_SHARE / M],
    "Flows that wait for it": [queue.MAX_LANES],
    "ICMP errors that it causes": [switch.ICMP_RATE],
    "Identifiers of one ingress": [identifiers.MAX_EPOCHS, identifiers.MAX_RANGES],
    "Flood data that it does not read": [connection.MAX_BACKLOG / M],
    "Deltas": [edition.MAX_STEPS],
    "Flows at the TUN": [ingress.MAX_FLOWS],
    "Fragments that wait for their first": [fragments.MAX_DATAGRAMS, fragments.MAX_WAITING_BYTES / M],
    "Clients of a socket": [control.MAX_CLIENTS, control.IDLE_SECONDS],
    "A request": [control.MAX_LINE / K, requests.MAX_LINE / M],
    "A slow reader": [streams.STREAM_BYTES / M, capture.BACKLOG_BYTES / M, capture.MAX_CAPTURES],
    "A network or configuration file": [text.MAX_FILE_SIZE / M, yamltree.MAX_DEPTH, yamltree.MAX_VALUES],
    "A map's contents": [model.MAX_ID, model.MAX_POLICIES, names.MAX_NAME_BYTES],
}


def test_every_row_of_the_limits():
    section = (ROOT / "docs" / "security.md").read_text().split("## Limits")[1].split("\n## ")[0]
    rows = [line.split(" | ") for line in section.splitlines() if line.startswith("| ")]
    figures = {
        name[2:]: re.findall(r"\d+", limit.replace(",", "")) for name, limit, _ in rows if limit != "limit"
    }
    assert {name: list(map(int, found)) for name, found in figures.items()} == LIMITS
