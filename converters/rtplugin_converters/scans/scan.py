"""A measured curve of an open photon field, and what the readers of all formats share."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

from rtplugin_converters.geometry import Floats
from rtplugin_converters.part import counted

OFF_AXIS_MM = 2.0  # a scan that passes the axis by more is not a central one
FEWEST_POINTS = 8
NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
Lines = list[tuple[int, str]]  # with their numbers


class Kind(StrEnum):
    DEPTH_DOSE = "depth dose"
    TPR = "tissue-phantom ratio"
    PROFILE = "profile"
    DIAGONAL = "diagonal"
    FLUENCE = "fluence in air"


@dataclass(frozen=True, eq=False)
class Scan:
    """Readings have any scale. Positions rise: they are depths, or distances from the axis at `depth_mm`."""

    source: str
    kind: Kind
    sides_mm: tuple[float, float]  # at the isocentre. Formats disagree on which comes first.
    ssd_mm: float  # for a TPR, where it changes, the distance of the detector
    positions_mm: Floats
    readings: Floats
    depth_mm: float = 0.0
    detector_radius_mm: float = 0.0
    energy_mv: float | None = None
    flattened: bool | None = None

    def __post_init__(self) -> None:
        if not all(0 < side <= 500 for side in self.sides_mm):
            raise ValueError(f"its field of {self.field} is none that a linac has")
        if not 500 <= self.ssd_mm <= 1500:
            raise ValueError(f"its SSD of {self.ssd_mm:g} mm is not between 500 and 1500 mm")
        if not 0 <= self.detector_radius_mm <= 10:
            raise ValueError(f"its detector cannot have a radius of {self.detector_radius_mm:g} mm")
        if np.abs([self.depth_mm, *self.positions_mm]).max() > 1000:
            raise ValueError("it has a position beyond 1000 mm")
        if len(np.unique(self.positions_mm)) < FEWEST_POINTS:
            raise UnusableError(f"has fewer than {FEWEST_POINTS} points")
        if self.readings.max() <= max(-self.readings.min(), 0):
            raise UnusableError("has no positive dose")
        order = np.argsort(self.positions_mm, kind="stable")
        object.__setattr__(self, "positions_mm", self.positions_mm[order])
        object.__setattr__(self, "readings", self.readings[order])

    @property
    def runs_down(self) -> bool:
        return self.kind in (Kind.DEPTH_DOSE, Kind.TPR)

    @property
    def field(self) -> str:
        return "{:g} x {:g} mm".format(*self.sides_mm)

    def __str__(self) -> str:
        depth = f", {self.depth_mm:g} mm deep" if self.kind in (Kind.PROFILE, Kind.DIAGONAL) else ""
        return f"{self.source} ({self.kind} of {self.field}{depth})"


@dataclass(frozen=True)
class BeamData:
    """What one file holds. Only matRad's tables have more than scans."""

    scans: list[Scan] = field(default_factory=list)
    left_out: list[tuple[str, str]] = field(default_factory=list)  # a scan, and why
    factors: list[list[float]] = field(default_factory=list)  # side and output
    parameters: dict[str, float] = field(default_factory=dict)


class UnusableError(ValueError):
    """A sound scan, but not a central one of an open photon field in water. The text follows "it"."""


def refuse(reasons: dict[str, object]) -> None:
    """With the first that holds."""
    for reason, holds in reasons.items():
        if holds:
            raise UnusableError(reason)


@dataclass(frozen=True)
class Block:
    """The lines of one scan. Keys and values are in capitals."""

    keys: dict[str, str]
    rows: Lines

    def add(self, key: str, value: str, place: int) -> None:
        if key in self.keys and (self.rows or self.keys[key] != value):
            raise ValueError(f"line {place} gives {key:.40} a second time. Is the end of a scan missing?")
        self.keys[key] = value

    def numbers(self, key: str, count: int) -> list[float]:
        if key not in self.keys:
            raise ValueError(f"{key} is missing")
        words = self.keys[key].replace("*", " ").split()
        if len(words) != count or not all(map(is_number, words)):
            raise ValueError(f"{key} must hold {counted(count, 'number')}, not {self.keys[key]!r:.40}")
        return [number(word) for word in words]

    def number(self, key: str, default: float | None = None) -> float:
        return default if default is not None and not self.keys.get(key) else self.numbers(key, 1)[0]


def is_number(word: str) -> bool:
    return bool(NUMBER.fullmatch(word[:41])) and len(word) <= 40 and math.isfinite(number(word))


def number(word: str) -> float:
    return float(word.replace(",", "."))


def table(rows: Lines, *widths: int) -> Floats:
    """The first `widths[0]` columns of rows that have any of these numbers of columns."""
    values = []
    for place, row in rows:
        words = row.split()
        if len(words) not in widths or not all(map(is_number, words)):
            raise ValueError(f"line {place} must hold {widths[0]} numbers, not {row!r:.60}")
        values.append([number(word) for word in words[: widths[0]]])
    return np.reshape(values, (-1, widths[0]))


def split(lines: Lines, end_of_scan: str, end_of_file: str) -> Iterator[Lines]:
    """The lines up to each end of a scan."""
    own: Lines = []
    is_whole = False
    for place, line in lines:
        word = re.split(r"[\s#]", line, maxsplit=1)[0]
        if word == end_of_scan:
            yield own
            own, is_whole = [], False
        elif word == end_of_file:
            is_whole = not own
        else:
            own.append((place, line))
    if not is_whole or any(not line.startswith("#") for _, line in own):
        raise ValueError(f"it is cut short: {end_of_scan} and {end_of_file} must end it. Export it again")


def read_each(name: str, blocks: Iterator[Lines], read: Callable[[str, Lines], Scan]) -> BeamData:
    data = BeamData()
    for count, lines in enumerate(blocks, 1):
        source = f"{name}, scan {count}"
        try:
            data.scans.append(read(source, lines))
        except UnusableError as reason:
            data.left_out.append((source, str(reason)))
        except ValueError as error:
            raise ValueError(f"scan {count}: {error}") from None
    return data
