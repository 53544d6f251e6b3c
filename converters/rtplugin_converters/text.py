"""Bytes to text, however an editor or a spreadsheet saved them."""

from pathlib import Path

import chardet

UNICODE = (
    "ascii",
    "utf-8",
    "utf-8-sig",
    "utf-16",
    "utf-16-le",
    "utf-16-be",
    "utf-32",
    "utf-32-le",
    "utf-32-be",
)
# Few, since a file may hold only one short name to tell them apart. Digits are the same in all.
CODE_PAGES = ("cp1252", "gb18030", "big5hkscs", "cp1251", "koi8-r", "cp866")


def decoded(data: bytes) -> tuple[str, str]:
    """The text, and the name of its code page if that had to be guessed."""
    found = chardet.detect(
        data, max_bytes=len(data) + 1, compat_names=False, include_encodings=UNICODE + CODE_PAGES
    )
    encoding = found["encoding"] or "utf-8"
    text = data.decode(encoding, errors="replace").lstrip("\ufeff").rstrip("\x1a")
    return text, encoding if encoding in CODE_PAGES and not text.isascii() else ""


def read_text(path: Path, most_bytes: int = -1) -> str:
    with path.open("rb") as stream:
        return decoded(stream.read(most_bytes))[0]
