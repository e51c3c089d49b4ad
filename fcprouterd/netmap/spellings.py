"""The one rule by which commands find the router or host that a user means.

An exact name comes first. Then come a name in another case, a label in any case, and either with spaces,
`_` and `-` taken as the same. The first of these steps that fits anything must fit only one.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING

from fcprouterd.netmap.errors import FcpError, quote, suggest
from fcprouterd.netmap.names import from_argument

if TYPE_CHECKING:
    from fcprouterd.netmap.network import Network


def _loose(text: str) -> str:
    return re.sub(r"[\s_-]+", "-", text.casefold())


class Spellings:
    def __init__(self, labels: Mapping[str, str | None]) -> None:
        """`labels` is by name."""
        self._labels = labels
        self._steps: list[dict[str, list[str]]] = []

    @classmethod
    def of(cls, network: Network, hosts: bool = False) -> Spellings:
        labels = {name: router.label for name, router in network.routers.items()}
        for router in network.routers.values() if hosts else ():
            labels |= dict.fromkeys(router.hosts)
        return cls(labels)

    def fitting(self, text: str) -> list[str]:
        text = from_argument(text)
        for exact in (text, text.casefold()):
            if exact in self._labels:
                return [exact]
        names, labels, loose = self._steps = self._steps or self._index()
        return names.get(text.casefold()) or labels.get(text.casefold()) or loose.get(_loose(text), [])

    def get(self, text: str) -> str | None:
        found = self.fitting(text)
        return found[0] if len(found) == 1 else None

    def hint(self, text: str) -> str:
        """The end of a message about a text that `get` did not take, or nothing."""
        if found := self.fitting(text):
            return f"; did you mean {' or '.join(map(quote, sorted(found)[:5]))}?"
        return suggest(text, self._labels)

    def find(self, text: str, lacking: str, cure: str = "") -> str:
        """`lacking` opens the error, as in "the map has no router". `cure` ends it if no name is near."""
        if (name := self.get(text)) is None:
            raise FcpError(f"{lacking} {quote(from_argument(text))}{self.hint(text) or cure}")
        return name

    def _index(self) -> list[dict[str, list[str]]]:
        steps: list[dict[str, list[str]]] = [{}, {}, {}]
        for name, label in self._labels.items():
            label = from_argument(label or name)
            keys = ({name.casefold()}, {label.casefold()}, {_loose(name), _loose(label)})
            for step, spellings in zip(steps, keys, strict=True):
                for spelling in spellings:
                    step.setdefault(spelling, []).append(name)
        return steps
