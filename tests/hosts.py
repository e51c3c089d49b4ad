"""Namespaces set up as an operator's hosts would be, with a real daemon on each.

Unlike a lab's routers, these have gateways, default routes and other software's routes to get
along with. Nothing here leads out of the namespaces, and all of it ends with the test's process.
"""

import ctypes
import json
import os
import signal
import socket
import struct
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from fcprouterd.ctl import client
from fcprouterd.daemon.mapstore import MapStore
from fcprouterd.netmap import keys
from fcprouterd.netmap.build import build_map
from fcprouterd.netmap.netfile import parse_network
from fcprouterd.netmap.signed import sign_map
from fcprouterd.protocol.flood.edition import Edition
from tests.support import until

CLONE_NEWNET, SO_RCVBUFFORCE = 0x40000000, 33
DAEMON = [sys.executable, "-m", "fcprouterd.daemon"]
# The working folder and the editable install both offer the checkout, so the daemon checks what it got.
FROM_TREE = """
import sys
sys.path[0] = tree = sys.argv.pop(1)
from fcprouterd.daemon import main
assert main.__file__.startswith(tree + "/"), f"{main.__file__} is not in {tree}"
main.main()
"""
ENVIRONMENT = os.environ | {
    "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin:/sbin",
    "PYTHONDONTWRITEBYTECODE": "",  # an installed daemon has its bytecode, and starts twice as fast
}


class Host:
    def __init__(self, site, name):
        self.site, self.name = site, name
        self.folder = site.folder / f"host{len(site.hosts)}"
        self.folder.mkdir()
        self.private = keys.generate_private()
        keys.write_private(self.folder / "key", self.private)
        self.daemon = None
        self.tree = None  # from `released.build`, to launch that code and not the checkout's
        # It has its own resolver files, and lives until its standard input closes.
        (self.folder / "hosts").write_text("")
        (self.folder / "resolv.conf").write_text("nameserver 127.0.0.1\n")
        script = "for f in hosts resolv.conf; do mount -B $f /etc/$f; done; ip link set lo up; echo; exec cat"
        self._holder = site.spawn(
            ["unshare", "--net", "--mount", "sh", "-ec", script],
            cwd=self.folder,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        assert self._holder.stdout.readline(), "cannot make a namespace"
        self.pid = self._holder.pid
        self.enter = ["nsenter", "-t", str(self.pid), "-n", "-m", f"--wd={os.getcwd()}"]

    def run(self, script, check=True):
        argv = [*self.enter, "sh", "-ec", script]
        done = subprocess.run(argv, capture_output=True, text=True, timeout=120, env=ENVIRONMENT)
        assert not (check and done.returncode), f"{script}: {done.stdout}{done.stderr}"
        return done.stdout if check else done.returncode == 0

    def ip(self, arguments):
        return json.loads(self.run(f"ip -j {arguments}") or "[]")

    def sysctl(self, **values):
        self.run("; ".join(f"echo {v} > /proc/sys/net/{n.replace('__', '/')}" for n, v in values.items()))

    def make_root_private(self):
        """Its own /etc, and an empty /etc/fcprouterd, /run and /var/lib, for using the default paths."""
        self.run(
            "for folder in /run /var/lib; do mount -t tmpfs -o mode=755 none $folder; done; "
            "mkdir /run/upper /run/work; "
            "mount -t overlay -o lowerdir=/etc,upperdir=/run/upper,workdir=/run/work none /etc; "
            "mkdir -p /etc/fcprouterd; mount -t tmpfs -o mode=755 none /etc/fcprouterd; "
            f"for file in hosts resolv.conf; do mount --bind {self.folder}/$file /etc/$file; done"
        )

    def forward(self):
        self.sysctl(ipv4__ip_forward=1, ipv6__conf__all__forwarding=1)

    def device_for(self, address):
        return self.ip(f"route get {address}")[0]["dev"]

    def routing(self):
        """Rules and routes, without what changes by itself."""
        script = "ip rule; ip -6 rule; ip route show table all | grep -v 'fe80\\|ff00' | sort"
        return self.run(script).replace(" linkdown", "")

    def count(self, *matches):
        """A function that tells how many packets have arrived since, that one of these nft rules matches."""
        rules = "".join(f"{match} counter name seen; " for match in matches)
        chain = f"chain in {{ type filter hook prerouting priority raw; {rules}}}"
        self.run(f"nft 'table inet count {{ counter seen {{}}; {chain}; }}'")
        return lambda: int(self.run("nft list counter inet count seen").split("packets")[1].split()[0])

    def reaches(self, address, options=""):
        return self.run(f"ping -c1 -W1 {options} {address}", check=False)

    def ping(self, address):
        """One packet, which must be answered, however slow the machine."""
        self.run(f"ping -c1 -W60 {address}")

    def socket(self, family=socket.AF_INET, kind=socket.SOCK_DGRAM, protocol=0):
        def make():
            with open(f"/proc/{self.pid}/ns/net") as namespace:
                assert ctypes.CDLL(None).setns(namespace.fileno(), CLONE_NEWNET) == 0
            return self.site.stack.enter_context(socket.socket(family, kind, protocol))

        with ThreadPoolExecutor(1) as thread:
            return thread.submit(make).result()

    def configure(self, **settings):
        config = {"version": 1, "key": "key", "coordinators": [self.site.trusted], "state": "state"}
        (self.folder / "config.yaml").write_text(json.dumps(config | {"socket": "sock"} | settings))

    def store(self, netmap):
        signed = sign_map(netmap, self.site.signing_key)
        (self.folder / "state").mkdir(exist_ok=True)
        MapStore(self.folder / "state").save(Edition(signed.statement, signed.body, netmap))

    def launch(self, prefix=(), environment=None, **options):
        daemon = [sys.executable, "-c", FROM_TREE, self.tree] if self.tree else DAEMON
        with (self.folder / "log").open("a") as log:
            argv = [*self.enter, *prefix, *daemon, "--config", self.folder / "config.yaml"]
            self.daemon = self.site.spawn(argv, stderr=log, env=ENVIRONMENT | (environment or {}), **options)

    def command(self, *flags):
        """Run the checkout's `fcprouterd` to its end."""
        argv = [*self.enter, *DAEMON, "--config", self.folder / "config.yaml", *flags]
        return subprocess.run(argv, capture_output=True, text=True, timeout=120, env=ENVIRONMENT)

    def wait(self):
        def answers():
            assert self.daemon.poll() is None, self.log
            with suppress(client.Unreachable):
                return self.request("status")

        until(answers, f"{self.name} to answer")

    def start(self, **options):
        self.launch(**options)
        self.wait()

    def stop(self, number=signal.SIGTERM):
        self.daemon.send_signal(number)
        return self.daemon.wait(60)

    def request(self, name, /, **arguments):
        return client.request(self.folder / "sock", name, **arguments)

    def links(self):
        return {link["neighbour"]: link for link in self.request("links")}

    def is_ready(self, revision=None):
        status = self.request("status")
        has_map = status["map"] and revision in (None, status["map"]["revision"])
        return has_map and status["routes_settled"] and status["links_up"] == status["links_total"]

    def findings(self, check):
        """The doctor's messages and cures for one check, if anything is wrong."""
        found = [f for f in self.request("doctor") if f["check"] == check and f["level"] != "ok"]
        return "\n".join(f"{f['message']}: {f['cure']}" for f in found)

    @property
    def log(self):
        path = self.folder / "log"
        return path.read_text() if path.exists() else ""


class Site:
    def __init__(self):
        self.stack = ExitStack()
        self.folder = Path(self.stack.enter_context(tempfile.TemporaryDirectory(prefix="fcp")))
        self.folder.chmod(0o755)
        self.hosts = {}
        self.signing_key = keys.generate_private()
        self.trusted = keys.encode_key(keys.coordinator_public(self.signing_key))
        self.netmap = None
        self._ifindex = 100

    def __enter__(self):
        return self

    def __exit__(self, kind, *_):
        logs = {name: host.log for name, host in self.hosts.items() if host.log}
        self.stack.close()
        if "PYTEST_CURRENT_TEST" in os.environ or kind:  # pytest shows it only for a failure
            print(*(f"--- {name}\n{log}" for name, log in logs.items()), sep="\n")
        assert not any("Traceback" in log for log in logs.values()), "a daemon logged a traceback"

    def __getitem__(self, name):
        if name not in self.hosts:
            self.hosts[name] = Host(self, name)
        return self.hosts[name]

    def spawn(self, argv, env=ENVIRONMENT, **options):
        process = self.stack.enter_context(subprocess.Popen(argv, env=env, **options))
        self.stack.callback(process.kill)
        return process

    def wire(self, a, a_interface, a_addresses, b, b_interface, b_addresses):
        self._ifindex += 2  # with equal indexes at both ends, the kernel reports carrier late
        self[a].run(
            f"ip link add {a_interface} index {self._ifindex} type veth "
            f"peer name {b_interface} index {self._ifindex + 1} netns {self[b].pid}"
        )
        for name, interface, addresses in ((a, a_interface, a_addresses), (b, b_interface, b_addresses)):
            adds = [f"ip addr add {x} dev {interface} {'nodad' * (':' in x)}" for x in addresses.split()]
            quick = f"echo 0 > /proc/sys/net/ipv6/conf/{interface}/accept_dad"
            self[name].run("; ".join([quick, *adds, f"ip link set {interface} up"]))

    def behind_gateway(self, *names):
        """Host n (from 1) is 198.18.n.2 and fd18:n::2 on eth0, with default routes to the host "net"."""
        self["net"].forward()
        for n, name in enumerate(names, 1):
            near, far = f"198.18.{n}.2/24 fd18:{n}::2/64", f"198.18.{n}.1/24 fd18:{n}::1/64"
            self.wire(name, "eth0", near, "net", f"to{n}", far)
            self[name].run(f"ip route add default via 198.18.{n}.1; ip route add default via fd18:{n}::1")
        return [self[name] for name in names]

    def network(self, routers, links, **rest):
        """Router n (from 1) is 10.0.0.n and fd00::n, at the endpoint that `behind_gateway` gave it."""
        specs = {
            name: {
                "key": keys.encode_key(keys.router_public(self[name].private)),
                "address": f"10.0.0.{n}",
                "address6": f"fd00::{n}",
                "endpoint": f"198.18.{n}.2:4747",
            }
            | spec
            for n, (name, spec) in enumerate(routers.items(), 1)
        }
        links = [link if isinstance(link, dict) else {"ends": list(link)} for link in links]
        return json.dumps({"name": "site", "routers": specs, "links": links, **rest})

    def draw(self, routers, links, **rest):
        """The next revision of the map."""
        self.netmap = build_map(parse_network(self.network(routers, links, **rest)), self.netmap)
        return self.netmap

    def boot(self, routers, links, settings=None, wait=True, **rest):
        self.draw(routers, links, **rest)
        hosts = [self[name] for name in routers]
        for host in hosts:
            host.configure(**settings or {})
            host.store(self.netmap)
            host.launch()
        for host in hosts:
            host.wait()
        if wait:
            until(lambda: all(host.is_ready() for host in hosts), "all links to be up")

    def publish(self, netmap, via):
        """Restart one router on a newer map, which it then floods to the running ones."""
        self[via].stop()
        self[via].store(netmap)
        self[via].start()


class Traffic:
    """Numbered datagrams, `rate` a second for two minutes at most, and where each one arrived."""

    def __init__(self, source, address, *sinks, rate=200, port=5999):
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        self._to = (address, port)
        self._sender = source.socket(family)
        self._sinks = {sink.name: sink.socket(family) for sink in sinks}
        for sink in self._sinks.values():
            sink.bind(("", self._to[1]))
            sink.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 16 << 20)  # for what a failure held back
            sink.setblocking(False)
        self._rate = rate
        self.sent_at = []  # by the wall clock, as the daemon's events are
        self.arrived = []  # (number, sink's name)

    @property
    def sent(self):
        return len(self.sent_at)

    def _run(self, done):
        start = time.monotonic()
        while self.sent < 120 * self._rate and not done.wait(
            start + self.sent / self._rate - time.monotonic()
        ):
            self.sent_at.append(time.time())
            with suppress(OSError):
                self._sender.sendto(struct.pack(">I", self.sent - 1), self._to)
            for name, sink in self._sinks.items():
                with suppress(BlockingIOError):
                    while True:
                        self.arrived.append((struct.unpack(">I", sink.recv(4))[0], name))

    @contextmanager
    def flowing(self):
        done = threading.Event()
        thread = threading.Thread(target=self._run, args=(done,))
        thread.start()
        try:
            yield self
        finally:
            done.set()
            thread.join()
            for sink in self._sinks.values():
                sink.close()

    def wait_for(self, sink, count=20):
        """Until `count` more of those sent from now on have reached `sink`."""
        first = self.sent
        until(
            lambda: sum(n >= first and at == sink.name for n, at in self.arrived) >= count, f"at {sink.name}"
        )

    def lost_since(self, first):
        """Of those sent from `first` until now, the ones that later ones have left behind."""
        end = self.sent
        until(lambda: sum(n >= end for n, _ in self.arrived) >= self._rate / 5, "later datagrams")
        return set(range(first, end)) - {n for n, _ in self.arrived}
