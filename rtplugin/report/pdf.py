"""A report as a PDF, laid out by ReportLab. Lengths are points, and all text passes through `_markup`."""

import re
from collections.abc import Iterator, Sequence
from html import escape
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import RendererAgg
from PIL import Image
from reportlab import platypus, rl_config
from reportlab.lib.enums import TA_LEFT, TA_RIGHT
from reportlab.lib.pagesizes import A4
from reportlab.lib.styles import ParagraphStyle
from reportlab.pdfbase.pdfmetrics import getFont, registerFont
from reportlab.pdfbase.ttfonts import TTFont

from rtplugin.report import content
from rtplugin.report.content import CODE_WORD, INK, NOTICE, RULE, TINT, Cell, Tone
from rtplugin.report.fonts import SANS, font_file, font_for, spell

rl_config.useA85 = False  # which would take longer than all the rest, to make the file larger
_MARGIN, _PADDING, _PIXELS_PER_POINT = 46, 5, 6
_WIDTH, _HEIGHT = A4[0] - 2 * _MARGIN, A4[1] - 2.3 * _MARGIN
_RIGHT_TO_LEFT = "\u0590-\u08ff\ufb1d-\ufdff\ufe70-\ufefc"
_UNUSUAL = re.compile(f"([{_RIGHT_TO_LEFT}](?:[ {_RIGHT_TO_LEFT}]{{0,22}}[{_RIGHT_TO_LEFT}])?)|[^ -~]")


def _styles(family: str, weight: str, *sizes: float) -> list[ParagraphStyle]:
    font = f"rtplugin {family} {weight}"
    registerFont(TTFont(font, font_file(family, weight)))
    return [ParagraphStyle(font, fontName=font, fontSize=size, leading=1.45 * size) for size in sizes]


_BODY, _SMALL = _styles(SANS, "normal", 8.5, 7.5)
_TITLE, _HEADING, _COLUMN_TITLE = _styles(SANS, "bold", 18, 11, 7.5)
[_CODE] = _styles("DejaVu Sans Mono", "normal", 7.5)


class _Table(platypus.LongTable):
    def split(self, width: float, height: float) -> list[platypus.Flowable]:
        self.splitInRow = height > _HEIGHT - 1  # only a row that is taller than a page
        return super().split(width, height)


def render_pdf(report: content.Report) -> bytes:
    story = [_text(report.title, _TITLE), _text(report.subtitle, _BODY, "muted", spaceAfter=8)]
    verdict = _text(report.verdict.text, _HEADING, report.verdict.tone)
    story.append(_band([verdict, _text(report.summary, _BODY)], report.verdict.tone))
    for section in (section for section in report.sections if section.blocks):
        kept = isinstance(section.blocks[0], content.Picture)  # a table may start on what is left of the page
        heading = _text(section.title, _HEADING, spaceBefore=14, spaceAfter=5, keepWithNext=kept)
        story += [platypus.CondPageBreak(80), heading, *(f for b in section.blocks for f in _flowables(b))]
    file = BytesIO()
    frame = platypus.Frame(_MARGIN, 1.3 * _MARGIN, _WIDTH, _HEIGHT, 0, 0, 0, 0)
    page = platypus.PageTemplate(frames=[frame], onPageEnd=_footer)
    about = {"title": spell(report.title), "subject": NOTICE, "creator": "rtplugin", "author": ""}
    platypus.BaseDocTemplate(file, pagesize=A4, pageTemplates=[page], **about).build(story)
    return file.getvalue()


def _footer(canvas: Any, document: platypus.BaseDocTemplate) -> None:
    canvas.setStrokeColor(RULE)
    canvas.line(_MARGIN, _MARGIN, _MARGIN + _WIDTH, _MARGIN)
    canvas.setFillColor(INK["muted"])
    canvas.setFont(_SMALL.fontName, _SMALL.fontSize)
    canvas.drawString(_MARGIN, _MARGIN - 11, NOTICE)
    canvas.drawRightString(_MARGIN + _WIDTH, _MARGIN - 11, f"Page {document.page}")


def _flowables(block: content.Block) -> Iterator[platypus.Flowable]:
    match block:
        case content.Paragraph(text, "warn"):
            yield _band([_text(text, _BODY, "warn")], "warn")
        case content.Paragraph(text, tone):
            yield _text(text, _BODY, tone, spaceAfter=4)
        case content.Listing(text):
            yield _band([_text(line or " ", _CODE) for line in text.splitlines() or [""]], "plain")
        case content.Table() if block.header or block.rows:
            yield _table(block)
        case content.Picture(pages, caption, key):
            for pixels in pages:
                Image.fromarray(pixels).save(bitmap := BytesIO(), "ppm")  # the PDF compresses it
                image = platypus.Image(bitmap, _WIDTH, _WIDTH * pixels.shape[0] / pixels.shape[1])
                image.keepWithNext = pixels is pages[-1]
                yield image
            yield _paragraph(key, _SMALL, keepWithNext=True, spaceBefore=4, spaceAfter=3)
            yield _text(caption, _SMALL, "muted", spaceAfter=4)


def _band(lines: Sequence[platypus.Paragraph], tone: Tone) -> _Table:
    rules = [_all("BACKGROUND", TINT[tone]), *_padding(2 * _PADDING, 0)]
    rules += [("TOPPADDING", (0, 0), (0, 0), _PADDING), ("BOTTOMPADDING", (0, -1), (0, -1), _PADDING)]
    rules += [_all("LINEBEFORE", 3, INK[tone], "butt")] if tone != "plain" else []
    return _Table([[line] for line in lines], _WIDTH, style=rules, spaceAfter=4)


def _table(table: content.Table) -> _Table:
    header = [([Cell(title, "muted") for title in table.header], _COLUMN_TITLE)] if table.header else []
    rows = [*header, *((row, _BODY) for row in table.rows)]
    sides = dict.fromkeys(table.numeric, TA_RIGHT)
    cells = [
        [_paragraph([cell], style, alignment=sides.get(i, TA_LEFT)) for i, cell in enumerate(row)]
        for row, style in rows
    ]
    needed = np.max([[_unwrapped_width(cell) for cell in row] for row in cells], axis=0) + 2 * _PADDING + 1
    rules = [_all("VALIGN", "TOP"), _all("LINEABOVE", 0.5, RULE), *_padding(_PADDING, 2)]
    rules += [("BACKGROUND", (0, 0), (-1, 0), TINT["plain"])] if header else []
    return _Table(cells, _share_out(needed), style=rules, repeatRows=len(header), spaceAfter=4)


def _unwrapped_width(paragraph: platypus.Paragraph) -> float:
    paragraph.wrap(_WIDTH, _HEIGHT)
    return max(paragraph.getActualLineWidths0(), default=0)


def _share_out(needed: np.ndarray) -> list[float]:
    """Column widths that fill the page. When there is too little room, only the widest columns wrap."""
    ranked = np.sort(needed)
    fair = (_WIDTH - (ranked.cumsum() - ranked)) / np.arange(len(needed), 0, -1)
    widths = np.minimum(needed, fair.max())
    return (widths + (_WIDTH - widths.sum()) / len(widths)).tolist()


def _all(rule: str, *values: object) -> tuple[object, ...]:
    return (rule, (0, 0), (-1, -1), *values)


def _padding(across: float, down: float) -> list[tuple[object, ...]]:
    sides = {"LEFT": across, "RIGHT": across, "TOP": down, "BOTTOM": down}
    return [_all(f"{side}PADDING", length) for side, length in sides.items()]


def _text(text: str, style: ParagraphStyle, tone: Tone = "plain", **settings: Any) -> platypus.Paragraph:
    return _paragraph([Cell(text, tone)], style, is_prose=style is not _CODE, **settings)


def _paragraph(
    cells: Sequence[Cell], style: ParagraphStyle, is_prose: bool = False, **settings: Any
) -> platypus.Paragraph:
    with TemporaryDirectory() as folder:  # pictures within a line are read from files, at once
        markup = "&nbsp;&nbsp; ".join(_markup(cell, style, Path(folder)) for cell in cells)
        if is_prose:
            markup = CODE_WORD.sub(rf'<font name="{_CODE.fontName}">\1</font>', markup)
        return platypus.Paragraph(markup, style.clone(style.name, **settings))


def _markup(cell: Cell, style: ParagraphStyle, folder: Path) -> str:
    def settable(found: re.Match[str]) -> str:
        """ReportLab neither joins Arabic letters nor embeds most CJK fonts, so matplotlib draws them."""
        if not found[1] and ord(found[0]) in getFont(style.fontName).face.charToGlyph:
            return found[0]
        return _drawn(found[0], style.fontSize, INK[cell.tone], folder)

    lines = (re.sub(r"\s", " ", line) for line in escape(spell(cell.text).expandtabs(4)).splitlines())
    text = "<br/>".join(re.sub(r"(?<!\S) ", "&nbsp;", _UNUSUAL.sub(settable, line)) for line in lines)
    if cell.style:
        text = f'<font color="{cell.style.colour}">{"╍╍" if cell.style.dashed else "━━"}</font>&nbsp;{text}'
    return f'<font color="{INK[cell.tone]}">{text}</font>'


def _drawn(text: str, size: float, colour: str, folder: Path) -> str:
    font, scale = font_for(text, size), _PIXELS_PER_POINT
    width, _, _ = RendererAgg(1, 1, 72 * scale).get_text_width_height_descent(text, font, False)
    canvas = RendererAgg(int(width + scale), int(1.3 * size * scale), 72 * scale)
    ink = canvas.new_gc()
    ink.set_foreground(colour)
    canvas.draw_text(ink, 0, size * scale, text, font, 0)
    path = folder / f"{text.encode().hex()}.png"
    Image.fromarray(np.asarray(canvas.buffer_rgba())).save(path)
    box = f'width="{canvas.width / scale}" height="{canvas.height / scale}" valign="{-0.3 * size}"'
    return f'<img src="{escape(str(path))}" {box}/>'
