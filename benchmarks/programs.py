"""The benchmarks' C programs, compiled at first use into a folder that goes with this process."""

import atexit
import os
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

COMPILER = os.environ.get("CC", "cc")


@cache
def compiled(name):
    folder = tempfile.mkdtemp(prefix="fcp-benchmark")
    atexit.register(shutil.rmtree, folder)
    program, source = Path(folder, name), Path(__file__).with_name(f"{name}.c")
    subprocess.run(
        [COMPILER, "-O2", "-Wall", "-Wextra", "-pthread", "-o", program, source, "-lm"], check=True
    )
    return program
