"""The keeper: the one process that a lab's namespaces, daemons and coordinators all descend from.

It lives in namespaces of its own, inside a user namespace if it lacks privileges. It imports the
daemon once and forks it for each router, so routers share those pages and start at once. Its
children die with it. Until it is released, it takes the lab down when its owner dies.
"""

from __future__ import annotations

import contextlib
import errno
import importlib
import os
import select
import signal
import socket
import sys
import traceback
from collections.abc import Callable
from pathlib import Path

from fcprouterd.lab.record.folder import Folder
from fcprouterd.lab.site import names
from fcprouterd.lab.site.warmup import warm_up
from fcprouterd.lab.system import channel, linux, processes
from fcprouterd.lab.system.processes import Process
from fcprouterd.netmap.errors import FcpError

READY = "ready"
CHECK_SECONDS = 2.0
_NODE = linux.NEWNET | linux.NEWNS | linux.NEWUTS
_PROGRAMS = {
    "fcprouterd": "fcprouterd.daemon.main",
    "fcp-coordinator": "coordinator.main",
    "fcplab-relay": "fcprouterd.lab.site.relay",
}
_EVERYWHERE = {
    "ipv4/conf/all/rp_filter": 0,
    "ipv4/conf/default/rp_filter": 0,
    "ipv4/icmp_ratelimit": 0,
    "ipv6/icmp/ratelimit": 0,
    "ipv6/conf/all/accept_dad": 0,
    "ipv6/conf/default/accept_dad": 0,
    "ipv6/conf/default/router_solicitations": 0,
    "ipv6/conf/default/keep_addr_on_down": 1,  # so that a wire works again after `ip link set up`
}


def _set(settings: dict[str, int]) -> None:
    """Each family's folder is looked up once: the kernel searches a list of every namespace's for it."""
    for family in {name.partition("/")[0] for name in settings}:
        with contextlib.suppress(FileNotFoundError), contextlib.chdir(f"/proc/sys/net/{family}"):
            for name, value in settings.items():
                if name.startswith(f"{family}/"):
                    Path(name.partition("/")[2]).write_text(str(value))


def _configure_namespace(forward: bool) -> None:
    """A new namespace copies some of the host's settings."""
    _set(_EVERYWHERE | {"ipv4/ip_forward": int(forward), "ipv6/conf/all/forwarding": int(forward)})


def _refusal(error: OSError, what: str) -> FcpError:
    if error.errno == errno.ENOSPC:
        cure = "raise the sysctls user.max_user_namespaces, max_net_namespaces and max_mnt_namespaces"
        return FcpError(f"the kernel allows no more namespaces; {cure}, or run this with sudo")
    return FcpError(
        f"no permission to {what} ({error.strerror}). The lab needs root, or user namespaces, which this "
        "system does not allow (see the sysctls kernel.unprivileged_userns_clone and "
        "kernel.apparmor_restrict_unprivileged_userns); run this with sudo, "
        "or in a container with --privileged"
    )


def _isolate(folder: Folder, token: str) -> None:
    try:
        try:
            linux.unshare(_NODE)
        except PermissionError:
            maps = {"setgroups": "deny", "uid_map": f"0 {os.geteuid()} 1", "gid_map": f"0 {os.getegid()} 1"}
            linux.unshare(linux.NEWUSER | _NODE)
            for name, text in maps.items():
                Path("/proc/self", name).write_text(text)
        # First, or the mounts below would show on the host.
        linux.mount("none", "/", None, linux.MS_REC | linux.MS_SLAVE)
        folder.mark.mkdir()
        linux.mount(processes.mark(token), folder.mark, "tmpfs")
        names.install(folder.hosts, folder.mark)
        _configure_namespace(forward=False)
    except OSError as error:
        raise _refusal(error, "set up namespaces") from None


class Keeper:
    def __init__(self, folder: Folder, token: str, owner: int) -> None:
        self._folder, self._token = folder, token
        self._owner: int | None = owner
        self._listener = channel.listen(folder.keeper_socket)
        self._lifeline, _ = os.pipe()  # never written to

    def serve(self) -> None:
        handlers: dict[str, Callable[..., object]] = {
            "node": self._node,
            "program": self._program,
            "socket": self._socket,
            "sysctl": self._sysctl,
            "warm": warm_up,
            "release": self._release,
        }
        while self._folder.token == self._token:  # someone may delete the folder
            poll = select.poll()
            for descriptor in (self._listener.fileno(), self._owner):
                if descriptor is not None:
                    poll.register(descriptor, select.POLLIN)
            for descriptor, _ in poll.poll(CHECK_SECONDS * 1000):
                if descriptor == self._owner:
                    return
                channel.answer(self._listener, handlers)

    def _release(self) -> None:
        if self._owner is not None:
            os.close(self._owner)
            self._owner = None

    def _node(self, name: str, forward: bool) -> Process:
        """Makes a node's namespaces, and a process that holds them.

        That is a shell, which waits for the keeper's pipe to close: a fork would take 25 times the memory.
        """
        try:
            with linux.returning("net", "uts", "mnt"):
                linux.unshare(_NODE)
                socket.sethostname(names.hostname(name))
                _configure_namespace(forward)
                with contextlib.suppress(PermissionError):  # refused in a container that hides parts of /sys
                    linux.mount("sysfs", "/sys", "sysfs")
                argv = ["sh", "-c", "read never", "fcplab-node", name]
                listen = (os.POSIX_SPAWN_DUP2, self._lifeline, 0)
                return Process.of(os.posix_spawn("/bin/sh", argv, {}, file_actions=[listen]))
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EPERM):
                raise _refusal(error, "make a namespace") from None
            raise

    def _program(self, argv: list[str], log: str, node: list[int] | None, own_session: bool) -> Process:
        def prepare() -> None:
            if own_session:
                os.setsid()
            if node:
                linux.join(_pid(node), "net", "uts", "mnt")
            output = os.open(log, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o644)
            for descriptor in (1, 2):
                os.dup2(output, descriptor)

        return self._fork(argv, prepare, lambda: importlib.import_module(_PROGRAMS[argv[0]]).main(argv[1:]))

    def _socket(self, node: list[int] | None, family: int, kind: int, protocol: int) -> socket.socket:
        with linux.visiting(_pid(node)):
            return socket.socket(family, kind, protocol)

    def _sysctl(self, node: list[int] | None, settings: dict[str, int]) -> None:
        with linux.visiting(_pid(node)):
            _set(settings)

    def _fork(self, title: list[str], prepare: Callable[[], None], run: Callable[[], object]) -> Process:
        """Returns once the child is prepared, or raises what it met."""
        keeper = os.getpid()
        reading, writing = os.pipe()
        with open(reading, "rb", 0) as pipe:
            try:
                if not (pid := os.fork()):
                    _live(keeper, writing, title, prepare, run)
            finally:
                os.close(writing)
            child = Process.of(pid)
            if failure := pipe.read(1):
                raise OSError(failure[0], os.strerror(failure[0]))
        return child


def _pid(node: list[int] | None) -> int:
    """No node means the keeper's own namespace."""
    if node and not Process(*node).alive:
        raise FcpError("the process that held this node has been killed; take the lab down and up again")
    return node[0] if node else os.getpid()


def _live(
    keeper: int, pipe: int, title: list[str], prepare: Callable[[], None], run: Callable[[], object]
) -> None:
    """A child's whole life. It never returns into the keeper's frames, whose descriptors it has closed."""
    status = 1
    try:
        try:
            linux.die_with(keeper)
            for number in (signal.SIGCHLD, signal.SIGTERM):
                signal.signal(number, signal.SIG_DFL)
            linux.retitle(title)
            prepare()
        except (OSError, FcpError) as error:
            os.write(pipe, bytes([getattr(error, "errno", None) or errno.ESRCH]))
            return
        os.closerange(3, 1024)
        run()
        status = 0
    except SystemExit as exit:
        print(exit.code, file=sys.stderr)
    except BaseException:
        traceback.print_exc()
    finally:
        with contextlib.suppress(OSError):
            sys.stderr.flush()
        os._exit(status)


def main() -> None:
    """Says READY, or why not, on its standard output. It inherits the folder's lock, and just keeps it."""
    token, path, owner, lock = sys.argv[1:5]
    folder = Folder(Path(path))
    # Low numbers, so that children can close them cheaply.
    owner_handle, _ = os.dup(int(owner)), os.dup(int(lock))
    os.close(int(owner))
    os.close(int(lock))
    try:
        _isolate(folder, token)
        keeper = Keeper(folder, token, owner_handle)
    except FcpError as error:
        print(error)
        return
    linux.adopt_orphans()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # the kernel reaps
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    try:
        print(READY, flush=True)
        os.dup2(2, 1)
        keeper.serve()
    except Exception:
        traceback.print_exc()
        raise SystemExit(1) from None
    except SystemExit:
        pass
    folder.remove(token)


if __name__ == "__main__":
    main()
