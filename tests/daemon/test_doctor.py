"""Mistakes whose symptoms have several causes: the cure names the likely ones."""

import pytest

from fcprouterd.daemon.inspect.doctor import diagnose
from fcprouterd.daemon.inspect.symptoms import Symptoms

STATUS = {
    "listen": "[::]:4747",
    "public_keys": ["MINE="],
    "flooding": {
        "store_error": None,
        "clones": [],
        "peers": [{"name": "den", "revision": None, "problem": None}],
    },
    "exits": [],
    "loop_lag_ms": {"max": 0},
}


def down(reason, revision=4, dials="both"):
    link = {"neighbour": "den", "endpoint": "192.0.2.2:4747", "tag": "00", "state": "down", "reason": reason}
    return {
        "newest_revision": 4,
        "in_map": True,
        "links": [link | {"neighbour_revision": revision, "dials": dials}],
    }


@pytest.mark.parametrize(
    ("symptoms", "check", "cure"),
    [
        pytest.param({}, "map", "the map lists this host's key, MINE=", id="a new host with the wrong key"),
        pytest.param(down("silent", 5), "map", "was removed or given another key", id="a removed host"),
        pytest.param(down("one-way"), "neighbours", "that den is at 192.0.2.2:4747", id="its endpoint"),
        pytest.param(down("silent"), "neighbours", "both routers' endpoints", id="this host's endpoint"),
        pytest.param(down("silent", dials="self"), "neighbours", "upgrade den", id="this host is behind NAT"),
        pytest.param(
            down("silent", dials="neighbour"), "neighbours", "doctor` on den", id="it is behind NAT"
        ),
        pytest.param(down("no handshake", dials="neither"), "neighbours", "one of the two", id="both are"),
        pytest.param({}, "map", "under `join`", id="a new host behind NAT"),
        pytest.param({"restart_needed": ["tun"]}, "configuration", "restart the daemon", id="a fixed field"),
        pytest.param({"reload_problem": "a typo"}, "configuration", "correct the file", id="a bad file"),
    ],
)
def test_the_cure_fits_the_mistake(symptoms, check, cure):
    (finding,) = [found for found in diagnose(Symptoms(STATUS, **symptoms)) if found["check"] == check]
    assert cure in finding["cure"]
