"""Runs docs/deploy.md on namespaces that share one bridge, as VMs share a network.

A `sh` block runs once. A `console` block only looks, so it is repeated until it prints what the page shows.
The `bash` block downloads packages, so this checkout's commands are put on the PATH instead.
"""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from tests.hosts import ENVIRONMENT, Site
from tests.support import ROOT, until

pytestmark = [
    pytest.mark.root,
    pytest.mark.needs("ip", "iproute2"),
    pytest.mark.needs("ping", "iputils-ping"),
    pytest.mark.needs("sysctl", "procps"),
    pytest.mark.needs("systemd-sysusers", "systemd"),
]

SOURCE = Path("/usr/local/src/fcprouterd")
HOSTS = {name: f"192.0.2.{n}" for n, name in enumerate(("sea", "den", "ny", "atl"), 1)}

SSH = """#!/bin/sh
host=${{1#root@}}
shift
export HOME={site}/$host
exec nsenter -t "$(cat $HOME/pid)" -n -m --wd=$HOME sh -c "$*"
"""

SYSTEMCTL = """#!/bin/sh -e
for unit; do :; done
stop() {
    pid=$(cat ~/$unit.pid)
    kill $pid
    while grep -qs '^State:.[^Z]' /proc/$pid/status; do sleep 0.05; done
    rm ~/$unit.pid
}
start() {
    # A test machine that is short of CPU is no link failure.
    config=/etc/fcprouterd/fcprouterd.yaml
    grep -q hello_interval $config || echo "hello_interval: 300ms" >> $config
    timeout 600 PYTHON UNITS /etc/systemd/system/$unit.service < /dev/null >> ~/$unit.log 2>&1 &
    echo $! > ~/$unit.pid
    until [ -S /run/$unit/$unit.sock ]; do kill -0 $!; sleep 0.05; done
}
case "$1 $2" in
"enable --now") start ;;
stop\\ *) stop ;;
restart\\ *) stop; start ;;
*) exit 1 ;;
esac
""".replace("PYTHON UNITS", shlex.join([sys.executable, str(ROOT / "tests" / "units.py")]))


def prepare(site):
    tools = site.folder / "tools"
    tools.mkdir()
    for name, script in (("ssh", SSH.format(site=site.folder)), ("systemctl", SYSTEMCTL)):
        (tools / name).write_text(script)
        (tools / name).chmod(0o755)
    shutil.copytree(ROOT / "systemd", tools / "systemd")
    site["switch"].run("ip link add br0 type bridge; ip link set br0 up")
    for name, address in HOSTS.items():
        site.wire(name, "eth0", f"{address}/24", "switch", name, "")
        site["switch"].run(f"ip link set {name} master br0")
        home = site.folder / name
        home.mkdir()
        (home / "pid").write_text(str(site[name].pid))
        (site[name].folder / "hosts").write_text(
            "".join(f"{at} {n}.example.net\n" for n, at in HOSTS.items())
        )
        site[name].make_root_private()
        site[name].run("mount -t tmpfs none /usr/local/sbin")
        site[name].run(f"mount -t tmpfs none {SOURCE.parent}; mkdir {SOURCE}; cp -r {tools}/systemd {SOURCE}")
    return ENVIRONMENT | {"PATH": f"{tools}:{Path(sys.executable).parent}:{ENVIRONMENT['PATH']}"}


def stop_daemons(site):
    for path in site.folder.glob("*/*.pid"):
        with suppress(ProcessLookupError):
            os.kill(int(path.read_text()), signal.SIGTERM)


def shape(line):
    """Without padding, and without the round trips and losses that differ from run to run."""
    return [re.sub(r"^\d+\.\d+%?$", "N", word) for word in line.split()]


def test_the_guide_gives_a_working_network():
    page = (ROOT / "docs" / "deploy.md").read_text(encoding="utf-8")
    blocks = re.findall(r"^```(sh|console)\n(.*?)^```", page, re.S | re.M)
    assert {kind for kind, _ in blocks} == {"sh", "console"}
    with Site() as site:
        environment = prepare(site)
        site.stack.callback(stop_daemons, site)
        laptop = site["laptop"]
        printed = {}

        def run(script):
            argv = [*laptop.enter, "bash", "-e", "-o", "pipefail", "-c", f"cd {laptop.folder}\n{script}"]
            done = subprocess.run(
                argv, env=environment, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=200
            )
            printed[script] = done.stdout + done.stderr
            return done

        def shows(command, lines):
            done = run(command)
            found = [shape(line) for line in done.stdout.splitlines()]
            return done.returncode == 0 and all(shape(line) in found for line in lines if line != "...")

        try:
            for kind, text in blocks:
                if kind == "sh":
                    assert run(text).returncode == 0, text
                    continue
                for command, *lines in (part.splitlines() for part in re.split(r"(?m)^\$ ", text)[1:]):
                    until(lambda c=command, shown=lines: shows(c, shown), command)
        finally:
            logs = {path: path.read_text() for path in site.folder.glob("*/*.log")}
            print(*(f"--- {name}\n{text}" for name, text in (printed | logs).items()), sep="\n")
        assert len(logs) == len(HOSTS) + 1
        assert not any("Traceback" in log for log in logs.values())
        assert [path.name for path in site.folder.glob("*/backbone/*/*.key")] == ["coordinator.key"]
