"""Released versions, built from git, to run beside the checkout: `host.tree = build(commit)`."""

import fcntl
import shutil
import subprocess
import sys
import sysconfig

from tests.conftest import missing
from tests.support import ROOT

RELEASES = ("25fe36c",)
CACHE = ROOT / "build" / "released" / sysconfig.get_config_var("SOABI")  # an extension fits one Python


def build(commit):
    """The folder that holds this commit's files, with its C extension built in place."""
    tree = CACHE / _full_name(commit)
    CACHE.mkdir(parents=True, exist_ok=True)
    with (CACHE / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # pytest-xdist's workers share the cache
        if not tree.exists():
            draft = CACHE / "draft"  # so that a build that fails or is interrupted is never taken as done
            shutil.rmtree(draft, ignore_errors=True)
            draft.mkdir()
            _extract(commit, draft)
            _compile(commit, draft)
            draft.rename(tree)
    return tree


def _full_name(commit):
    if not shutil.which("git"):
        missing("needs the package git")
    argv = ["git", "rev-parse", "--verify", "--quiet", f"{commit}^{{commit}}"]
    found = subprocess.run(argv, cwd=ROOT, capture_output=True, text=True)
    if found.returncode:
        missing(f"needs the commit {commit} in this clone's history: try `git fetch --unshallow`")
    return found.stdout.strip()


def _extract(commit, folder):
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    subprocess.run(["tar", "--extract"], cwd=folder, input=archive, check=True)


def _compile(commit, folder):
    argv = [sys.executable, "setup.py", "--quiet", "build_ext", "--inplace"]
    done = subprocess.run(argv, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    if not any(folder.glob("fcprouterd/native/*.so")):  # it is optional, so setuptools only warns
        missing(f"the C extension of {commit} was not built: {done.stderr}")
