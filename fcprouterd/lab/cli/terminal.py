"""What the commands that work on a lab share: attaching, progress, and options with units."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import click

from fcprouterd.ctl.output import note

if TYPE_CHECKING:
    from fcprouterd.lab.lab import Lab
    from fcprouterd.lab.site.site import Progress

clients_option = click.option(
    "--clients-as-hosts", is_flag=True, help="Make hosts of a containerlab file's clients."
)


def remark(text: str) -> None:
    note(f"note: {text}")


def attach(progress: Progress | None = None) -> Lab:
    from fcprouterd.lab.lab import Lab

    return Lab.attach(click.get_current_context().obj, progress=progress, note=remark)


class Quantity(click.ParamType):  # type: ignore[type-arg,unused-ignore]
    def __init__(self, name: str, parse: Callable[[str], float]) -> None:
        self.name, self._parse = name, parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        try:
            return self._parse(str(value))
        except ValueError as error:
            self.fail(str(error), param, ctx)


@contextlib.contextmanager
def progress_bar() -> Iterator[Progress]:
    """One bar that follows the stages, on a terminal only."""
    if not sys.stderr.isatty():
        yield lambda *_: None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description:<13}"),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(
        *columns, console=Console(stderr=True), transient=True, refresh_per_second=4
    ) as bar:
        task = bar.add_task("starting", total=None)

        def report(stage: str, done: int, total: int) -> None:
            bar.update(task, description=stage, completed=done, total=total)
            bar.tasks[0].finished_time = None  # the clock runs on into the next stage

        yield report
