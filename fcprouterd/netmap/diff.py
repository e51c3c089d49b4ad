"""What changed between two maps, in the words of the network file."""

from __future__ import annotations

from typing import Any, Literal

from msgspec import Struct

from fcprouterd.netmap.build import network_of
from fcprouterd.netmap.model import NetworkMap
from fcprouterd.netmap.netfile import flow, network_to_json

Entries = dict[tuple[Any, ...], tuple[str, dict[str, Any]]]

_SIGNS = {"add": "+", "remove": "-", "change": "~"}
_FLAGS = ("drained", "follow_route", "duplicate", "drop", "fallback")
_DEFAULTS = {"minimize": "cost", "cost": 1, "notices": True, **dict.fromkeys(_FLAGS, False)}


class Change(Struct, frozen=True):
    action: Literal["add", "remove", "change"]
    kind: str  # network, coordinator, router, link, exit or policy
    name: str
    details: tuple[str, ...] = ()

    def __str__(self) -> str:
        details = f": {', '.join(self.details)}" if self.details else ""
        return f"{_SIGNS[self.action]} {self.kind} {self.name}{details}"


def diff_maps(old: NetworkMap | None, new: NetworkMap) -> list[Change]:
    """Empty if both describe one network. Revisions, authors, ids and lineage are not compared."""
    before, after = _entries(old) if old else {}, _entries(new)
    changes = [Change("remove", key[0], name) for key, (name, _) in before.items() if key not in after]
    for key, (name, fields) in after.items():
        if key not in before:
            changes.append(Change("add", key[0], name, tuple(f"{k} {flow(v)}" for k, v in fields.items())))
        elif (was := before[key][1]) != fields:
            details = (
                f"{field} {_shown(was, field)} -> {_shown(fields, field)}"
                for field in {**was, **fields}
                if was.get(field) != fields.get(field)
            )
            changes.append(Change("change", key[0], name, tuple(details)))
    if old and (moved := _reordering(old, new)):
        changes.append(moved)
    return changes


def _shown(fields: dict[str, Any], field: str) -> str:
    value = fields.get(field, _DEFAULTS.get(field))
    return "none" if value is None else flow(value)


def _entries(netmap: NetworkMap) -> Entries:
    """Everything in the file, by what identifies it, with its name for people and its other fields."""
    file = network_to_json(network_of(netmap))
    settings = {"name": netmap.name, "mode": netmap.mode, "mtu": netmap.mtu}
    if not netmap.notices:
        settings["notices"] = False
    entries: Entries = {("network",): (netmap.name, settings)}
    for fields in file.get("coordinators", ()):
        rank = fields.pop("rank")
        entries["coordinator", rank] = str(rank), fields
    for name, fields in file["routers"].items():
        entries["router", name] = name, fields
    for fields in file["links"]:
        a, b = fields.pop("ends")
        if a > b:
            a, b = b, a
            for field in ("cost", "endpoints"):
                if isinstance(fields.get(field), list):
                    fields[field].reverse()
        ordinal = fields.pop("ordinal", None)
        entries["link", a, b, ordinal or 0] = link_name(a, b, ordinal), fields
    for fields in file.get("exits", ()):
        prefix, router = fields.pop("prefix"), fields.pop("router")
        entries["exit", prefix, router] = f"{prefix} at {router}", fields
    for fields in file.get("policies", ()):
        name = fields.pop("name")
        entries["policy", name] = name, fields
    return entries


def link_name(a: str, b: str, ordinal: int | None = None) -> str:
    return f"{a} -- {b}" if ordinal is None else f"{a} -- {b} #{ordinal}"


def _reordering(old: NetworkMap, new: NetworkMap) -> Change | None:
    """The first match wins, so order matters, and so does where a new policy stands."""
    was, now = [policy.name for policy in old.policies], [policy.name for policy in new.policies]
    kept = set(was) & set(now)
    expected = [name for name in was if name in kept] + [name for name in now if name not in kept]
    return None if now == expected else Change("change", "policy", "order", (f"{flow(was)} -> {flow(now)}",))
