"""How a `Lab` asks its keeper or its relay for something: one JSON message each way, and descriptors."""

from __future__ import annotations

import contextlib
import json
import os
import socket
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from fcprouterd.netmap.errors import FcpError

VERSION = 1
MAX_MESSAGE = 1 << 16
TIMEOUT = 120.0
_REQUEST_TIMEOUT = 5.0


class Gone(FcpError):
    """Nothing answers."""


def call(path: Path, request: str, **arguments: object) -> Any:
    """The result, which may be a socket. An OSError over there is raised here."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as connection:
        try:
            connection.connect(os.fspath(path))
            connection.settimeout(TIMEOUT)
            connection.send(json.dumps([VERSION, request, arguments]).encode())
            data, descriptors, _, _ = socket.recv_fds(connection, MAX_MESSAGE, 1)
        except PermissionError:
            raise FcpError(f"{path.parent} is another user's lab; run this as that user") from None
        except OSError:
            data = b""
    if not data:
        raise Gone(
            f"the {path.stem} of the lab {path.parent.name!r} has stopped; take the lab down and up again"
        )
    answer = json.loads(data)
    if "errno" in answer:
        raise OSError(answer["errno"], os.strerror(answer["errno"]))
    if "error" in answer:
        raise FcpError(answer["error"])
    if descriptors:
        os.set_inheritable(descriptors[0], False)
        return socket.socket(fileno=descriptors[0])
    return answer["result"]


def listen(path: Path) -> socket.socket:
    listener = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    path.unlink(missing_ok=True)
    listener.bind(os.fspath(path))
    path.chmod(0o600)
    listener.listen(1024)
    return listener


def answer(listener: socket.socket, handlers: Mapping[str, Callable[..., object]]) -> None:
    """Serves one request. A caller that has died costs nothing."""
    with contextlib.suppress(OSError), listener.accept()[0] as connection:
        connection.settimeout(_REQUEST_TIMEOUT)
        result: object = None
        try:
            version, request, arguments = json.loads(connection.recv(MAX_MESSAGE))
            if version != VERSION or request not in handlers:
                raise FcpError("another release of fcplab started this lab; take it down and up again")
            result = handlers[request](**arguments)
            reply = {"result": None if isinstance(result, socket.socket) else result}
        except OSError as error:
            reply = {"errno": error.errno} if error.errno else {"error": str(error)}
        except (FcpError, ValueError, TypeError, OverflowError) as error:
            reply = {"error": str(error)}
        if isinstance(result, socket.socket):
            with result:
                socket.send_fds(connection, [json.dumps(reply).encode()], [result.fileno()])
        else:
            connection.send(json.dumps(reply).encode())
