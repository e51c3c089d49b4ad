"""What the sealed machines need from outside. It is fetched once, and kept in ~/.cache/fcprouterd-tests."""

import fcntl
import functools
import hashlib
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

from tests.support import ROOT

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fcprouterd-tests"
SUITE = "bookworm"
PYTHON = "python3 python3-venv netbase"
HOST = f"{PYTHON} systemd systemd-sysv dbus openssh-server iproute2 iputils-ping nftables procps"


def call(*argv, **options):
    done = subprocess.run(argv, stdin=subprocess.DEVNULL, capture_output=True, text=True, **options)
    assert done.returncode == 0, f"{argv}\n{done.stdout}{done.stderr}"
    return done.stdout


def cached(name, recipe, make):
    """The folder that `make` fills. It is made again when `recipe` changes."""
    folder = CACHE / f"{name}-{hashlib.sha256(repr(recipe).encode()).hexdigest()[:12]}"
    CACHE.mkdir(parents=True, exist_ok=True)
    with (CACHE / f"{name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            draft = CACHE / f"{name}.draft"  # so that an interrupted one is never taken as done
            shutil.rmtree(draft, ignore_errors=True)
            draft.mkdir()
            draft.chmod(0o755)
            make(draft)
            draft.rename(folder)
    return folder


def debian(name, packages):
    """The root file system of a minimal Debian with these packages."""

    def make(folder):
        sources = Path("/etc/apt/sources.list.d/debian.sources")
        call(
            *("unshare", "--mount", "--pid", "--kill-child", "--mount-proc"),  # no mount outlives it
            *("mmdebstrap", "--variant=apt", f"--include={packages}", "--dpkgopt=force-unsafe-io"),
            *(f"--dpkgopt=path-exclude=/usr/share/{part}/*" for part in ("doc", "info", "locale", "man")),
            *(SUITE, folder, *([sources] if sources.exists() and SUITE in sources.read_text() else [])),
        )

    return cached(name, (SUITE, packages), make)


def host_root():
    """A server with systemd and sshd, and no compiler."""
    return debian("host", HOST)


def wheels():
    """Every wheel that building and installing the project asks for."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    wanted = [*project["build-system"]["requires"], *project["project"]["dependencies"]]
    lock = ROOT / "requirements.lock"

    def make(folder):
        pip = (sys.executable, "-m", "pip", "download", "--only-binary=:all:", "--python-version=3.11")
        call(*pip, "--constraint", lock, "--dest", folder, *wanted)

    return cached("wheels", (wanted, lock.read_text()), make)


@functools.cache
def package():
    """This checkout's Debian package."""
    (ROOT / "build").mkdir(exist_ok=True)
    with (ROOT / "build" / "deb.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        call("make", "deb", cwd=ROOT)
    (path,) = (ROOT / "dist").glob("fcprouterd_*.deb")
    return path
