import shutil
import subprocess
from random import Random

import pytest

from fcprouterd.lab.record.state import Shape
from fcprouterd.lab.site import links, relay, tc
from fcprouterd.lab.site.relay import Schedule
from fcprouterd.netmap.errors import FcpError


def departures(shape, count, gap, size=1250):
    schedule = Schedule(shape, Random(1))
    found = []
    for number in range(count):
        if (due := schedule.admit(size, number * gap)) is not None:
            schedule.sent(size)
            found.append((number * gap, due))
    return found


def test_delay_is_spread_evenly_by_jitter_and_is_never_negative():
    delays = [due - sent for sent, due in departures(Shape(delay=20, jitter=5), 2000, 0.001)]
    assert 0.015 <= min(delays) < 0.0152 and 0.0248 < max(delays) <= 0.025
    assert min(due - sent for sent, due in departures(Shape(delay=1, jitter=5), 200, 0.001)) == 0


def test_loss_takes_its_share():
    assert len(departures(Shape(loss=0.1), 10_000, 0.001)) == pytest.approx(9000, abs=100)
    assert not departures(Shape(loss=1), 1000, 0.001)


def test_a_rate_spaces_frames_and_drops_what_would_wait_too_long():
    found = departures(Shape(delay=30, rate=10**6), 10_000, 0.001)  # ten times too much
    assert len(found) == pytest.approx(1010, abs=2)
    assert max(due - sent for sent, due in found) == pytest.approx(
        0.030 + tc.QUEUE_SECONDS + 0.010, abs=0.002
    )


def test_what_waits_is_bounded():
    schedule = Schedule(Shape(delay=60_000), Random(1))
    admitted = sum(schedule.admit(1500, 0) is not None for _ in range(30_000))
    assert relay.MAX_QUEUED / 2 < admitted * 1500 <= relay.MAX_QUEUED


@pytest.mark.parametrize(
    "shape",
    [Shape(delay=-1), Shape(jitter=float("nan")), Shape(loss=5), Shape(rate="1mbit"), Shape(delay=1e9)],
)
def test_a_shape_out_of_range_is_refused(shape):
    with pytest.raises(FcpError, match="must be from 0 to"):
        links.check_shape(shape)


@pytest.mark.needs("tc", "iproute2")
@pytest.mark.parametrize(
    ("shape", "words"),
    [
        (Shape(20, 2, 0.015, 10**7), "limit 134 delay 20ms 2ms loss 1.5% rate 10Mbit"),
        (Shape(delay=6000, rate=40 * 10**9), "limit 100000 delay 6s rate 40Gbit"),
    ],
)
def test_iproute2_reads_a_netem_request_as_it_was_meant(tmp_path, shape, words):
    (tmp_path / "request").write_bytes(tc.netem(1, shape))
    program = shutil.which("tc") or "/usr/sbin/tc"
    printed = subprocess.check_output([program, "monitor", "file", tmp_path / "request"], text=True)
    assert "qdisc netem" in printed and words in " ".join(printed.split())
