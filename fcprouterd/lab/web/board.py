"""The lab as the page sees it, and what the page may do to it. Every method blocks.

Nothing is remembered about faults: they are read from the lab, so those made with `fcplab link` show too.
"""

from __future__ import annotations

import math
import threading
from typing import TYPE_CHECKING, Any, Literal, cast

import networkx as nx
from msgspec import Struct

from fcprouterd.ctl.client import Unreachable
from fcprouterd.lab.drawing.graph import bends, cost_text
from fcprouterd.lab.drawing.layout import Point, lay_out
from fcprouterd.lab.web.meetings import meetings
from fcprouterd.netmap.errors import FcpError, quote
from fcprouterd.netmap.network import Network
from fcprouterd.protocol.counters import DROPS

if TYPE_CHECKING:
    from fcprouterd.lab.lab import Lab

TIMEOUT = 3.0  # seconds for a router's answer
MAX_NOTICES = 20  # that the page lists

Json = dict[str, Any]


class Action(Struct, forbid_unknown_fields=True):
    action: Literal["cut", "blackhole", "repair", "crash", "start", "repair-all"]
    link: str = ""
    router: str = ""


class Board:
    def __init__(self, lab: Lab) -> None:
        self.lab = lab
        self._drawn: tuple[Network, Json] | None = None
        self._drawing = threading.Lock()

    def look(self) -> tuple[Json, Json]:
        """The drawing, and the state of each link and router in it that is not up."""
        with self._drawing:
            shown, network = self.lab.show(), self.lab.network
            if [tuple(link["ends"]) for link in shown["links"]] != [link.ends for link in network.links]:
                raise FcpError("the lab's network is being changed")
            if self._drawn is None or self._drawn[0] != network:
                self._drawn = network, _drawing(network, [_id(link) for link in shown["links"]])
            drawing = self._drawn[1]
        routers = {
            router["name"]: router["state"] for router in shown["routers"] if router["state"] != "running"
        }
        links = {}
        for link in shown["links"]:
            if link["state"] != "up":
                links[_id(link)] = "cut" if link["state"] == "down" else link["state"]
            elif not routers.keys().isdisjoint(link["ends"]):
                links[_id(link)] = "down"
        return drawing, {"links": links, "routers": routers}

    def trace(self, source: str, target: str, current: bool = False) -> Json:
        """A real probe's path and failures; `problem` says in a few words why it was not delivered.

        A `current` probe starts with what the source has learned for its traffic, and any other with nothing.
        """
        lost = {"delivered": False, "path": [], "failed": [], "met": []}
        how = {"current": True} if current else {}  # daemons without notices refuse the argument
        try:
            trace = self.lab.request(source, "trace", router=target, timeout=TIMEOUT, **how)
        except Unreachable as error:
            return lost | {"problem": "no answer" if error.reason == "silent" else "the sender is down"}
        except (FcpError, OSError) as error:
            return lost | {"problem": "not sent", "detail": str(error)}
        reason = trace.get("reason") or ""
        found = {key: trace[key] for key in ("delivered", "path", "failed")}
        drawn = None if current else self._drawn
        found["met"] = meetings(drawn[0], trace["path"], target, trace["failed"]) if drawn else []
        return found | {"problem": reason.replace("_", " "), "detail": DROPS.get(reason)}

    def notices(self, router: str) -> Json:
        try:
            rows = self.lab.request(router, "notices", timeout=TIMEOUT)
        except Unreachable:
            return {"problem": "Its daemon does not answer."}
        except (FcpError, OSError) as error:
            return {"problem": str(error)}
        return {"rows": rows[:MAX_NOTICES], "total": len(rows), "off": not self.lab.network.notices}

    def report(self, router: str) -> Json:
        try:
            return {
                name: self.lab.request(router, name, timeout=TIMEOUT)
                for name in ("status", "links", "counters")
            }
        except Unreachable as error:
            silent = error.reason == "silent"
            return {"problem": "Its daemon does not answer." if silent else "Its daemon is not running."}
        except (FcpError, OSError) as error:
            return {"problem": str(error)}

    def act(self, action: Action) -> None:
        lab, shown = self.lab, self.lab.show()
        links = {_id(link): link for link in shown["links"]}
        routers = {router["name"]: router for router in shown["routers"]}
        if action.action == "repair-all":
            for link in links.values():
                if link["state"] != "up":
                    lab.link_up(link["ends"][0], link["ends"][1], link["ordinal"])
            for router in routers.values():
                self._revive(router)
        elif action.action in ("crash", "start"):
            if action.router not in routers:
                raise FcpError(f"the lab has no router {quote(action.router)}")
            if action.action == "crash":
                lab.router_kill(action.router)
            else:
                self._revive(routers[action.router])
        elif action.link not in links:
            raise FcpError(f"the lab has no link {quote(action.link)}")
        else:
            (a, b), ordinal = links[action.link]["ends"], links[action.link]["ordinal"]
            if action.action == "cut":
                lab.link_down(a, b, ordinal=ordinal)
            elif action.action == "blackhole":
                lab.link_blackhole(a, b, ordinal=ordinal)
            else:
                lab.link_up(a, b, ordinal=ordinal)

    def _revive(self, router: Json) -> None:
        if router["state"] == "frozen":
            self.lab.router_thaw(router["name"])
        elif router["state"] != "running":
            self.lab.router_start(router["name"])


def _id(link: Json) -> str:
    """The same across revisions, unlike a place in the list. No name has a slash."""
    return "/".join([*link["ends"], str(link["ordinal"])])


def _drawing(network: Network, link_ids: list[str]) -> Json:
    places = lay_out(network)
    return {
        "name": network.name,
        "routers": [
            # With its address, so that a new one makes a new drawing, and that a new stream.
            {"name": name, "label": router.label, "address": router.address, "x": x, "y": y}
            for (name, router), (x, y) in zip(network.routers.items(), places.values(), strict=True)
        ],
        "links": [
            {"id": id_, "ends": link.ends, "cost": cost_text(link), "delay": link.delay, "bend": bend}
            for id_, link, bend in zip(link_ids, network.links, bends(network), strict=True)
        ],
        "far_apart": _far_apart(network, places),
    }


def _far_apart(network: Network, places: dict[str, Point]) -> list[str]:
    """The pair that the page starts with: across the picture, and with a detour around any one link."""
    graph: nx.Graph[str] = nx.Graph()
    graph.add_nodes_from(places)
    graph.add_edges_from(link.ends for link in network.links)
    # networkx's type stubs have this wrong.
    parts = cast(list[set[str]], list(nx.biconnected_components(graph))) or [set(places)]
    largest = max(parts, key=len)
    names = sorted(largest, key=places.__getitem__)
    return [names[0], max(names, key=lambda name: math.dist(places[name], places[names[0]]))]
