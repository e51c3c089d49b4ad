"""Runs independent jobs on a Dask cluster that someone else started, and leaves it running."""

from __future__ import annotations

import hashlib
import logging
import pickle
import re
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from fcprouterd.netmap.errors import FcpError, quote
from fcprouterd.sim.workers import Job, Progress, quietly, rare_collections

T = TypeVar("T")

CONNECT_SECONDS = 10
_one_at_a_time = threading.Lock()  # the jobs of a process share tables, and its threads share one core


@dataclass(frozen=True)
class Cluster:
    address: str  # of its scheduler
    note: Callable[[str], None]

    def __call__(self, jobs: Sequence[Job[T]], progress: Progress = quietly) -> list[T]:
        """The results, in the order of the jobs. They are those that `run_jobs` gives."""

        # Dask sends an inner function whole, and the jobs are bytes, so the scheduler needs nothing of ours.
        def work(digest: str, job: bytes) -> bytes:
            from fcprouterd.sim.cluster import run_here

            return run_here(digest, job)

        client = self._connect()
        try:
            futures = [client.submit(work, source_digest(), pickle.dumps(job), pure=False) for job in jobs]
            if not client.nthreads():
                self.note(f"the cluster at {self.address} has no workers yet; waiting for some")
            results: dict[int, T] = {}
            while len(results) < len(futures):
                time.sleep(0.1)
                if client.status != "running":
                    raise FcpError(f"the Dask scheduler at {self.address} is gone")
                for index, future in enumerate(futures):
                    if index not in results and future.done():
                        results[index] = self._result(future)
                progress(len(results) / len(futures))
            return [results[index] for index in range(len(jobs))]
        finally:
            client.close()  # which also withdraws the jobs that have not started

    def _connect(self) -> Any:
        try:
            from dask import config
            from distributed import Client
        except ImportError:
            raise FcpError("--scheduler needs Dask: pip install 'fcprouterd[dask]'") from None
        # Given another form, Dask starts a cluster of its own, or hangs before it complains.
        form = re.fullmatch(r"((tcp|tls|wss?)://)?([\w.-]+|\[[\w:.%]+\]):([0-9]{1,5})/?", self.address)
        if not form or int(form[4]) > 0xFFFF:
            raise FcpError(f"{quote(self.address)} is not a scheduler's address, like tcp://192.0.2.1:8786")
        if self.address.startswith(("tls", "wss")) and not config.get("distributed.comm.tls.ca-file", None):
            raise FcpError("a TLS address needs the certificates of distributed.comm.tls in Dask's settings")
        for name in ("distributed", "distributed.client"):  # it logs what it also raises
            logging.getLogger(name).setLevel(logging.CRITICAL)
        try:
            return Client(self.address.rstrip("/"), timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise FcpError(f"no Dask scheduler answers at {quote(self.address)}: {error}") from None

    def _result(self, future: Any) -> Any:
        from distributed import KilledWorker

        try:
            return pickle.loads(future.result())
        except ImportError as error:
            raise FcpError(f"a Dask worker needs this version of fcprouterd installed: {error}") from None
        except KilledWorker:
            raise FcpError(
                "a run killed each Dask worker that tried it, perhaps for want of memory"
            ) from None
        except (CancelledError, OSError):
            raise FcpError(f"the Dask scheduler at {self.address} is gone, or cancelled a run") from None


@cache
def source_digest() -> str:
    """Of all the code that a result depends on."""
    root = Path(__file__).parent.parent
    files = sorted(path for part in ("netmap", "protocol", "sim") for path in (root / part).rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def run_here(digest: str, job: bytes) -> bytes:
    if digest != source_digest():
        raise ImportError("it has another, whose results could differ")
    with _one_at_a_time, rare_collections():
        return pickle.dumps(pickle.loads(job)(quietly))
