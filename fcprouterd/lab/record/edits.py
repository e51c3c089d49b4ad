"""Changes to one link of a network, as `fcplab link add`, `remove` and `cost` make them. No I/O."""

from __future__ import annotations

from fcprouterd.netmap.errors import FcpError, quote
from fcprouterd.netmap.model import MAX_COST
from fcprouterd.netmap.network import LinkSpec, Network
from fcprouterd.netmap.spellings import Spellings


def add_link(network: Network, a: str, b: str, cost: int) -> None:
    """Beside any that the two have already."""
    ends = _ends(network, a, b)
    if ends[0] == ends[1]:
        raise FcpError(f"a link needs two routers, and both of these are {quote(ends[0])}")
    parallel = [link for link in network.links if set(link.ends) == set(ends)]
    for link in parallel:
        link.ordinal = link.ordinal or 0
    network.links.append(LinkSpec(ends, _checked(cost)))


def remove_link(network: Network, a: str, b: str, ordinal: int | None) -> None:
    for link in between(network, a, b, ordinal):
        network.links.remove(link)


def set_cost(network: Network, a: str, b: str, cost: int, ordinal: int | None, one_way: bool) -> None:
    sender, cost = _ends(network, a, b)[0], _checked(cost)
    for link in between(network, a, b, ordinal):
        there, back = (
            cost if end == sender or not one_way else old
            for end, old in zip(link.ends, link.costs, strict=True)
        )
        link.cost = there if there == back else (there, back)


def between(network: Network, a: str, b: str, ordinal: int | None) -> list[LinkSpec]:
    """All the parallel links of a pair, unless `ordinal` names one."""
    a, b = _ends(network, a, b)
    links = [link for link in network.links if set(link.ends) == {a, b}]
    if not links:
        near = sorted({end for link in network.links if a in link.ends for end in link.ends} - {a})
        hint = f"; {quote(a)} has links to {', '.join(near[:10])}" if near else ""
        raise FcpError(f"there is no link between {quote(a)} and {quote(b)}{hint}")
    if not (chosen := [link for link in links if ordinal in (None, link.ordinal or 0)]):
        ordinals = ", ".join(str(link.ordinal or 0) for link in links)
        raise FcpError(f"no link between {quote(a)} and {quote(b)} has ordinal {ordinal}; use {ordinals}")
    return chosen


def _ends(network: Network, a: str, b: str) -> tuple[str, str]:
    spellings = Spellings.of(network)
    near, far = (spellings.find(end, "the lab has no router", "; see `fcplab show`") for end in (a, b))
    return near, far


def _checked(cost: int) -> int:
    if type(cost) is not int or not 1 <= cost <= MAX_COST:
        raise FcpError(f"a link's cost is a whole number from 1 to {MAX_COST:,}, not {quote(cost)}")
    return cost
