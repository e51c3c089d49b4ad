"""Feedback-based routing for one policy and one egress.

* Two routes are probed. Traffic takes the first, the *current* one.
* It moves only when the current route misses a limit and the standby meets them all with a margin, or
  is much the less lossy. It never moves just because the other route is better, so it cannot swing.
* A route that misses is probed hop by hop. The link where the trouble starts is blamed for a while,
  and a new standby is computed that keeps off it, its routers and the current route.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from fcprouterd.netmap.model import Policy
from fcprouterd.protocol.context import Context
from fcprouterd.protocol.maps.tables import Tables
from fcprouterd.protocol.policy.disjoint import Planner, Route
from fcprouterd.protocol.policy.probes import Track

PROBE_INTERVAL = 0.02
REVIEW_INTERVAL = 0.05
SEARCH_PROBES = 40
SEARCH_PAUSE = 3.0
DWELL = 3.0  # between moves to a route that does not meet the limits either
BLAME_FOR = 60.0
MAX_SEARCH_HOPS = 32
MAX_WAYS_ROUND = 16


@dataclass(slots=True)
class _Search:
    failing: Track
    limit: str
    prefixes: list[Track]  # the route as far as each router on it


class Monitor:
    def __init__(
        self,
        context: Context,
        tables: Tables,
        policy: Policy,
        egress: int,
        blamed: dict[bytes, float],
        now: float,
    ) -> None:
        """`blamed` maps link tags to the end of their blame, and outlives a change of map."""
        self._context = context
        self.tables = tables
        self.policy = policy
        self.egress = egress
        self.blamed = blamed
        self.used_at = now
        self.tos = self.flow = 0  # of the latest traffic, for the probes to copy
        self.moves = 0
        self._planner = Planner(tables, policy, egress)
        self._search: _Search | None = None
        self._ways_round: dict[tuple[Route, ...], Route | None] = {}
        self._search_at = self._move_at = self._review_at = now
        routes = self._planner.pair()
        if culprits := self._culprits(now):
            clean = [route for route in routes if culprits.isdisjoint(route)]
            routes = clean or [self._beside((), now) or route for route in routes[:1]]
            if len(routes) == 1 and (standby := self._beside(routes[0], now)) and standby != routes[0]:
                routes.append(standby)
        self.tracks = [self._track(route) for route in routes]

    def probed(self) -> list[Track]:
        return self.tracks + self._search.prefixes if self._search else self.tracks

    def around(self, route: Route, suspects: tuple[int, ...], dead: list[int]) -> Route | None:
        """What takes the place of a route while it has failures. A copy still keeps off the other's route."""
        others = [track.route for track in self.tracks if self.policy.duplicate and track.route != route]
        other, links = others[0] if others else (), self.tables.index.link_ids
        avoided = (*suspects, *(links[tag] for tag in self.blamed if tag in links))
        if (other, avoided) not in self._ways_round:
            if len(self._ways_round) >= MAX_WAYS_ROUND:
                self._ways_round.clear()
            self._ways_round[other, avoided] = self._planner.beside(other, avoided, dead)
        found = self._ways_round[other, avoided]
        return found if found and set(found).isdisjoint(suspects) else None

    def tick(self, send: Callable[[Monitor, Track, float], None], now: float) -> None:
        for track in self.probed():
            if track.route and track.target != self.tables.id:
                send(self, track, now)
        if now >= self._review_at and self.tracks:
            self._review_at = now + REVIEW_INTERVAL
            for track in self.probed():
                track.review(now)
            self._consider_moving(now)
            self._investigate(now)

    def _consider_moving(self, now: float) -> None:
        if len(self.tracks) < 2 or not (limit := self.tracks[0].misses(self.policy)):
            return
        current, standby = self.tracks
        lesser_evil = limit == "loss" and standby.rtt is not None and standby.loss() < current.loss() / 3
        if standby.meets(self.policy) or (
            lesser_evil and len(standby.outcomes) >= 50 and now >= self._move_at
        ):
            self.tracks.reverse()
            self.moves += 1
            self._move_at = now + DWELL
            self._announce("policy_moved", limit=limit, path=self.names(standby.route))

    def _investigate(self, now: float) -> None:
        search = self._search
        if search is None:
            if now < self._search_at:
                return
            for track in reversed(self.tracks):
                if limit := track.misses(self.policy):
                    hops = min(
                        len(self.tables.index.visited(self.tables.id, track.route)) - 1, MAX_SEARCH_HOPS
                    )
                    self._search = _Search(
                        track, limit, [self._track(track.route[: n + 1]) for n in range(hops)]
                    )
                    return
        elif all(len(p.outcomes) >= SEARCH_PROBES for p in search.prefixes if p.target != self.tables.id):
            self._search, self._search_at = None, now + SEARCH_PAUSE
            if (culprit := _locate(search, self.policy)) is not None:
                self.blamed[self.tables.index.link_tags[culprit]] = now + BLAME_FOR
                self._announce(
                    "policy_culprit", limit=search.limit, link=list(self.tables.index.link_names(culprit))
                )
                self._replace_standby(now)

    def _replace_standby(self, now: float) -> None:
        if len(self.tracks) == 1 or self.tracks[1].misses(self.policy):
            route = self._beside(self.tracks[0].route, now)
            if route and all(route != track.route for track in self.tracks):
                self.tracks[1:] = [self._track(route)]

    def _beside(self, working: Route, now: float) -> Route | None:
        culprits, links = self._culprits(now), self.tables.netmap.link_by_id
        return self._planner.beside(working, culprits, {end for link in culprits for end in links[link].ends})

    def _culprits(self, now: float) -> set[int]:
        for tag in [tag for tag, until in self.blamed.items() if until <= now]:
            del self.blamed[tag]
        return {self.tables.index.link_ids[tag] for tag in self.blamed if tag in self.tables.index.link_ids}

    def _track(self, route: Route) -> Track:
        target = self.tables.index.visited(self.tables.id, route)[-1]
        return Track(int.from_bytes(self._context.random_bytes(4)), route, target)

    def names(self, route: Route) -> list[str]:
        return [
            self.tables.index.node_name(router) for router in self.tables.index.visited(self.tables.id, route)
        ]

    def _announce(self, kind: str, **fields: object) -> None:
        self._context.emit(
            kind, policy=self.policy.name, egress=self.tables.index.node_name(self.egress), **fields
        )


def _locate(search: _Search, policy: Policy) -> int | None:
    """The link after which the probes get most worse; None if the trouble has passed."""
    if not search.prefixes or not search.prefixes[-1].misses(policy):
        return None
    if search.limit == "rtt":
        rtts = [0.0, *(prefix.rtt or 0.0 for prefix in search.prefixes)]
        return search.failing.route[
            max(range(len(search.prefixes)), key=lambda hop: rtts[hop + 1] - rtts[hop])
        ]
    # Loss is noisy: take the one step, from clean to lossy, that fits all the hops best.
    losses = [prefix.loss() for prefix in search.prefixes]

    def misfit(hop: int) -> float:
        level = sum(losses[hop:]) / len(losses[hop:])
        return sum(loss**2 for loss in losses[:hop]) + sum((loss - level) ** 2 for loss in losses[hop:])

    return search.failing.route[min(range(len(losses)), key=misfit)]
