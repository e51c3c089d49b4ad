"""Wires alone, with no daemons to hide what they do."""

import contextlib
import socket
import time

import pytest
from pyroute2.netlink import rtnl
from pyroute2.netlink.rtnl.tcmsg import tcmsg

from fcprouterd.lab.site import rtnetlink, tc
from fcprouterd.netmap.network import LinkSpec
from tests.labs import ring, running
from tests.support import until

pytestmark = pytest.mark.root

EXPERIMENTAL = 0x88B5  # an EtherType
FORCED_BUFFERS = (32, 33)  # SO_SNDBUFFORCE and SO_RCVBUFFORCE


class Ends:
    def __init__(self, lab, stack):
        self.lab, self.link = lab, lab.show()["links"][0]
        family = socket.AF_INET6 if ":" in self.link["addresses"][0] else socket.AF_INET
        self.sockets = [stack.enter_context(lab.socket(end, family, socket.SOCK_DGRAM)) for end in "ab"]
        for sock, address in zip(self.sockets, self.link["addresses"], strict=True):
            sock.bind((address, 0))
            for option in FORCED_BUFFERS:  # or netem's queue would hold the sender back
                sock.setsockopt(socket.SOL_SOCKET, option, 4 << 20)

    def cross(self, side=0, count=1, size=10, patience=0.2):
        """How long after the first was sent each datagram arrived."""
        sender, receiver = self.sockets[side], self.sockets[1 - side]
        receiver.settimeout(patience)
        began, times = time.monotonic(), []
        for _ in range(count):
            sender.sendto(bytes(size), receiver.getsockname())
        with contextlib.suppress(TimeoutError):
            while len(times) < count:
                receiver.recv(size)
                times.append(time.monotonic() - began)
        return times

    def works(self, side=0):
        return bool(self.cross(side, patience=30))

    def carriers(self):
        return [
            self.lab.run(end, "cat /sys/class/net/wire1/carrier", check=False).stdout.strip() for end in "ab"
        ]


@contextlib.contextmanager
def wire(network=None, **options):
    with running(network or ring(2), daemons=False, **options) as lab, contextlib.ExitStack() as stack:
        yield lab, Ends(lab, stack)


@pytest.mark.needs("ip", "iproute2")
@pytest.mark.parametrize("underlay", [4, 6])
def test_a_wire_works_again_after_a_plain_ip_link_set_up(underlay):
    with wire(underlay=underlay) as (lab, ends):
        assert ends.works()
        lab.link_down("a", "b")
        with pytest.raises(OSError, match="unreachable"):
            ends.cross()
        for end in "ab":
            lab.run(end, "ip link set wire1 up")
        until(lambda: ends.cross(0) and ends.cross(1))


@pytest.mark.parametrize("delay", [0, 5])
def test_a_blackhole_is_silent_and_may_be_one_way(delay):
    with wire() as (lab, ends):
        lab.link_set("a", "b", delay=delay)
        lab.link_blackhole("b", "a", one_way=True)
        assert ends.works(0) and not ends.cross(1)
        lab.link_blackhole("a", "b", one_way=True)
        assert not ends.cross(0) and not ends.cross(1) and ends.carriers() == ["1", "1"]
        lab.link_down("a", "b")
        lab.link_up("a", "b")
        assert until(ends.cross)[0] >= delay / 1000 and until(lambda: ends.cross(1))


def test_delay_jitter_loss_and_rate_act_on_any_ethernet_frame():
    network = ring(2)
    network.links = [LinkSpec(("a", "b"), delay=40)]
    with wire(network, delays=True) as (lab, ends):
        with contextlib.ExitStack() as stack:
            near, far = (
                stack.enter_context(lab.socket(end, socket.AF_PACKET, socket.SOCK_RAW)) for end in "ab"
            )
            for sock in (near, far):
                sock.bind(("wire1", EXPERIMENTAL))
            frame = bytes.fromhex("01005e000005 020000000001 88b5") + b"multicast".ljust(46)
            far.settimeout(30)
            began = time.monotonic()
            near.send(frame)
            assert far.recv(100) == frame and time.monotonic() - began >= 0.040

        lab.link_set("a", "b", jitter=30)
        times = ends.cross(count=100, patience=30)
        assert len(times) == 100 and times[0] >= 0.010 and times[-1] >= 0.060

        lab.link_set("a", "b", delay=0, jitter=0, loss=0.5, one_way=True)
        assert 50 < len(ends.cross(0, count=200, patience=0.5)) < 150
        assert len(ends.cross(1, count=100, patience=30)) == 100

        lab.link_set("a", "b", loss=0, rate=2_000_000)
        times = ends.cross(count=100, size=1208, patience=0.5)  # 5 ms each
        assert 15 <= len(times) < 100 and times[-1] >= 0.005 * len(times)


@pytest.mark.needs("tc", "iproute2")
def test_where_netem_is_accepted_it_takes_turns_with_the_blackhole(monkeypatch):
    """A discipline that every kernel has stands in for netem's request."""

    def stand_in(index, shape):
        place = {"index": index, "handle": 2 << 16, "parent": 0xFFFFFFFF}
        return rtnetlink.request(tcmsg, rtnl.RTM_NEWQDISC, rtnetlink.PUT, **place, TCA_KIND="pfifo")

    def discipline():
        return lab.run("a", "tc qdisc show dev wire1").stdout.split()[1]

    monkeypatch.setattr(tc, "netem", stand_in)
    with wire() as (lab, _):
        for step, expected in [
            (lambda: lab.link_set("a", "b", delay=5), "pfifo"),
            (lambda: lab.link_blackhole("a", "b"), "blackhole"),
            (lambda: lab.link_set("a", "b", delay=6), "blackhole"),
            (lambda: lab.link_up("a", "b"), "pfifo"),
            (lambda: lab.link_set("a", "b", delay=0), "noqueue"),
        ]:
            step()
            assert discipline() == expected
        assert not (lab.folder / "relay.sock").exists()


def test_daemons_work_over_ipv6_wires_and_in_separate_pieces():
    network = ring(4)
    network.links = [LinkSpec(("a", "b")), LinkSpec(("c", "d"))]
    with running(network, underlay=6) as lab:
        assert lab.request("a", "links")[0]["endpoint"].startswith("[")
        pairs = [("a", "b"), ("d", "c")]
        assert lab.pingall(4, 1332, pairs=pairs) and lab.pingall(6, 1312, pairs=pairs)
