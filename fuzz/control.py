"""A line on a control socket gets one line of JSON back, whichever request's arguments it is read as."""

import json

import msgspec

from coordinator import requests as coordinator_requests
from fcprouterd.daemon.inspect import requests as router_requests
from fcprouterd.netmap.errors import FcpError
from fcprouterd.protocol import report
from fcprouterd.service.envelope import Arguments, error_line, parse_arguments, parse_request, result_line
from fuzz import line
from fuzz.samples import V1
from fuzz.trees import mutated

_SHAPES = [
    shape
    for module in (router_requests, coordinator_requests)
    for shape in vars(module).values()
    if isinstance(shape, type) and issubclass(shape, Arguments)
]
_ROUTER = line.started()["a"]


def seeds():
    frozen = [json.loads(text)[0] for text in (V1 / "status-socket.jsonl").read_text().splitlines()]
    more = [
        {"request": "route_get", "address": "fd00::3"},
        {"request": "trace", "router": "c", "policy": "p", "current": True},
        {"request": "capture", "neighbours": ["b"], "direction": "in", "count": 3, "duration_s": 1.5},
        {"request": "apply", "network": "name: x\n", "force": True, "note": "\u00e9"},
        {"request": "drain", "routers": ["a", "b"], "ordinal": 0},
    ]
    return [json.dumps({"version": 1} | request).encode() for request in frozen + more]


def _answer(data, shape):
    try:
        arguments = parse_arguments(parse_request(data)[1], shape)
        if isinstance(arguments, router_requests.RouteGet):
            return result_line(report.route_get(_ROUTER, arguments.address))
        if isinstance(arguments, router_requests.Trace):
            _ROUTER.take(1.0)
            return result_line(_ROUTER.trace(arguments.router, 1.0, arguments.policy, arguments.current))
        return result_line(arguments)
    except FcpError as error:
        return error_line("failed", str(error))


def mutate(data, rng):
    return mutated(msgspec.json, data, rng)


def check(data):
    for shape in _SHAPES:
        answer = _answer(data, shape)
        assert answer.count(b"\n") == 1 and json.loads(answer)["version"] == 1
