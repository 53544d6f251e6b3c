"""Read a file that a person typed, however their editor or spreadsheet saved it."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from rtplugin.protocol.messages import blaming
from rtplugin.protocol.sheet import COMPARISON, SHEET
from rtplugin.protocol.workbook import sheets_of
from rtplugin_converters.errors import InputError
from rtplugin_converters.text import decoded

MAX_BYTES = 1_000_000
_XLSX, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


class Typed(NamedTuple):
    text: str  # with no byte-order mark and with plain newlines
    encoding: str = ""  # only if it had to be guessed
    warnings: tuple[str, ...] = ()


def read_typed(path: Path, is_table: Callable[[str], bool]) -> Typed:
    """Of a workbook, the sheets that hold the wanted kind of table, as CSV."""
    try:
        if path.is_dir():
            raise InputError(f"{path}: this is a folder. Name a text file.")
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error
    if data.startswith(_XLS):
        raise InputError(f"{path}: this is an old or an encrypted workbook. Save it as plain .xlsx.")
    if data.startswith(_XLSX):
        with blaming(str(path)):
            return _workbook(sheets_of(path), is_table)
    text, encoding = decoded(data)
    if "\0" in text or len(data) > MAX_BYTES:
        raise InputError(
            f"{path}: this is not a text file of at most 1 MB. "
            "Check that it is the right file, and save it as plain text in UTF-8."
        )
    return Typed(re.sub(r"\r{1,2}\n|\r", "\n", text), encoding)


def _workbook(sheets: dict[str, str], is_table: Callable[[str], bool]) -> Typed:
    tables = {name: text for name, text in sheets.items() if is_table(text)}
    warnings = tuple(
        f'the sheet "{name}" is not read, as no row names its columns.'
        for name, text in sheets.items()
        if name not in tables and re.search(COMPARISON, text)
    )
    return Typed("".join(f"{SHEET}{name}\n{text}" for name, text in tables.items()), "", warnings)
