"""A Docker engine of the tests' own. Its host is a sandbox, and its builds fetch from a server in there."""

import json
import re
import shutil
import sys
import sysconfig
from pathlib import Path

from tests.engines import supplies
from tests.engines.sandbox import Sandbox
from tests.support import ROOT, until

BASE = "python:3.11-slim-bookworm"
BRIDGE = "172.17.0.1"
# The engine writes to these, and none of it may reach this machine's own.
PRIVATE = """
mkdir -p private/upper private/work
mount -t overlay -o lowerdir=/etc,upperdir=private/upper,workdir=private/work none /etc
touch private/resolv.conf
mount --bind private/resolv.conf /etc/resolv.conf
mkdir -p /etc/docker /etc/fcprouterd
for folder in /etc/docker /etc/fcprouterd /var/lib; do mount -t tmpfs -o mode=755 none $folder; done
sysctl -q net.ipv4.ip_forward=0
"""
# Left to the engine, containerd would make a folder in /opt.
ENGINE = f"""
echo 'disabled_plugins = ["cri", "opt"]' > containerd.toml
containerd --config containerd.toml &
until [ -S /run/containerd/containerd.sock ]; do kill -0 $!; sleep 0.1; done
exec dockerd --containerd /run/containerd/containerd.sock --bip {BRIDGE}/16 \
    --exec-opt native.cgroupdriver=cgroupfs
"""
# Debian has Compose 1, which is a command of its own, and must be told that there is no terminal.
DOCKER = """#!/bin/sh
case "$1 $2" in "compose exec" | "compose run") verb=$2; shift 2; exec {compose} $verb -T "$@" ;; esac
[ "$1" != compose ] || {{ shift; exec {compose} "$@"; }}
exec /usr/bin/docker "$@"
"""
# The official image has Python's headers, and no compiler.
STAND_IN = """
cd base
ln -s /usr/bin/python3 usr/local/bin/python
mkdir -p usr/include/{multiarch}
cp -r /usr/include/python3.11 usr/include
cp -r /usr/include/{multiarch}/python3.11 usr/include/{multiarch}
rm -f etc/apt/sources.list.d/* etc/apt/apt.conf.d/*proxy*
echo 'deb [trusted=yes] {server}/debs ./' > etc/apt/sources.list
echo 'DPkg::Post-Invoke {{"rm -f /var/cache/apt/archives/*.deb"}}; Dir::Cache::pkgcache "";' \
    'Dir::Cache::srcpkgcache "";' > etc/apt/apt.conf.d/clean
cp -r {extensions} var/cache/extensions
tar --create . | docker import --change 'ENV LANG=C.UTF-8 FCP_BUILD_CACHE=/var/cache/extensions' \
    --change 'ENV PATH=/usr/local/bin:/usr/local/sbin:/usr/sbin:/usr/bin' - {base}
"""


class Engine(Sandbox):
    name = "the engine's host"

    def __init__(self):
        super().__init__()
        self.run(PRIVATE)
        # Debian's client goes with Debian's engine, and /run, where both have their socket, is the sandbox's.
        self.write("bin/docker", DOCKER.format(compose=shutil.which("docker-compose")), 0o755)
        kept = {k: v for k, v in self.environment.items() if not re.search("DOCKER|COMPOSE|PROXY", k.upper())}
        self.environment = kept | {
            "PATH": f"{self.scratch}/bin:{Path(sys.executable).parent}:{kept['PATH']}",
            "HOME": str(self.scratch),
            "COMPOSE_HTTP_TIMEOUT": "240",
        }
        self.overlay("checkout", ROOT)
        engine = self.start("engine", ENGINE)

        def answers():
            assert engine.poll() is None, self.log("engine")
            return self.succeeds("docker info")

        until(answers, "the engine", 120)

    def provide_base(self):
        """The Dockerfile's base image, and all that it installs."""
        lines = re.findall(r"--no-install-recommends ([^\\&\n]+)", (ROOT / "deploy/Dockerfile").read_text())
        debs = supplies.archive(" ".join(lines).split())
        server = self.serve(BRIDGE, debs=debs, wheels=supplies.wheels())
        self.overlay("base", supplies.python_root())
        self.write("base/etc/pip.conf", supplies.PIP_CONF.format(server=server, host=BRIDGE))
        self.run(
            STAND_IN.format(
                multiarch=sysconfig.get_config_var("MULTIARCH"),
                server=server,
                extensions=supplies.extensions(),
                base=BASE,
            )
        )

    def inspect(self, name):
        return json.loads(self.run(f"docker inspect {name}"))[0]
