"""The TUN device, with whatever offloads the kernel has."""

from __future__ import annotations

import contextlib
import errno
import fcntl
import os
import socket
import struct
from pathlib import Path

from fcprouterd.netmap.errors import FcpError
from fcprouterd.service import abi

DEVICE = "/dev/net/tun"
QUEUE = 8192  # frames. It must also last through a restart, since a change of its length loses packets.

_TUNSETIFF, _TUNSETOFFLOAD, _TUNSETVNETLE = (abi.tun_ioctl(abi.HERE.write, n) for n in (202, 208, 220))
_TUNGETIFF = abi.tun_ioctl(abi.HERE.read, 210)
_SIOCSIFTXQLEN = 0x8943
_IFF_TUN, _IFF_NO_PI, _IFF_VNET_HDR = 0x0001, 0x1000, 0x4000
_CSUM, _TSO4, _TSO6, _TSO_ECN, _USO4, _USO6 = 0x01, 0x02, 0x04, 0x08, 0x20, 0x40
_TSO = _TSO4 | _TSO6 | _TSO_ECN

# Best first. USO needs Linux 6.2.
_OFFLOADS = (
    (_CSUM | _TSO | _USO4 | _USO6, ("checksum", "tso", "uso")),
    (_CSUM | _TSO, ("checksum", "tso")),
    (_CSUM, ("checksum",)),
)

_PRIVILEGE = (
    "run fcprouterd as root, or give it CAP_NET_ADMIN "
    "(systemd: AmbientCapabilities=CAP_NET_ADMIN; Docker: --cap-add NET_ADMIN)"
)


class Tun:
    def __init__(self, name: str, offloads: bool = True, inherited: int | None = None) -> None:
        self.name = name
        self.last_name = None if inherited is None else _device_of(inherited)  # in the run before
        self.inherited = self.last_name == name
        if inherited is not None and self.inherited:
            self.fd = inherited
            os.set_blocking(self.fd, False)
        else:
            if inherited is not None:
                os.close(inherited)
            self.fd = _open_device()
            try:
                self._attach()
            except BaseException:
                os.close(self.fd)
                raise
            self._lengthen_queue()
        self.offloads = self._ask_for_offloads(offloads)

    def close(self) -> None:
        """The device goes with its last descriptor, and its addresses and routes with it."""
        if self.fd >= 0:
            os.close(self.fd)
            self.fd = -1

    def _lengthen_queue(self) -> None:
        with contextlib.suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
            fcntl.ioctl(sock, _SIOCSIFTXQLEN, struct.pack("16si20x", self.name.encode(), QUEUE))

    def drops(self) -> int:
        # Not /sys, which may show another namespace.
        with contextlib.suppress(OSError):
            for line in Path("/proc/self/net/dev").read_bytes().splitlines():
                name, _, numbers = line.partition(b":")
                if name.strip() == self.name.encode():
                    return int(numbers.split()[11])
        return 0

    def _attach(self) -> None:
        request = struct.pack("16sH22x", self.name.encode(), _IFF_TUN | _IFF_NO_PI | _IFF_VNET_HDR)
        try:
            fcntl.ioctl(self.fd, _TUNSETIFF, request)
            # The offload header crosses the network, so it must not be in this host's byte order.
            fcntl.ioctl(self.fd, _TUNSETVNETLE, struct.pack("i", 1))
        except OSError as error:
            cure: dict[int | None, str] = {
                errno.EPERM: _PRIVILEGE,
                errno.EBUSY: "another program has it open; stop that, or set another name with `tun:`",
                errno.EINVAL: "the name is not valid, or is taken; set another with `tun:`",
            }
            advice = f": {cure[error.errno]}" if error.errno in cure else ""
            raise FcpError(f"cannot create the TUN device {self.name} ({error.strerror}){advice}") from None

    def _ask_for_offloads(self, wanted: bool) -> tuple[str, ...]:
        for flags, names in _OFFLOADS if wanted else ((0, ()),):
            try:
                fcntl.ioctl(self.fd, _TUNSETOFFLOAD, flags)
            except OSError:
                continue
            return names
        return ()


def _device_of(fd: int) -> str | None:
    try:
        return os.fsdecode(fcntl.ioctl(fd, _TUNGETIFF, bytes(40))[:16].partition(b"\0")[0])
    except OSError:  # it was deleted
        return None


def _open_device() -> int:
    try:
        return os.open(DEVICE, os.O_RDWR | os.O_NONBLOCK | os.O_CLOEXEC)
    except PermissionError:
        raise FcpError(
            f"no permission to open {DEVICE}: {_PRIVILEGE}; the device should have mode 0666 and, in a "
            f"container, be passed in (--device {DEVICE})"
        ) from None
    except OSError as error:
        raise FcpError(
            f"cannot open {DEVICE} ({error.strerror}): load the driver with `modprobe tun`, "
            f"or in a container pass the device in (--device {DEVICE})"
        ) from None
