"""Policies on real daemons."""

import pytest

from fcprouterd.lab.traffic.stream import Stream
from tests.labs import running
from tests.policed import AVOIDING, DUPLICATED, MONITORED, NETWORK, carrying, frame_sizes, watched
from tests.support import until

pytestmark = pytest.mark.root


@pytest.fixture
def lab():
    with running(NETWORK) as lab:
        yield lab


def test_a_capture_on_an_avoided_router_shows_none_of_the_policys_packets(lab):
    with (
        frame_sizes(lab, "near") as sizes,
        Stream(lab, "a", "z", rate=300, size=700, port=AVOIDING) as policed,
        Stream(lab, "a", "z", rate=100, size=500) as other,
    ):
        policed.wait(100)
        lab.link_blackhole("middle", "z")
        policed.wait(200)
        result = policed.measure()
        lab.link_down("a", "far")
        until(lambda: lab.request("a", "trace", router="z", policy="avoiding")["reason"] == "policy_no_path")
        other.wait(50)
    assert carrying(sizes, 700) == 0 < carrying(sizes, 500)
    assert (result.lost, result.duplicated) == (0, 0)


def test_a_duplicated_stream_loses_and_repeats_nothing_at_twenty_percent_loss():
    with running(NETWORK, config={"hold": False}) as lab:  # so that resending cannot take the credit
        lab.link_set("near", "z", loss=0.2)
        result = Stream(lab, "a", "z", rate=500, count=1000, port=DUPLICATED, patience=20).start().join()
        assert (result.lost, result.duplicated) == (0, 0)
        assert lab.request("z", "counters")["drops"]["duplicate"] > 0


def test_a_monitored_stream_leaves_a_lossy_link(lab):
    with Stream(lab, "a", "z", rate=200, port=MONITORED) as stream:
        stream.wait(50)
        bad = until(lambda: watched(lab)[1])[0]["path"]
        lab.link_set(*bad[-2:], loss=0.2)
        until(lambda: all(bad[-2] not in route["path"] for route in watched(lab)[1]), "two clean routes")
    assert bad[-2] not in lab.request("a", "trace", router="z", policy="monitored")["path"]
