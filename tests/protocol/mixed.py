"""Each release's routers beside the checkout's, on one virtual clock."""

import importlib
import sys
from functools import partial

import pytest
from msgspec.structs import replace

from fcprouterd.protocol import outputs
from fcprouterd.sim.network import VirtualNetwork
from tests.protocol.rig import warmed
from tests.released import RELEASES, build


def _take_modules():
    return {name: sys.modules.pop(name) for name in list(sys.modules) if name.split(".")[0] == "fcprouterd"}


@pytest.fixture(scope="module", params=RELEASES)
def release(request):
    """Its `sim.network`, which holds all that it takes to make one of its routers."""
    tree, own = str(build(request.param)), _take_modules()
    sys.path.insert(0, tree)
    try:
        module = importlib.import_module("fcprouterd.sim.network")
        trace = importlib.import_module("fcprouterd.protocol.trace")
        trace.decode(trace.encode(trace.Trace(0, [])))  # msgspec finds the types by module name, at first use
    finally:
        sys.path.remove(tree)
        _take_modules()
        sys.modules.update(own)
    assert module.__file__.startswith(tree)
    return module


class Mixed(VirtualNetwork):
    def __init__(self, netmap, release, released, seed=0, **options):
        self._release, self._released = release, released
        super().__init__(netmap, seed=seed, **options)
        warmed(self)

    def start(self, name):
        if name not in self._released:
            return super().start(name)
        old, host = self._release, self.hosts[name]
        keys, chosen = [old.key_of(name)], old.Settings()
        router = host.router = old.Router(keys, chosen, self.now, self.random.randbytes)
        take, learn = router.take, router.learn
        router.take = lambda _: [getattr(outputs, type(output).__name__)(*output) for output in take()]
        # A map carries the indexes that were built from it, so each version needs a copy of its own.
        router.learn = lambda _, now: learn(old.Tables(replace(host.netmap), keys, chosen, lazy=True), now)
        return self._call(name, partial(self._learn, name))
