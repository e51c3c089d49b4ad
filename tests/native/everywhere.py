"""With `pytest -p tests.native.everywhere`, every router on the virtual clock uses the C extension."""

from fcprouterd.sim import network
from tests.support import CompiledRouter

network.Router = CompiledRouter
