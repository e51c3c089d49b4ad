"""The units: what systemd's own tools say of them, and both daemons with only what they grant."""

import json
import re
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import pytest

from fcprouterd.ctl import client
from fcprouterd.netmap import keys
from tests.hosts import ENVIRONMENT, Site
from tests.support import ROOT, until
from tests.units import read_unit

pytestmark = [
    pytest.mark.root,
    pytest.mark.needs("ip", "iproute2"),
    pytest.mark.needs("ping", "iputils-ping"),
    pytest.mark.needs("systemd-analyze", "systemd"),
]

UNITS = ("fcprouterd", "fcp-coordinator")
NET_ADMIN = 1 << 12
READERS, ADMINS, OTHERS = 47001, 47002, 47003


class Service:
    """One unit, started, with the supervisor's end of its notify socket."""

    def __init__(self, host, name):
        self.host = host
        path = ROOT / "systemd" / f"{name}.service"
        self.unit = read_unit(path)
        self.socket = f"/proc/{host.pid}/root/run/{name}/{name}.sock"
        self.messages = []
        self._supervisor = host.socket(socket.AF_UNIX)
        self._supervisor.bind(f"\0{name}")
        self._supervisor.setblocking(False)
        environment = ENVIRONMENT | {"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": "1500000"}
        with (host.folder / "log").open("a") as log:
            argv = [*host.enter, sys.executable, ROOT / "tests" / "units.py", path]
            self.process = host.site.spawn(argv, env=environment, stderr=log)

    def hears(self, start, count=1):
        def heard():
            ended = self.process.poll() is not None
            with suppress(BlockingIOError):
                while True:
                    self.messages += self._supervisor.recv(4096).decode().split("\n")
            found = sum(message.startswith(start) for message in self.messages) >= count
            assert found or not ended, f"it ended with {self.process.returncode}"
            return found

        until(heard, start)

    def kernel_says(self, field):
        return re.search(rf"{field}:\s*(\w+)", Path(f"/proc/{self.process.pid}/status").read_text())[1]

    def reload(self):
        """Whether `systemctl reload` would report success."""
        script = "; ".join(self.unit["ExecReload"])
        with ThreadPoolExecutor(1) as thread:
            done = thread.submit(self.host.run, script, check=False)
            until(lambda: self.hears("", 0) or done.done())  # the socket holds only ten messages
            return done.result()


@pytest.fixture(scope="module")
def installed():
    """Host a has a private /etc, on which systemd/install has run. Host b is an ordinary router."""
    with Site() as site:
        a, b = site.behind_gateway("a", "b")
        a.make_root_private()
        a.run(
            f"mount -t tmpfs none /usr/local/sbin; ln -s {Path(sys.executable).parent}/fcp* /usr/local/sbin"
        )
        etc = Path(f"/proc/{a.pid}/root/etc/fcprouterd")
        keys.write_private(etc / "router.key", a.private)
        keys.write_private(etc / "coordinator.key", site.signing_key)
        access = {"read": READERS, "admin": ADMINS}
        router = {"key": "router.key", "coordinators": [site.trusted], "access": access, "metrics": True}
        (etc / "fcprouterd.yaml").write_text(json.dumps(router))
        (etc / "coordinator.yaml").write_text("key: coordinator.key\nnetwork: network.yaml\nrouters: [a]\n")
        (etc / "network.yaml").write_text(site.network({"a": {}, "b": {}}, ["ab"]))
        a.run("umask 077; chmod 600 /etc/fcprouterd/*; systemd/install; systemd/install")
        b.configure()
        b.launch()
        yield a


@pytest.fixture(scope="module")
def services(installed):
    services = {name: Service(installed, name) for name in UNITS}
    for service in services.values():
        service.hears("READY=1")
    return services


@pytest.mark.parametrize("name", UNITS)
def test_systemd_accepts_the_unit_and_finds_it_confined(installed, name):
    path = f"/etc/systemd/system/{name}.service"
    complaints = installed.run(f"systemd-analyze verify --recursive-errors=no {path} 2>&1")
    assert name not in complaints
    assert "Overall exposure" in installed.run(
        f"systemd-analyze security --offline=true --threshold=25 {path}"
    )


def test_both_daemons_work_with_only_what_their_units_grant(installed, services):
    router, coordinator = services.values()
    router.hears("STATUS=map 1, 1 of 1 links up")
    coordinator.hears("STATUS=revision 1")
    until(lambda: installed.reaches("10.0.0.2") and installed.reaches("fd00::2"))
    doctor = client.request(router.socket, "doctor")
    assert [finding for finding in doctor if finding["level"] == "error"] == []
    assert client.request(router.socket, "status")["flooding"]["stored"] == 1
    assert client.request(coordinator.socket, "status")["store_error"] is None
    for service, capabilities in ((router, NET_ADMIN), (coordinator, 0)):
        assert service.kernel_says("Uid") != "0"
        assert (
            int(service.kernel_says("CapEff"), 16) == int(service.kernel_says("CapBnd"), 16) == capabilities
        )
        assert service.kernel_says("Seccomp") == "2"
        service.hears("WATCHDOG=1", 2)
    for user, key in (("fcprouterd", "coordinator"), ("fcp-coordinator", "router")):
        as_user = f"setpriv --reuid={user} --regid={user} --clear-groups test -r /etc/fcprouterd"
        assert installed.run(f"{as_user}/network.yaml", check=False)
        assert not installed.run(f"{as_user}/{key}.key", check=False)


def test_groups_are_granted_reading_or_everything(installed, services):
    script = f"""
import os, socket, sys
os.setgroups([int(sys.argv[1])]); os.setgid({OTHERS}); os.setuid({OTHERS})
with socket.socket(socket.AF_UNIX) as connection:
    connection.connect("/run/fcprouterd/fcprouterd.sock")
    try: connection.send(b'{{"version": 1, "request": "%s"}}\\n' % sys.argv[2].encode())
    except BrokenPipeError: pass
    print(connection.makefile().readline())
"""

    def refusal(group, request):
        answer = subprocess.check_output(
            [*installed.enter, sys.executable, "-Sc", script, str(group), request]
        )
        return json.loads(answer).get("error", {}).get("code")

    assert [refusal(group, "links") for group in (OTHERS, READERS, ADMINS)] == ["denied", None, None]
    for request in ("reload", "capture"):
        assert [refusal(group, request) for group in (OTHERS, READERS, ADMINS)] == ["denied", "denied", None]


@pytest.mark.parametrize(("name", "file"), [("fcprouterd", "fcprouterd"), ("fcp-coordinator", "coordinator")])
def test_reload_and_stop_are_announced(installed, services, name, file):
    service = services[name]
    service.hears("READY=1")
    service.messages.clear()
    assert service.reload()
    service.hears("RELOADING=1")
    service.hears("READY=1")
    installed.run(f"echo '}}' >> /etc/fcprouterd/{file}.yaml")
    assert not service.reload()
    service.process.send_signal(signal.SIGTERM)
    service.hears("STOPPING=1")
    assert service.process.wait(60) == 0
