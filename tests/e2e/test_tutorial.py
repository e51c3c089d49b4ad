"""Runs docs/tutorial.md. Its `bash` block installs, so this checkout is put on the PATH instead."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path
from urllib.request import HTTPCookieProcessor, ProxyHandler, build_opener

import pytest

from tests.labs import own_state_folder  # noqa: F401
from tests.support import ROOT, until

pytestmark = [pytest.mark.root, pytest.mark.needs("ping", "iputils-ping")]

BLOCK = re.compile(r"(?:Save this as `(\S+)`:\n\n)?```(\w+)\n(.*?)```", re.DOTALL)
# These change nothing, so they may be repeated.
LOOKS = re.compile(r"fcplab (ctl|pingall|exec .* -c 1 )|.* trace \S+ --current")


def matches(shown, printed):
    return re.fullmatch(".*".join(map(re.escape, shown.strip().split("..."))), printed.strip(), re.DOTALL)


def serves(command, shown, **options):
    with subprocess.Popen(command.split(), **options) as view:
        try:
            address = view.stdout.readline().strip()
            assert matches(shown, address)
            opener = build_opener(ProxyHandler({}), HTTPCookieProcessor())
            with opener.open(address, timeout=60) as page:
                assert b"<html" in page.read().lower()
        finally:
            view.send_signal(signal.SIGINT)


def prints(command, shown, **options):
    def attempt():
        done = subprocess.run(["bash", "-ec", command], timeout=200, stderr=subprocess.STDOUT, **options)
        print(f"$ {command}\n{done.stdout}", end="")
        return done.returncode == 0 and matches(shown, done.stdout)

    assert until(attempt, command) if LOOKS.match(command) else attempt(), command


def test_the_tutorial_prints_what_it_shows(labs, tmp_path):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    environment.pop("FCPLAB_LAB", None)
    options = {"cwd": tmp_path, "env": environment, "stdout": subprocess.PIPE, "text": True}
    for name, language, text in BLOCK.findall((ROOT / "docs/tutorial.md").read_text()):
        if name:
            (tmp_path / name).write_text(text)
        elif language != "bash":
            assert language == "console"
            for command, shown in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", text, re.MULTILINE):
                (serves if command == "fcplab web" else prints)(command, shown, **options)
    assert (tmp_path / "cut.png").read_bytes().startswith(b"\x89PNG")
    assert not [path for path in labs.iterdir() if path.is_dir()]
