"""How the daemons' commands fail, and the kernel's numbers on other machines."""

import json
import os
import subprocess
import sys

import pytest

from fcprouterd.netmap import keys
from fcprouterd.service import abi


def last_words(folder, module, journal):
    with (folder / "log").open("w+") as log:
        stream = os.fstat(log.fileno())
        environment = os.environ | {"JOURNAL_STREAM": f"{stream.st_dev}:{stream.st_ino}" * journal}
        argv = [sys.executable, "-m", module, "--config", folder / "config.yaml"]
        assert subprocess.run(argv, stderr=log, env=environment, timeout=60).returncode == 1
    return (folder / "log").read_text()


@pytest.mark.parametrize(
    ("module", "name"), [("fcprouterd.daemon", "fcprouterd"), ("coordinator", "fcp-coordinator")]
)
def test_a_fatal_error_has_the_journals_priority_for_errors(tmp_path, module, name):
    assert last_words(tmp_path, module, journal=True).startswith(f"<3>{name}: ")


def test_a_fatal_error_is_json_in_a_log_of_json(tmp_path):
    keys.write_private(tmp_path / "key", private := keys.generate_private())
    trusted = keys.encode_key(keys.coordinator_public(private))
    config = {"key": "key", "coordinators": [trusted], "state": "key/state", "log": {"format": "json"}}
    (tmp_path / "config.yaml").write_text(json.dumps(config))
    line = json.loads(last_words(tmp_path, "fcprouterd.daemon", journal=False))
    assert (line["level"], line["event"]) == ("error", "fatal")
    assert "state folder" in line["error"]


# TUNSETIFF, TUNGETIFF and SO_SNDBUFFORCE, compiled from Debian's linux-libc-dev-*-cross 6.1.
@pytest.mark.parametrize(
    ("machine", "expected"),
    [
        ("aarch64", (0x400454CA, 0x800454D2, 32)),
        ("ppc64le", (0x800454CA, 0x400454D2, 32)),
        ("mips64", (0x800454CA, 0x400454D2, 31)),
    ],
)
def test_the_numbers_are_those_of_the_kernels_headers(machine, expected):
    write, read, forced = abi.numbers(machine)
    assert (abi.tun_ioctl(write, 202), abi.tun_ioctl(read, 210), forced) == expected
