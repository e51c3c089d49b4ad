"""The right command for what people type who know Mininet, containerlab or `fcpctl`."""

from __future__ import annotations

import contextlib
import itertools
import shlex

import click

from fcprouterd.ctl.output import LazyGroup, printable
from fcprouterd.lab.record.folder import Folder
from fcprouterd.netmap.errors import FcpError, quote

# By group: the words, and the commands that they stand for. Capitals are filled from the arguments, and
# the command is the first one that has room for them all.
MEANT = {
    "fcplab": {
        "status ps inspect info": ["show", "ctl ROUTER status"],
        "links": ["show", "ctl ROUTER links"],
        "net nodes dump routers hosts": ["show"],
        "trace traceroute tracepath mtr": ["ctl FROM trace TO"],
        "ping": ["pingall", "exec FROM -- ping TO"],
        "start deploy create": ["up TOPOLOGY"],
        "stop": ["down", "router stop NAME"],
        "destroy clean cleanup exit quit": ["down"],
        "kill crash": ["router kill NAME"],
        "freeze": ["router freeze NAME"],
        "thaw": ["router thaw NAME"],
        "cut fail": ["link down A B"],
        "blackhole": ["link blackhole A B"],
        "repair restore heal": ["link up A B"],
        "ls": ["list"],
        "ssh sh bash xterm attach enter": ["shell ROUTER"],
        "view ui gui": ["web"],
        "draw": ["graph"],
        "map": ["ctl @1 map COMMAND"],
        "drain": ["ctl @1 drain ROUTER"],
        "undrain": ["ctl @1 undrain ROUTER"],
        "routes route": ["ctl ROUTER routes"],
        **{
            word: [f"ctl ROUTER {word}"]
            for word in ("capture", "counters", "doctor", "events", "notices", "policies", "top")
        },
    },
    "link": {
        "cut fail break kill stop disable off": ["link down A B"],
        "repair restore heal fix start enable on": ["link up A B"],
        "drop": ["link blackhole A B"],
        "delete del rm": ["link remove A B"],
        "create new": ["link add A B"],
        "weight metric": ["link cost A B COST"],
        "shape netem": ["link set A B"],
        "delay": ["link set A B --delay TIME"],
        "loss": ["link set A B --loss PERCENT"],
        "rate": ["link set A B --rate RATE"],
        "list ls show status": ["show"],
    },
    "router": {
        "crash fail": ["router kill NAME"],
        "down": ["router stop NAME"],
        "up": ["router start NAME"],
        "pause hang": ["router freeze NAME"],
        "resume unfreeze": ["router thaw NAME"],
        "list ls show status": ["show", "ctl ROUTER status"],
        "add remove": ["apply FILE"],
    },
    "coordinator": {
        "crash fail": ["coordinator kill RANK"],
        "down": ["coordinator stop RANK"],
        "up": ["coordinator start RANK"],
        "list ls show status": ["show"],
    },
}


def _filled(commands: list[str], arguments: list[str]) -> list[str]:
    given = list(itertools.takewhile(lambda word: not word.startswith("-"), arguments))
    options = arguments[len(given) :]
    roomy = (command for command in commands if sum(map(str.isupper, command.split())) >= len(given))
    words = next(roomy, commands[-1]).split()
    if "FILE" in words or not any(map(str.isupper, words)):
        return words + options
    return [given.pop(0) if word.isupper() and given else word for word in words] + given + options


def command_line(ctx: click.Context, words: list[str]) -> str:
    return printable(f"{Folder.named(ctx.find_root().params['lab']).command} {shlex.join(words)}")


class Group(LazyGroup):
    """Answers a word that is no command with the whole line that was meant."""

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        unknown = args[0] not in self.list_commands(ctx) and not ctx.resilient_parsing
        if unknown and (meant := self._meant(ctx, args[0], args[1:])):
            ctx.fail(f"No such command {quote(args[0])}; did you mean `{command_line(ctx, meant)}`?")
        return super().resolve_command(ctx, args)

    def _meant(self, ctx: click.Context, word: str, rest: list[str]) -> list[str] | None:
        group, known = self.name or "", self.list_commands(ctx)
        if (group, word) == ("fcplab", "start") and rest and _is_node(ctx.params["lab"], rest[0]):
            return ["router", word, *rest]
        for words, commands in MEANT.get(group, {}).items():
            if word in words.split():
                return _filled(commands, rest)
        if group == "fcplab":  # Mininet's `h1 ping h2`
            return ["exec", word, "--", *rest] if rest and _is_node(ctx.params["lab"], word) else None
        names = 2 if group == "link" else 1  # and its `link a b down`
        if len(rest) >= names and rest[names - 1] in known:
            return [group, rest[names - 1], word, *rest[: names - 1], *rest[names:]]
        return None


def _is_node(lab: str, word: str) -> bool:
    from fcprouterd.lab.record.state import Record

    with contextlib.suppress(FcpError):
        return bool(Record(Folder.named(lab)).read().node_name(word))
    return False
