"""Coming up and going down, by every road, leaves the machine as it was."""

import contextlib
import json
import os
import shutil
import signal
import site
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from fcprouterd.lab import Lab
from fcprouterd.lab.record.folder import Folder
from fcprouterd.lab.system import processes
from fcprouterd.lab.system.processes import Process
from fcprouterd.netmap.errors import FcpError
from fcprouterd.netmap.netfile import dump_network
from tests.conftest import missing
from tests.labs import FCPLAB, fcplab, own_state_folder, ring  # noqa: F401
from tests.support import ROOT, until

pytestmark = pytest.mark.root

NOBODY = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"]


@pytest.fixture
def pair(tmp_path):
    (tmp_path / "pair.yaml").write_text(dump_network(ring(2)))
    return tmp_path / "pair.yaml"


def started_under(labs):
    """Found by their environment, which is not how the lab finds them."""
    found = []
    for path in Path("/proc").glob("[0-9]*/environ"):
        try:
            if f"FCPLAB_STATE={labs}\0".encode() in path.read_bytes():
                found.append(int(path.parent.name))
        except OSError:
            continue
    return found


def nothing_is_left(labs):
    return not started_under(labs) and not os.listdir(labs)


def host_view():
    files = ("/etc/hosts", "/etc/resolv.conf", "/proc/sys/net/ipv4/ip_forward", "/proc/net/route")
    mounts = Path("/proc/self/mountinfo").read_text()
    return (
        socket.if_nameindex(),
        socket.gethostname(),
        "fcplab" in mounts,
        [Path(f).read_text() for f in files],
    )


def keeper_of(lab):
    holder = lab.show()["routers"][0]["pid"]
    return Process.of(int(Path(f"/proc/{holder}/stat").read_text().rpartition(")")[2].split()[1]))


def test_labs_run_side_by_side_with_no_system_program_and_leave_the_host_alone(labs, pair):
    before = host_view()
    assert "ring is up in" in fcplab("up", pair, env={"PATH": "/nonexistent"}).stdout
    first, second = Lab.attach(), Lab(ring(3), "second", daemons=False).up()
    assert host_view() == before
    listed = json.loads(fcplab("list", "--json").stdout)
    assert [(row["name"], row["state"], row["routers"]) for row in listed] == [
        ("default", "up", 2),
        ("second", "up", 3),
    ]
    second.run("a", "env -i setsid sleep 300 >/dev/null 2>&1 &")
    ended = processes.members(Folder.named("second").token)
    second.down()
    assert len(ended) == 5 and not any(process.alive for process in ended)
    assert first.pingall()
    first.run("a", [*FCPLAB, "down", "--all"])  # even from inside
    assert nothing_is_left(labs) and host_view() == before


@pytest.mark.parametrize(
    ("number", "sign"),
    [(signal.SIGINT, "r*/log"), (signal.SIGTERM, "*"), (signal.SIGKILL, "*"), (signal.SIGKILL, "r*/log")],
)
def test_an_interrupted_start_leaves_nothing(labs, pair, number, sign):
    argv = [*FCPLAB, "up", pair]
    with subprocess.Popen(
        argv, stderr=subprocess.PIPE, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as up:
        until(lambda: list(labs.glob(f"default/{sign}")))
        up.send_signal(number)
        assert b"Traceback" not in up.communicate()[1] and up.returncode
    if number == signal.SIGKILL:
        fcplab("down")
    assert nothing_is_left(labs)


def test_of_two_starts_under_one_name_one_wins_and_shows_its_progress(labs, pair):
    screen, terminal = os.openpty()
    environment = os.environ | {"TERM": "xterm"}
    starts = [subprocess.Popen([*FCPLAB, "up", pair], stderr=terminal, env=environment) for _ in range(2)]
    os.close(terminal)
    shown = b""
    with open(screen, "rb", 0) as output, contextlib.suppress(OSError):  # how a terminal ends
        while data := output.read(4096):
            shown += data
    assert sorted(start.wait() for start in starts) == [0, 1]
    assert b"already up" in shown and b"links up" in shown and b"2/2" in shown
    with subprocess.Popen([*FCPLAB, "logs", "-f", "a"], stdout=subprocess.PIPE, text=True) as follower:
        follower.stdout.readline()
        Lab.attach().link_down("a", "b")
        assert any("no carrier" in line for line in follower.stdout)
        fcplab("down")
    assert follower.returncode == 0 and nothing_is_left(labs)


def test_the_manuals_example_runs(labs):
    example = (ROOT / "docs" / "lab.md").read_text().partition("```python")[2].partition("```")[0]
    exec(example + "test_a_silent_cut()", {})
    assert nothing_is_left(labs)


def test_a_failed_start_says_why_and_leaves_nothing(labs):
    with pytest.raises(FcpError, match=r"(?s)the router 'a' has stopped.*did you mean 'hold'"):
        Lab(ring(2), config={"holdd": True}).up()
    assert nothing_is_left(labs)


def test_after_its_keeper_is_killed_a_lab_can_be_started_afresh(labs):
    lab = Lab(ring(2), "x", daemons=False).up()
    with lab.popen("a", "echo; exec sleep 300", stdout=subprocess.PIPE) as sleeper:
        sleeper.stdout.readline()
        processes.end([keeper_of(lab)])
        with pytest.raises(FcpError, match="has crashed"):
            lab.show()
        with Lab(ring(3), "x", daemons=False) as again:
            assert sleeper.wait(60) == -9
            lab.down()  # of the earlier lab, whose name the later one has
            assert len(again.show()["routers"]) == 3
    assert nothing_is_left(labs)


def test_a_lab_ends_with_the_script_that_owns_it(labs, pair):
    script = f"import os, fcprouterd.lab as l; l.Lab('{pair}', daemons=False).up(); os.kill(os.getpid(), 9)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == -9
    until(lambda: nothing_is_left(labs), "the keeper to clear up")


def test_a_lab_ends_when_its_folder_is_deleted(labs):
    with Lab(ring(2), daemons=False) as lab:
        lab.run("a", "sleep 300 >/dev/null 2>&1 &")
        shutil.rmtree(lab.folder)
        until(lambda: nothing_is_left(labs), "the keeper to clear up")


@pytest.fixture
def as_nobody():
    """Runs a script as an ordinary user, in a mount namespace whose /dev/net/tun has the given mode."""
    python = (
        shutil.which(f"python3.{sys.version_info.minor}", path="/usr/bin:/usr/local/bin") or sys.executable
    )
    if subprocess.run([*NOBODY, python, "-c", ""]).returncode:
        missing("needs a Python of this version that other users may run")
    with tempfile.TemporaryDirectory(prefix="labs") as name:
        home = Path(name)
        home.chmod(0o777)
        (home / "pair.yaml").write_text(dump_network(ring(2)))

        def run(script, mode="666", prefix=()):
            setup = f"""
                mount -t tmpfs -o mode=755 none /dev/net
                [ {mode} = none ] || mknod -m {mode} /dev/net/tun c 10 200
                mkdir -p code packages
                mount --bind {ROOT} code; mount --bind {site.getsitepackages()[0]} packages
                exec "$@"
            """
            environment = {
                "PATH": "/usr/sbin:/usr/bin:/sbin:/bin",
                "PYTHONPATH": f"{home}/code:{home}/packages",
                "FCPLAB_STATE": str(home / "labs"),
            }
            user = [
                *NOBODY,
                *prefix,
                "sh",
                "-ec",
                f'fcplab() {{ {python} -m fcprouterd.lab "$@"; }}\n{script}',
            ]
            argv = ["unshare", "--mount", "sh", "-ec", setup, "sh", *user]
            done = subprocess.run(argv, cwd=home, env=environment, capture_output=True, text=True)
            assert "Traceback" not in done.stderr, done.stderr
            return done

        yield run
        left = started_under(home / "labs")
        processes.end([Process.of(pid) for pid in left])
        assert not left and not list(home.glob("labs/*"))


@pytest.mark.needs("setpriv", "util-linux")
@pytest.mark.needs("ping", "iputils-ping")
def test_an_ordinary_user_can_do_it_all(as_nobody):
    done = as_nobody("""
        fcplab up pair.yaml
        trap 'fcplab down' EXIT
        fcplab link set a b --delay 20ms
        fcplab link blackhole a b; fcplab link up a b
        fcplab router kill a; fcplab router start a
        fcplab pingall
        fcplab exec a -- sh -c 'ping -c1 b; cat /proc/self/uid_map; sleep 300 >/dev/null 2>&1 &'
    """)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "2 of 2 pairs reached" in done.stdout and "0 65534 1" in " ".join(done.stdout.split())
    assert float(done.stdout.partition("time=")[2].split()[0]) >= 40


@pytest.mark.needs("setpriv", "util-linux")
def test_an_ordinary_user_can_run_the_demo(as_nobody):
    done = as_nobody("fcplab demo")
    assert done.returncode == 0 and "lost" in done.stdout, done.stdout + done.stderr


@pytest.mark.needs("setpriv", "util-linux")
@pytest.mark.parametrize(("mode", "cure"), [("600", "run this with sudo"), ("none", "modprobe tun")])
def test_without_the_tun_device_the_message_says_what_to_do(as_nobody, mode, cure):
    done = as_nobody("fcplab up pair.yaml", mode)
    assert done.returncode == 1 and "/dev/net/tun" in done.stderr and cure in done.stderr


@pytest.mark.needs("setpriv", "util-linux")
def test_where_user_namespaces_are_refused_the_message_suggests_sudo(as_nobody):
    # The kernel refuses one to a user whom the present user namespace does not map.
    done = as_nobody("fcplab up pair.yaml", prefix=["unshare", "--user"])
    assert done.returncode == 1 and "user namespaces" in done.stderr and "sudo" in done.stderr


def test_a_crowd_takes_long_turns_only_while_it_starts(labs, monkeypatch):
    def policies():
        return {os.sched_getscheduler(router["daemon_pid"]) for router in lab.show()["routers"]}

    monkeypatch.setattr("fcprouterd.lab.control.programs.CROWD", 0)
    meanwhile = set()
    lab = Lab(ring(2), progress=lambda stage, *_: stage == "maps" and meanwhile.update(policies()))
    with lab:
        assert (meanwhile, policies()) == ({os.SCHED_BATCH}, {os.SCHED_OTHER})


def test_a_lab_whose_paths_may_outrun_the_usual_ttl_raises_it(labs):
    with Lab("line:64", daemons=False) as lab:
        limits = "cat /proc/sys/net/ipv4/ip_default_ttl /proc/sys/net/ipv6/conf/wire1/hop_limit"
        assert lab.run(next(iter(lab.network.routers)), limits).stdout.split() == ["255", "255"]
