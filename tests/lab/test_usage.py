"""Slips on the command line."""

import shlex

import click
import pytest

from fcprouterd.ctl.main import fcpctl as ctl_root
from fcprouterd.ctl.main import main as fcpctl
from fcprouterd.lab.cli.misses import MEANT
from fcprouterd.lab.main import fcplab as root
from fcprouterd.lab.main import main as fcplab


@pytest.mark.parametrize(
    ("main", "line", "cure"),
    [
        (fcplab, "pingal", "did you mean 'pingall'?"),
        (fcpctl, "stauts", "did you mean 'status'?"),
        (fcplab, "xyzzy", "No such command 'xyzzy'."),
        (fcplab, "show --lab two", "put --lab before the command"),
        (fcplab, "link down a b --lab two", "put --lab before the command"),
        (fcpctl, "links --socket here", "put --socket before the command"),
        (fcplab, "show --colour", "No such option"),
        (fcplab, "status", "`fcplab show`"),
        (fcplab, "status --json", "`fcplab show --json`"),
        (fcplab, "status denver", "`fcplab ctl denver status`"),
        (fcplab, "trace", "`fcplab ctl FROM trace TO`"),
        (fcplab, "--lab two trace a b --current", "`fcplab --lab two ctl a trace b --current`"),
        (fcplab, "ping a b", "`fcplab exec a -- ping b`"),
        (fcplab, "map history", "`fcplab ctl @1 map history`"),
        (fcplab, "link cut Denver 'Kansas City'", "`fcplab link down Denver 'Kansas City'`"),
        (fcplab, "link a b down", "`fcplab link down a b`"),
        (fcplab, "link delay a b 5ms", "`fcplab link set a b --delay 5ms`"),
        (fcplab, "link set a b --cost 5 --one-way", "`fcplab link cost a b 5 --one-way`"),
        (fcplab, "link dwon a b", "did you mean 'down'?"),
        (fcplab, "router crash a", "`fcplab router kill a`"),
        (fcplab, "router a freeze", "`fcplab router freeze a`"),
    ],
)
def test_a_slip_is_named_with_its_cure(capsys, main, line, cure):
    with pytest.raises(SystemExit) as ended:
        main(shlex.split(line))
    assert ended.value.code == 2 and cure in capsys.readouterr().err


@pytest.mark.parametrize("group", MEANT)
def test_every_cure_is_a_command_and_no_slip_is_one(group):
    context = click.Context(root)
    own = (root if group == "fcplab" else root.get_command(context, group)).list_commands(context)
    for slips, cures in MEANT[group].items():
        assert not set(slips.split()) & set(own)
        for cure in cures:
            first, *words = cure.split()
            command = root.get_command(context, first)
            if first == "ctl":
                command = ctl_root.get_command(context, words[1])
            elif isinstance(command, click.Group):
                command = command.get_command(context, words[0])
            assert command, cure
