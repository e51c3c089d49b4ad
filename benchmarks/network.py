"""A lab as the overload benchmark reads it: its ends, its counters, its memory, and when it is calm."""

import re
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path

import yaml

from benchmarks.allpairs import AllPairs
from benchmarks.figures import summed
from benchmarks.traffic import End
from fcprouterd.lab import Lab
from fcprouterd.netmap.errors import FcpError
from tests.support import until

PATIENCE = 30  # seconds


@contextmanager
def running(topology, extension, hold=True):
    with (
        Lab(topology, config={"extension": extension, "hold": hold}, note=lambda _: None) as lab,
        closing(Network(lab)) as network,
    ):
        datapath = network.request(network.names[0], "status")["datapath"]
        assert (datapath["path"] == "c") == extension, datapath["reason"]
        network.calm()  # the first packets to each router compute its routes
        yield network


class Network:
    def __init__(self, lab):
        self.lab = lab
        self.ends = {
            router["name"]: End(router["pid"], router["address"], partial(lab.socket, router["name"]))
            for router in lab.show()["routers"]
        }
        self.names = sorted(self.ends)
        self._pairs = AllPairs(self.ends.values())

    def close(self):
        self._pairs.close()

    def request(self, router, name, /, **arguments):
        """A router that is swamped may need several tries."""

        def answer():
            with suppress(FcpError):
                return self.lab.request(router, name, **arguments)

        return until(answer, f"{router} to answer `{name}`")

    def counters(self, without=None):
        return summed(self.request(name, "counters") for name in self.names if name != without)

    def hold(self, hold):
        """By a reload, so that holding and not holding can take turns on a machine whose speed drifts."""
        for router in self.lab.show()["routers"]:
            path = Path(router["config"])
            path.write_text(yaml.safe_dump(yaml.safe_load(path.read_text()) | {"hold": hold}))
            self.request(router["name"], "reload")
        self.calm()

    def largest_mb(self):
        """The most that any daemon has had resident since it started."""
        pids = [router["daemon_pid"] for router in self.lab.show()["routers"]]
        peaks = [re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1] for pid in pids]
        return max(map(int, peaks)) * 1024 / 1e6

    def time_to_answer(self):
        return self._pairs.time_to_answer(PATIENCE)

    def calm(self):
        """So that one measurement's aftermath is no part of the next."""
        self.time_to_answer()
        with suppress(FcpError):  # a network that never calms is a result, which the next figures show
            self.lab.wait_for_links(PATIENCE)
