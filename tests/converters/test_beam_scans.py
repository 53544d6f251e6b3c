"""Scans in w2CAD, RFA300, PTW's .mcc and matRad's tables."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtplugin_converters.errors import InputError
from rtplugin_converters.scans import Kind, read_beam_data
from tests.converters.scan_files import line, mcc, rfa300, w2cad

POSITIONS_MM = np.array([-60, -41, -30, -10.5, 2, 20, 33, 47, 52])
DOSES = np.array([3, 80, 97, 99, 100, 103, 104.5, 61, 9])
PROFILE = line(POSITIONS_MM, DOSES, depth_mm=15)
DOWN = line(POSITIONS_MM + 61, DOSES, "z")
each_writer = pytest.mark.parametrize("writer", [w2cad, rfa300, mcc])


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("scans") / "scans.ASC"

    def read_text(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return read_beam_data(path)

    return read_text


@each_writer
@pytest.mark.parametrize(
    "retyped",
    [
        lambda text: text,
        str.lower,
        lambda text: text.replace("\n", "  \r\n"),
        lambda text: re.sub(r"(?<=\d)\.(?=\d)", ",", text),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_profile_is_read_in_rising_order(read, writer, retyped, encoding):
    [scan] = read(retyped(writer(({}, PROFILE[::-1]))), encoding).scans
    assert (scan.kind, scan.sides_mm, scan.depth_mm) == (Kind.PROFILE, (100, 100), 15)
    assert scan.ssd_mm == (900 if writer is mcc else 1000)
    assert scan.positions_mm.tolist() == POSITIONS_MM.tolist() and scan.readings.tolist() == DOSES.tolist()


@pytest.mark.parametrize(
    ("text", "kind", "positions_mm"),
    [
        (w2cad(({"%TYPE": "OPD"}, DOWN)), Kind.DEPTH_DOSE, POSITIONS_MM + 61),
        (rfa300(({"%SCN": "DPT"}, DOWN)), Kind.DEPTH_DOSE, POSITIONS_MM + 61),
        (mcc(({"SCAN_CURVETYPE": "PDD", "SCAN_DEPTH": None}, DOWN)), Kind.DEPTH_DOSE, POSITIONS_MM + 61),
        (rfa300(({}, line(POSITIONS_MM, DOSES, "y", 15))), Kind.PROFILE, POSITIONS_MM),
        (w2cad(({"%TYPE": "DPR"}, line(POSITIONS_MM, DOSES, "xy", 15))), Kind.DIAGONAL, POSITIONS_MM),
        (w2cad(({"%TYPE": "DPR"}, PROFILE)), Kind.DIAGONAL, POSITIONS_MM),
        (mcc(({"SCAN_DIAGONAL": "FIRST_DIAGONAL"}, PROFILE)), Kind.DIAGONAL, POSITIONS_MM),
        (
            mcc(({"SCAN_CURVETYPE": "INPLANE_PROFILE", "INPLANE_AXIS_DIR": "TARGET_GUN"}, PROFILE)),
            Kind.PROFILE,
            -POSITIONS_MM[::-1],
        ),
    ],
    ids=range(8),
)
def test_where_a_scan_runs(read, text, kind, positions_mm):
    [scan] = read(text).scans
    assert scan.kind == kind and scan.positions_mm == pytest.approx(positions_mm, abs=0.08)


@pytest.mark.parametrize(
    ("writer", "keys", "facts"),
    [
        (w2cad, {"%DETY": "CHA"}, (3, None, None)),
        (w2cad, {"%DETY": "CHA", "# Detector:": "CC 04 Photons"}, (2, None, None)),
        (rfa300, {"%FLD": "ION", "%BMT": "PHO 18.0"}, (3, 18, None)),
        (rfa300, {"%BMT": "PHO 0.0"}, (0, None, None)),
        (mcc, {"DETECTOR_RADIUS": 2.75, "ENERGY": 10, "FILTER": "FFF"}, (2.75, 10, False)),
    ],
)
def test_the_detector_and_the_beam(read, writer, keys, facts):
    [scan] = read(writer((keys, PROFILE))).scans
    assert (scan.detector_radius_mm, scan.energy_mv, scan.flattened) == facts


@pytest.mark.parametrize(
    ("writer", "keys", "rows", "reason"),
    [
        (w2cad, {"%TYPE": "WDP"}, PROFILE, "wedge"),
        (w2cad, {"%WDGL": "15"}, PROFILE, "wedge"),
        (w2cad, {"%BMTY": "ELE", "%SSD": None}, PROFILE, "not of photons"),
        (w2cad, {}, PROFILE + np.array([0, 30, 0, 0]), "off the axis"),
        (w2cad, {"%TYPE": "OPD"}, DOWN + np.array([30, 0, 0, 0]), "off the axis"),
        (w2cad, {}, PROFILE[:3], "fewer than"),
        (rfa300, {"%WEG": 45}, PROFILE, "wedge"),
        (rfa300, {"%MEA": 6}, PROFILE, "wedge"),
        (rfa300, {"%BMT": "ELE 6.0"}, PROFILE, "not of photons"),
        (mcc, {"WEDGE_ANGLE": 60}, PROFILE, "wedge"),
        (mcc, {"MODALITY": "EL"}, PROFILE, "not of photons"),
        (mcc, {"COLL_OFFSET_INPLANE": -110}, PROFILE, "off the axis"),
        (mcc, {"SCAN_OFFAXIS_INPLANE": 30}, PROFILE, "off the axis"),
        (mcc, {"MEAS_MEDIUM": "AIR"}, PROFILE, "not in water"),
        (mcc, {"COLL_ANGLE": 45}, PROFILE, "collimator"),
        (mcc, {}, PROFILE * np.array([1, 1, 1, 0]), "no positive dose"),
    ],
)
def test_what_is_no_open_photon_field_is_left_out_with_the_reason(read, writer, keys, rows, reason):
    data = read(writer(({}, PROFILE), (keys, rows)))
    [(source, why)] = data.left_out
    assert len(data.scans) == 1 and source == "scans.ASC, scan 2" and reason in why


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        (w2cad(({"%SSD": 100}, PROFILE)), "scan 1: its SSD of 100 mm"),
        (w2cad(({"%FLSZ": None}, PROFILE)), "%FLSZ is missing"),
        (w2cad(({}, PROFILE)).replace("+097.00", "nan"), "line 11 must hold 4 numbers"),
        (w2cad(({}, PROFILE), ({}, PROFILE)).replace("$ENOM", "", 1), "a second time"),
        (mcc(({"SCAN_DEPTH": "ten"}, PROFILE)), "SCAN_DEPTH must hold 1 number"),
        ("0 50 100\n0 1 1\n10 1\n", "line 3 must hold 3 numbers"),
        ("SAD 800\n", "SAD is 800"),
        ("Dear colleague", "not w2CAD, RFA300"),
        ("", "not w2CAD, RFA300"),
    ],
    ids=range(9),
)
def test_a_damaged_file_is_refused(read, text, phrase):
    with pytest.raises(InputError, match=rf"scans\.ASC: .*{phrase}"):
        read(text)


@each_writer
@given(share=st.floats(0, 0.94))
def test_a_file_that_is_cut_short_is_refused(read, writer, share):
    text = writer(({}, PROFILE), ({}, PROFILE))
    with pytest.raises(InputError):
        read(text[: int(share * len(text))])


def test_matrads_tables_are_told_apart_by_content(read):
    depths = "".join(f"{10 * row}\t9\t{1 - row / 20}\t{1 - row / 40}\n" for row in range(9))
    narrow, wide = read(f"# Date\n0 0 30 200\n{depths}").scans
    assert (narrow.kind, narrow.sides_mm, wide.sides_mm) == (Kind.TPR, (30, 30), (200, 200))
    assert (narrow.positions_mm[4], narrow.readings[4], wide.readings[4]) == (40, 0.8, 0.9)
    [fluence] = read("".join(f"{20 * row} {1 + row / 100}\n" for row in range(9))).scans
    assert (fluence.kind, fluence.positions_mm[3], fluence.readings[3]) == (Kind.FLUENCE, 60, 1.03)
    assert read("19.83 0.83\n100 1\n").factors == [[19.83, 0.83], [100, 1]]
    assert read("SAD 1000.0\n# note\nfwhm_gauss 5.0\nother 3\n").parameters == {"sad": 1000, "fwhm_gauss": 5}


def test_ptw_files_agree_with_pymedphys(outside_data):
    from pymedphys._experimental.fileformats.mephysto.api import load_mephysto

    paths = [path for path in (outside_data / "beams/mcc").glob("*/*.mcc") if "oa" not in path.name]
    assert len(paths) == 7
    for path in paths:
        positions, readings, *_ = load_mephysto(path, sort=False)
        for scan, theirs_mm, theirs in zip(read_beam_data(path).scans, positions, readings, strict=True):
            assert sorted(abs(scan.positions_mm)) == sorted(abs(theirs_mm))
            assert sorted(scan.readings) == sorted(theirs)
