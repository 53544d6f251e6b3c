"""PTW's .mcc. Its readings are taken as relative, whatever unit it claims."""

from rtplugin_converters.scans.scan import (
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
from rtplugin_converters.treatment import SOURCE_AXIS_MM

CURVES = {"PDD": "DEPTH", "INPLANE_PROFILE": "INPLANE", "CROSSPLANE_PROFILE": "CROSSPLANE"}
REVERSED = ("TARGET_GUN", "RIGHT_LEFT")


def read_mcc(name: str, lines: Lines) -> BeamData:
    return read_each(name, split(lines, "END_SCAN", "END_SCAN_DATA"), _scan)


def _scan(source: str, lines: Lines) -> Scan:
    block = _block(lines)
    keys, curve = block.keys, block.keys.get("SCAN_CURVETYPE", "")
    axis, angle_deg = CURVES.get(curve), block.number("SCAN_ANGLE", 0)
    offsets = ["COLL_OFFSET_INPLANE", "COLL_OFFSET_CROSSPLANE"]
    offsets += [f"SCAN_OFFAXIS_{each}" for each in ("INPLANE", "CROSSPLANE") if each != axis]
    refuse(
        {
            "is not of photons": keys.get("MODALITY", "X") != "X",
            "has a wedge": block.number("WEDGE_ANGLE", 0),
            f"has the SCAN_CURVETYPE {curve!r:.30}, not a PDD or a profile": not axis,
            "is not in water": keys.get("MEAS_MEDIUM", "WATER") != "WATER",
            "is not of a rectangular field": keys.get("FIELD_TYPE", "RECTANGULAR") != "RECTANGULAR"
            or block.number("BLOCK", 0),
            "runs off the axis": any(abs(block.number(key, 0)) > OFF_AXIS_MM for key in offsets),
            "has a turned collimator": block.number("COLL_ANGLE", 0) % 90,
            "runs at a slant": angle_deg % 45 or block.number("INCLINATION_ANGLE", 0),
            "is of a linac whose isocentre is not at 1000 mm": block.number("ISOCENTER", SOURCE_AXIS_MM)
            != SOURCE_AXIS_MM,
        }
    )
    is_diagonal = keys.get("SCAN_DIAGONAL", "NOT_DIAGONAL") != "NOT_DIAGONAL" or angle_deg % 90
    # A third column is the reference detector's reading, by which the second is already divided.
    positions_mm, readings = table(block.rows, 2, 3).T
    return Scan(
        source,
        Kind.DEPTH_DOSE if curve == "PDD" else Kind.DIAGONAL if is_diagonal else Kind.PROFILE,
        (block.number("FIELD_CROSSPLANE"), block.number("FIELD_INPLANE")),
        block.number("SSD"),
        -positions_mm if keys.get(f"{axis}_AXIS_DIR") in REVERSED else positions_mm,
        readings,
        0.0 if curve == "PDD" else block.number("SCAN_DEPTH"),
        block.number("DETECTOR_RADIUS", 0),
        block.number("ENERGY", 0) or None,
        {"FF": True, "FFF": False}.get(keys.get("FILTER", "")),
    )


def _block(lines: Lines) -> Block:
    block, is_data = Block({}, []), False
    for place, line in lines:
        key, equals, value = line.partition("=")
        if line in ("BEGIN_DATA", "END_DATA"):
            is_data = line == "BEGIN_DATA"
        elif is_data:
            block.rows.append((place, line.partition("#")[0]))
        elif equals and key.strip() != "COMMENT":
            block.add(key.strip(), value.strip(), place)
    return block
