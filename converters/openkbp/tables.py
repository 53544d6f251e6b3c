"""The CSV files, as pandas wrote them or as a spreadsheet saved them again."""

import re
from pathlib import Path

import numpy as np

from converters.errors import InputError
from converters.folder import read_text
from converters.geometry import Floats, Integers

VOXEL_HEADER = re.compile(r'\s*"*[,;\t]\s*"?data\b', re.IGNORECASE)


def has_voxel_header(path: Path) -> bool:
    return VOXEL_HEADER.match(read_text(path, most_bytes=64)) is not None


def read_table(path: Path, columns: int, *, has_header: bool) -> Floats:
    """(lines, columns) finite numbers. A table with no header has one column, so its commas are decimal."""
    text = read_text(path).replace('"', "")
    separator = next((mark for mark in ";\t" if mark in text), "," if has_header else ";")
    if separator != ",":
        text = text.replace(",", ".")
    padding = f"{separator} "
    lines = [line.strip(padding) for line in text.splitlines()]
    first = next((number for number, line in enumerate(lines) if line), None)
    if first is None:
        raise InputError(f"{path} is empty. Download it again.")
    if has_header and re.match(r"[^\W\d]", lines[first]):
        lines[first] = ""
    if (table := _numbers(lines, separator, columns)) is None:
        number = next(n for n, line in enumerate(lines, 1) if _numbers([line], separator, columns) is None)
        count = "one number" if columns == 1 else f"{columns} numbers"
        raise InputError(f"{path}: line {number} should hold {count}. Download the file again.")
    return table


def _numbers(lines: list[str], separator: str, columns: int) -> Floats | None:
    """None unless every line is empty or holds so many finite numbers."""
    if not any(lines):
        return np.empty((0, columns))
    try:
        table = np.loadtxt(lines, delimiter=separator, comments=None, ndmin=2)
    except ValueError:
        return None
    return table if table.shape[1] == columns and np.isfinite(table).all() else None


def voxel_indices(values: Floats, count: int, path: Path) -> Integers:
    wrong = (values < 0) | (values >= count) | (values % 1 != 0)
    if wrong.any():
        raise InputError(
            f"{path} lists voxel {values[wrong][0]:.12g}, which is out of range: whole numbers from 0 to "
            f"{count - 1} are needed. Download the file again."
        )
    return values.astype(np.intp)
