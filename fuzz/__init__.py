"""Fuzz targets, one a module. docs/security.md says how to run them.

A target has `seeds()`, its first inputs, and `check(data)`, which raises if the product misbehaves. It may
have `mutate(data, rng)`. All runs in this process: no target opens a socket.
"""

from pathlib import Path

TARGETS = ("packet", "datagram", "neighbour", "map", "delta", "flood", "control", "netfile", "topology")
FINDINGS = Path(__file__).with_name("findings")  # TARGET-WHAT.hex: inputs that once found a fault
