"""Runs independent jobs on every core, and reports how far they have got."""

from __future__ import annotations

import gc
import math
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from functools import partial
from multiprocessing.connection import Connection
from typing import Any, TypeVar

from fcprouterd.netmap.errors import FcpError
from fcprouterd.service.cores import cores

T = TypeVar("T")

Progress = Callable[[float], None]  # takes the fraction done
Job = Callable[[Progress], T]  # must pickle: a module's function, or a partial of one
Runner = Callable[[Sequence[Job[Any]], Progress], list[Any]]  # on this machine, or on a cluster

_fractions: Any = None  # in a worker, the array of every job's progress


def quietly(fraction: float) -> None:
    """Progress that nobody watches."""


@contextmanager
def rare_collections() -> Iterator[None]:
    """Tables are millions of small objects that stay, and scanning them again and again doubles a run."""
    usual = gc.get_threshold()
    gc.set_threshold(500_000, 4, 4)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def locally(processes: int | None = None) -> Runner:
    return lambda jobs, progress: run_jobs(jobs, processes, progress)


def run_jobs(jobs: Sequence[Job[T]], processes: int | None = None, progress: Progress = quietly) -> list[T]:
    """The results, in the order of the jobs. They do not depend on the number of processes."""
    processes = min(processes or math.ceil(cores()), len(jobs))
    if processes <= 1:

        def report(index: int, fraction: float) -> None:
            progress((index + fraction) / len(jobs))

        with rare_collections():
            results = [job(partial(report, index)) for index, job in enumerate(jobs)]
        progress(1.0)
        return results

    context = multiprocessing.get_context("spawn")  # a progress bar has a thread, so forking is unsafe
    fractions = context.RawArray("d", len(jobs))
    lifeline, held = context.Pipe(duplex=False)
    with lifeline, held, ProcessPoolExecutor(processes, context, _start, (fractions, lifeline)) as pool:
        try:
            futures = [pool.submit(_work, index, job) for index, job in enumerate(jobs)]
            pending = set(futures)
            while pending:
                done, pending = wait(pending, 0.2, FIRST_EXCEPTION)
                for future in done:
                    future.result()
                progress(sum(fractions) / len(jobs))
            return [future.result() for future in futures]
        except BrokenProcessPool:
            raise FcpError("a worker process was killed, perhaps for want of memory; try --jobs 1") from None
        except BaseException:
            held.close()
            raise


def _start(fractions: Any, lifeline: Connection) -> None:
    global _fractions
    _fractions = fractions
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C for all

    def end_with_parent() -> None:
        lifeline.poll(None)  # readable once the parent lets go of the other end, or dies
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()


def _work(index: int, job: Job[T]) -> T:
    with rare_collections():
        result = job(partial(_fractions.__setitem__, index))
    _fractions[index] = 1.0
    return result
