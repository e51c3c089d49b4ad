"""A signed map is refused with MapError. A body that is accepted is canonical, and a router can use it."""

import contextlib

from msgspec import msgpack

from fcprouterd.daemon.kernel.plan import plan_map
from fcprouterd.netmap.build import network_of
from fcprouterd.netmap.delta import apply_delta, make_delta
from fcprouterd.netmap.encoding import decode_map, encode_map
from fcprouterd.netmap.errors import MapError
from fcprouterd.netmap.netfile import network_to_json
from fcprouterd.netmap.signed import open_map, read_statement, sign_map
from fcprouterd.protocol.flood.trust import Trust, vouchers_of
from fcprouterd.protocol.maps.tables import Tables
from fcprouterd.protocol.router import Router
from fcprouterd.protocol.settings import Settings
from fcprouterd.sim.network import key_of
from fuzz import line
from fuzz.samples import from_hex
from fuzz.trees import mutated

_SIGNED = from_hex("statement.hex") + from_hex("map.hex")
_TRUSTED = [read_statement(from_hex("statement.hex")).signer]
_KEYS = [key_of("b")]


def seeds():
    return [_SIGNED, from_hex("map.hex"), encode_map(line.MAP)]


def mutate(data, rng):
    return mutated(msgpack, data, rng)


def check(data):
    with contextlib.suppress(MapError):
        open_map(data, _TRUSTED)
        assert data == _SIGNED
    try:
        netmap = decode_map(data)
    except MapError:
        return
    assert encode_map(netmap) == data
    statement = sign_map(netmap, bytes(32)).statement
    assert apply_delta(line.MAP, make_delta(line.MAP, netmap), statement).body == data
    Trust.of([], netmap).widened(netmap.name, vouchers_of(netmap))
    network_to_json(network_of(netmap))
    tables, router = Tables(netmap, _KEYS, Settings()), Router(_KEYS, Settings(), 0.0)
    plan_map(netmap, tables.me)
    router.learn(tables, 0.0)
    router.wake(0.0)
