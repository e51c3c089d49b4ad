"""What a router counts. A burst of TCP or UDP segments that travels whole counts as one packet."""

COUNTS = {
    "ingress_packets": "packets taken from the TUN",
    "ingress_bytes": "their bytes",
    "egress_packets": "packets written to the TUN",
    "egress_bytes": "their bytes",
    "transit_packets": "packets passed from one link to another",
    "detoured": "packets sent with failures in their header",
    "rescued": "held packets forwarded again because their link failed or was suspected",
    "resent": "datagrams sent again because the neighbour reported a gap",
    "ecn_marked": "packets marked, not dropped, in the queue of a congested link",
    "demoted": "packets moved to an earlier map",
    "source_routed": "packets that fell back to a source route for lack of a shared map",
    "unknown_map": "packets that arrived under a map that this router does not hold",
    "unverified": "packets delivered although their identifier could not be checked",
    "hold_overflow": "packets let go early because the hold buffer was full",
    "hold_expired": "packets let go although the neighbour never said that it had passed them on",
    "hellos_sent": "hellos sent on the timer",
    "acks_sent": "hellos sent early: acknowledgements, probes and their answers",
    "handshakes": "sessions activated",
    "suspicions": "times that a link came under suspicion",
    "link_failures": "times that a working link went down",
    "icmp_sent": "ICMP errors sent",
    "icmp_limited": "ICMP errors withheld by the rate limit",
    "policy_fallbacks": "packets that left their policy's constraints, as the policy allows",
    "notices_sent": "notices to an ingress that its packet met a failure",
    "notices_ignored": "notices that came too fast from one router, or found the table of leases full",
    "scouts_sent": "scouts sent to learn the failures on a path",
    "capture_missed": "packets left out of a capture, since its reader was too slow",
    "maps_received": "maps fetched whole",
    "deltas_received": "maps rebuilt from deltas",
    "reports_sent": "reports sent to a coordinator that asked",
    "map_store_failures": "times that the map could not be written to the state folder",
    "maps_set_aside": "stored maps that were damaged or no longer trusted",
}

DROPS = {
    "malformed_datagram": "too short, or of an unknown version or type",
    "unknown_session": "a datagram for keys that this router does not hold",
    "not_authentic": "a forged or altered datagram",
    "replayed": "a datagram or handshake that was seen before",
    "bad_handshake": "a handshake for an unknown link, or from the wrong key",
    "handshake_limit": "too many handshakes on one link",
    "handshake_elsewhere": "a handshake from one address, while that neighbour is heard at another",
    "malformed_packet": "an authentic datagram whose content breaks the format",
    "unknown_extension": "a packet with an extension marked 'drop if unknown'",
    "unknown_payload": "a payload of a kind that this router cannot deliver",
    "unknown_label": "a label that the neighbour never defined",
    "incomplete": "a packet of which some pieces never came",
    "duplicate": "a copy of a packet that was already passed on or delivered",
    "no_map": "this router has no map, or is not in it",
    "malformed_ip": "not a whole IPv4 or IPv6 packet",
    "not_unicast": "multicast, broadcast or link-local",
    "bad_source": "a source address that the map does not put behind this router",
    "no_route": "no prefix in the map covers the destination",
    "own_destination": "the host sent back a packet for this router's own prefix",
    "not_ours": "a packet for an address that is not behind this router",
    "no_path": "the map without the packet's failures has no path",
    "ttl_exceeded": "the TTL ran out",
    "too_big": "larger than the network's MTU",
    "too_many_failures": "the failure list or the source route outgrew the header",
    "computation_budget": "the neighbour used up its budget of fresh route computations",
    "congestion": "dropped from the queue of a link that is offered more than it carries",
    "resend_limit": "lost on a link 21 times",
    "ecn_not_capable": "the underlay marked congestion on a packet that cannot carry the mark",
    "policy_drop": "a policy says drop",
    "policy_rate": "over a policy's rate",
    "policy_no_path": "no path is left that meets the policy",
    "policy_unknown": "a detour was needed for a policy that this router does not know",
    "orphan_fragment": "an IP fragment whose first fragment, which decides its policy, never came",
    "bad_probe": "a probe that does not authenticate",
    "bad_notice": "a notice, or the answer to a scout, that does not authenticate",
    "send_failed": "the kernel refused a datagram",
    "tun_overload": "the TUN's queue was full: more came than this router could forward",
    "link_overload": "a link's socket was full (datagrams that the kernel joined count as one)",
    "tun_refused": "the TUN refused a packet",
    "flood_handshake": "a TCP connection that is no flood stream, or is meant for another key",
    "flood_malformed": "a flood message that is altered or breaks the format",
    "flood_unexpected": "a flood message out of turn",
    "flood_stalled": "a flood peer that stopped sending or reading",
    "flood_crowded": "a flood connection closed to make room for a newer one",
    "flood_stranger": "a flood peer that is not in the map and brought no newer one",
    "map_forged": "a map with a wrong signature, or signed by a key that is not trusted",
    "map_foreign": "a map of another network",
    "map_old": "an unknown peer's offer of a map older than the one held",
    "map_oversized": "a map past the size limit, or longer than what was signed",
    "map_altered": "a map or delta that does not match the signed digest",
    "map_unusable": "a well-signed map that this version cannot read",
    "announcement_forged": "a replica's announcement with a wrong signature",
    "report_refused": "a router's report that does not authenticate, or found no room",
}


class Counters:
    __slots__ = ("counts", "drops")

    def __init__(self) -> None:
        self.counts: dict[str, int] = dict.fromkeys(COUNTS, 0)
        self.drops: dict[str, int] = dict.fromkeys(DROPS, 0)

    def count(self, name: str, amount: int = 1) -> None:
        self.counts[name] = self.counts.get(name, 0) + amount

    def drop(self, reason: str, amount: int = 1) -> None:
        self.drops[reason] = self.drops.get(reason, 0) + amount


class Drop(Exception):
    """Ends the handling of one packet. `reason` is a key of DROPS."""

    def __init__(self, reason: str) -> None:
        self.reason = reason
