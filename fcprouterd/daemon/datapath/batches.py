"""The data path's system calls, many datagrams at a time. native/batches.c is its twin.

A reader stops after `most` reads or about `enough` bytes, and then says that more may be waiting. It
raises OSError only if it has read nothing. A writer tries everything, and returns what was refused,
each with its errno.
"""

from __future__ import annotations

import os
import socket
import struct

from fcprouterd.protocol.outputs import Send
from fcprouterd.protocol.wire.segments import join

__all__ = ["join", "read_frames", "receive", "send", "write_frames"]

LARGEST_READ = 65_535 + 50
MAX_SEGMENTS = 64
MAX_SEND = 65_000
UDP_SEGMENT = 103

_CONTROL_SPACE = 3 * socket.CMSG_SPACE(4)
_INT = struct.Struct("i")
_SHORT = struct.Struct("H")

Arrival = tuple[bytes, int, int]  # datagrams laid end to end, their size (0 for one), their TOS


def read_frames(fd: int, most: int, enough: int) -> tuple[list[bytes], bool]:
    frames: list[bytes] = []
    try:
        for _ in range(most):
            frames.append(frame := os.read(fd, LARGEST_READ))
            if (enough := enough - len(frame)) <= 0:
                break
    except BlockingIOError:
        return frames, False
    except OSError:
        if not frames:
            raise
        return frames, False
    return frames, True


def write_frames(fd: int, frames: list[bytes]) -> list[tuple[bytes, int]]:
    refused = []
    for frame in frames:
        try:
            os.write(fd, frame)
        except OSError as error:
            refused.append((frame, error.errno or 0))
    return refused


def receive(sock: socket.socket, most: int, enough: int) -> tuple[list[Arrival], bool]:
    arrivals: list[Arrival] = []
    try:
        for _ in range(most):
            data, control, _, _ = sock.recvmsg(LARGEST_READ, _CONTROL_SPACE)
            segment = tos = 0
            for level, _, value in control:
                if len(value) == 1:
                    tos = value[0]
                elif level == socket.IPPROTO_UDP:
                    (segment,) = _INT.unpack(value)
                else:
                    (tos,) = _INT.unpack(value)
            arrivals.append((data, segment, tos))
            if (enough := enough - len(data)) <= 0:
                break
    except BlockingIOError:
        return arrivals, False
    except OSError:
        if not arrivals:
            raise
        return arrivals, False
    return arrivals, True


def send(sock: socket.socket, sends: list[Send], ipv6: bool, gso: bool) -> list[tuple[Send, int]]:
    refused = []
    for one in sends:
        _, data, segment, tos = one
        if not segment and not tos:
            try:
                sock.send(data)
            except OSError as error:
                refused.append((one, error.errno or 0))
            continue
        control = []
        if tos and ipv6:
            control.append((socket.IPPROTO_IPV6, socket.IPV6_TCLASS, _INT.pack(tos)))
        elif tos:
            control.append((socket.IPPROTO_IP, socket.IP_TOS, _INT.pack(tos)))
        step = segment or len(data)
        if segment and gso:
            control.append((socket.IPPROTO_UDP, UDP_SEGMENT, _SHORT.pack(segment)))
            step *= min(MAX_SEGMENTS, MAX_SEND // segment)
        view = memoryview(data)
        for start in range(0, len(data), step):
            try:
                sock.sendmsg([view[start : start + step]], control)
            except OSError as error:
                refused.append((one, error.errno or 0))
    return refused
