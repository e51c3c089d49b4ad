import subprocess
import sys

import pytest


@pytest.mark.parametrize(
    "statement", ["from pyroute2.netlink.rtnl.tcmsg import tcmsg", "from pyroute2 import IPRoute, netns"]
)
def test_the_rest_of_pyroute2_is_left_out_until_somebody_wants_it(statement):
    script = (
        "import sys, fcprouterd.daemon.serve\n"
        "assert 'pyroute2.iproute' not in sys.modules and 'prometheus_client' not in sys.modules\n"
        + statement
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_doctor_and_the_metrics_load_only_when_used():
    script = "import sys, fcprouterd.daemon.serve; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {f"fcprouterd.daemon.inspect.{name}" for name in ("doctor", "symptoms", "metrics")} & {*loaded}
