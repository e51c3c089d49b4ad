"""`fcplab demo` succeeds, fails when it should, and leaves nothing either way."""

import os
import re
import signal
import subprocess
from pathlib import Path

import pytest

from fcprouterd.lab.cli import demo
from fcprouterd.lab.main import main
from tests.labs import FCPLAB, fcplab, own_state_folder  # noqa: F401

pytestmark = pytest.mark.root


def left_in(labs):
    found = [path for path in labs.iterdir() if path.is_dir()]
    for path in Path("/proc").glob("[0-9]*/mounts"):
        try:
            found += [path] * (str(labs) in path.read_text())
        except OSError:
            continue
    return found


def test_three_cuts_lose_nothing_with_no_system_program(labs):
    out = fcplab("demo", env={"PATH": "/nowhere"}).stdout
    paths, carried = re.findall(r"path +(.*)", out), re.findall(r"carries +(.*)", out)
    assert len(set(paths)) == 4 and all(re.fullmatch("seattle > .* > new-york", path) for path in paths)
    assert [line.count("--") for line in carried] == [0, 1, 2, 3]
    assert "silently" in out and out.count(" 0 lost, 0 duplicated") == 5
    assert not left_in(labs)


def test_ctrl_c_removes_everything_even_when_repeated(labs):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "process_group": 0}
    with subprocess.Popen([*FCPLAB, "demo"], **options) as process:
        assert any(line.startswith("Cut 1") for line in process.stdout)
        assert left_in(labs)
        for _ in range(3):
            os.killpg(process.pid, signal.SIGINT)
        assert "Traceback" not in process.stdout.read()
    assert process.returncode == 130 and not left_in(labs)


def test_it_fails_if_the_stream_does(labs, tmp_path, monkeypatch, capsys):
    (tmp_path / "line.yaml").write_text(
        "name: line\nrouters: {seattle: {}, new-york: {}}\nlinks: [{ends: [seattle, new-york]}]"
    )
    changes = {"TOPOLOGY": tmp_path / "line.yaml", "CUTS": [("seattle", "new-york", False)]}
    for name, value in (changes | {"PACKETS_PER_STEP": 300, "PATIENCE": 3}).items():
        monkeypatch.setattr(demo, name, value)
    with pytest.raises(SystemExit) as ended:
        main(["demo"])
    assert ended.value.code == 1 and "is not getting through" in capsys.readouterr().err
    assert not left_in(labs)
