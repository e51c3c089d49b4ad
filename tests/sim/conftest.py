import json

import pytest

from fcprouterd.lab.main import main


@pytest.fixture
def fcplab(capsys):
    """Returns stdout, parsed under --json, or stderr if the command is meant to fail."""

    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as end:
            main(list(map(str, arguments)))
        out, run.stderr = capsys.readouterr()
        assert end.value.code == status, run.stderr
        return run.stderr if status else json.loads(out) if "--json" in arguments else out

    return run
