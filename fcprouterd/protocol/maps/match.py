"""The first policy that matches a packet.

Each field of a packet gives the set of policies that it satisfies, as bits of one number. The lowest
bit common to all fields is the answer, so the time hardly grows with the number of policies.
"""

from __future__ import annotations

from bisect import bisect_right
from collections import defaultdict

from fcprouterd.netmap.model import NetworkMap, Policy
from fcprouterd.protocol.maps.prefixes import PrefixTable
from fcprouterd.protocol.wire.ip import Header


class _Addresses:
    def __init__(self, prefixes: dict[str, int]) -> None:
        self._table = PrefixTable(prefixes.items())

    def bits(self, address: bytes) -> int:
        bits = 0
        for more in self._table.covering(address):
            bits |= more
        return bits


class Classifier:
    def __init__(self, netmap: NetworkMap, router: int) -> None:
        self._policies = netmap.policies
        self._any_source = self._any_destination = self._any_port = 0
        self._egresses: dict[int, int] = defaultdict(int)
        self._protocols: dict[int | None, int] = defaultdict(int)
        self._dscps: dict[int | None, int] = defaultdict(int)
        sources: dict[str, int] = defaultdict(int)
        destinations: dict[str, int] = defaultdict(int)
        changes: dict[int, list[tuple[int, int]]] = defaultdict(list)
        for number, policy in enumerate(netmap.policies):
            bit, match = 1 << number, policy.match
            if router in match.from_routers or not (match.from_routers or match.from_prefixes):
                self._any_source |= bit
            if not (match.to_routers or match.to_prefixes):
                self._any_destination |= bit
            if not match.ports:
                self._any_port |= bit
            for prefix in match.from_prefixes:
                sources[prefix] |= bit
            for prefix in match.to_prefixes:
                destinations[prefix] |= bit
            for egress in match.to_routers:
                self._egresses[egress] |= bit
            for low, high in match.ports:
                changes[low].append((number, 1))
                changes[high + 1].append((number, -1))
            self._protocols[match.protocol] |= bit
            self._dscps[match.dscp] |= bit
        self._sources, self._destinations = _Addresses(sources), _Addresses(destinations)
        self.reads_ports = bool(changes)
        self._port_edges, self._port_bits = sorted(changes), [0]
        open_ranges = [0] * len(netmap.policies)
        for edge in self._port_edges:
            bits = self._port_bits[-1]
            for number, step in changes[edge]:
                open_ranges[number] += step
                bits = bits | 1 << number if open_ranges[number] else bits & ~(1 << number)
            self._port_bits.append(bits)

    def match(self, header: Header, egress: int) -> Policy | None:
        if not self._policies:
            return None
        bits = self._any_port
        if header.ports:
            bits |= self._port_bits[bisect_right(self._port_edges, int.from_bytes(header.ports[2:]))]
        bits &= self._protocols.get(None, 0) | self._protocols.get(header.protocol, 0)
        bits &= self._dscps.get(None, 0) | self._dscps.get(header.tos >> 2, 0)
        if bits:
            bits &= self._any_source | self._sources.bits(header.source)
            bits &= (
                self._any_destination
                | self._egresses.get(egress, 0)
                | self._destinations.bits(header.destination)
            )
        return self._policies[(bits & -bits).bit_length() - 1] if bits else None
