"""A lab without daemons, for networks too large to start in a test and for tests that need no root.

Probes take the real forwarding code's path. The stream crosses this host's loopback.
"""

import itertools
import socket
from collections import defaultdict

from fcprouterd.netmap.build import draft_map
from fcprouterd.netmap.errors import FcpError
from fcprouterd.sim.whatif import WhatIf


class StandIn:
    def __init__(self, network):
        self.network = network
        self.netmap = draft_map(network)
        self.states = {}
        self.stopped = set()
        self.notices = []
        self.links = []
        ids = {(frozenset(self.netmap.link_names(link)), link.ordinal): link.id for link in self.netmap.links}
        ordinals = defaultdict(itertools.count)
        for link in network.links:
            pair = frozenset(link.ends)
            ordinal = next(ordinals[pair])
            self.links.append({"ends": list(link.ends), "ordinal": ordinal, "id": ids[pair, ordinal]})

    def show(self):
        links = [
            link | {"state": self.states.get((*link["ends"], link["ordinal"]), "up")} for link in self.links
        ]
        routers = [
            {"name": name, "address": "127.0.0.1", "state": "stopped" if name in self.stopped else "running"}
            for name in self.network.routers
        ]
        return {"routers": routers, "links": links}

    def request(self, name, request, /, timeout, router=None):
        if request == "notices":
            return self.notices
        if request != "trace":
            raise FcpError("A stand-in has no daemons.")
        down = [k["id"] for k in self.show()["links"] if k["state"] != "up" or self.stopped & set(k["ends"])]
        ends = (self.netmap.router_by_name[end].id for end in (name, router))
        [journey] = WhatIf(self.netmap, down).journeys(*ends)
        return journey._asdict() | {"reason": journey.drop}

    def address(self, name, family):
        return "127.0.0.1"

    def socket(self, name, family, kind):
        return socket.socket(family, kind)

    def link_down(self, a, b, ordinal):
        self.states[a, b, ordinal] = "down"

    def link_blackhole(self, a, b, ordinal):
        self.states[a, b, ordinal] = "blackhole"

    def link_up(self, a, b, ordinal):
        self.states.pop((a, b, ordinal), None)

    def router_kill(self, name):
        self.stopped.add(name)

    def router_start(self, name):
        self.stopped.discard(name)
