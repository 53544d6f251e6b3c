"""Find the heading and the rows of a table, however a spreadsheet saved it. Raises `ValueError`."""

import csv
import io
import re
import string
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from itertools import chain, islice, repeat

from rtplugin.protocol.messages import NO_HEADING
from rtplugin.protocol.names import name_key
from rtplugin.protocol.table import at

DELIMITERS = dict.fromkeys(",;\t" + string.punctuation.replace('"', "") + " ")
COMMENT = r"(comment|note|remark).*|n[or]\.?|#|references?|source|end ?point|achieved|result|pass/fail"
COMMENT += "|(unacceptable|major) (deviation|variation)|(deviation|variation) unacceptable"
SHEET = "# Sheet: "  # starts each sheet in the text of a workbook
FAULT = "# Fault: "  # starts a sheet that may not show what it holds
SIGNS = "<>≤≥⩽⩾≦≧\uff1c\uff1e"
COMPARISON = f"[{SIGNS}]=? ?[0-9.]"
MOST_ROWS_ABOVE, MOST_CHARACTERS_ABOVE = 50, 50_000
MOST_SHEETS, MOST_COLUMNS, LONGEST_TITLE, LONGEST_CELL = 50, 100, 100, 4096
_END = "\0"  # which no text file holds
Line = tuple[int, list[str]]  # its number, and its cells


@dataclass(frozen=True)
class Row:
    sheet: str  # empty in a CSV file
    line: int
    cells: list[str]
    heading: list[str]
    columns: list[str | None]

    @property
    def place(self) -> str:
        return f'sheet "{self.sheet}": ' * bool(self.sheet) + f"line {self.line}"

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    def under(self, wanted: str) -> tuple[str, ...]:
        pairs = zip(self.columns, self.cells, strict=False)
        return tuple(cell for column, cell in pairs if cell and column == wanted)


@dataclass(frozen=True)
class Layout:
    """The columns of one kind of table."""

    titles: dict[str, str]  # a pattern for each column
    needed: tuple[set[str], ...]  # a heading has a column from each
    example: str
    repeatable: tuple[str, ...] = ()

    def fits(self, text: str) -> bool:
        return self._delimiter(text) is not None

    def read(self, text: str) -> tuple[list[Row], list[Row]]:
        """The rows above the heading, and those below it, of all sheets."""
        _, *parts = re.split(f"(?m)^{SHEET}(.*)\n", text) if text.startswith(SHEET) else ("", "", text)
        if len(parts) > 2 * MOST_SHEETS:
            raise ValueError(f"it has more than {MOST_SHEETS} sheets. Put the rows on one")
        above, below = list[Row](), list[Row]()
        for sheet, table in zip(parts[::2], parts[1::2], strict=True) if parts else [("", text)]:
            with at(f'sheet "{sheet}"') if sheet else nullcontext():
                rows = self._read(sheet, table)
            above, below = above + rows[0], below + rows[1]
        return above, below

    def _read(self, sheet: str, text: str) -> tuple[list[Row], list[Row]]:
        if sheet and text.startswith(FAULT):
            raise ValueError(text.partition("\n")[0].removeprefix(FAULT))
        if (delimiter := self._delimiter(text)) is None:
            remedy = ", or hide the sheet" if sheet else ""
            raise ValueError(f"{NO_HEADING}. Start the table with {self.example}{remedy}")
        *lines, (last, end) = _lines(f"{text}\n{_END}", delimiter)
        if end != [_END]:
            raise _unclosed(last)
        start = next((n for n, (_, cells) in enumerate(lines[:MOST_ROWS_ABOVE]) if self._known(cells)), 0)
        heading = lines[start][1]
        columns = self._columns(heading)
        rows = [Row(sheet, *line, heading, columns) for line in lines]
        above, below = (
            [row for row in part if row.cells != heading and row.filled[0] != "#"]  # a heading may repeat
            for part in (rows[:start], rows[start:])
        )
        for row in below:
            _check_cells(row, delimiter)
        return above, below

    def _column(self, title: str) -> str | None:
        words = titled(title)[0]
        patterns = self.titles | {"comment": COMMENT}
        return next((column for column, pattern in patterns.items() if re.fullmatch(pattern, words)), None)

    def _known(self, cells: list[str]) -> int:
        """How many columns they name, if they are a heading."""
        columns = list(filter(None, map(self._column, islice(filter(None, cells), MOST_COLUMNS))))
        return len(columns) if all(each.intersection(columns) for each in self.needed) else 0

    def _delimiter(self, text: str) -> str | None:
        """The one that finds most columns. With the wrong one, "Input 1;Input 2" still has an "Input"."""

        def known(delimiter: str) -> int:
            with suppress(ValueError):
                top = islice(_lines(text[:MOST_CHARACTERS_ABOVE], delimiter), MOST_ROWS_ABOVE)
                return next(filter(None, (self._known(cells) for _, cells in top)), 0)
            return 0

        best = max(filter(f",{text}".__contains__, DELIMITERS), key=known)
        return best if known(best) else None

    def _columns(self, heading: list[str]) -> list[str | None]:
        columns = [self._column(title) if title else None for title in heading]
        for index, (title, column) in enumerate(zip(heading, columns, strict=True)):
            if title and not column:
                known = ", ".join(name.capitalize() for name in self.titles)
                raise ValueError(f'unknown column "{title:.60}". Choose from {known}; a Comment is not read')
            if column not in (None, "comment", *self.repeatable) and (first := columns.index(column)) < index:
                raise ValueError(f'the columns "{heading[first]}" and "{title}" mean the same. Keep one')
        return columns


def titled(title: str) -> tuple[str, str]:
    """What a title such as "Prescription (Gy)" names, and its unit."""
    words = name_key(title[:LONGEST_TITLE]).replace("_", " ").rstrip(":")
    unit = re.search(r"[ (\[]+(c?gy|%|cc)[)\]]?$", words[-12:])
    return (words.removesuffix(unit[0]), unit[1].replace("gy", "Gy")) if unit else (words, "")


def _lines(text: str, delimiter: str) -> Iterator[Line]:
    """Those that hold more than a remark after #. A lone # may head a running number."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != " ")
    first = 1
    try:
        for cells in reader:
            # A quote that closes late would hide the goals below it in one cell.
            if any(re.search(r"\n.*[<>≤≥]", cell) and delimiter in cell for cell in cells):
                raise _unclosed(first)
            filled = [cell.strip() for cell in cells if cell.strip()]
            if filled and not re.match(r"#\s", filled[0]):
                yield first, [" ".join(cell.strip().splitlines()) for cell in cells]
            first = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {first} is not CSV ({error}). Save the table again") from None


def _unclosed(line: int) -> ValueError:
    return ValueError(f'line {line}: a cell runs on over the lines below. Close its quote (")')


def _check_cells(row: Row, delimiter: str) -> None:
    cells = zip(chain(row.columns, repeat(None)), row.cells, ["", *row.cells], strict=False)
    may_split = delimiter == "," and "structure" in row.columns[:MOST_COLUMNS]  # a cohort holds no numbers
    for column, cell, before in cells:
        if len(cell) > LONGEST_CELL and column != "comment":
            raise ValueError(f'line {row.line}: "{cell:.60}..." is too long for a cell. Shorten it')
        split = may_split and before[-1:].isdigit() and re.fullmatch(r"(?i)\d+ ?(c?gy|%|cc)?", cell)
        if split and column in (None, "comment", "aliases"):
            raise ValueError(
                f'line {row.line}: a comma splits "{before[-60:]},{cell:.60}". Write a decimal point'
            )
        if cell and not column:
            raise ValueError(
                f'line {row.line}: "{cell:.60}" is in a column with no heading. Give it one, or quote a cell '
                "that holds the separator"
            )
