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
PIP_CONF = "[global]\nno-index = true\nfind-links = {server}/wheels/\ntrusted-host = {host}\n"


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


def python_root():
    """Stands in for the image python:3.11-slim-bookworm, as no registry need be in reach."""
    return debian("python", f"{PYTHON} ca-certificates")


def archive(packages):
    """A folder for apt, with these packages and what they need beyond `python_root`."""

    def make(folder):
        (folder / "partial").mkdir()
        options = {
            "Dir::State::status": python_root() / "var/lib/dpkg/status",
            "Dir::State::lists": folder / "lists",
            "Dir::Cache": folder,
            "Dir::Cache::archives": folder,
            "Dir::Etc::sourcelist": python_root() / "etc/apt/sources.list",
            "Dir::Etc::sourceparts": python_root() / "etc/apt/sources.list.d",
            "APT::Sandbox::User": "root",
        }
        apt = ("apt-get", "--yes", *(f"--option={name}={value}" for name, value in options.items()))
        (folder / "lists" / "partial").mkdir(parents=True)
        call(*apt, "update")
        call(*apt, "install", "--download-only", "--no-install-recommends", *packages)
        shutil.rmtree(folder / "lists")
        (folder / "Packages").write_text(call("dpkg-scanpackages", ".", cwd=folder))

    return cached("archive", (packages, python_root()), make)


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
        call("make", "deb", cwd=ROOT, umask=0o077)
    (path,) = (ROOT / "dist").glob("fcprouterd_*.deb")
    return path


def extensions():
    """What the package's build has compiled already: setup.py's FCP_BUILD_CACHE."""
    package()
    folder = Path(os.environ.get("FCP_BUILD_CACHE") or ROOT / "build" / "extensions")
    folder.mkdir(exist_ok=True)
    return folder
