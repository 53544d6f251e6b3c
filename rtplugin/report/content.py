"""What a report says, apart from how HTML or PDF lays it out. All text is plain, but for a `CODE_WORD`."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Tone = Literal["plain", "muted", "good", "warn", "bad"]

INK: dict[Tone, str] = {
    "plain": "#1c2530",
    "muted": "#5b6775",
    "good": "#17703c",
    "warn": "#8a5600",
    "bad": "#b3261e",
}
TINT: dict[Tone, str] = {
    "plain": "#f3f5f8",
    "muted": "#f3f5f8",
    "good": "#e8f5ec",
    "warn": "#fdf3dd",
    "bad": "#fcebe9",
}
RULE = "#d9dee5"
NOTICE = "For research use only. Not a medical device: never use this result to treat a patient."
CODE_WORD = re.compile(r"`([a-z_]+)`")  # a key or a method, in the summary or a paragraph


@dataclass(frozen=True)
class LineStyle:
    """How a structure is drawn."""

    colour: str
    dashed: bool = False

    @property
    def line(self) -> str:
        """In matplotlib's notation."""
        return "--" if self.dashed else "-"


@dataclass(frozen=True)
class Cell:
    text: str
    tone: Tone = "plain"
    style: LineStyle | None = None  # shown as a short line before the text


@dataclass(frozen=True)
class Paragraph:
    text: str
    tone: Tone = "plain"


@dataclass(frozen=True)
class Listing:
    """Text whose lines and spaces matter."""

    text: str


@dataclass(frozen=True)
class Table:
    header: Sequence[str]  # empty for a list of names and values
    rows: Sequence[Sequence[Cell]]
    numeric: Sequence[int] = ()  # the columns to align on the right


@dataclass(frozen=True, eq=False)
class Live:
    """A picture's interactive form, which takes its place in a browser that runs scripts."""

    kind: Literal["chart", "planes", "leaves"]
    data: Mapping[str, Any]
    hint: str


@dataclass(frozen=True, eq=False)
class Picture:
    pages: Sequence[NDArray[np.uint8]]  # RGB; most pictures have one
    caption: str
    key: Sequence[Cell] = ()
    live: Live | None = None


Block = Paragraph | Listing | Table | Picture


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[Block]  # a section with none is left out


@dataclass(frozen=True)
class Report:
    title: str
    subtitle: str
    verdict: Paragraph
    summary: str
    sections: Sequence[Section]
