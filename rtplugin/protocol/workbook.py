"""The sheets of an Excel workbook as CSV text, as they show on screen. Raises `ValueError`."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from rtplugin.protocol.sheet import COMMENT, FAULT, titled

MOST_BYTES = 5_000_000  # of XML, unpacked
MOST_CELLS = 2_000_000  # empty rows and cells included
MOST_CHARACTERS = 1_000_000
LAST_COLUMN = 16_384
TOO_LARGE = "the workbook is too large. Copy the table into a new one"
# How a program that computes no formulas asks a spreadsheet to.
UNCOMPUTED = rb"""fullCalcOnLoad=["'](1|true)|calcOnSave=["'](0|false)"""


def sheets_of(path: Path) -> dict[str, str]:
    """By name, without hidden ones. A sheet's first line tells any fault, which matters only in a table."""
    try:
        with zipfile.ZipFile(path) as archive, warnings.catch_warnings(action="ignore"):
            parts = [part for part in archive.infolist() if "/media/" not in part.filename]
            if sum(part.file_size for part in parts) > MOST_BYTES:
                raise _Refused(TOO_LARGE)
            book = b"".join(archive.read(part) for part in parts if part.filename.endswith("workbook.xml"))
            return _texts(path, is_stale=bool(re.search(UNCOMPUTED, book)))
    except _Refused:
        raise
    except Exception as error:  # openpyxl raises what its parsers do
        raise ValueError('it cannot be read as an Excel workbook. Save it as .xlsx or "CSV UTF-8"') from error


class _Refused(ValueError):
    pass


class _Merges:
    """The merged cells of a sheet, whose rows must be given in order."""

    def __init__(self, ranges: list[str]) -> None:
        from openpyxl.utils import range_boundaries

        self._by_top: dict[int, list[tuple[int, int, int]]] = {}
        for left, top, right, bottom in map(range_boundaries, ranges):
            self._by_top.setdefault(top, []).append((left - 1, right, bottom))
        self._open: dict[int, tuple[int, int, str]] = {}  # by first column: the end, the last line, the text

    @property
    def width(self) -> int:
        return len(self._open)

    def applied(self, line: int, shown: list[str]) -> list[str]:
        """A merged cell counts in each of its rows that holds anything else. What it hides does not."""
        above = {left: each for left, each in self._open.items() if each[1] >= line}
        begun = {
            left: (right, bottom, "".join(shown[left : left + 1]))
            for left, right, bottom in self._by_top.get(line, [])
        }
        self._open, row, end = above | begun, shown.copy(), 0
        for left in sorted(self._open):
            start, end = max(end, left + (left in begun)), max(end, self._open[left][0])
            row[start:end] = [""] * len(row[start:end])
        if any(row):
            row += [""] * (max(above, default=0) + 1 - len(row))
            for left, (_, _, text) in above.items():
                row[left] = text
        return row


class _Sheet:
    """What a read-only sheet does not tell. Any other makes an object of each cell in a merged range."""

    def __init__(self, sheet: Any, is_stale: bool) -> None:
        from openpyxl.cell.rich_text import CellRichText

        with sheet._get_source() as source:
            root = ElementTree.parse(source).getroot()
        self.name, self.is_stale = " ".join(sheet.title.split()), is_stale
        self.merges = _Merges([each.attrib["ref"] for each in root.iterfind(".//{*}mergeCell")])
        self.hidden_lines = {each.get("r") for each in root.iterfind(".//{*}row") if _is_hidden(each, "ht")}
        self.is_hidden_column = np.zeros(LAST_COLUMN + 1, bool)
        for each in root.iterfind(".//{*}col"):
            self.is_hidden_column[int(each.attrib["min"]) : int(each.attrib["max"]) + 1] = _is_hidden(
                each, "width"
            )
        self.rich_texts = {
            cell.get("r"): CellRichText.from_tree(cell.find("{*}is"))
            for cell in root.iterfind(".//{*}c")
            if cell.find("{*}is/{*}r") is not None
        }
        self.unread: set[int] = set()  # the columns of comments
        self.fault = ""

    def shown(self, line: int, values: Any, formulas: Any) -> list[str]:
        contents = [cell.value and self.rich_texts.get(cell.coordinate, cell.value) for cell in values]
        row = self.merges.applied(line, [*map(_shown, values, contents)])
        is_heading = sum(map(bool, row)) > 2 and not re.search("[0-9]", "".join(row))
        for index, (cell, formula, content) in enumerate(zip(values, formulas, contents, strict=True)):
            is_formula = formula.data_type == "f"
            if index in self.unread or self.fault or not (is_formula or (row[index] and content is not None)):
                continue
            if is_heading and re.fullmatch(COMMENT, titled(row[index])[0]):
                self.unread.add(index)
            else:
                self.fault = self._fault(cell, content, is_formula)
        return row

    def _fault(self, cell: Any, content: Any, is_formula: bool) -> str:
        """Why the cell may not mean what it holds."""
        # A zero is also what is stored for want of a value, and what an empty cell makes of a product.
        if is_formula and (self.is_stale or (cell.data_type == "n" and not content)):
            return (
                f"the formula in {cell.coordinate} has no stored value that can be trusted. Type the value, "
                "or recalculate the workbook in a spreadsheet program and save it"
            )
        if cell.data_type == "e":
            return f"{cell.coordinate} holds the error {content}. Correct it"
        if not content and content != 0:
            return ""
        if str(cell.row) in self.hidden_lines:
            return f"row {cell.row} is hidden, and may not be meant. Show it, or delete it"
        if self.is_hidden_column[cell.column]:
            return f"column {cell.column_letter} is hidden, and may not be meant. Show it, or delete it"
        runs = content if isinstance(content, list) else [content]
        if any((getattr(run, "font", cell.font)).strike for run in runs if str(run).strip()):
            return f"row {cell.row} is struck through in {cell.coordinate}. Delete that text, or the stroke"
        return ""


def _is_hidden(element: ElementTree.Element, size: str) -> bool:
    return element.get("hidden") in ("1", "true") or float(element.get(size, 1)) == 0


def _texts(path: Path, is_stale: bool) -> dict[str, str]:
    texts: dict[_Sheet, io.StringIO] = {}
    cells = characters = 0
    for sheet, line, values, formulas in _rows(path, is_stale):
        shown = sheet.shown(line, values, formulas)
        cells += len(shown) + sheet.merges.width + 10
        while shown and not shown[-1]:
            shown.pop()
        characters += sum(map(len, shown)) + len(shown)
        if cells > MOST_CELLS or characters > MOST_CHARACTERS:
            raise _Refused(TOO_LARGE)
        # The last semicolon tells the delimiter of a table with one column.
        writer = csv.writer(texts.setdefault(sheet, io.StringIO()), delimiter=";", lineterminator="\n")
        writer.writerow([*shown, ""] if len(shown) == 1 else shown)
    return {
        sheet.name: (f"{FAULT}{sheet.fault}\n" if sheet.fault else "") + text.getvalue().rstrip("\n") + "\n"
        for sheet, text in texts.items()
    }


def _rows(path: Path, is_stale: bool) -> Iterator[tuple[_Sheet, int, Any, Any]]:
    """Each row's sheet, its number, and its cells with their values and their formulas."""
    import openpyxl

    with path.open("rb") as file:  # given a name, openpyxl would go by its suffix
        books = [
            openpyxl.load_workbook(file, read_only=True, data_only=only, rich_text=only)
            for only in (True, False)
        ]
        for values, formulas in zip(*(book.worksheets for book in books), strict=True):
            if values.sheet_state == "visible":
                values.reset_dimensions()  # some programs state them wrongly
                formulas.reset_dimensions()
                sheet = _Sheet(values, is_stale)
                for line, rows in enumerate(zip(values.rows, formulas.rows, strict=True), 1):
                    yield sheet, line, *rows


def _without_footnotes(runs: list[Any]) -> str:
    """Raised text is a footnote's mark, except in the units cm³ and Gy²."""
    text = ""
    for run in runs:
        is_raised = getattr(getattr(run, "font", None), "vertAlign", None) == "superscript"
        is_kept = not is_raised or re.search(r"(?i)(cm3|gy2)$", text[-2:] + str(run).strip())
        text += str(run) if is_kept else " " * str(run).endswith(" ")
    return text


def _shown(cell: Any, content: Any) -> str:
    """A number keeps all its digits, and any unit that its format adds."""
    if isinstance(content, bool) or not isinstance(content, int | float):
        text = _without_footnotes(content) if isinstance(content, list) else content
        return "" if text is None else " ".join(str(text).strip().splitlines())
    form = cell.number_format[:255].split(";")[0]
    literal = r'"[^"]*"|\\.'
    is_percent = "%" in re.sub(literal, "", form)
    digits = f"{(Decimal(f'{cell.value:.15g}') * (100 if is_percent else 1)).normalize():f}"
    digits = digits.zfill(len(form)) if set(form) == {"0"} else digits  # an identifier such as 007
    digits += "0" * bool(re.search(r"\.[0-9]{3}$", digits))  # so that 1.125 cannot be taken for 1125
    added = re.sub(r'["\\]', "", "".join(re.findall(literal, form)))
    sign, unit = re.match(r"[<>≤≥= ]*", added), "%" if is_percent else added.lstrip("<>≤≥= ")
    return f"{sign[0].strip() if sign else ''}{digits} {unit}".strip()
