"""Whether this machine can run a lab of a given size, and how often its routers can afford to say hello."""

from __future__ import annotations

import contextlib
import os
import resource
from pathlib import Path

from fcprouterd.lab.record.folder import STATE_VARIABLE, Folder
from fcprouterd.lab.record.state import Options
from fcprouterd.netmap.errors import FcpError
from fcprouterd.netmap.model import MAX_RANK
from fcprouterd.netmap.network import Network

MAX_FOLDER = 107 - len("/r1000000/sock")  # a socket's path is short
TUN = "/dev/net/tun"
HELLO_INTERVALS = (0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 3.0, 5.0, 10.0, 30.0)
HELLOS_PER_CORE = 400  # a second, which leaves most of each core to traffic
_MEGABYTES = {True: 15, False: 2}  # for each node at the least, with a daemon and without


def _number(path: Path) -> int | None:
    with contextlib.suppress(OSError, ValueError, IndexError):
        return int(path.read_text().split()[0])
    return None


def fit_hello_interval(links: int, core_count: float) -> float:
    fitting = (i for i in HELLO_INTERVALS if 2 * links / i <= HELLOS_PER_CORE * core_count)
    return next(fitting, HELLO_INTERVALS[-1])


def check_options(options: Options) -> None:
    if not isinstance(options.replicas, int) or not 1 <= options.replicas <= MAX_RANK:
        raise FcpError(f"a lab has 1 to {MAX_RANK} replicas, not {options.replicas!r}")
    if options.underlay not in (4, 6):
        raise FcpError(f"the underlay is 4 or 6, not {options.underlay!r}")
    if not isinstance(options.hello_interval, int | float):
        raise FcpError(
            f"the hello interval is a number of seconds, like 0.05, not {options.hello_interval!r}"
        )
    if not 0.001 <= options.hello_interval <= 60:
        raise FcpError(f"the hello interval must be from 1 ms to 60 s, not {options.hello_interval:g} s")
    for name in options.config.keys() & {"key", "coordinators", "state", "socket", "listen"}:
        raise FcpError(f"the lab sets the daemons' `{name}` itself")


def check_machine(folder: Folder, network: Network, options: Options) -> None:
    if len(os.fsencode(folder.path)) > MAX_FOLDER:
        cure = f"shorten the lab's name or {STATE_VARIABLE}"
        raise FcpError(f"{folder.path} is longer than the {MAX_FOLDER} bytes that sockets allow; {cure}")
    if options.daemons:
        _check_tun()
    check_limits(network, options)


def _check_tun() -> None:
    try:
        os.close(os.open(TUN, os.O_RDWR))
    except PermissionError:
        raise FcpError(
            f"no permission to open {TUN}; run this with sudo, or give the device its usual mode with "
            f"`sudo chmod 666 {TUN}`"
        ) from None
    except OSError as error:
        raise FcpError(
            f"cannot open {TUN} ({error.strerror}); load the driver with `sudo modprobe tun`, "
            f"or in a container pass the device in (--device {TUN})"
        ) from None


def check_limits(network: Network, options: Options, proc: Path = Path("/proc")) -> None:
    """Raises FcpError, with every limit that is too low and the command that raises it."""
    routers = len(network.routers)
    nodes = routers + sum(len(router.hosts) for router in network.routers.values())
    tasks = nodes + (3 * routers if options.daemons else 0) + 50  # daemons have threads for a moment
    running = 0
    with contextlib.suppress(OSError, ValueError, IndexError):
        running = int((proc / "loadavg").read_text().split()[3].partition("/")[2])
    needs = {f"user.max_{kind}_namespaces": nodes + 1 for kind in ("net", "mnt", "uts")}
    needs |= {"kernel.pid_max": running + tasks, "kernel.threads-max": running + tasks}
    if options.underlay == 6:  # each end of a wire keeps entries for multicast
        needs["net.ipv6.neigh.default.gc_thresh3"] = 4 * (len(network.links) + routers)
    faults = []
    for name, needed in needs.items():
        limit = _number(proc / "sys" / name.replace(".", "/"))
        if limit is not None and limit < needed:
            faults.append(f"{name} is {limit} and must be {needed}: run `sudo sysctl -w {name}={2 * needed}`")
    most = resource.getrlimit(resource.RLIMIT_NPROC)[0]
    if os.geteuid() and most != resource.RLIM_INFINITY and most < tasks:
        faults.append(f"you may run {most} processes and need {tasks}: run `ulimit -u {2 * tasks}`")
    free, needed = _free_megabytes(proc), nodes * _MEGABYTES[options.daemons]
    if free is not None and free < needed:
        faults.append(f"{free} MB of memory are free and {needed} MB are needed: choose a smaller topology")
    if faults:
        raise FcpError(f"this machine cannot run {routers} routers: " + "; ".join(faults))


def _free_megabytes(proc: Path) -> int | None:
    with contextlib.suppress(OSError, ValueError, IndexError):
        return int((proc / "meminfo").read_text().partition("MemAvailable:")[2].split()[0]) // 1024
    return None
