"""Models of a CUBIC flow on the virtual clock: through the routers, or beside them on one of their wires."""

import struct
from collections import deque
from functools import partial

from fcprouterd.protocol.wire import ip
from tests.protocol.rig import address

SEGMENT = 1300


def tcp_frame(source, destination, number, size=SEGMENT, port=80):
    addresses = bytes(map(int, f"{source}.{destination}".split(".")))
    start = struct.pack(">BBHHHBB", 0x45, 0, 40 + size, 0, 0x4000, 64, ip.TCP)
    tcp = struct.pack(">HHIIBB6x", 40_000, port, number, 0, 0x50, 0x10) + bytes(size)
    return ip.PLAIN + start + ip.checksum(start + addresses).to_bytes(2) + addresses + tcp


class Cubic:
    """It takes a segment that three later ones overtook for lost. It counts segments, and resends none."""

    def __init__(self, net, seconds, back):
        self.net, self.end, self.back = net, net.now + seconds, back
        self.window, self.threshold, self.plateau, self.reno = 10.0, float("inf"), 0.0, 0.0
        self.flying, self.next, self.recovered, self.cut_at, self.cuts = deque(), 0, 0, 0.0, 0
        self.arrived = []  # times
        self.fill()
        self.time_out(0)

    def fill(self):
        while len(self.flying) < self.window and self.net.now < self.end:
            self.flying.append(self.next)
            self.next += 1
            self.transmit(self.next - 1)

    def time_out(self, arrived):
        if self.flying and arrived == len(self.arrived) > 0:
            self.flying.clear()
            self.cut()
            self.fill()
        if self.net.now < self.end:
            self.net.at(self.net.now + 0.5, partial(self.time_out, len(self.arrived)))

    def arrive(self, number):
        self.arrived.append(self.net.now)
        self.net.at(self.net.now + self.back, partial(self.acknowledge, number))

    def acknowledge(self, number):
        if number in self.flying:
            self.flying.remove(number)
        while self.flying and self.flying[0] + 3 <= number:
            if self.flying.popleft() >= self.recovered:
                self.cut()
        if self.window < self.threshold:
            self.window += 1
        else:
            left = (self.plateau * 0.3 / 0.4) ** (1 / 3) - (self.net.now - self.cut_at)
            self.reno += 0.53 / self.window
            self.window += max(0, max(self.plateau - 0.4 * left**3, self.reno) - self.window) / self.window
        self.fill()

    def cut(self):
        self.plateau, self.recovered, self.cut_at = self.window, self.next, self.net.now
        self.window = self.threshold = self.reno = max(0.7 * self.window, 2)
        self.cuts += 1

    def rate(self, seconds):
        """Bits a second, at the end."""
        return sum(self.end - seconds < time <= self.end for time in self.arrived) * SEGMENT * 8 / seconds


class Beside(Cubic):
    def __init__(self, net, a, b, seconds):
        self.way = net.wires[net.between(a, b)[0]].leaving[a]
        super().__init__(net, seconds, self.way.delay)

    def transmit(self, number):
        # Without some noise, two flows that are clocked by one queue lock each other out.
        self.net.at(self.net.now + self.net.random.uniform(0, 0.0002), partial(self.enqueue, number))

    def enqueue(self, number):
        way, now = self.way, self.net.now
        if way.free_at - now <= way.queue:
            way.free_at = max(way.free_at, now) + 8 * SEGMENT / way.rate
            self.net.at(way.free_at + way.delay, partial(self.arrive, number))


class Through(Cubic):
    def __init__(self, net, a, b, seconds, back):
        self.source, self.ends, keep = a, (address(net, a), address(net, b)), net.on_deliver

        def deliver(arrival):
            if arrival.frame[19] == ip.TCP:
                self.arrive(int.from_bytes(arrival.frame[34:38]))
            else:
                keep(arrival)

        net.on_deliver = deliver
        super().__init__(net, seconds, back)

    def transmit(self, number):
        self.net.send(self.source, tcp_frame(*self.ends, number))
