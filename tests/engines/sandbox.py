"""A sealed place for an init system or a container engine.

It has its own pid, mount, network and cgroup namespaces, and no interface that leads out. What it writes is
in memory. It lasts while this process holds a pipe to it, so it ends however the tests end.
"""

import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.hosts import ENVIRONMENT
from tests.support import until

# This part stays outside, to remove the cgroups once the kernel has ended all that was in them.
KEEPER = """
cgroup=$1; shift
mkdir "$cgroup" "$cgroup/first"
trap '' HUP INT TERM PIPE
sh -c 'echo $$ > "$0/cgroup.procs" && exec env --default-signal "$@"' "$cgroup" "$@" || true
echo 1 > "$cgroup/cgroup.kill"
while grep -q 'populated 1' "$cgroup/cgroup.events"; do sleep 0.05; done
find "$cgroup" -depth -type d -delete
rmdir "$SCRATCH"
"""
# Process 1 of the sandbox. As a shell, it reaps orphans while it waits.
FIRST = """
mount -t tmpfs -o mode=755 none "$SCRATCH"
mount -t tmpfs -o mode=755 none /run
mount -t sysfs none /sys
mount -t cgroup2 none /sys/fs/cgroup
echo 0 > /sys/fs/cgroup/first/cgroup.procs
ip link set lo up
echo ready
cat
"""
NAMESPACES = ("--pid", "--mount", "--net", "--cgroup", "--uts", "--ipc")


class Machine:
    """Somewhere that runs shell scripts."""

    name: str
    pid: int
    enter: list[str]
    environment = ENVIRONMENT

    def attempt(self, script, input="", timeout=240):
        argv = [*self.enter, "bash", "-e", "-o", "pipefail", "-c", script]
        return subprocess.run(
            argv, input=input, env=self.environment, capture_output=True, text=True, timeout=timeout
        )

    def run(self, script, **options):
        """What the script prints. It must succeed."""
        done = self.attempt(script, **options)
        assert done.returncode == 0, f"on {self.name}: {script}\n{done.stdout}{done.stderr}"
        return done.stdout

    def succeeds(self, script):
        return self.attempt(script).returncode == 0

    def path(self, inside):
        """Where the tests find one of its files."""
        return Path(f"/proc/{self.pid}/root", str(inside).lstrip("/"))

    def write(self, inside, text, mode=0o644):
        self.run(f"install -D -m {mode:o} /dev/stdin {shlex.quote(str(inside))}", input=text)


class Sandbox(Machine):
    """Sees this machine's files, but for /run and `scratch`, which is its working folder."""

    name = "the sandbox"

    def __init__(self):
        mounts = subprocess.check_output(["findmnt", "-nt", "cgroup2", "-o", "TARGET"], text=True)
        self.scratch = Path(tempfile.mkdtemp(prefix="fcp-engines-"))
        self.cgroup = Path(mounts.split()[0], self.scratch.name)
        unshare = ["unshare", *NAMESPACES, "--fork", "--kill-child", "--mount-proc", "sh", "-ec", FIRST]
        self._keeper = subprocess.Popen(
            ["sh", "-ec", KEEPER, "sh", self.cgroup, *unshare],
            env=ENVIRONMENT | {"SCRATCH": str(self.scratch)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )
        self._started = []
        assert self._keeper.stdout.readline(), "cannot make the sandbox's namespaces"
        self.pid = self.process_one("first")
        self.enter = self._entering("first")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        self._keeper.stdin.close()
        self._keeper.stdout.close()
        self._keeper.wait(120)
        for process in self._started:
            process.wait(60)

    def _entering(self, cgroup):
        join = ["sh", "-c", 'echo $$ > "$0/cgroup.procs" && exec "$@"', str(self.cgroup / cgroup)]
        return [*join, "nsenter", "--target", str(self.pid), *NAMESPACES, f"--wdns={self.scratch}"]

    def start(self, name, script):
        """Run a script in the background, in the cgroup `name`. It writes to `log(name)`."""
        (self.cgroup / name).mkdir()
        with self.path(self.scratch / f"{name}.log").open("w") as log:
            process = subprocess.Popen(
                [*self._entering(name), "sh", "-ec", script],
                env=self.environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self._started.append(process)
        return process

    def serve(self, address, **folders):
        """The URL of a web server that has each folder under its name."""
        for name, folder in folders.items():
            self.run(f"mkdir -p served; ln -s {folder} served/{name}")
        self.start("server", f"exec {sys.executable} -m http.server -b {address} -d served 8000")
        until(lambda: self.run("ss -Hltn sport = 8000"), "the web server")
        return f"http://{address}:8000"

    def log(self, name):
        return self.path(self.scratch / f"{name}.log").read_text(errors="replace")

    def process_one(self, cgroup):
        """Our number for the process in this cgroup that is number 1 of its own namespace, if any."""
        try:
            for pid in (self.cgroup / cgroup / "cgroup.procs").read_text().split():
                numbers = Path(f"/proc/{pid}/status").read_text().partition("NSpid:")[2].split("\n")[0]
                if numbers.split()[-1] == "1":
                    return int(pid)
        except (FileNotFoundError, ProcessLookupError):
            pass
        return None

    def overlay(self, folder, *layers):
        """Mount a copy of the layers, of which the first is on top, that can be written to."""
        kept = f"{self.scratch}/layers/{os.urandom(6).hex()}"
        lower = ":".join(map(str, layers))
        self.run(
            f"mkdir -p {folder} {kept}/upper {kept}/work; chmod 755 {kept}/upper\n"
            f"mount -t overlay -o 'lowerdir={lower},upperdir={kept}/upper,workdir={kept}/work' none {folder}"
        )
