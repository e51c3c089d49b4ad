"""Whatever a release offered is still there: public signatures, commands and flags.

`python -m tests.test_compatibility` prints today's interface, to freeze in a new folder at a release.
"""

import contextlib
import importlib
import inspect
import io
import json
import re

import click
import pytest

from tests.support import FIXTURES, ROOT

PUBLIC = ("fcprouterd", "fcprouterd.lab", "fcprouterd.topology")
COMMANDS = {"fcpctl": "fcprouterd.ctl.main", "fcplab": "fcprouterd.lab.main"}
DAEMONS = {"fcprouterd": "fcprouterd.daemon.main", "fcp-coordinator": "coordinator.main"}


def parameters(function):
    """Each as name, or *name if it is keyword-only, with = after it if it has a default."""
    return [
        "*" * (p.kind >= p.KEYWORD_ONLY) + p.name + "=" * (p.default is not p.empty or "VAR" in p.kind.name)
        for p in inspect.signature(function).parameters.values()
    ]


def signatures():
    found, pages = {}, "".join((ROOT / "docs" / name).read_text() for name in ("api.md", "lab.md"))
    for module in map(importlib.import_module, PUBLIC):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            built_by_users = inspect.isfunction(thing) or name in ("Lab", "Stream")
            found[path] = parameters(thing) if built_by_users else []
            if inspect.isclass(thing):
                for member in [*vars(thing), *inspect.get_annotations(thing)]:
                    if member[0] != "_" and re.search(rf"`(Lab\.)?{member}\b", pages):
                        value = getattr(thing, member, None)
                        found[f"{path}.{member}"] = parameters(value) if callable(value) else []
    return found


def flags():
    found = {}

    def visit(path, command):
        found[path] = sorted(
            flag for p in command.params if isinstance(p, click.Option) for flag in p.opts + p.secondary_opts
        )
        if isinstance(command, click.Group):
            context = click.Context(command)
            for name in command.list_commands(context):
                visit(f"{path} {name}", command.get_command(context, name))

    for name, module in COMMANDS.items():
        [root] = [v for v in vars(importlib.import_module(module)).values() if isinstance(v, click.Group)]
        visit(name, root)
    for name, module in DAEMONS.items():
        with contextlib.redirect_stdout(io.StringIO()) as page, contextlib.suppress(SystemExit):
            importlib.import_module(module).main(["--help"])
        found[name] = sorted(set(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", page.getvalue())))
    return found


@pytest.fixture(params=["v1", "v2"])
def released(request):
    return json.loads((FIXTURES / request.param / "interface.json").read_text())


def test_every_released_call_still_fits(released):
    today = signatures()
    for name, before in released["python"].items():
        positional = [word.rstrip("=") for word in before if word[0] != "*"]
        assert [word.rstrip("=") for word in today[name]][: len(positional)] == positional, name
        required = {word.lstrip("*") for word in today[name] if word[-1] != "="}
        assert required <= {word.lstrip("*") for word in before}, name
        assert {word.strip("*=") for word in before} <= {word.strip("*=") for word in today[name]}, name


def test_every_released_command_and_flag_is_still_there(released):
    today = flags()
    for command, before in released["commands"].items():
        assert set(before) <= set(today[command]), command


def test_the_public_names_are_the_documented_ones():
    page = (ROOT / "docs/api.md").read_text()
    for module in map(importlib.import_module, PUBLIC):
        assert [name for name in module.__all__ if f"`{name}" not in page] == []


if __name__ == "__main__":
    print(json.dumps({"python": signatures(), "commands": flags()}, indent=1))
