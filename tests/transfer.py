"""Traffic between the routers of a site: each kind of batch, and TCP at full speed across a silent cut."""

import os
import signal
import socket
import struct
import time
from concurrent.futures import ThreadPoolExecutor

from fcprouterd.daemon.datapath.batches import UDP_SEGMENT
from tests.hosts import SO_RCVBUFFORCE

DETOUR = [("a", "b"), ("a", "c"), ("c", "b")]
BLOCK = 1_000_003  # a prime, so that bytes out of place cannot pass for the right ones


def address(host, family=socket.AF_INET):
    return host.request("status")["address" if family == socket.AF_INET else "address6"]


def counter(host, name):
    tables = host.request("counters")
    return (tables["counts"] | tables["drops"])[name]


def joined(source, sink, family=socket.AF_INET, kind=socket.SOCK_DGRAM):
    near, far = source.socket(family, kind), sink.socket(family, kind)
    far.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 8 << 20)
    far.bind((address(sink, family), 0))
    if kind == socket.SOCK_STREAM:
        far.listen()
    for end in (near, far):
        end.settimeout(60)
    near.connect(far.getsockname())
    return near, far


def assert_carries(source, sink, family):
    """TCP, a UDP burst, and small packets that wait at the TUN and so travel as runs."""
    data = os.urandom(1 << 20)
    near, listener = joined(source, sink, family, socket.SOCK_STREAM)
    with ThreadPoolExecutor(1) as thread, listener.accept()[0] as far:
        far.settimeout(60)
        thread.submit(near.sendall, data)
        assert far.makefile("rb").read(len(data)) == data

    near, far = joined(source, sink, family)
    small, large = [os.urandom(64) for _ in range(100)], [os.urandom(1200) for _ in range(20)]
    source.daemon.send_signal(signal.SIGSTOP)
    for datagram in small:
        near.send(datagram)
    source.daemon.send_signal(signal.SIGCONT)
    near.sendmsg([b"".join(large)], [(socket.IPPROTO_UDP, UDP_SEGMENT, struct.pack("H", 1200))])
    assert sorted(far.recv(2000) for _ in range(120)) == sorted(small + large)


def transfer_across_a_cut(site, size):
    """From a to b, the first two hosts behind the site's gateway, which stops passing their own datagrams."""
    block = os.urandom(BLOCK)
    twice, blocks = block * 2, size // BLOCK
    listener, sender = (site[name].socket(kind=socket.SOCK_STREAM) for name in "ba")
    listener.bind(("10.0.0.2", 0))
    listener.listen()
    sender.settimeout(60)
    sender.connect(listener.getsockname())
    ends = (("198.18.1.2", "198.18.2.2"), ("198.18.2.2", "198.18.1.2"))
    rules = "".join(f"ip rule %(verb)s from {one} to {other} blackhole;" for one, other in ends)

    def rescued():
        return sum(site[name].request("counters")["counts"]["rescued"] for name in "ab")

    def send():
        for _ in range(blocks // 2):
            sender.sendall(block)
        cutting, sent = threads.submit(site["net"].run, rules % {"verb": "add"}), blocks // 2
        while not cutting.done() and sent < 100 * blocks:
            sender.sendall(block)
            sent += 1
        for _ in range(blocks // 2):
            sender.sendall(block)
        sender.shutdown(socket.SHUT_WR)
        cutting.result()
        return (sent + blocks // 2) * BLOCK

    before, received, intact, pause = rescued(), 0, True, 0.0
    with ThreadPoolExecutor(2) as threads, listener.accept()[0] as receiver:
        sending, last = threads.submit(send), time.monotonic()
        receiver.settimeout(60)
        while data := receiver.recv(BLOCK):
            intact &= twice.startswith(data, received % BLOCK)
            received += len(data)
            pause, last = max(pause, time.monotonic() - last), time.monotonic()
    site["net"].run(rules % {"verb": "del"})
    intact &= received == sending.result()
    return {"bytes": received, "intact": intact, "rescued": rescued() - before, "longest_pause": pause}
