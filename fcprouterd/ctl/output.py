"""How fcpctl and fcplab print: tables, JSON and errors. Names from files and peers stay text."""

from __future__ import annotations

import importlib
import json
import os
import re
import sys
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NoReturn, TypeVar

import click

from fcprouterd.netmap.errors import FcpError, quote, suggest

F = TypeVar("F", bound=Callable[..., Any])

_CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def json_option(command: F) -> F:
    """Adds `--json`, passed as `as_json`."""
    return click.option("--json", "as_json", is_flag=True, help="Print JSON.")(command)


def print_json(value: object, *, one_line: bool = False) -> None:
    click.echo(json.dumps(value, indent=None if one_line else 2))


def printable(text: str) -> str:
    """With escapes in place of the characters that would steer a terminal."""
    return _CONTROL.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def cell(value: object) -> str:
    if value is None or value == [] or value == "":
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.2f}"
    if isinstance(value, list | tuple):
        return ", ".join(map(cell, value))
    return printable(str(value)).replace("\n", "\\n")


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def table_lines(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> list[str]:
    """A heading and a line for each row, never wrapped or cut, so that grep and awk work on them."""
    values = [list(row) for row in rows]
    texts = [[header.upper() for header in headers], *([cell(value) for value in row] for row in values)]
    for column in range(len(headers)):
        numeric = any(type(row[column]) in (int, float) for row in values)
        width = max(_width(row[column]) for row in texts)
        for row in texts:
            padding = " " * (width - _width(row[column]))
            row[column] = padding + row[column] if numeric else row[column] + padding
    return ["  ".join(row).rstrip() for row in texts]


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    heading, *lines = table_lines(headers, rows)
    click.echo("\n".join([click.style(heading, bold=True), *lines]))


def print_records(
    records: Sequence[Mapping[str, Any]], columns: Sequence[str], as_json: bool = False
) -> None:
    """All of each record as JSON, or the named fields as a table."""
    if as_json:
        print_json(records)
    else:
        print_table(columns, ([record.get(column) for column in columns] for record in records))


def print_fields(fields: Iterable[tuple[str, object]], indent: int = 0) -> None:
    for name, value in fields:
        click.echo(f"{' ' * indent}{click.style(cell(name), bold=True)}: {cell(value)}")


def note(message: str) -> None:
    """A remark that is no part of the result."""
    click.echo(printable(message), err=True)


class LazyGroup(click.Group):
    """A group whose commands are `"module:attribute"` in `lazy`, imported when they are wanted."""

    def __init__(self, *arguments: Any, lazy: Mapping[str, str], **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._lazy = lazy

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted({*self._lazy, *self.commands})

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self._lazy:
            return super().get_command(ctx, cmd_name)
        module, _, attribute = self._lazy[cmd_name].partition(":")
        command: click.Command = getattr(importlib.import_module(module), attribute)
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        # click suggests only among the commands that are imported already.
        name, known = args[0], self.list_commands(ctx)
        if name not in known and not name.startswith("-") and not ctx.resilient_parsing:
            ctx.fail(f"No such command {quote(name)}{suggest(name, known) or '.'}")
        return super().resolve_command(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except click.NoSuchOption as error:
            # Flags are left out: `--json` before a command that has none is no better.
            takes_value = (p for p in self.params if isinstance(p, click.Option) and not p.is_flag)
            if not any(error.option_name in option.opts for option in takes_value):
                raise
            raise click.UsageError(f"put {error.option_name} before the command", ctx) from None


def run(command: click.Command, name: str, argv: Sequence[str] | None = None) -> NoReturn:
    """Runs a command line and exits: with 1 after an FcpError's message, with 2 after bad usage."""
    for output in (sys.stdout, sys.stderr):
        if reconfigure := getattr(output, "reconfigure", None):
            reconfigure(errors="backslashreplace")  # a name with an accent, in an ASCII locale
    try:
        command.main(args=argv, prog_name=name)
    except FcpError as error:
        note(f"{name}: {error}")
    except OSError as error:
        if error.filename is None:
            raise
        note(f"{name}: {os.fsdecode(error.filename)}: {error.strerror}")
    except ModuleNotFoundError as error:
        if error.name is None or "." in error.name:
            raise
        cure = "`pip install .` in a checkout adds what a router's install leaves out"
        note(f"{name}: the Python package {error.name} is missing; {cure}")
    sys.exit(1)
