"""Which of the input's structures a protocol's name stands for."""

import json

import numpy as np
import pytest

import rtplugin
from rtplugin.cli.summary import show_checks
from rtplugin.report.compared import Compared
from rtplugin.report.compared_checks import check_rows
from rtplugin.report.comparison_report import plan_row
from rtplugin.report.given_dose_report import given_dose_report
from rtplugin.results.record import read_record, record_of, write_record
from rtplugin_converters.case import Case, Structure
from rtplugin_converters.geometry import Grid, Mask, Volume

GRID = Grid(np.arange(4.0), np.arange(3.0), np.arange(2.0))
LIMITED = {"limits": "Dmax <= 45 Gy", "optional": True}


def judged(names, asked, empty=()):
    """The n-th name, from 1, gets n Gy."""
    voxels = [np.arange(n, n + (name not in empty)) for n, name in enumerate(("Target", *names))]
    structures = (Structure(name, n, Mask(GRID, voxels[n])) for n, name in enumerate(("Target", *names)))
    case = Case(tuple(structures), dose=Volume(GRID, np.arange(24.0).reshape(GRID.shape_zyx)))
    return rtplugin.evaluate(case, protocol={"structures": {"Target": {"limits": "Dmax <= 9 Gy"}, **asked}})


@pytest.mark.parametrize(
    "names",
    [
        "SpinalCord|CORD|Myelon|Spinal Cord|spinal_cord|SPINALCORD|Rückenmark|Moelle épinière",
        "Lung_L|Lt Lung|L_Lung|LUNG_L|Lung L|lung_left|LeftLung|Lung (L)|LLUNG|Lunge links",
        "Parotid_R|RightParotid|Parotid (R)|Rt_Parotid|parotid_gland_right|Parotis re",
        "Esophagus|Oesophagus|ŒSOPHAGE",
        "Body|BODY|External|Outer Contour",
        "Lungs|Total Lung|both_lungs",
        "OpticNrv_L|L Optic Nerve|optic_nerve_left",
        "Bladder|urinary_bladder",
        "GreatVes|Great Vessels",
        "Glnd_Adrenal_L|adrenal_gland_left",
    ],
)
def test_every_spelling_finds_every_other(names):
    decoys = ["Lung_R", "Parotid_L", "Cord_PRV", "Lung_L-GTV", "Body-PTV", "OpticNrv_R", "Gallbladder"]
    names = names.split("|")
    for wanted, found in zip(names, [*names[1:], names[0]], strict=True):
        given = judged([*decoys, found], {wanted: LIMITED})
        assert given.limits[1].structure == found and given.metric(wanted, "Dmax") == 8


@pytest.mark.parametrize(
    ("wanted", "others"),
    [
        ("SpinalCord", "SpinalCord_PRV05|SpinalCord_05|Cord+3|Cord 5mm|CordPRV|Vocal cord|Body-Cord"),
        ("Parotid_L", "Parotid_R|Rt Parotid old|Parotids|L Parotid - PTV|Parotid_L_opt"),
        ("Lungs", "Lungs-GTV|LUNGS_NOT_GTV|PTV_Lung"),
        ("Brain", "Brain stem|Brainstem2|Brain-Brainstem"),
        ("Bladder", "Gall bladder"),
        ("PTV63", "PTV56|PTV_5600|CTV63|PTV_all|PTV63 ring"),
        ("Heart", "Core"),
        ("OpticNrv_L", "ON_R|Chiasm"),
        ("Brainstem", "Brain"),
        ("Rib_1", "Rib_2"),
        ("脊髓", "心脏"),
    ],
)
def test_another_structure_is_neither_taken_nor_suspected(wanted, others):
    given = judged(others.split("|"), {wanted: LIMITED})
    assert [each.structure for each in given.unchecked] == [wanted] and len(given.limits) == 1


@pytest.mark.parametrize(
    ("wanted", "likely"),
    [
        ("SpinalCord", "SpinalCanal"),
        ("SpinalCord", "Cord_new"),
        ("SpinalCord", "Spinal Crod"),
        ("Esophagus", "Esophgus"),
        ("Heart", "zHeart1"),
        ("Parotid_L", "Parotid"),
        ("Lung_L", "lung_upper_lobe_left"),
        ("Lungs", "Lt Lung"),
        ("SpinalCord_PRV", "Cord + 5mm"),
        ("PTV63", "PTV_6300"),
        ("GTV", "GTVp"),
        ("Porta_Hepatis", "Porta Hepatis"),
        ("SpinalCord", "Medulla"),
        ("SpinalCord", "SC"),
        ("Brainstem", "BrainStm"),
        ("Esophagus", "Oesoph"),
        ("Hippocampus_L", "Hippo_L"),
        ("Femur_Head_L", "femur_left"),
    ],
)
def test_a_likely_structure_is_refused_until_the_protocol_names_it(wanted, likely):
    with pytest.raises(rtplugin.InputError, match="is not used") as error:
        judged([likely], {wanted: LIMITED})
    assert f'"{likely}"' in str(error.value)
    assert judged([likely], {wanted: LIMITED | {"aliases": likely}}).limits[1].value == 1
    assert judged([likely], {wanted: LIMITED, likely: {"optional": True}}).unchecked


def test_the_typed_name_wins_unless_it_is_empty_and_two_others_are_ambiguous():
    asked = {"SpinalCord": LIMITED}
    assert judged(["Cord", "SpinalCord"], asked).limits[1].value == 2
    assert judged(["Cord", "SpinalCord"], asked, empty=["SpinalCord"]).limits[1].value == 1
    with pytest.raises(rtplugin.InputError, match="ambiguous"):
        judged(["Cord", "Myelon"], asked)


def test_no_structure_serves_two_of_the_protocols():
    for name, missing in ("Myelon", "Cord"), ("Cord", "SpinalCord"):
        given = judged([name], {"SpinalCord": LIMITED, "Cord": LIMITED})
        assert (len(given.limits), [each.structure for each in given.unchecked]) == (2, [missing])


def test_aliases_hold_in_recipes_and_exclusions():
    asked = {"Both": {"union": ["Lung_L", "Lung_R", "Heart"], "exclude": "Herz", "goals": "Dmean <= 9 Gy"}}
    [goal] = judged(["Lt Lung", "Rt Lung", "HEART"], asked).goals
    assert (goal.structure, goal.value) == ("Both minus HEART", 1.5)


def test_every_verdict_counts_what_was_not_checked(tmp_path, capsys):
    given = judged([], {"Larynx": LIMITED | {"goals": ["Dmean <= 9 Gy", "V9Gy <= 9 %"]}})
    assert "0 of 2 goals met (2 not checked), 1 of 2 limits kept (1 not checked)" in repr(given)
    assert "not checked" in repr(given.limits)
    show_checks("Limit", given.assessment.limits, given.limit_tally)
    assert "Limits met: 1 of 2 (1 not checked)" in capsys.readouterr().err
    verdict = given_dose_report(given).verdict
    assert verdict.text.endswith("1 of 2 limits kept (1 not checked)") and verdict.tone == "warn"
    write_record(record_of(given, []), tmp_path / "result.json")
    listed = json.loads((tmp_path / "result.json").read_bytes())["unchecked"]
    assert listed[-1] == {"structure": "Larynx", "kind": "limit", "criterion": "Dmax <= 45 Gy"}
    stored = Compared("a", read_record(tmp_path), {})
    assert plan_row(stored)[-2:] == ["0 of 2 (2 not checked)", "1 of 2 (1 not checked)"]
    assert [cell.text for cell in check_rows([stored], "limits")[1][:-1]] == [
        "Larynx",
        "Dmax <= 45 Gy",
        "not checked",
    ]
