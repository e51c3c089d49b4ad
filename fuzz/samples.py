"""The frozen fixtures, which seed the targets; and one input as a series of steps."""

import json
from pathlib import Path

V1 = Path(__file__).resolve().parent.parent / "tests" / "fixtures" / "v1"
V2 = V1.with_name("v2")
MAX_STEPS = 24


def from_hex(name):
    return bytes.fromhex((V1 / name).read_text())


def from_json(name, folder=V1):
    return {key: bytes.fromhex(text) for key, text in json.loads((folder / name).read_text()).items()}


def script(*steps):
    """Steps are parted by a mark and not by lengths, so that a mutation may change a step's size."""
    return b"~~".join(bytes([action]) + data for action, data in steps)


def steps_of(data):
    return [(step[0], step[1:]) for step in data.split(b"~~")[:MAX_STEPS] if step]
