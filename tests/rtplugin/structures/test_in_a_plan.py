"""Aliases and derived structures, from the protocol to the result folder."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pydicom
import pytest

import rtplugin
from rtplugin.protocol import parse_protocol
from rtplugin.structures.derived import with_derived
from rtplugin_converters.case import Scattered, Structure
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Contours, Mask
from tests.rtplugin.methods.tiny import plan_for, tiny_case

SAMPLE = Path(__file__).parents[3] / "sample_data"
TARGET = 'structures.T = { goals = "Dmin >= 50 Gy", aliases = ["PTV", "Target"] }\n'


def row_of(*names):
    return tiny_case(**{name: [1] for name in names})


def volumes_cc(case, lines):
    protocol = parse_protocol(TARGET + lines.replace("; ", "\n"))
    return {each.name: each.shape.volume_cc for each in with_derived(case, protocol).structures}


@pytest.mark.parametrize("name", ["T", "ptv", "TARGET"])
def test_one_protocol_serves_every_name(name):
    plan = plan_for(tiny_case(O=[0.5], **{name: [2]}), TARGET + 'structures.O.exclude = "T"')
    assert plan.fluence == pytest.approx([50 / 0.95 / 2], rel=0.01)
    assert [check.structure for check in plan.assessment.goals] == [name]
    assert f"O minus {name}" in [entry.label for entry in plan.assessment.structures]


def test_two_matches_are_ambiguous_unless_one_was_never_contoured():
    case = row_of("PTV", "Target")
    with pytest.raises(InputError, match='"T" is ambiguous, as the input has both "PTV" and "Target"'):
        plan_for(case, TARGET)
    blank = replace(case, structures=(Structure("PTV", 1, Contours(())), case.structures[1]))
    assert plan_for(blank, TARGET).assessment.goals[0].structure == "Target"
    with pytest.raises(InputError, match='no structure "T" or "PTV" or "Target"'):
        plan_for(row_of("GTV"), TARGET)


def test_recipes_come_in_any_order_and_do_without_optional_parts():
    lines = (
        'structures.Rest.difference = ["all", "T", "Gone"]; structures.All.union = ["Gone", "A", "B", "T"]'
    )
    lines += '; structures.Gone.optional = true; structures.Near.ring = { of = "T", to_mm = 4, within = "A" }'
    lines += '; structures.Lost = { margin = { of = "Gone", mm = 2 }, optional = true }'
    found = volumes_cc(row_of("PTV", "A", "B"), lines)
    assert found == pytest.approx({"PTV": 1, "A": 1, "B": 1, "All": 3, "Rest": 2, "Near": 0.4})


def test_deriving_twice_changes_nothing():
    protocol = parse_protocol(TARGET + 'structures.U.union = ["T", "A"]')
    twice = with_derived(with_derived(row_of("T", "A"), protocol), protocol)
    assert [(each.name, each.number) for each in twice.structures] == [("T", 1), ("A", 2), ("U", 3)]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ('structures.A.aliases = "ptv"', '"ptv" stands for both "T" and "A"'),
        ('structures.A = { aliases = "B", exclude = "b" }', "excludes itself"),
        ('structures.A.aliases = " "', "a name is empty"),
        ('structures.a.margin = { of = "T", mm = 2 }', 'already has a structure "A"'),
        ('structures.X.margin = { of = "X", mm = 2 }', 'itself: "X" from "X"'),
        ('structures.X.union = ["Y", "A"]; structures.Y.union = ["x", "A"]', "derived from itself"),
        ('structures.X.margin = { of = "Q", mm = 2 }', 'no structure "Q"'),
        ('structures.X.margin = { of = "T", mm = -6 }', '"X" is empty for this patient'),
        ('structures.X.margin = { of = "T", mm = 500 }', "100 or less"),
        ('structures.X.margin = { of = "T" }', "X.margin.mm: is missing"),
        ('structures.X.margn = { of = "T", mm = 2 }', 'Did you mean "margin"'),
        ("structures.X.margin = 5", 'write it as margin = { of = "CTV"'),
        ('structures.X.ring = { of = "T", from_mm = 5, to_mm = 5 }', "must be above `from_mm`"),
        ('structures.X.union = ["T"]', "two structures or more"),
        ('structures.X = { union = ["T", "A"], difference = ["T", "A"] }', "both `union` and `difference`"),
        ('structures.X = { union = ["T", "A"], aliases = "Y" }', "`aliases` have no effect"),
    ],
)
def test_refusals(lines, message):
    with pytest.raises(InputError, match=f"^protocol: .*{message}"):
        volumes_cc(row_of("T", "A"), lines)


def test_sampled_points_give_no_dose_for_a_derived_structure():
    case = row_of("T", "A")
    layout = Scattered(np.zeros((8, 3)), {1: range(1), 2: range(1, 2)}, np.ones((2, 2, 2), dtype=bool))
    case = replace(case, influence=replace(case.influence, layout=layout))
    with pytest.raises(InputError, match='none for the derived "U"'):
        plan_for(case, TARGET + 'structures.U.union = ["T", "A"]')


def sample_with_few_beamlets():
    case = rtplugin.load_case(SAMPLE / "dicom", SAMPLE / "dij.mat")
    return replace(case, influence=replace(case.influence, held=case.influence.matrix[:, ::25]), beams=())


@pytest.mark.parametrize("from_dicom", [True, False])
def test_reported_everywhere_but_in_the_dvh_module(tmp_path, from_dicom):
    case = sample_with_few_beamlets() if from_dicom else row_of("PTV", "Lung_L", "Lung_R")
    protocol = """
        structures.PTV = { limits = "Dmean >= 50 Gy", objectives = { minimize = "SqDev(50Gy)" } }
        structures.Lungs = { union = ["Lung_L", "Lung_R"], goals = "Dmean <= 60 Gy" }
        structures.Ring = { ring = { of = "PTV", to_mm = 4 }, limits = "Dmean <= 51 Gy" }
        fluence.cost = 1e-6
        method = "weighted"
    """
    plan_for(case, protocol).save(tmp_path / "out")
    found = json.loads((tmp_path / "out/result.json").read_bytes())["structures"]
    lungs = [found[name] for name in ("Lung_L", "Lung_R")]
    volumes = [lung["volume_cc"] for lung in lungs]
    assert found["Lungs"]["volume_cc"] == pytest.approx(sum(volumes))
    mean_gy = np.average([lung["mean_gy"] for lung in lungs], weights=volumes)
    assert found["Lungs"]["mean_gy"] == pytest.approx(mean_gy, rel=0.01)
    for name in ("dvh.csv", "report.html"):
        assert "Lungs" in (tmp_path / "out" / name).read_text(encoding="utf-8")

    rtstruct = pydicom.dcmread((SAMPLE if from_dicom else tmp_path / "out") / "dicom/rtstruct.dcm")
    histograms = pydicom.dcmread(tmp_path / "out/rtdose.dcm").DVHSequence
    cited = [each.DVHReferencedROISequence[0].ReferencedROINumber for each in histograms]
    assert cited == [roi.ROINumber for roi in rtstruct.StructureSetROISequence]


def overlapping():
    """O is the second voxel of T, and gets three times the dose of the first."""
    case = tiny_case(T=[[1], [3]])
    inner = Structure("O", 2, Mask(case.influence.grid, np.array([1])))
    return replace(case, structures=(*case.structures, inner))


@pytest.mark.parametrize(
    ("goals", "others", "hottest_gy"),
    [
        ('"Dmin >= 50 Gy"', "", 1.2 * 50 / 0.95),
        ('["Dmin >= 50 Gy", "Dmax <= 55 Gy"]', "", 1.2 * 50 / 0.95),
        (
            '"Dmin >= 50 Gy"',
            'structures.O = { goals = "Dmin >= 50 Gy", exclude = "T", optional = true }',
            1.2 * 50 / 0.95,
        ),
        ('"Dmin >= 50 Gy"', 'structures.O.limits = "Dmax <= 90 Gy"', 90),
    ],
)
def test_safeguards_reach_the_excluded_part_of_a_target(goals, others, hottest_gy):
    plan = plan_for(overlapping(), f'structures.T = {{ goals = {goals}, exclude = "O" }}\n{others}')
    assert 3 * plan.fluence == pytest.approx([hottest_gy], rel=1e-4)
