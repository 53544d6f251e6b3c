import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydicom import uid

from rtplugin.output.conversion import save_case
from rtplugin_converters.dicom.plan import plan_of
from rtplugin_converters.errors import InputError
from rtplugin_converters.read import read_case
from tests.converters.input_files import FRAME, write_ct, write_structures
from tests.converters.rtplans import OPEN, beam, beams_in, group, item, point, write_plan
from tests.converters.test_read_rtdose import write_dose

EDGES = [-12, -2, 1, 8]
LEAVES = [[-9, -4, 2], [3, 5, 7]]


def with_leaves(kind="MLCX", jaws=OPEN, **values):
    return beam([point(0, jaws | {kind: LEAVES}), point(1)], EDGES, **values)


def test_what_a_point_does_not_state_holds_from_the_one_before(tmp_path):
    moved = [[-8, -3, 3], [4, 6, 9]]
    points = [
        point(0, {"ASYMX": [-20, 30], "Y": [-15, 25], "MLCX": LEAVES}),
        point(20, {"MLCX": moved}),
        point(20, {"Y": [-5, 6]}),
        point(80),
    ]
    first = {"GantryAngle": 310, "PatientSupportAngle": 15, "BeamLimitingDeviceAngle": 75}
    first |= {"IsocenterPosition": (3, -4, 5), "NominalBeamEnergy": 10}
    unflattened = [item(FluenceMode="NON_STANDARD", FluenceModeID="FFF")]
    beams = [beam(points, EDGES, first, PrimaryFluenceModeSequence=unflattened), beam()]
    read, other = sorted(beams_in(write_plan(tmp_path / "a", beams, [200, 7])), key=lambda each: each.name)
    assert (read.gantry_deg, read.couch_deg, read.collimator_deg) == (310, 15, 75)
    assert (read.isocentre_mm, read.energy_mv, read.is_flattened) == ((3, -4, 5), 10, False)
    assert read.points.mu.tolist() == [0, 50, 50, 200]
    assert read.points.leaves_mm.tolist() == [LEAVES, moved, moved, moved]
    assert read.points.boundaries_mm.tolist() == EDGES
    assert read.points.jaws_mm.tolist() == [[[-20, 30], [-15, 25]]] * 2 + [[[-20, 30], [-5, 6]]] * 2
    assert (other.mu, other.is_flattened, other.points.leaves_mm.size) == (7, True, 0)


@given(
    start=st.integers(0, 359),
    steps=st.lists(st.integers(-170, 170), min_size=1, max_size=5),
    part=st.sampled_from(["Gantry", "PatientSupport", "BeamLimitingDevice"]),
)
def test_angles_follow_their_directions_through_any_angle(tmp_path_factory, start, steps, part):
    angles, rising, falling = (
        np.cumsum([start, *steps]),
        *(("CW", "CC") if part == "Gantry" else ("CC", "CW")),
    )
    ways = [rising if step > 0 else falling if step else "NONE" for step in [*steps, 0]]
    points = [
        point(index, OPEN, **{f"{part}Angle": int(angle % 360), f"{part}RotationDirection": way})
        for index, (angle, way) in enumerate(zip(angles, ways, strict=True))
    ]
    [read] = beams_in(write_plan(tmp_path_factory.mktemp("plan") / "a", [beam(points)]))
    names = {"Gantry": "gantry_deg", "PatientSupport": "couch_deg", "BeamLimitingDevice": "collimator_deg"}
    found = getattr(read.points, names[part])
    assert found.tolist() == angles.tolist() if any(steps) else found is None


@pytest.mark.parametrize(
    ("start", "stop", "way", "kind", "turn"),
    [
        (181, 179, "CW", "DYNAMIC", 358),
        (179, 181, "CC", "DYNAMIC", -358),
        (179, 181, "CW", "DYNAMIC", 2),
        (30, 30, "CC", "DYNAMIC", -360),
        (30, 30, "CW", "STATIC", 0),
    ],
)
def test_an_arc_of_two_points(tmp_path, start, stop, way, kind, turn):
    points = [point(0, OPEN, GantryAngle=start, GantryRotationDirection=way), point(1, GantryAngle=stop)]
    [read] = beams_in(write_plan(tmp_path / "a", [beam(points, BeamType=kind)]))
    assert (
        read.points.gantry_deg.tolist() == [start, start + turn] if turn else read.points.gantry_deg is None
    )


def test_set_up_beams_and_fraction_groups(tmp_path):
    retracted = {"WedgePositionSequence": [item(ReferencedWedgeNumber=1, WedgePosition="OUT")]}
    beams = [beam(first=retracted, NumberOfWedges=1), beam(), beam(RadiationType="ELECTRON")]
    beams.append(beam(TreatmentDeliveryType="OPEN_PORTFILM"))
    groups = [group(20, {1: 50, 3: None, 4: 2}), group(5, {1: 70, 2: 30}), group(0, {2: 99})]
    write_plan(tmp_path / "a", beams, position="FFP", FractionGroupSequence=groups)
    schedule = read_case([write_ct(tmp_path / "ct"), tmp_path / "a"]).plans[0].schedule
    found = sorted((each.beam.name, each.beam.mu, each.fractions) for each in schedule.beams)
    assert found == [("beam 1", 50, 20), ("beam 1", 70, 5), ("beam 2", 30, 5)]
    assert (schedule.groups, schedule.position) == (2, "FFP") and schedule.notes[0].endswith(": 3, 4.")


def after(**values):
    return beam([point(0, OPEN), point(1, **values)])


def weighted(*weights, **values):
    return beam([point(weight, OPEN) for weight in weights], **values)


SLIDING = [{"MLCX": np.add(LEAVES, mm)} | OPEN for mm in range(3)]
REFUSED = [
    ("a wedge", lambda: beam(NumberOfWedges=1)),
    ("a wedge", lambda: beam(NumberOfWedges=0, WedgeSequence=[item(WedgeType="DYNAMIC")])),
    ("a wedge", lambda: after(WedgePositionSequence=[item(WedgePosition="IN")])),
    ("a block", lambda: beam(NumberOfBlocks=2)),
    ("a compensator", lambda: weighted(0, 1, 2, CompensatorSequence=[item(CompensatorType="STANDARD")])),
    ("a compensator", lambda: beam(CompensatorSequence=[item(CompensatorType="OPTIMAL")])),
    ("applicator or a cone", lambda: beam(ApplicatorSequence=[item(ApplicatorType="PHOTON_CIRC")])),
    ("accessory", lambda: beam(GeneralAccessorySequence=[item(GeneralAccessoryType="TRAY")])),
    ("electron", lambda: beam(RadiationType="ELECTRON")),
    ("distance of 800 mm", lambda: beam(SourceAxisDistance=800)),
    ("MINUTE", lambda: beam(PrimaryDosimeterUnit="MINUTE")),
    ("table-top pitch", lambda: beam(first={"TableTopPitchAngle": 2.0})),
    ("table-top roll", lambda: after(TableTopRollAngle=359.0)),
    ("eccentric", lambda: beam(first={"TableTopEccentricAngle": 180})),
    ("gantry pitch", lambda: beam(first={"GantryPitchAngle": 10.0})),
    ("moves within", lambda: after(IsocenterPosition=(0, 0, 4))),
    ("energy that changes", lambda: after(NominalBeamEnergy=10)),
    (
        '"SRS"',
        lambda: beam(PrimaryFluenceModeSequence=[item(FluenceMode="NON_STANDARD", FluenceModeID="SRS")]),
    ),
    ("stacked leaves", lambda: with_leaves("MLCX1", {"MLCX2": LEAVES})),
    ("a bolus", lambda: beam(NumberOfBoli=1)),
    ("interrupted", lambda: beam(TreatmentDeliveryType="CONTINUATION")),
    ("IsocenterPosition", lambda: beam(first={"IsocenterPosition": None})),
    ("GantryAngle", lambda: beam(first={"GantryAngle": None})),
    ("GantryRotationDirection", lambda: after(GantryAngle=90)),
    ("weights", lambda: weighted(0, 2, 1)),
    ("weights", lambda: weighted(0, 1, FinalCumulativeMetersetWeight=2)),
    ("control points", lambda: beam(NumberOfControlPoints=5)),
    ("cross", lambda: with_leaves(jaws={"X": [5, -5], "Y": [0, 9]})),
    ("neither jaws nor leaves", lambda: beam([point(0, {"X": [0, 9]}), point(1)])),
    ("reaches 300 mm", lambda: beam([point(0, OPEN | {"Y": [0, 300]}), point(1)])),
    ("LeafPositionBoundaries", lambda: beam([point(0, SLIDING[0]), point(1)], [0, 1])),
    ("LeafJawPositions", lambda: beam([point(0, SLIDING[0]), point(1, {"MLCX": [1, 2]})], EDGES)),
    ("first position", lambda: beam([point(0, OPEN), point(1, SLIDING[0])])),
    ("STATIC", lambda: beam([point(*each) for each in enumerate(SLIDING)], EDGES, BeamType="STATIC")),
]


@pytest.mark.parametrize(("name", "made"), REFUSED, ids=[name for name, _ in REFUSED])
def test_what_is_not_modelled_is_refused_by_name(tmp_path, name, made):
    (bad := made()).BeamName = "RAO"
    with pytest.raises(InputError, match=f'^rp.dcm: beam 2 \\("RAO"\\) .*{name}'):
        beams_in(write_plan(tmp_path / "rp.dcm", [beam(), bad]))


@pytest.mark.parametrize(
    ("message", "values"),
    [
        ("ions", {"SOPClassUID": uid.RTIonPlanStorage}),
        ("brachytherapy", {"ApplicationSetupSequence": [item(ApplicationSetupNumber=1)]}),
        ("no beam with MU", {"mu": [None, 0]}),
        ("beam 2 treats, and has no MU", {"mu": [50, None]}),
        ("beam 2 has -1 MU", {"mu": [50, -1]}),
        ("lists beam 3", {"mu": [50, 50, 50]}),
        ("FFS, HFS", {"PatientSetupSequence": [item(PatientPosition=each) for each in ("HFS", "FFS")]}),
    ],
)
def test_a_plan_that_cannot_be_computed_stops_nothing_else(tmp_path, message, values):
    write_plan(tmp_path / "rp.dcm", [beam(), weighted(0, 1, 2)], **values)
    write_structures(tmp_path / "rs.dcm")
    case = read_case([tmp_path])
    assert len(case.structures) == 1 and case.warnings == ()
    with pytest.raises(InputError, match=f"^rp.dcm: .*{message}"):
        _ = plan_of(case, []).schedule


def test_nor_does_a_damaged_one(tmp_path):
    path = write_plan(tmp_path / "rp.dcm")
    path.write_bytes(path.read_bytes()[:-9])
    write_structures(tmp_path / "rs.dcm")
    case = read_case([tmp_path])
    with pytest.raises(InputError, match=r"rp\.dcm is cut short"):
        plan_of(case, [])


def test_choosing_among_plans(tmp_path):
    write_ct(tmp_path)
    write_plan(
        tmp_path / "a.dcm", mu=10, RTPlanLabel="First", SOPInstanceUID="1.5", FrameOfReferenceUID=FRAME
    )
    write_plan(tmp_path / "b.dcm", mu=20, RTPlanLabel="Boost", FrameOfReferenceUID=FRAME)
    write_plan(tmp_path / "c.dcm", FrameOfReferenceUID="1.9")
    write_plan(tmp_path / "d.dcm", FrameOfReferenceUID=FRAME, PatientID="other")
    write_dose(tmp_path / "rd.dcm")
    for selector, mu, has_dose in ("first", 10, True), ("rd.dcm", 10, True), ("b.dcm", 20, False):
        case = read_case([tmp_path], [selector])
        assert plan_of(case, []).schedule.beams[0].beam.mu == mu and bool(case.dose) == has_dose
    for selector, message in ("c.dcm", "another frame of reference"), ("d.dcm", "another patient"):
        with pytest.raises(InputError, match=message):
            plan_of(read_case([tmp_path], [selector]), [])
    (tmp_path / "d.dcm").unlink()
    with pytest.raises(InputError, match=r'2 plans: .*a\.dcm \("First", UID 1\.5\).*--select'):
        plan_of(read_case([tmp_path]), [])


@pytest.mark.parametrize(("to", "name"), [("hdf5", "case.h5"), ("dicom", "copy")])
def test_convert_says_that_it_leaves_the_plan_out(tmp_path, to, name):
    path = write_plan(tmp_path / "rp.dcm", FrameOfReferenceUID=FRAME)
    notes = save_case(read_case([write_ct(tmp_path / "ct"), path]), tmp_path / name, to, False)
    assert any("RTPLAN" in note for note in notes)
    assert plan_of(read_case([tmp_path / name, path]), []).schedule.beams[0].beam.mu == 100


def test_a_monaco_plan(outside_data):
    arcs = beams_in(outside_data / "rtplan/monaco-vmat.dcm")
    assert [each.points.gantry_deg[[0, -1]].tolist() for each in arcs] == [[90, 150], [270, 210]]
    assert [each.mu for each in arcs] == pytest.approx([157.2, 158.8], abs=0.05)
    assert arcs[0].points.leaves_mm.shape == (32, 2, 80) and arcs[0].x_jaws_mm is None
    assert arcs[0].points.jaws_mm[:2, 1].tolist() == [[-5, 8], [-8, 8]]
