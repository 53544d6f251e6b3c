from dataclasses import replace

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from scipy.spatial.transform import Rotation

import rtplugin
from rtplugin_converters.case import Case, Structure
from rtplugin_converters.dicom.export import write_study
from rtplugin_converters.dicom.study import read_study
from rtplugin_converters.geometry import Grid, Mask, Volume
from tests.converters.rtplans import arc, beam, group, item, point, write_plan
from tests.rtplugin.delivery import linac

GRID = Grid(np.arange(-78.0, 79, 4), np.arange(-70.0, 71, 4), np.arange(-74.0, 75, 4))
Z, Y, X = np.meshgrid(GRID.z_mm, GRID.y_mm, GRID.x_mm, indexing="ij")
IS_BOX = (np.abs(X) < 64) & (np.abs(Y) < 52) & (np.abs(Z) < 60)
WATER = Case(ct=Volume(GRID, np.where(IS_BOX, 0, -1000)))
# In the patient's coordinates: IEC's X, Y (towards the gantry) and Z (up), with the couch at 0.
ROOMS = {
    "HFS": [(1, 0, 0), (0, 0, 1), (0, -1, 0)],
    "HFP": [(-1, 0, 0), (0, 0, 1), (0, 1, 0)],
    "FFS": [(-1, 0, 0), (0, 0, -1), (0, -1, 0)],
    "FFP": [(1, 0, 0), (0, 0, -1), (0, 1, 0)],
    "HFDL": [(0, -1, 0), (0, 0, 1), (-1, 0, 0)],
    "HFDR": [(0, 1, 0), (0, 0, 1), (1, 0, 0)],
    "FFDL": [(0, 1, 0), (0, 0, -1), (-1, 0, 0)],
    "FFDR": [(0, -1, 0), (0, 0, -1), (1, 0, 0)],
}


def structure(name, number, flags, role="other", **values):
    return Structure(name, number, Mask(GRID, np.flatnonzero(flags)), role, **values)


BODY = structure("Body", 1, IS_BOX, "body")
PTV = structure("PTV", 2, (X - 4) ** 2 + Y**2 + (Z - 4) ** 2 < 11**2, "target")
FLAB = structure("Flab", 7, (np.abs(X) < 48) & (np.abs(Z) < 48) & (Y < -52), interpreted_type="BOLUS")
DENSE_FLAB = replace(FLAB, density=1.0)


@pytest.fixture
def computed(tmp_path):
    def compute(beams=None, case=WATER, protocol=None, options=(), **plan):
        plans = read_study([write_plan(tmp_path / "rp.dcm", beams, **plan)]).case.plans
        return rtplugin.compute_dose(replace(case, plans=plans), protocol, **{"grid_mm": 4} | dict(options))

    return compute


def at(evaluation, points_mm):
    image = evaluation.dose
    return np.array([image.EvaluateAtPhysicalPoint(each) for each in np.reshape(points_mm, (-1, 3)).tolist()])


def test_the_bundled_calibration_on_a_ct_alone(computed):
    square = [point(0, {"X": [-50, 50], "Y": [-50, 50]}), point(1)]
    made = beam(square, first={"IsocenterPosition": (0, -37, 0)})
    result = computed([made], mu=150, fractions=4, options={"grid_mm": None})
    assert at(result, (0, -37, 0)) == pytest.approx(6, rel=0.02)  # a small phantom scatters less
    assert result.dose.GetSpacing() == pytest.approx([2.5] * 3) and result.fractions == 4
    assert result.metric("Body", "Dmax") == pytest.approx(6.1, rel=0.03)


def test_a_tank_that_fills_its_image_under_a_field_that_is_wider(computed):
    wide = [point(0, {"X": [-150, 150], "Y": [-150, 150]}), point(1)]
    result = computed([beam(wide, first={"IsocenterPosition": (0, -72, 0)})], Case(ct=Volume(GRID, 0 * X)))
    assert at(result, (0, 28, 0)) / at(result, (0, -56, 0)) == pytest.approx(0.69, abs=0.02)


@pytest.mark.parametrize("position", ROOMS)
def test_a_narrow_field_goes_where_iec_61217_says(computed, position):
    """About the room's axes, the gantry turns round Y, and the couch and collimator round Z."""
    angles = {"GantryAngle": 55, "BeamLimitingDeviceAngle": 70, "PatientSupportAngle": 325}
    turn = Rotation.from_euler("ZYZ", [-325, 55, 70], degrees=True)
    isocentre_mm, ray_mm = np.array([6.0, -5, 3]), np.array([20, -10, -1000])
    places_mm = turn.apply(np.outer([0.975, 1, 1.025], ray_mm) + np.array([0, 0, 1000])) @ ROOMS[position]
    jaws = [point(0, {"X": [14, 26], "Y": [-16, -4]}), point(1)]
    made = beam(jaws, first=angles | {"IsocenterPosition": isocentre_mm})
    result = computed([made], position=position)
    on_ray = at(result, isocentre_mm + places_mm)
    assert on_ray[0] > on_ray[1] > on_ray[2] > 0.4 * sitk.GetArrayFromImage(result.dose).max()
    for side in turn.apply([(6, 0, 0), (0, 6, 0)]) @ ROOMS[position]:
        edges = at(result, isocentre_mm + places_mm[1] + np.outer([-1, 1], side))
        np.testing.assert_allclose(edges / on_ray[1], 0.55, atol=0.07)


def test_isocentres_and_fraction_groups_add_up(computed):
    def beams():
        return [beam(), beam(first={"GantryAngle": 90, "IsocenterPosition": (-20, 10, 25)})]

    groups = [group(3, {1: 100}), group(2, {1: 50, 2: 40})]
    whole = computed(beams(), FractionGroupSequence=groups)
    one, other = (sitk.GetArrayFromImage(computed([each], mu=1).dose) for each in beams())
    np.testing.assert_allclose(sitk.GetArrayFromImage(whole.dose), 400 * one + 80 * other, atol=1e-3)
    assert whole.fractions is None


def test_a_protocol_may_hold_only_densities_or_goals_or_fractions(computed):
    drawn = replace(WATER, structures=(BODY, PTV))
    usual = computed(case=drawn).metric("PTV", "Dmean")
    bulk = computed(case=replace(drawn, ct=None), protocol={"structures": {"Body": {"density": 1}}})
    assert bulk.metric("PTV", "Dmean") == pytest.approx(usual, rel=0.005)
    denser = computed(case=drawn, protocol={"beams": {"density": [[-1000, 0], [0, 1.3]]}})
    assert 0.9 * usual < denser.metric("PTV", "Dmean") < 0.97 * usual
    goals = {"goals": ["Dmean <= 1 Gy", "Dmax EQD2 <= 0.1 Gy"], "alpha_beta_gy": 3}
    judged = computed(case=drawn, protocol={"fractions": 9, "structures": {"PTV": goals}})
    assert judged.goals[0].value == pytest.approx(usual) and [each.met for each in judged.goals] == [1, 0]
    counted = computed(case=drawn, protocol={"fractions": 9}, fractions=None)
    assert counted.metric("PTV", "Dmean") == pytest.approx(9 * usual, rel=1e-5)


def test_the_machine_is_the_options_or_the_protocols_or_has_the_plans_leaves(computed, tmp_path):
    def chosen(boundaries, **keywords):
        leaves = {"Y": [-20, 20], "MLCX": np.repeat([-20, 20], len(boundaries) - 1)}
        result = computed([beam([point(0, leaves), point(1)], boundaries)], **keywords)
        return result.calculation.machine, " ".join(result.warnings)

    agility, other, named = np.arange(-200, 201, 5), np.arange(-42, 43, 7), {"beams": {"machine": "hd120"}}
    (tmp_path / "ours.toml").write_text('like = "agility"\nname = "Ours"')
    assert chosen(agility)[0] == "Agility" and "whose leaves are the plan's" in chosen(agility)[1]
    assert chosen(other)[0] == "Millennium120" and "the default" in chosen(other)[1]
    assert chosen(agility, protocol={"beams": {"machine": "millennium120"}})[0] == "Millennium120"
    assert chosen(agility, protocol=named, options={"machine": tmp_path / "ours.toml"})[0] == "Ours"


@pytest.mark.parametrize(("maker", "name"), [("rtplugin", "Bunker 2"), ("rtplugin", "HD120"), ("Other", "A")])
def test_our_own_plan_on_another_machine_has_a_warning(computed, maker, name):
    result = computed([beam(TreatmentMachineName=name)], options={"machine": "hd120"}, Manufacturer=maker)
    assert any("was made for the machine" in each for each in result.warnings) == (name == "Bunker 2")


@pytest.mark.parametrize(("ssds_mm", "is_odd"), [([948, 938, 958, 900], 0), ([920], 1), ([980], 1)])
def test_a_patient_who_is_not_at_the_plans_ssds_has_a_warning(computed, ssds_mm, is_odd):
    result = computed([beam(), *(beam(first={"SourceToSurfaceDistance": mm}) for mm in ssds_mm)])
    assert any("not at the SSD" in each for each in result.warnings) == is_odd


def test_a_bolus_is_only_in_the_beams_that_have_it(computed):
    def with_bolus():
        return beam(NumberOfBoli=1, ReferencedBolusSequence=[item(ReferencedROINumber=7)])

    def skin_gy(beams, bolus=DENSE_FLAB, **keywords):
        return at(computed(beams, replace(WATER, structures=(BODY, bolus)), **keywords), (4, -50, 4))[0]

    bare, covered = skin_gy([beam()]), skin_gy([with_bolus()])
    assert covered == pytest.approx(1.04, rel=0.04) and bare < 0.8 * covered
    assert skin_gy([beam(), with_bolus()]) == pytest.approx(bare + covered, rel=1e-4)
    typed = {"structures": {"Flab": {"density": 1}}}
    assert skin_gy([with_bolus()], FLAB, protocol=typed) == pytest.approx(covered)
    for bolus, message in (FLAB, '"Flab", whose density is not stated'), (PTV, "ROI 7, which is no bolus"):
        with pytest.raises(rtplugin.InputError, match=message):
            skin_gy([with_bolus()], bolus)


CUT = Case(ct=Volume(GRID, np.where((np.abs(X) < 64) & (np.abs(Y) < 52), 0, -1000)))
FROM_THE_FEET = {"first": {"GantryAngle": 90, "PatientSupportAngle": 90}}
UNFLATTENED = [item(FluenceMode="NON_STANDARD", FluenceModeID="FFF")]


@pytest.mark.parametrize(
    ("message", "values", "keywords"),
    [
        ("beam 1: .* no beam of 15 MV", {"first": {"NominalBeamEnergy": 15}}, {}),
        ("no beam of 6 MV FFF", {"PrimaryFluenceModeSequence": UNFLATTENED}, {}),
        ("no beam of 6 MV FFF", {"first": {"DoseRateSet": 1400}}, {}),
        ("states no energy", {"first": {"NominalBeamEnergy": None}}, {}),
        ("misses the patient", {"first": {"IsocenterPosition": (0, 0, 400)}}, {}),
        ("linac within the patient", {"first": {"IsocenterPosition": (0, 900, 0)}}, {}),
        ("jaws that never open", {"points": [point(0, {"X": [0, 0], "Y": [-9, 9]}), point(1)]}, {}),
        ("where the CT ends", FROM_THE_FEET, {"case": CUT}),
        ("where the CT ends", FROM_THE_FEET, {"case": replace(CUT, structures=(PTV,))}),
        ("no CT", {}, {"case": Case((BODY,))}),
        ("how many", {}, {"fractions": None}),
        ("position", {}, {"protocol": {"beams": {"position": "FFS"}}}),
        ("SITTING", {}, {"position": "SITTING"}),
        ("grid_mm", {}, {"options": {"grid_mm": 0}}),
        ("no machine", {}, {"options": {"machine": "halcyon"}}),
    ],
)
def test_refusals(computed, message, values, keywords):
    with pytest.raises(rtplugin.InputError, match=message):
        computed([beam(**values)], **keywords)


def test_an_arc_gives_the_same_dose_either_way(computed):
    def turned(start_deg, turn_deg):
        made = arc(start_deg, turn_deg, 2, np.random.default_rng(0))
        made.ControlPointSequence[1].BeamLimitingDevicePositionSequence = []
        return sitk.GetArrayFromImage(computed([made], options={"grid_mm": 8}).dose)

    np.testing.assert_allclose(turned(300, 100), turned(40, -100), atol=1e-4)
    over, under = (turned(270, way).sum(axis=(0, 2)) for way in (180, -180))
    assert over[2] > 1.1 * over[-3] and under[-3] > 1.1 * under[2]


@pytest.mark.parametrize(
    ("delivery", "beams", "is_dicom"),
    [
        ({"technique": "sliding_window", "mu_per_weight": 80}, {"collimator": 20, "couch": [0, 10, 0]}, True),
        ({"technique": "step_and_shoot", "machine": "agility"}, {"kernel": "exponential"}, False),
        ({"technique": "vmat", "machine": "hd120"}, {"gantry": [], "arcs": [[340, 31]]}, True),
    ],
)
def test_our_own_plan_gives_its_rtdose_with_or_without_the_protocol(tmp_path, delivery, beams, is_dicom):
    protocol, case = linac.protocol(delivery, **beams), linac.phantom()
    protocol["structures"]["Shell"] = {"margin": {"of": "PTV", "mm": 9}, "density": 0.5}
    write_study(case, tmp_path / "study")
    study = [tmp_path / "study"] if is_dicom else []
    case = rtplugin.load_case(*study) if study else case
    rtplugin.optimize(case, protocol, tolerance=1e-3, threads=1).save(out := tmp_path / "out")
    stored = pydicom.dcmread(out / "rtdose.dcm")
    planned_gy = stored.pixel_array * stored.DoseGridScaling
    goals = {"structures": {"Cord": {"goals": ["Dmean <= 5 Gy"]}}}
    for given, rules in (out, protocol), (out / "rtplan.dcm" if study else out, None), (out, goals):
        again = rtplugin.compute_dose(rtplugin.load_case(*study, given), rules)
        assert np.abs(sitk.GetArrayFromImage(again.dose) - planned_gy).max() < 1e-3 * planned_gy.max()
