"""Keys of routers (X25519) and coordinators (Ed25519): 32 bytes, written as one line of base64."""

from __future__ import annotations

import base64
import os
import shlex
import stat

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from fcprouterd.netmap.atomic import write_atomically
from fcprouterd.netmap.errors import FcpError, FileError
from fcprouterd.netmap.text import read_text

KEY_SIZE = 32
_CREDENTIALS = "/run/credentials"


class BadKey(FcpError, ValueError):
    """The text is not a key. The message never repeats it, since it may be most of a private one."""


def generate_private() -> bytes:
    """Any 32 random bytes are a private key of either kind."""
    return os.urandom(KEY_SIZE)


def router_public(private: bytes) -> bytes:
    return X25519PrivateKey.from_private_bytes(private).public_key().public_bytes_raw()


def coordinator_public(private: bytes) -> bytes:
    return Ed25519PrivateKey.from_private_bytes(private).public_key().public_bytes_raw()


def encode_key(key: bytes) -> str:
    return base64.b64encode(key).decode()


def decode_key(text: str) -> bytes:
    try:
        key = base64.b64decode(text.strip(), validate=True)
    except ValueError:
        key = b""
    if len(key) != KEY_SIZE:
        raise BadKey("not a key: expected 44 characters of base64 ending in '=', as `fcpctl keygen` prints")
    return key


def write_private(path: str | os.PathLike[str], key: bytes) -> None:
    try:
        write_atomically(path, f"{encode_key(key)}\n".encode(), 0o600, replace=False)
    except FileExistsError:
        cause = "exists, and a key is never overwritten; `fcpctl pubkey` prints its public half"
        raise FileError(path, None, cause) from None
    except OSError as error:
        raise FileError(path, None, f"cannot be written: {error.strerror}") from None


def read_private(path: str | os.PathLike[str]) -> bytes:
    name = shlex.quote(os.fspath(path))
    try:
        status = os.stat(path)
    except FileNotFoundError:
        raise FileError(path, None, f"there is no such key; make one with `fcpctl keygen {name}`") from None
    except OSError as error:
        raise FileError(path, None, f"cannot be read: {error.strerror}") from None
    mode = stat.S_IMODE(status.st_mode)
    if stat.S_ISREG(status.st_mode) and mode & 0o077 and not _is_credential(path, mode):
        cause = f"other users have access to this private key (mode {mode:04o}); run `chmod 600 {name}`"
        raise FileError(path, None, cause)
    try:
        return decode_key(read_text(path, 4096))
    except BadKey as error:
        raise FileError(path, 1, str(error)) from None


def with_credentials(name: str, unit: str) -> str:
    """For a key from systemd's LoadCredential=. A shell lacks the variable, and gets the unit's folder."""
    folder = os.environ.get("CREDENTIALS_DIRECTORY") or f"{_CREDENTIALS}/{unit}.service"
    return name.replace("$CREDENTIALS_DIRECTORY", folder)


def _is_credential(path: str | os.PathLike[str], mode: int) -> bool:
    """systemd grants a service its credentials by an ACL, whose mask shows as the group's read bit."""
    folder, given = os.path.dirname(os.path.realpath(path)), os.environ.get("CREDENTIALS_DIRECTORY")
    return mode == 0o440 and (
        folder == os.path.realpath(given) if given else os.path.dirname(folder) == _CREDENTIALS
    )
