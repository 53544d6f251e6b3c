"""A report as a PDF. Each block becomes strips, and pages break only between strips."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from io import BytesIO

import numpy as np
from matplotlib.backends.backend_pdf import PdfPages

from rtplugin.report.content import (
    INK,
    NOTICE,
    RULE,
    TINT,
    Block,
    Cell,
    Listing,
    Paragraph,
    Picture,
    Report,
    Table,
    Tone,
)
from rtplugin.report.pages import BOTTOM, PEN_WIDTH, WIDTH, Pages, picture_height
from rtplugin.report.typeface import Typeface

_TITLE, _VERDICT, _HEADING = (Typeface(size, bold=True) for size in (18, 11, 11))
_BODY, _SMALL, _COLUMN_TITLE = Typeface(8.5), Typeface(7.5), Typeface(7.5, bold=True)
_CODE = Typeface(7.5, family="DejaVu Sans Mono")
_PADDING = 5.0


@dataclass(frozen=True)
class _Strip:
    height: float
    draw: Callable[[Pages], None] = lambda pages: None
    header: "_Strip | None" = None  # to repeat if this strip opens a page
    keep_with_next: bool = False


def render_pdf(report: Report) -> bytes:
    strips = list(_opening(report))
    for section in report.sections:
        if section.blocks:
            strips += [_Strip(10), _Strip(21, partial(_line, section.title, _HEADING), keep_with_next=True)]
            for block in section.blocks:
                strips += [*_strips(block), _Strip(4)]
    pages = _paginate(strips)
    file = BytesIO()
    with PdfPages(file, metadata={"Title": report.title, "Subject": NOTICE, "Creator": "rtplugin"}) as pdf:
        for page in pages.figures:
            # The page's own box, in case the user's settings crop saved figures.
            pdf.savefig(page, facecolor="white", bbox_inches=page.bbox_inches)
    return file.getvalue()


def _paginate(strips: Sequence[_Strip]) -> Pages:
    pages = Pages()
    for index, strip in enumerate(strips):
        last = next((i for i in range(index, len(strips)) if not strips[i].keep_with_next), index)
        if not pages.fits(sum(kept.height for kept in strips[index : last + 1])) and index < len(strips) - 1:
            _footer(pages)
            pages.turn()
            if strip.header:
                strip.header.draw(pages)
                pages.y += strip.header.height
        strip.draw(pages)
        pages.y += strip.height
    _footer(pages)
    return pages


def _footer(pages: Pages) -> None:
    pages.y = BOTTOM + 14
    pages.fill(0.5, RULE)
    pages.text(0, NOTICE, _SMALL, "muted", below=3)
    number = f"Page {len(pages.figures)}"
    pages.text(WIDTH - _SMALL.width_pt(number), number, _SMALL, "muted", below=3)


def _opening(report: Report) -> Iterator[_Strip]:
    yield from _text(report.title, _TITLE)
    yield from _text(report.subtitle, _BODY, "muted")
    yield _Strip(8)
    tone = report.verdict.tone
    rim = _Strip(7, partial(_band, 7, tone))
    yield rim
    yield from _text(report.verdict.text, _VERDICT, tone, band=tone)
    yield from _text(report.summary, _BODY, band=tone) if report.summary else ()
    yield rim


def _strips(block: Block) -> Iterator[_Strip]:
    match block:
        case Paragraph(text, tone):
            yield from _text(text, _BODY, tone, band=tone if tone == "warn" else None)
        case Listing(text):
            yield from _text(text, _CODE, band="plain")
        case Table():
            yield from _table(block)
        case Picture():
            yield _Strip(
                picture_height(block) + 4, partial(Pages.image, picture=block), None, bool(block.caption)
            )
            yield from (replace(row, keep_with_next=bool(block.caption)) for row in _key(block.key))
            yield from _text(block.caption, _SMALL, "muted") if block.caption else ()


def _text(text: str, face: Typeface, tone: Tone = "plain", band: Tone | None = None) -> Iterator[_Strip]:
    for line in face.wrap(text, WIDTH - (4 * _PADDING if band else 0)):
        yield _Strip(face.line_pt, partial(_line, line, face, tone=tone, band=band))


def _line(line: str, face: Typeface, pages: Pages, tone: Tone = "plain", band: Tone | None = None) -> None:
    if band:
        _band(face.line_pt, band, pages)
    pages.text(2 * _PADDING if band else 0, line, face, tone)


def _band(height: float, tone: Tone, pages: Pages) -> None:
    pages.fill(height + 0.5, TINT[tone])  # overlapping, or viewers show seams
    if tone != "plain":
        pages.fill(height + 0.5, INK[tone], width=3)


def _table(table: Table) -> Iterator[_Strip]:
    titles = [Cell(title, "muted") for title in table.header]
    needed = [[_width(cell, _BODY) for cell in row] for row in table.rows]
    needed += [[_width(cell, _COLUMN_TITLE) for cell in titles]] if titles else []
    widths = _share_out(np.max(needed, axis=0)) if needed else []
    header = _row(titles, widths, table.numeric, _COLUMN_TITLE) if titles else None
    if header:
        yield _Strip(header.height, header.draw, keep_with_next=True)
    for cells in table.rows:
        row = _row(cells, widths, table.numeric, _BODY)
        yield _Strip(row.height, row.draw, header)


def _share_out(needed: np.ndarray) -> list[float]:
    """Column widths that fill the page. When there is too little room, only the widest columns wrap."""
    ranked = np.sort(needed)
    fair = (WIDTH - (ranked.cumsum() - ranked)) / np.arange(len(needed), 0, -1)
    widths = np.minimum(needed, fair.max())
    return list(widths + (WIDTH - widths.sum()) / len(widths))


def _key(cells: Sequence[Cell]) -> Iterator[_Strip]:
    widths = [min(_width(cell, _SMALL), WIDTH) for cell in cells]
    start = 0
    for stop in range(1, len(cells) + 1):
        if stop == len(cells) or sum(widths[start : stop + 1]) > WIDTH:
            yield _row(cells[start:stop], widths[start:stop], (), _SMALL)
            start = stop


def _width(cell: Cell, face: Typeface) -> float:
    return face.width_pt(cell.text) + (PEN_WIDTH if cell.pen else 0) + 2 * _PADDING + 1


def _row(cells: Sequence[Cell], widths: Sequence[float], numeric: Sequence[int], face: Typeface) -> _Strip:
    """Column titles are shaded and table rows are ruled; a key is neither."""
    indents = [_PADDING + (PEN_WIDTH if cell.pen else 0) for cell in cells]
    wrapped = [face.wrap(cell.text, widths[i] - indents[i] - _PADDING) for i, cell in enumerate(cells)]
    height = face.line_pt * max(map(len, wrapped)) + 4

    def draw(pages: Pages) -> None:
        if face is _COLUMN_TITLE:
            pages.fill(height, TINT["plain"])
        elif face is _BODY:
            pages.fill(0.5, RULE)
        for column, cell in enumerate(cells):
            left = sum(widths[:column])
            if cell.pen:
                pages.pen(left + _PADDING, cell.pen, below=2 + face.line_pt / 2)
            for number, line in enumerate(wrapped[column]):
                x = widths[column] - _PADDING - face.width_pt(line) if column in numeric else indents[column]
                pages.text(left + x, line, face, cell.tone, below=2 + number * face.line_pt)

    return _Strip(height, draw)
