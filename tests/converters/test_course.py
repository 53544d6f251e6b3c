"""A course in parts: fraction groups, brachytherapy setups and several plans."""

import numpy as np
import pydicom
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydicom.uid import RTPlanStorage
from typer.testing import CliRunner

import rtplugin
from rtplugin.cli import app
from rtplugin_converters.dicom.dose_sum import summed
from rtplugin_converters.geometry import Grid, Volume
from rtplugin_converters.sampling.interpolation import trilinear
from tests.converters.input_files import dose, item, save, write_structures
from tests.converters.test_read_rtdose import assert_dose, write_dose


def cites(beams=(), setups=(), **more):
    return item(
        ReferencedBeamSequence=[item(ReferencedBeamNumber=n) for n in beams],
        ReferencedBrachyApplicationSetupSequence=[
            item(ReferencedBrachyApplicationSetupNumber=n) for n in setups
        ],
        **more,
    )


def edit(path, **changes):
    dataset = pydicom.dcmread(path)
    dataset.update(changes)
    dataset.save_as(path)


def write_plan(folder, *groups):
    for number, group in enumerate(groups, 1):
        group.update({"FractionGroupNumber": number, "NumberOfFractionsPlanned": 3 + number})
    edit(save(folder / "rp.dcm", RTPlanStorage, FractionGroupSequence=list(groups)), SOPInstanceUID="1.5")


def write_part(path, times, kind="PLAN", group=None, plans=("1.5",), beams=(), setups=(), **changes):
    groups = [cites(beams, setups, ReferencedFractionGroupNumber=group)]
    cited = [item(ReferencedSOPInstanceUID=uid, ReferencedFractionGroupSequence=groups) for uid in plans]
    return write_dose(
        path, DoseSummationType=kind, DoseGridScaling=times / 1000, ReferencedRTPlanSequence=cited, **changes
    )


@pytest.fixture
def study(tmp_path):
    return write_structures(tmp_path / "study/rs.dcm").parent


def refusal(study, **options):
    with pytest.raises(rtplugin.InputError) as raised:
        rtplugin.evaluate(rtplugin.load_case(study, **options))
    return str(raised.value)


def test_fraction_groups_are_summed_only_if_all_are_there(study):
    write_plan(study, cites([1]), cites([2]))
    write_part(study / "a.dcm", 1, "FRACTION", 1)
    assert "lack the plan's fraction group 2" in refusal(study)
    write_part(study / "b.dcm", 2, "FRACTION", 2)
    assert_dose(case := rtplugin.load_case(study, select="a.dcm"), times=3)
    assert case.fractions is None and case.warnings == ("The dose is the sum of 2 fraction group doses.",)
    write_part(study / "again.dcm", 2, "FRACTION", 2)
    assert "Give only one" in refusal(study)
    write_part(study / "whole.dcm", 7)
    assert_dose(rtplugin.load_case(study), times=7)


def test_two_doses_of_the_only_group_can_be_chosen_from(study):
    write_plan(study, cites([1]))
    write_part(study / "a.dcm", 1, "FRACTION", 1)
    write_part(study / "b.dcm", 2, "FRACTION", 1)
    assert "There are 2 doses" in refusal(study)
    assert_dose(rtplugin.load_case(study, select="b.dcm"), times=2)


def test_a_beam_of_two_groups_needs_a_dose_in_each_and_a_group_may_come_whole(study):
    write_plan(study, cites([1]), cites([1]), cites(setups=[4]))
    write_part(study / "a.dcm", 1, "BEAM", 1, beams=[1])
    write_part(study / "c.dcm", 4, "BRACHY", 3, setups=[4])
    assert "lack the plan's fraction group 2" in refusal(study)
    write_part(study / "b.dcm", 2, "BEAM", 2, beams=[1])
    assert_dose(rtplugin.load_case(study), times=7)
    write_part(study / "first.dcm", 8, "FRACTION", 1)
    assert_dose(rtplugin.load_case(study), times=14)


def test_brachytherapy_setups(study):
    write_plan(study, cites(setups=[1]))
    write_part(study / "a.dcm", 1, "BRACHY")
    assert_dose(case := rtplugin.load_case(study))
    assert case.fractions == 4 and not case.warnings
    write_plan(study, cites(setups=[1, 2]))
    write_part(study / "a.dcm", 1, "BRACHY", 1, setups=[1])
    assert "lack the plan's application setup 2" in refusal(study)
    write_part(study / "b.dcm", 2, "BRACHY", 1, setups=[2])
    assert_dose(rtplugin.load_case(study), times=3)


def test_plans_are_summed_when_asked_and_each_once(study):
    write_part(study / "a.dcm", 1)
    write_part(study / "its_beam.dcm", 1, "BEAM", beams=[1])
    write_part(study / "b.dcm", 2, plans=["1.6"])
    write_part(study / "c.dcm", 4, "BRACHY", plans=["1.7"])
    assert "--sum-plans" in refusal(study)
    assert_dose(rtplugin.load_case(study, sum_plans=True), times=7)
    assert_dose(rtplugin.load_case(study, select=["a.dcm", "c.dcm"], sum_plans=True), times=5)
    write_part(study / "ab.dcm", 8, "MULTI_PLAN", plans=["1.5", "1.6"])
    assert_dose(rtplugin.load_case(study, sum_plans=True), times=12)


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        ({"plans": ["1.5"]}, "count twice"),
        ({"plans": [], "kind": "MULTI_PLAN"}, "count twice"),
        ({"plans": [], "kind": "FRACTION"}, "count twice"),
        ({"DoseType": "EFFECTIVE"}, "physical and an effective"),
        ({"DoseUnits": "RELATIVE"}, "one may be missing"),
        ({"FrameOfReferenceUID": "1.9"}, "one may be missing"),
        ({"Rows": 60}, "damaged"),
    ],
)
def test_no_sum_is_better_than_a_wrong_one(study, tmp_path, second, cause):
    write_part(study / "a.dcm", 1)
    write_part(study / "b.dcm", 2, **{"plans": ["1.6"]} | second)
    finished = CliRunner().invoke(app, ["dvh", str(study), "--sum-plans", "-o", str(tmp_path / "out")])
    assert finished.exit_code == 2 and cause in " ".join(finished.stderr.split())


def test_a_dose_that_cites_no_plan_is_not_added_to_beams_that_may_be_its_own(study):
    write_part(study / "whole.dcm", 3, plans=[])
    write_part(study / "a.dcm", 1, "BEAM", beams=[1])
    write_part(study / "b.dcm", 2, "BEAM", beams=[2])
    assert "count twice" in refusal(study, sum_plans=True)


@pytest.mark.parametrize("sum_plans", [False, True])
@pytest.mark.parametrize(
    ("kind", "other"), [("FRACTION", {"group": 2}), ("BEAM", {"group": 1, "beams": [2]})]
)
def test_without_a_plan_an_unusable_part_is_missed_but_not_an_unusable_copy(study, kind, other, sum_plans):
    write_part(study / "a.dcm", 1, kind, 1, beams=[1])
    write_part(study / "b.dcm", 1, kind, 1, beams=[1], DoseUnits="RELATIVE")
    assert_dose(rtplugin.load_case(study, sum_plans=sum_plans))
    write_part(study / "b.dcm", 2, kind, DoseUnits="RELATIVE", **other)
    assert "of b.dcm, which cannot be used" in refusal(study, sum_plans=sum_plans)


AXIS = st.builds(
    lambda first, step: first + step * np.arange(int(40 / step)), st.floats(-25, -15), st.floats(2, 5)
)


@settings(max_examples=15)
@given(st.lists(st.builds(Grid, AXIS, AXIS, AXIS), min_size=2, max_size=3))
def test_ramps_on_any_grids_add_up_where_all_reach(grids):
    ramps = [Volume(g, dose(g.x_mm, g.y_mm[:, None], g.z_mm[:, None, None])) for g in grids]
    total, points_mm = summed(ramps, []), np.random.default_rng(0).uniform(-9, 0, (20, 3))
    found = trilinear(total.grid, points_mm) @ total.values_zyx.ravel()
    np.testing.assert_allclose(found, len(grids) * dose(*points_mm.T), atol=0.02)


def test_a_sum_covers_both_grids():
    wide, small = (
        Grid(*[np.arange(0.0, 60, 4)] * 3),
        Grid(np.arange(41.0, 80, 3), *[np.arange(9.0, 30, 2)] * 2),
    )
    notes = []
    total = summed([Volume(g, np.full(g.shape_zyx, gy)) for g, gy in ((wide, 50.0), (small, 16.0))], notes)
    points_mm = np.array([[5, 20, 20], [50, 20, 20], [50, 45, 20], [75, 20, 20], [75, 20, 45]])
    np.testing.assert_allclose(
        trilinear(total.grid, points_mm) @ total.values_zyx.ravel(), [50, 66, 50, 16, 0]
    )
    assert "different grids" in notes[0]
