"""Varian's w2CAD and IBA's RFA300. Both end in .ASC, and hold `%KEY value` and rows of x, y, z and dose."""

import re

import numpy as np

from rtplugin_converters.geometry import Floats
from rtplugin_converters.scans.scan import (
    FEWEST_POINTS,
    OFF_AXIS_MM,
    BeamData,
    Block,
    Kind,
    Lines,
    Scan,
    read_each,
    refuse,
    split,
    table,
)

CHAMBER_RADIUS_MM = 3.0  # of the usual scanning chambers, of 0.13 cc
SMALL_CHAMBERS_MM = {r"CC ?01\b": 1.0, r"CC ?04\b": 2.0, "PIN ?POINT": 1.45}


def read_w2cad(name: str, lines: Lines) -> BeamData:
    return read_each(name, split(lines, "$ENOM", "$ENOF"), _w2cad_scan)


def read_rfa300(name: str, lines: Lines) -> BeamData:
    return read_each(name, split(lines, ":EOM", ":EOF"), _rfa300_scan)


def _w2cad_scan(source: str, lines: Lines) -> Scan:
    """It states neither the energy nor the filter."""
    block = _block(lines, "<")
    kind = block.keys.get("%TYPE", "")
    refuse(
        {
            "is not of photons": block.keys.get("%BMTY", "PHO") != "PHO",
            "has a wedge": kind.startswith("W") or block.keys.get("%WDGL", "").strip("0"),
            f"has the %TYPE {kind!r:.20}, not OPD, OPP or DPR": kind not in ("OPD", "OPP", "DPR"),
        }
    )
    radius_mm = 0.0 if block.keys.get("%DETY") in ("DIO", "DIA") else _chamber_radius_mm(lines)
    return _scan(source, block, "%FLSZ", kind == "DPR", radius_mm)


def _rfa300_scan(source: str, lines: Lines) -> Scan:
    block = _block(lines, "=")
    kind, (particle, *energy) = block.keys.get("%SCN", ""), block.keys.get("%BMT", "").split() or ["UDF"]
    refuse(
        {
            "is not of photons": particle not in ("PHO", "UDF"),
            "has a wedge": block.number("%WEG", 0) or block.number("%MEA", 0) in (4, 5, 6),
            f"has the %SCN {kind!r:.20}, not DPT, PRO or DIA": kind not in ("DPT", "PRO", "DIA"),
            "is not of a rectangular field": block.number("%FSH", 1) in (0, 2),
            "has a turned collimator": block.number("%CPO", 0) % 90,
        }
    )
    radius_mm = 0.0 if block.keys.get("%FLD") == "SEM" else _chamber_radius_mm(lines)
    energy_mv = Block({"%BMT": " ".join(energy)}, []).number("%BMT", 0) or None
    return _scan(source, block, "%FSZ", kind == "DIA", radius_mm, energy_mv)


def _block(lines: Lines, row_mark: str) -> Block:
    block = Block({}, [])
    for place, commented in lines:
        line = commented.partition("#")[0].strip()
        if line.startswith(row_mark):
            block.rows.append((place, line.strip("<=> \t")))
        elif line.startswith("%"):
            key, *value = line.split()
            block.add(key, " ".join(value), place)
        elif line and line[0] not in "$:!" and (block.keys or block.rows):
            raise ValueError(f"line {place} is neither a key nor a row: {line!r:.60}")
    return block


def _scan(
    source: str, block: Block, size: str, is_diagonal: bool, radius_mm: float, energy_mv: float | None = None
) -> Scan:
    points, (first_mm, second_mm) = table(block.rows, 4), block.numbers(size, 2)
    kind, positions_mm, depth_mm = _course(points[:, :3], is_diagonal)
    sides_mm, ssd_mm = (first_mm, second_mm), block.number("%SSD")
    return Scan(source, kind, sides_mm, ssd_mm, positions_mm, points[:, 3], depth_mm, radius_mm, energy_mv)


def _course(points_xyz: Floats, is_diagonal: bool) -> tuple[Kind, Floats, float]:
    """A scan's kind, positions and depth. Its coordinates say more surely than its keys where it runs."""
    refuse({f"has fewer than {FEWEST_POINTS} points": len(points_xyz) < FEWEST_POINTS})
    x, y, z = points_xyz.T
    along, across = (x, y) if np.ptp(x) >= np.ptp(y) else (y, x)
    if np.ptp(z) > np.ptp(along):
        refuse({"runs off the axis": np.hypot(x, y).max() > OFF_AXIS_MM})
        return Kind.DEPTH_DOSE, z, 0.0
    is_straight = np.abs(across).max() <= OFF_AXIS_MM
    is_oblique = np.abs(np.abs(x) - np.abs(y)).max() <= OFF_AXIS_MM
    refuse({"runs off the axis": not (is_straight or is_oblique), "changes its depth": np.ptp(z) > 1})
    if is_straight:
        return Kind.DIAGONAL if is_diagonal else Kind.PROFILE, along, float(np.median(z))
    return Kind.DIAGONAL, np.copysign(np.hypot(x, y), along), float(np.median(z))


def _chamber_radius_mm(lines: Lines) -> float:
    """Only a comment names the detector."""
    named = " ".join(line for _, line in lines if re.match(r"[#!]\s*DETECTOR", line))
    return next((mm for name, mm in SMALL_CHAMBERS_MM.items() if re.search(name, named)), CHAMBER_RADIUS_MM)
