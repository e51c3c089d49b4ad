"""The text of a file that another program saved, which may be in a code page, or no text at all."""

from __future__ import annotations

import codecs
import html
import re
from pathlib import Path

from fcprouterd.netmap.errors import FileError
from fcprouterd.netmap.text import decode_text, plain_lines, read_bytes

_XML_ENCODING = re.compile(rb"""<\?xml[^>]{0,100}encoding=["']([\w.-]{1,40})""")


def text_of(path: Path) -> tuple[str, FileError | None]:
    """The text and, if its encoding had to be guessed, why."""
    data = read_bytes(path)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise FileError(path, None, "this is a workbook or an archive; save it as CSV, or unpack it")
    if data.startswith(b"\x1f\x8b"):
        raise FileError(path, None, "this file is compressed; unpack it with gunzip")
    guess = None
    try:
        text = decode_text(data, path)
    except FileError as error:
        if data.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            raise
        # Excel's plain "CSV" is in the system's code page, and GML's standard asks for ISO 8859-1.
        declared = _XML_ENCODING.match(data)
        if not declared and not data.decode(errors="ignore").isascii():
            raise  # UTF-8 with a damaged byte: a code page would garble every other accent
        try:
            text = plain_lines(data.decode(declared[1].decode() if declared else "cp1252"))
        except (LookupError, ValueError):
            raise error from None
        guess = None if declared else error
    if "\0" in text:
        raise FileError(path, text.count("\n", 0, text.index("\0")) + 1, "a zero byte, so this is not text")
    return text, guess


def guess_note(guess: FileError) -> str:
    return f"line {guess.line} is not UTF-8: read as Windows-1252, so check the labels"


def unescape(text: str) -> str:
    """`html.unescape` alone would also rewrite the `&not` of "R&notes"."""
    return re.sub(r"&#?\w{1,32};", lambda entity: html.unescape(entity[0]), text)
