"""What tests of every package share: polling, public data, small maps."""

import time
from functools import cache
from pathlib import Path

import pytest

from fcprouterd import native
from fcprouterd.netmap.model import Link, NetworkMap, Router
from fcprouterd.protocol import router
from fcprouterd.sim.network import key_of

ROOT = Path(__file__).resolve().parent.parent
FIXTURES = ROOT / "tests" / "fixtures"


class CompiledRouter(router.Router):
    parts = staticmethod(cache(native.load))

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.use_extension(self.parts())


def public_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"needs the public data set ../shared/data/{name}")
    return path


def until(condition, what="the condition", deadline=60):
    """Poll until `condition()` is true, and return what it gave."""
    end = time.monotonic() + deadline
    while not (result := condition()):
        assert time.monotonic() < end, f"still waiting for {what} after {deadline} s"
        time.sleep(0.02)
    return result


def keeps_promise(answer, promised):
    """Every field of the frozen answer is still there, and of its type."""
    if isinstance(promised, dict):
        has_all = isinstance(answer, dict) and answer.keys() >= promised.keys()
        return has_all and all(keeps_promise(answer[name], value) for name, value in promised.items())
    if isinstance(promised, list):
        return isinstance(answer, list) and all(any(keeps_promise(a, p) for a in answer) for p in promised)
    kinds = (int, float) if isinstance(promised, float) else type(promised)
    return promised is None or isinstance(answer, kinds)


def map_of(edges, revision=1, names=None, **fields):
    """A map from (a, b) or (a, b, cost) tuples. Router n owns 10.0.0.n, fd00::n and 10.n.0.0/16."""
    names = names or sorted({name for edge in edges for name in edge[:2]})
    ids = {name: number for number, name in enumerate(names, 1)}
    routers = tuple(
        Router(n, name, key_of(name).public, f"10.0.{n >> 8}.{n & 255}", f"fd00::{n:x}", prefixes=owned)
        for name, n in ids.items()
        for owned in [(f"10.{n}.0.0/16",) * (n < 256)]
    )
    links = []
    for a, b, *rest in edges:
        cost = rest[0] if rest else 1
        ordinal = sum(set(link.ends) == {ids[a], ids[b]} for link in links)
        costs = cost if isinstance(cost, tuple) else (cost, cost)
        links.append(Link(len(links) + 1, (ids[a], ids[b]), costs, ordinal))
    return NetworkMap("test", revision, routers, tuple(links), **fields)
