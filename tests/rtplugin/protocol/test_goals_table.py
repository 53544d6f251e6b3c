import csv
import io
from pathlib import Path

import numpy as np
import pytest

import rtplugin
from rtplugin.protocol import as_protocol, load_protocol, parse_protocol
from rtplugin_converters.errors import InputError
from tests.rtplugin.methods.tiny import tiny_case

TOML = """
fractions = 28
prescription_gy = 50.4
structures.PTV.goals = ["D95% >= 95 %", { goal = "D0.03cc <= 53.5 Gy", scale = 0.5 }]
structures."Rückenmark" = { limits = "Dmax <= 3500 cGy", aliases = ["Cord", "Myelon"], optional = true }
"""
ROWS = [
    ["Goals, thorax"],
    ["Prescription", "50.4 Gy"],
    ["Fractions: 28"],
    [],
    ["Structure", "Goal", "Kind", "Scale", "Aliases", "Optional", "Notes"],
    ["PTV", "D95% >= 95 %", "", "", "", "", 'the "usual"; two\nlines'],
    ["", "D0.03cc <= 53.5 Gy", "Soft", "0.5"],
    ["", "", ""],
    ["Rückenmark", "Dmax <= 3500 cGy", "LIMIT", "", "Cord, Myelon", "yes"],
]


def saved(rows, delimiter=",", decimal="."):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows([c.replace(".", decimal) for c in row] for row in rows)
    return text.getvalue()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("delimiter", ",;\t|: ")
@pytest.mark.parametrize("decimal", ".,")
def test_a_table_means_what_the_toml_does(tmp_path, encoding, delimiter, decimal):
    (tmp_path / "goals.txt").write_bytes(saved(ROWS, delimiter, decimal).encode(encoding))
    table, toml = load_protocol(tmp_path / "goals.txt"), parse_protocol(TOML)
    assert table.structures == toml.structures
    assert (table.method, table.safeguards, table.fractions) == ("slpm", True, 28)


@pytest.mark.parametrize(
    "text",
    [
        "unit;VALUE;Operator;Metric;ROI\nGy;47,5;≥;D95%;PTV",
        "ROI;Metric;Sign;Value;Unit\nPTV;D95%;>;4,750E+03;cGy",
        "ROI;Goal\nPTV;D95% >= 4\N{NARROW NO-BREAK SPACE}750,0 cGy",
        "ROI;Goal;Rx\nPTV;D95% >= 95 %;5'000 cGy",
        "sep=;\n;Structure;Metric;Goal;\n;PTV;D95%;>= 47,500 Gy;",
        "Structure, Goal, Comparison, Value (cGy)\n PTV , D95%, >=, 4750",
        "Structure ID,DVH Objective,Evaluator\nPTV,D95%[Gy],>=47.5\nStructure ID,DVH Objective,Evaluator",
        "Structure,Goal,Prescription [cGy]\n# a remark, to skip\nPTV,D95% >= 95%,5000",
        "#,OAR,Type,Dose constraint,Reference\n1,PTV,Target,D95% >= 47.5 Gy,ICRU\n#,PTV,,D2% < 9 Gy",
        "Organ at risk,Type,Limit\nPTV,D95%,>= 47.5 Gy\nOrgans at risk\nVersion 3",
    ],
)
def test_layouts(text):
    [request] = parse_protocol(text).structures
    [goal] = request.goals
    assert (request.name, goal.metric.parameter, goal.upper, goal.bound) == ("PTV", 95, False, 47.5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("PTV,D95% >= 50 Gy", "no row names the columns"),
        ("Structure,Goal", "no goals"),
        ("Structure,Goal,Urgency\nPTV,D95% >= 50 Gy,1", 'unknown column "Urgency"'),
        ("Structure,Goal,ROI\nPTV,D95% >= 50 Gy,A", "mean the same"),
        ("Structure,Goal\n\nPTV,D95% >= 47,5 Gy", "line 3: a comma splits"),
        ("Structure,Goal,Note\nPTV,D95%[Gy] >= 47,5", "line 2: a comma splits"),
        ("Structure,Goal\nPTV,D95% >= 50 Gy,hard", "no heading"),
        ("Structure;Goal\nPTV;D95% >= 5,040 cGy", "Write 5040 or 5.04"),
        ("Structure;Goal\nPTV;D95% >= 5.040 cGy", "ambiguous"),
        ("Structure;Goal\nPTV;D95% = 50 Gy", "CSV UTF-8"),
        ("Structure;Goal\nPTV;D95% ? 50 Gy", "CSV UTF-8"),
        ("Structure;Goal\nPTV;D95 >= 50 Gy", "line 2: .*D95% or D2cc"),
        ("Structure;Metric;Goal\nPTV;D95;50 Gy", "line 2: .*D95% or D2cc"),
        ("Structure;Goal\nPTV;D95% >= 95 %", "Prescription column"),
        ("Structure;Goal\n;D95% >= 50 Gy", "Structure is empty"),
        ("Structure;Goal\nPTV;", '"PTV" has no goal'),
        ("PTV;D2% <= 55 Gy\nStructure;Goal\nPTV;D95% >= 50 Gy", "line 1: a goal stands above"),
        ('Structure;Goal;Note\nPTV;D95% >= 50 Gy;"so\nCord;Dmax <= 9 Gy;', "line 2: .*Close its quote"),
        ("Structure;Goal;Kind\nPTV;D95% >= 50 Gy;hard", "not convex.*Kind to goal"),
        ("Structure;Type;Limit\nPTV;Mandatory;D95% >= 50 Gy", "not known under Kind"),
        ("Structure;Goal;Kind\nPTV;D95% >= 50 Gy;target", "not known under Kind"),
        ("Structure;Goal;Kind;Scale\nPTV;Dmin >= 50 Gy;hard;2", "empty for a limit"),
        ("Structure;Goal;Rx\nPTV;D95% >= 95 %;50", "with its unit"),
        ("Structure;Goal;Rx\nPTV;D95% >= 95 %;50 Gy\nptv;D2% <= 107 %;60 Gy", "line 3: .*Keep one"),
        ("PK\3\4", "workbook"),
    ],
)
def test_one_message_names_the_file_and_the_cause(tmp_path, text, message):
    (tmp_path / "goals.csv").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=rf"goals\.csv: .*{message}"):
        load_protocol(tmp_path / "goals.csv")


def test_a_protocol_takes_in_a_table(tmp_path):
    (tmp_path / "g.csv").write_text("Fractions,25\nROI,Goal\ntarget,D2% <= 107 %\nCord,Dmax <= 9 Gy\n")
    toml = 'goals_table = "g.csv"\nprescription_gy = 60\nmethod = "cvar"\n'
    toml += 'structures.PTV = { aliases = "Target", goals = "D95% >= 57 Gy", exclude = "Cord" }'
    protocol = parse_protocol(toml, "p.toml", tmp_path)
    target, cord = protocol.structures
    assert [goal.bound for goal in (*target.goals, *cord.goals)] == [57, 64.2, 9]
    assert (protocol.method, protocol.fractions, target.exclude) == ("cvar", 25, ("Cord",))
    assert "# Cord,Dmax <= 9 Gy" in protocol.text
    assert parse_protocol(protocol.text, folder=tmp_path).structures == protocol.structures
    with pytest.raises(InputError, match=r"g\.csv: `fractions` is 25 here, but 30"):
        parse_protocol(f"fractions = 30\n{toml}", "p.toml", tmp_path)
    with pytest.raises(InputError, match=r"h\.csv: cannot be read"):
        parse_protocol(toml.replace("g.csv", "h.csv"), "p.toml", tmp_path)


def test_goals_for_organs_alone_can_judge_a_dose_but_not_plan_one(tmp_path):
    (tmp_path / "g.csv").write_text("Structure,Goal\nCord,Dmax <= 45 Gy")
    assert as_protocol(tmp_path / "g.csv").structures[0].goals[0].bound == 45
    with pytest.raises(InputError, match="nothing asks for dose"):
        load_protocol(tmp_path / "g.csv")


def test_the_table_in_the_manual():
    manual = (Path(__file__).parents[3] / "docs/reference/protocol.md").read_text(encoding="utf-8")
    target, cord = parse_protocol(manual.split("```csv")[1].split("```")[0]).structures
    assert [each.bound for each in (*target.goals, *cord.limits)] == [47.5, 53.5, 35]


@pytest.mark.parametrize("between", ["\n", "; ", ", ", " and "])
def test_a_cell_may_list_criteria(between):
    rows = [["Structure", "Goal"], ["PTV", between.join(["D95 % > 47 Gy", "V50Gy < 9%", "Mean dose < 49Gy"])]]
    assert [goal.bound for goal in parse_protocol(saved(rows, "\t")).structures[0].goals] == [47, 9, 49]


@pytest.mark.parametrize("course", ["Rx: 60 Gy in 20 fractions", "Prescription;6000 cGy / 20 fx"])
def test_a_prescription_may_name_its_fractions(course):
    protocol = parse_protocol(f"{course}\nStructure;Goal\nPTV;D95% >= 95 %")
    assert (protocol.fractions, protocol.structures[0].goals[0].bound) == (20, 57)


def only_goal(text):
    [request] = parse_protocol(f"Rx;60 Gy\nROI;Metric;Goal;Variation\nT;Dmin;> 1 Gy\n{text}").structures[1:]
    [goal] = request.goals
    return goal


@pytest.mark.parametrize(
    ("row", "text"),
    [
        ("Lt Parotid;Mean dose;26 Gy", "Mean dose <= 26 Gy"),
        ("Lungs-GTV;V20 Gy;30 %", "V20 Gy <= 30 %"),
        ("Lungs_sub_GTV;Dmean;9 Gy", "Dmean <= 9 Gy"),
        ("Liver;CV15Gy;700 cc", "CV15Gy >= 700 cc"),
        ("Heart;;Mean dose: 2,5 Gy", "Mean dose <= 2.5 Gy"),
        ("Cord;Dmax;\uff14 Gy", "Dmax <= \uff14 Gy"),
        ("Core;Max dose;10 Gy", "Max dose <= 10 Gy"),
        ("PTV;D 95 %;57 Gy", "D 95 % >= 57 Gy"),
        ("PTV;D0.03cc;66 Gy", "D0.03cc <= 66 Gy"),
        ("PTV;V57Gy;98 %", "V57Gy >= 98 %"),
    ],
)
def test_a_sign_that_goes_without_saying(row, text):
    assert only_goal(row).text == text


@pytest.mark.parametrize(
    "row",
    [
        *(
            f"{name};Mean dose;60 Gy"
            for name in ("PTV_Lung", "Breast", "Lung lesion", "Liver_Met", "Bladder_PTV")
        ),
        "Core;D50%;9 Gy",
        "Bladder;D95%;60 Gy",
    ],
)
def test_a_sign_that_does_not(row):
    with pytest.raises(InputError, match=r"line 4: .* upper or a lower bound"):
        only_goal(row)


def test_a_heading_or_a_type_can_tell_an_organ(tmp_path):
    for text in (
        "OAR;Metric;Limit\nCore;Dmean;9 Gy",
        "OAR;Constraint;Dose\nCore;Dmean;9 Gy",
        "ROI;Type;Metric;Value;Unit\nCore;OAR;Dmean;9;Gy",
    ):
        (tmp_path / "g.csv").write_text(text)
        assert as_protocol(tmp_path / "g.csv").structures[0].goals[0].text == "Dmean <= 9 Gy"


@pytest.mark.parametrize(
    ("row", "variation"),
    [
        ("Cord;D0.03cc;<= 45 Gy;<= 50 Gy", 50),
        ("Cord;D0.03cc[cGy];<= 4500;4850", 48.5),
        ("Cord;D0.03cc;45 Gy;> 45 to 50,5 Gy", 50.5),
        ("Cord;;D0.03cc <= 45 Gy;D0.03cc ≤ 5000 cGy", 50),
        ("Cord;Dmax;<= 45 Gy;+2 Gy", 47),
        ("Cord;Dmax;<= 45 Gy;-", None),
        ("Lungs;V20Gy;< 30 %;30-35%", 35),
        ("PTV;D95%;>= 100 %;95 %", 57),
        ("PTV;D95%;>= 60 Gy;≥ 58.8 and ≤ 61.2", 58.8),
        ("PTV;D95%;>= 60 Gy;±1.2", 58.8),
    ],
)
def test_a_variation_is_a_looser_bound(row, variation):
    assert only_goal(row).variation == variation


@pytest.mark.parametrize(
    "row",
    [
        "Cord;Dmax;<= 45 Gy;2 Gy",
        "PTV;D95%;>= 60 Gy;3 Gy",
        "Cord;Dmax;<= 45 Gy;+5 %",
        "Cord;Dmax;<= 45 Gy;> 50 Gy",
        "Cord;Dmax;<= 45 Gy;D1cc <= 50 Gy",
        "Cord;Dmax;<= 45 Gy;ask",
    ],
)
def test_a_variation_that_is_none(row):
    with pytest.raises(InputError, match="variation"):
        only_goal(row)


def test_a_miss_within_the_variation_is_told_apart(tmp_path):
    heading = (
        "Name of Structure,Dosimetric parameter,Per Protocol,Variation Acceptable,Deviation Unacceptable"
    )
    (tmp_path / "g.csv").write_text(f"{heading}\nT,Dmax,< 45 Gy,< 50 Gy,> 50 Gy\nT,Dmean,< 40 Gy,< 44 Gy,")
    given = rtplugin.evaluate(tiny_case(T=[[1]]), np.array([47.0]), tmp_path / "g.csv")
    assert str(given.goal_tally) == "0 of 2 (1 within the variation)"
    assert rtplugin.Protocol.from_dict(given.protocol.to_dict()) == given.protocol


def test_a_row_may_only_list_an_optional_structure():
    listed = parse_protocol("ROI;Goal;Optional\nPTV;Dmin > 5 Gy\nCord old;;yes").structures[1]
    assert (listed.name, listed.optional, listed.goals) == ("Cord old", True, ())
