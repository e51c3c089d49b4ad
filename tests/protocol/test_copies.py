"""The egress removes copies, and only copies."""

import random
from dataclasses import replace

import pytest

from fcprouterd.protocol.settings import Settings
from tests.protocol.rig import Stream, counted, packet_for, say, started, tap

pytestmark = pytest.mark.usefixtures("compiled")


def test_when_only_acknowledgements_are_lost_every_held_packet_is_a_copy():
    net = started()
    stream = Stream(net, "a", "c", 0.5, 1000)
    net.run(0.2)
    net.link_blackhole("c", "b", one_way=True)
    stream.finish().assert_whole()
    assert counted(net, "duplicate") >= counted(net, "rescued") - 1 > 0


@pytest.mark.parametrize("end", ["a", "c"])
def test_copies_are_removed_and_nothing_else_after_a_restart_of_either_end(end):
    net = started()
    Stream(net, "a", "c", 0.3).finish(0.1).assert_whole()
    net.kill(end)
    net.start(end)
    net.settle()
    stream = Stream(net, "a", "c", 0.5, 1000)
    net.run(0.2)
    net.link_blackhole("c", "b", one_way=True)
    stream.finish().assert_whole()
    assert counted(net, "duplicate") > 0


def test_a_router_off_the_path_cannot_have_a_packet_dropped():
    """Not even with the identifiers of earlier packets to go by."""
    net = started(settings=Settings(check_sources=False))
    seen, rng = tap(net, "c"), random.Random(0)
    Stream(net, "a", "c", 0.1).finish(0.1)
    known = [int.from_bytes(packet.identifier) for packet in seen]
    guesses = [known[-1] + step for step in range(1, 300)] + [*range(300)]
    guesses += [rng.getrandbits(128) for _ in range(300)]
    for guess in guesses:
        say(net, "y", "c", packet_for(net, "a", "c", identifier=guess.to_bytes(16)))
    # Its own identifiers are sound, but say nothing about another ingress.
    for _ in range(300):
        own = packet_for(net, "y", "c")
        net["y"].switch.ingress.stamp(own)
        say(net, "y", "c", replace(own, ingress=1))
    Stream(net, "a", "c", 1).finish().assert_whole()
    assert counted(net, "duplicate") == 0


def test_replays_from_many_old_epochs_do_not_make_the_egress_forget_the_live_one():
    net = started()
    seen = tap(net, "c")
    for _ in range(12):
        net.kill("a")
        net.start("a")
        net.settle()
        Stream(net, "a", "c", 0.005).finish(11)
    stream = Stream(net, "a", "c", 0.05).finish(0.1)
    for packet in list(seen):
        say(net, "y", "c", packet)
    stream.finish().assert_whole()
