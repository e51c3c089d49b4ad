"""What the two daemons' commands share: `--reload`, and how they fail."""

from __future__ import annotations

import json
import socket
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import ClassVar

from fcprouterd.netmap.errors import FcpError

RELOAD_SECONDS = 60.0


@contextmanager
def fatal_errors(program: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        from fcprouterd.service import logs

        logs.fatal(program, str(error) if isinstance(error, FcpError) else traceback.format_exc().rstrip())


def reload(config: Path, default_socket: str) -> None:
    """Have the running daemon read its file. Only it can say whether it takes it, or can read its keys."""
    from msgspec import Struct

    from fcprouterd.netmap.yamlfile import load_yaml

    class File(Struct):
        ignore_unknown_fields: ClassVar[bool] = True
        socket: str = default_socket

    path = config.absolute().parent / load_yaml(config, File).socket
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(RELOAD_SECONDS)
            connection.connect(str(path))
            connection.sendall(b'{"version": 1, "request": "reload"}\n')
            with connection.makefile("rb") as lines:
                answer = json.loads(lines.readline())
    except (OSError, ValueError) as error:
        raise FcpError(
            f"no daemon answers on {path} ({getattr(error, 'strerror', None) or error}); "
            "start it, or restart it if `socket` was changed"
        ) from None
    if "error" in answer:
        raise FcpError(answer["error"]["message"])
    waiting = ", ".join(answer["result"]["restart_needed"])
    print(f"reloaded; these settings change only at a restart: {waiting}" if waiting else "reloaded")
