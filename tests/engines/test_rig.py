"""What the other tests here rely on."""

import subprocess
import sys
from pathlib import Path

from tests.support import ROOT, until

ABANDONED = """
import time
from tests.engines.fleet import Fleet
fleet = Fleet()
(sea,) = fleet.boot("sea")
print(fleet.cgroup, fleet.scratch, f"/proc/{sea.pid}", flush=True)
time.sleep(120)
"""


def test_nothing_outlives_a_test_run_that_is_killed():
    with subprocess.Popen(
        [sys.executable, "-c", ABANDONED], cwd=ROOT, stdout=subprocess.PIPE, text=True
    ) as run:
        traces = [Path(word) for word in run.stdout.readline().split()]
        existed = [trace.exists() for trace in traces]
        run.kill()
    assert existed == [True] * 3
    until(lambda: not any(trace.exists() for trace in traces), "the sandbox to go")


def test_the_gateway_leads_nowhere_and_counts_leaks(fleet):
    (sea,) = fleet.boot("sea")
    assert fleet.run("ip route show default; ip -6 route show default") == ""
    assert [line.split()[0][:3] for line in fleet.run("ip -brief link").splitlines()] == ["lo", "br0", "vb-"]
    assert fleet.leaked() == 0
    for count, address in enumerate((sea.address, sea.address6), 1):
        assert not sea.succeeds(f"ping -c1 -W0.1 {address}")
        until(lambda count=count: fleet.leaked() == count, f"a leak to {address}")
