"""Debian hosts with a real systemd as process 1, on one bridge.

The fleet itself is the operator's machine: `ssh root@sea` works there. It is also the hosts' default gateway,
which forwards nothing, and counts what it is sent for the overlay's addresses.
"""

import ctypes
import json
import operator
import shutil
import socket
import uuid
from concurrent.futures import ThreadPoolExecutor

from tests.engines import supplies
from tests.engines.sandbox import Machine, Sandbox
from tests.hosts import CLONE_NEWNET
from tests.support import ROOT, until

NUMBERS = {"sea": 1, "den": 2, "ny": 3, "atl": 4}
NAMES = "127.0.0.1 localhost\n" + "".join(
    f"192.0.2.{n} {name}.example.net {name}\n" for name, n in NUMBERS.items()
)
NETWORK = """[Match]
Name=host0
[Network]
Address=192.0.2.{n}/24
Address=2001:db8::{n}/64
Gateway=192.0.2.254
Gateway=2001:db8::fe
IPv6AcceptRA=no
IPv6DuplicateAddressDetection=0
"""
GATEWAY = """
sysctl -q net.ipv4.ip_forward=0 net.ipv6.conf.all.forwarding=0
ip link add br0 address 02:00:00:00:00:fe type bridge
ip address add 192.0.2.254/24 dev br0
ip address add 2001:db8::fe/64 dev br0 nodad
ip link set br0 up
nft -f - <<END
table inet gateway {
    counter leaked {}
    chain arriving {
        type filter hook prerouting priority raw
        ip daddr 10.0.0.0/8 counter name leaked drop
        ip6 daddr fc00::/7 counter name leaked drop
    }
}
END
"""
SSH = """
Host *
    IdentityFile {scratch}/identity
    IdentitiesOnly yes
    IdentityAgent none
    UserKnownHostsFile /dev/null
    StrictHostKeyChecking no
    LogLevel ERROR
    ControlMaster auto
    ControlPath /run/ssh-%h
    ControlPersist yes
"""
LOGIN = {"PATH": "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin", "HOME": "/root", "LANG": "C.UTF-8"}
# 133 is how systemd-nspawn reports a reboot.
BOOT = """
export SYSTEMD_NSPAWN_UNIFIED_HIERARCHY=1
until systemd-nspawn --boot --directory={root} --machine={name} --register=no --keep-unit --settings=no \
    --network-bridge=br0 --console=read-only --resolv-conf=off --timezone=off --link-journal=no
do [ $? = 133 ]; done
"""


class Host(Machine):
    environment = LOGIN

    def __init__(self, fleet, name):
        self.fleet, self.name, self.number = fleet, name, NUMBERS[name]
        self.address = f"10.255.0.{self.number}"  # as `init` gives them
        self.address6 = f"fdfc::{self.number}"
        self.root = fleet.scratch / "hosts" / name
        fleet.overlay(self.root, supplies.host_root())
        files = {
            "etc/hostname": f"{name}\n",
            "etc/hosts": NAMES,
            "etc/resolv.conf": "",
            "etc/machine-id": f"{uuid.uuid4().hex}\n",
            "etc/systemd/network/10-host0.network": NETWORK.format(n=self.number),
            "etc/tmpfiles.d/tun.conf": "z /dev/net/tun 0666\n",  # a real host has udev for this
            "root/.ssh/authorized_keys": fleet.path(fleet.scratch / "identity.pub").read_text(),
        }
        for path, text in files.items():
            fleet.write(self.root / path, text)
        fleet.run(f"systemctl --quiet --root={self.root} enable systemd-networkd")
        self._nspawn = fleet.start(name, BOOT.format(root=self.root, name=name))

    @property
    def enter(self):
        return ["nsenter", "--target", str(self.pid), "--all", "--root", "--wdns=/root"]

    def wait(self, replacing=None):
        def booted():
            assert self._nspawn.poll() is None, self.fleet.log(self.name)
            self.pid = self.fleet.process_one(f"{self.name}/payload/init.scope")
            if self.pid not in (None, replacing):
                state = self.attempt("systemctl is-system-running --wait").stdout.strip()
                return state in ("running", "degraded") and self.run("ip route show default")

        until(booted, f"{self.name} to boot", 120)

    def reboot(self):
        self.attempt("systemctl reboot")
        self.wait(replacing=self.pid)

    def copy(self, source, inside):
        shutil.copy(source, self.path(inside))

    def install(self, package=None):
        """Install a Debian package, or upgrade to it: this checkout's, if none is given."""
        self.copy(package or self.fleet.package, "/tmp/fcprouterd.deb")
        return self.run("dpkg --install /tmp/fcprouterd.deb 2>&1")

    def ask(self, command):
        """The answer of `fcpctl COMMAND --json`, or None if that fails."""
        done = self.attempt(f"fcpctl {command} --json")
        return json.loads(done.stdout) if done.returncode == 0 else None

    def is_ready(self):
        status = self.ask("status")
        has_map = status and status["map"] and status["routes_settled"]
        return has_map and status["links_up"] == status["links_total"]

    def unit(self, property, name="fcprouterd"):
        return self.run(f"systemctl show --value --property={property} {name}").strip()

    def journal(self):
        return self.run("journalctl --no-pager -o short-precise -u fcprouterd -u fcp-coordinator")

    def socket(self, family=socket.AF_INET, kind=socket.SOCK_DGRAM):
        """One of this host's sockets, for the caller to use and close."""

        def make():
            with open(f"/proc/{self.pid}/ns/net") as namespace:
                assert ctypes.CDLL(None).setns(namespace.fileno(), CLONE_NEWNET) == 0
            return socket.socket(family, kind)

        with ThreadPoolExecutor(1) as thread:
            return thread.submit(make).result()


def each(hosts, action):
    """Do it on all at once."""
    with ThreadPoolExecutor() as threads:
        return list(threads.map(action, hosts))


class Fleet(Sandbox):
    name = "the operator's machine"

    def __init__(self):
        # First, since its copy of the checkout must not change under it.
        each((supplies.package, supplies.host_root, supplies.wheels), operator.call)
        super().__init__()
        self.hosts = {}
        self.run(GATEWAY)
        self.overlay("checkout", ROOT)
        self.run("ssh-keygen -q -t ed25519 -N '' -f identity")
        self.write("ssh_config", SSH.format(scratch=self.scratch))
        self.write("names", NAMES)
        self.run("mount --bind names /etc/hosts")
        for tool in ("ssh", "scp"):
            script = f'#!/bin/sh\nexec {shutil.which(tool)} -F {self.scratch}/ssh_config "$@"\n'
            self.write(f"bin/{tool}", script, 0o755)
        self.environment = self.environment | {"PATH": f"{self.scratch}/bin:{self.environment['PATH']}"}

    def __exit__(self, *_):
        try:
            journals = {name: host.journal() for name, host in self.hosts.items()}
        finally:
            self.close()
        print(*(f"--- {name}\n{text}" for name, text in journals.items()), sep="\n")
        assert not any("Traceback" in text for text in journals.values()), "a daemon logged a traceback"

    def __getitem__(self, name):
        return self.hosts[name]

    @property
    def package(self):
        return supplies.package()

    def boot(self, *names):
        """Hosts with nothing of this project on them."""
        hosts = [Host(self, name) for name in names]
        each(hosts, Host.wait)
        self.hosts |= {host.name: host for host in hosts}
        return hosts

    def deploy(self, *names):
        """Hosts with the package, each linked to every other. The first also runs the coordinator."""
        hosts = self.boot(*names)
        each(hosts, Host.install)
        return self.join(*hosts)

    def join(self, *hosts):
        """The rest of `deploy`, however the hosts were installed."""

        def prepare(host):
            return (
                f"{host.name} {host.name}.example.net {host.run('fcpctl keygen /etc/fcprouterd/router.key')}"
            )

        def start(host):
            for file in hosts[0].path(f"/root/backbone/{host.name}").iterdir():
                host.copy(file, "/etc/fcprouterd")
            units = "fcprouterd fcp-coordinator" if host is hosts[0] else "fcprouterd"
            host.run(f"fcp-grant; systemctl enable --now {units}")

        hosts[0].run("fcpctl init -", input="".join(each(hosts, prepare)))
        each(hosts, start)
        self.settle()
        return hosts

    def settle(self):
        for host in self.hosts.values():
            until(host.is_ready, f"{host.name}'s map, routes and links")

    def serve_wheels(self):
        """Let pip work on the hosts. It writes no bytecode, which would take most of its time."""
        server = self.serve("192.0.2.254", wheels=supplies.wheels())
        for host in self.hosts.values():
            text = supplies.PIP_CONF.format(server=server, host="192.0.2.254")
            host.write("/etc/pip.conf", f"{text}compile = false\n")

    def leaked(self):
        """How many packets for the overlay have left a host by its default route."""
        listing = json.loads(self.run("nft --json list counter inet gateway leaked"))
        return listing["nftables"][-1]["counter"]["packets"]
