"""What traffic needs of a lab."""

from __future__ import annotations

from socket import socket as Socket
from typing import Protocol


class Nodes(Protocol):
    """A `Lab`."""

    def address(self, node: str, family: int = ...) -> str: ...

    def socket(self, node: str, family: int = ..., type: int = ..., proto: int = ...) -> Socket: ...
