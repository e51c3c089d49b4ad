"""Makes the names of routers and hosts resolve inside a lab, and nothing else."""

from __future__ import annotations

import contextlib
import re
from pathlib import Path
from typing import TYPE_CHECKING

from fcprouterd.lab.system import linux

if TYPE_CHECKING:
    from fcprouterd.netmap.network import Network

_LOCALHOST = "127.0.0.1 localhost\n::1 localhost\n"


def hostname(name: str) -> str:
    """The name as a resolver can be asked for it: ASCII, and one word."""
    word = re.sub(r"[^\w.-]", "-", name)
    try:
        return word.encode("idna").decode()[:64]
    except UnicodeError:
        return word.encode("ascii", "replace").decode().replace("?", "-")[:64]


def install(hosts: Path, scratch: Path) -> None:
    """Covers the host's resolver files, in the caller's mount namespace."""
    switch = Path("/etc/nsswitch.conf")
    sources = switch.read_text(errors="replace") if switch.is_file() else ""
    files = {
        hosts: _LOCALHOST,
        scratch / "resolv.conf": "nameserver 127.0.0.1\n",  # refuses at once; the host's could only time out
        scratch / "nsswitch.conf": re.sub(r"(?m)^hosts:.*", "hosts: files dns", sources),
    }
    for path, text in files.items():
        path.write_text(text)
        path.chmod(0o644)
        with contextlib.suppress(FileNotFoundError):
            linux.mount(path, f"/etc/{path.name}", None, linux.MS_BIND)
    with contextlib.suppress(FileNotFoundError):  # its cache would answer from the host's files
        linux.mount("none", "/var/run/nscd", "tmpfs")


def publish(hosts: Path, network: Network) -> None:
    entries = []
    for name, router in network.routers.items():
        entries += [(name, router.address), (name, router.address6), *router.hosts.items()]
    # A name that had to be respelt yields to one that is spelt that way.
    exact = {name for name, _ in entries}
    lines = [
        f"{address} {hostname(name)}\n"
        for name, address in entries
        if hostname(name) == name or hostname(name) not in exact
    ]
    # In place: the mount stays on this inode. Truncating last leaves no moment without names.
    with hosts.open("r+") as file:
        file.write(_LOCALHOST + "".join(lines))
        file.truncate()
