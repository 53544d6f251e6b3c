"""Workbooks, code pages, Windows paths, and files that are far too large."""

# ruff: noqa: RUF001  (letters of other scripts)
import contextlib
import re
import zipfile

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont
from openpyxl.styles import Font

import rtplugin
from rtplugin.batch.manifest import read_manifest
from rtplugin.cli.options import protocol_apart
from rtplugin.protocol import as_protocol, parse_protocol
from rtplugin_converters.errors import InputError
from tests.rtplugin.methods.tiny import tiny_case

COVERED = [["Structure", "Goal"], ["PTV", "D95% >= 47 Gy"]]


def workbook(path, merged=(), **sheets):
    """A cell may be a value and its number format."""
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name == "Old" else "visible"
        for line, row in enumerate(rows, 1):
            for column, cell in enumerate(row, 1):
                value, form = cell if isinstance(cell, tuple) else (cell, "General")
                sheet.cell(line, column, value).number_format = form
        for cells in merged:
            sheet.merged_cells.add(cells)  # which keeps what they hide, as LibreOffice does
    book.save(path)
    return path


def criteria(protocol):
    return [
        (each.name, kind, c.text)
        for each in protocol.structures
        for kind in ("goals", "limits")
        for c in getattr(each, kind)
    ]


def test_a_workbook_is_read_as_it_shows(tmp_path):
    organs = [
        ["Organ", "Metric", "Sign", "Limit", "Unit", "Note"],
        ["Organs at risk"],
        ["Lung", "V20", "<", (0.3, "0%"), None, 3],
        [None, "V5", "<", (0.575, "0.0%"), "%"],
        ["Cord", "V40", "<", 1.125, "cc", "a; b\nc < d"],
        ["Heart"],
        [None, "Mean dose", "<", (26, '0.0" Gy"')],
    ]
    path = workbook(tmp_path / "g.xlsx", Cover=[["Jane Doe"]], Targets=COVERED, Old=COVERED, Organs=organs)
    protocol = rtplugin.load_protocol(path)
    bounds = [(each.name, goal.bound) for each in protocol.structures for goal in each.goals]
    assert bounds == [("PTV", 47), ("Lung", 30), ("Lung", 57.5), ("Cord", 1.125), ("Heart", 26)]
    assert "PTV;D95% >= 47 Gy" in protocol.text and "Jane" not in protocol.text and not protocol.warnings
    assert parse_protocol(protocol.text) == protocol


@pytest.mark.parametrize(
    ("sheets", "message"),
    [
        ({"A": COVERED, "B": COVERED}, 'sheet "B": line 2: .* also has goals on the sheet "A"'),
        ({"A": [*COVERED, ["Cord", '="Dmax <= "&45']]}, "B3 .* no stored value"),
        ({"A": [["nothing"]]}, "no row names the columns"),
        ({"A": COVERED, "B": [["Cord", "Dmax < 45 Gy"]]}, 'sheet "B": no row names .* hide the sheet'),
        ({"A": COVERED, "B": [["Was", "Wie", "Wert"], ["Cord", "D2cc", 45]]}, 'sheet "B"'),
        ({"A": COVERED, "B": [["Organ", "Toleranz"], ["Cord", 45]]}, 'sheet "B"'),
        ({"A": [*COVERED, ["#REF!", "Dmax < 45 Gy"]]}, "A3 holds the error #REF!"),
    ],
)
def test_workbooks_that_are_refused(tmp_path, sheets, message):
    with pytest.raises(InputError, match=rf"g\.xlsx: .*{message}"):
        as_protocol(workbook(tmp_path / "g.xlsx", **sheets))


def test_what_is_passed_over(tmp_path):
    rows = [COVERED[0], ["Heart"], COVERED[1]]
    cover = [["Version", "V2"], ["Printed", "=TODAY()"], ["Prescription", "60 Gy in 30"]]
    [row] = as_protocol(workbook(tmp_path / "g.xlsx", A=rows, B=cover)).warnings
    assert '"Heart" has no goal' in row


def edited(path, edit):
    rows = [["Structure", "Metric", "Sign", "Value", "Unit", "Note"], ["Heart", "Dmean", "<", 15, "Gy", "a"]]
    book = openpyxl.load_workbook(workbook(path, A=rows))
    edit(book["A"])
    book.save(path)
    return path


def rewritten(path, *pairs):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in parts.items():
            for pattern, new in pairs:
                text = re.sub(pattern, new, text)
            archive.writestr(name, text)
    return path


def runs(*parts, **font):
    """Every second part has the font."""
    return CellRichText([TextBlock(InlineFont(**font), p) if n % 2 else p for n, p in enumerate(parts)])


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda sheet: setattr(sheet.row_dimensions[2], "hidden", True), "row 2 is hidden"),
        (lambda sheet: sheet.column_dimensions.group("C", "D", hidden=True), "column C is hidden"),
        (lambda sheet: setattr(sheet["D2"], "font", Font(strike=True)), "row 2 is struck through in D2"),
        (lambda sheet: setattr(sheet["D2"], "value", runs("1", "5", strike=True)), "struck through in D2"),
    ],
)
def test_what_may_not_be_meant_is_refused(tmp_path, edit, message):
    with pytest.raises(InputError, match=rf'g\.xlsx: sheet "A": .*{message}'):
        as_protocol(edited(tmp_path / "g.xlsx", edit))


def test_footnotes_and_comments_change_nothing(tmp_path):
    def edit(sheet):
        sheet["A2"] = runs("Heart", "a,b", vertAlign="superscript")
        sheet["B2"] = runs("V", "20Gy", vertAlign="subscript")
        sheet["D2"] = runs("15", "1", vertAlign="superscript")
        sheet["E2"] = runs("cm", "3", vertAlign="superscript")
        sheet["F2"], sheet["F2"].font = "=1/0", Font(strike=True)
        sheet.row_dimensions[3].hidden = True

    assert criteria(as_protocol(edited(tmp_path / "g.xlsx", edit))) == [("Heart", "goals", "V20Gy < 15 cm3")]


@pytest.mark.parametrize(("stored", "asks", "is_read"), [(12, 0, True), (12, 1, False), (0, 0, False)])
def test_a_formula_counts_only_if_a_spreadsheet_computed_it(tmp_path, stored, asks, is_read):
    path = edited(tmp_path / "g.xlsx", lambda sheet: setattr(sheet["D2"], "value", "=3*4"))
    rewritten(
        path, ("<v ?/>|<v></v>", f"<v>{stored}</v>"), ('fullCalcOnLoad="1"', 'fullCalcOnLoad="1"' * asks)
    )
    if is_read:
        assert as_protocol(path).structures[0].goals[0].bound == 12
    else:
        with pytest.raises(InputError, match="formula in D2"):
            as_protocol(path)


def test_a_merged_cell_counts_in_each_of_its_rows(tmp_path):
    rows = [
        ["Priority", "Structure", "Goal", "Unit", "Kind"],
        [],
        [1, "PTV", "D95% >= 47", "Gy"],
        [None, None, "D2% <= 53"],
        ["Organs at risk", "hidden"],
        [2, "Parotid_L", "Dmean <= 26", "Gy"],
        [None, "Parotid_R"],
        [None, "Cord", "Dmax <= 45", None, "hard"],
        [None, "Stem", "Dmax <= 54", None, "soft"],
        [],
        [None, "Lung", "V20 <= 30", "%"],
    ]
    merged = "A1:A2 B1:B2 C1:C2 D1:D2 E1:E2 A3:A4 B3:B4 D3:D4 A5:E5 A6:A7 C6:C7 D6:D10 E8:E10"
    protocol = as_protocol(workbook(tmp_path / "g.xlsx", merged.split(), A=rows))
    assert criteria(protocol) == [
        ("PTV", "goals", "D95% >= 47 Gy"),
        ("PTV", "goals", "D2% <= 53 Gy"),
        ("Parotid_L", "goals", "Dmean <= 26 Gy"),
        ("Parotid_R", "goals", "Dmean <= 26 Gy"),
        ("Cord", "limits", "Dmax <= 45 Gy"),
        ("Stem", "limits", "Dmax <= 54 Gy"),
        ("Lung", "goals", "V20 <= 30 %"),
    ]
    assert [goal.priority for each in protocol.structures for goal in each.goals] == [1, 1, 2, 2, None]
    assert not protocol.warnings


def test_a_cohort_shares_a_merged_protocol_and_names_its_titles(tmp_path):
    (tmp_path / "g.csv").write_text("ROI,Goal\nPTV,Dmin > 1 Gy")
    rows = [
        ["No.", "Name", "Input", "Protocol"],
        [None, "Lung:"],
        [None, "Smith"],
        [1, "a", ".", "g.csv"],
        [2, "b", "."],
        ["Later cases"],
        [3],
    ]
    warnings = []
    entries = read_manifest(workbook(tmp_path / "c.xlsx", ["D4:D5"], A=rows), warnings.append)
    assert [(each.name, each.protocol_name) for each in entries] == [("a", "g.csv"), ("b", "g.csv")]
    assert warnings == ['c.xlsx: sheet "A": line 3: "Smith" has no input, and is taken as a title.']


def test_a_cohort_in_a_workbook(tmp_path):
    for name in ("a,1", "12"):
        (tmp_path / name).mkdir()
    first = [["Name", "Input"], ["Lung cases"], [(7, "000"), 12]]
    path = workbook(tmp_path / "c.xlsx", Notes=[["x"]], A=first, B=[["Input"], ["a,1"]])
    assert [(e.name, e.inputs[0].name) for e in read_manifest(path)] == [("007", "12"), ("a,1", "a,1")]
    with pytest.raises(InputError, match="line 2: the case has no input"):
        read_manifest(workbook(path, A=[first[0], ["p07"], first[2]]))


@pytest.mark.parametrize(
    ("table", "goals", "limits"),
    [
        ("Limit\nT;Dmean < 26 Gy", ["Dmean < 26 Gy"], []),
        ("Metric;Limit (Gy)\nT;Dmean;< 26\n;Dmax;45", ["Dmean < 26 Gy", "Dmax <= 45 Gy"], []),
        ("Constraint;Limit;Kind\nT;Dmean <;26 Gy\n;Dmax;< 45 Gy;hard", ["Dmean < 26 Gy"], ["Dmax < 45 Gy"]),
        ("Goal;Limit\nT;Dmean < 26 Gy;Dmax < 45 Gy", ["Dmean < 26 Gy"], ["Dmax < 45 Gy"]),
        ("Goal;Limit\nT;;Dmax < 45 Gy", [], ["Dmax < 45 Gy"]),
        ("Metric;Goal;Limit\nT;Dmean;<= 26 Gy;30 Gy", ["Dmean <= 26 Gy"], ["Dmean <= 30 Gy"]),
        ("Goal;Limit\nT;Dmean < 26 Gy;no\n;Dmax < 45 Gy;yes", ["Dmean < 26 Gy"], ["Dmax < 45 Gy"]),
        ("Goal;Limit\nT;Dmean < 26 Gy;0\n;Dmax < 45 Gy;1", ["Dmean < 26 Gy"], ["Dmax < 45 Gy"]),
        (
            "Metric;Goal;Limit;Unit\nT;V40;< 0.5;1;cc\n;V30;< 2;3;cc",
            ["V40 < 0.5 cc", "V30 < 2 cc"],
            ["V40 < 1 cc", "V30 < 3 cc"],
        ),
    ],
)
def test_a_limit_column(tmp_path, table, goals, limits):
    (tmp_path / "g.csv").write_text(f"Structure;{table}")
    expected = [("T", "goals", text) for text in goals] + [("T", "limits", text) for text in limits]
    assert criteria(as_protocol(tmp_path / "g.csv")) == expected


NAMES = {
    ("gbk",): ["脊髓", "左肺", "心脏", "肝", "脑干", "靶区", "PTV外扩", "十二指肠", "右侧股骨头", "马尾"],
    ("big5",): ["脊髓", "左肺", "心臟", "肝", "腦幹", "靶區", "PTV外擴", "十二指腸", "右側股骨頭", "馬尾"],
    ("cp1251", "koi8-r", "cp866"): ["Спинной мозг", "Сердце", "печень", "ПИЩЕВОД", "Лёгкое_L", "Тело"],
    ("cp1252",): ["Rückenmark", "Œsophage", "Moelle épinière", "Coração", "Hjärta", "Öga", "Größe"],
}


@pytest.mark.parametrize(
    ("heading", "row"),
    [("ROI,Goal\n", "{},Dmax <= 9 Gy\n"), ("", '[structures."{}"]\ngoals = "Dmax <= 9 Gy"\n')],
)
def test_several_names_tell_the_code_page(tmp_path, heading, row):
    for pages, names in NAMES.items():
        for page in (*pages, "utf-8", "utf-16-be"):
            (tmp_path / "p").write_bytes((heading + "".join(map(row.format, names))).encode(page))
            assert [each.name for each in as_protocol(tmp_path / "p").structures] == names


def test_a_name_that_is_not_found_names_the_encoding(tmp_path):
    (tmp_path / "g.csv").write_bytes("ROI,Goal\n脊髓,Dmean ≥ 9 Gy".encode("gbk"))
    with pytest.raises(InputError, match=r"脊髓.* encoding was taken to be gb18030"):
        rtplugin.optimize(tiny_case(T=[[1]]), tmp_path / "g.csv")
    (tmp_path / "c.csv").write_bytes("Input\nИванов".encode("cp866"))
    with pytest.raises(InputError, match=r"Иванов.* encoding was taken to be cp866"):
        read_manifest(tmp_path / "c.csv")


@pytest.mark.parametrize("line", [r'goals_table = "C:\Users\g.csv"', r'uncertainty.matrix = "new\table.mat"'])
def test_a_windows_path_in_double_quotes(line):
    with pytest.raises(InputError, match="backslash"):
        parse_protocol(line)


def chain(length, recipe):
    return "".join(f"structures.s{n}.{recipe.replace('NEXT', f's{n + 1}')}\n" for n in range(length))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a." * 100_000 + "a = 1", "more than 12 parts"),
        ("x = {" + '"a" . ' * 50_000 + "a = 1}", "more than 12 parts"),
        ("a = " + "[" * 100_000, "not valid TOML"),
        ("fractions = 0x" + "f" * 100_000, "far longer"),
        ("ROI,Goal\nPTV,D" + "9" * 120_000 + "x >= 47 Gy", "too long"),
        ("ROI,Goal\nPTV,D" + "9" * 900 + "x >= 47 Gy", "200 characters"),
        ("ROI,Goal\n" + "PTV,Dmin > 1 Gy\n" * 1001, "1,000 rows"),
        (chain(3000, 'union = ["NEXT", "PTV"]'), "far longer"),
        (chain(101, 'union = ["NEXT", "PTV"]'), "at most 100"),
        (chain(5, 'margin = { of = "NEXT", mm = 100 }'), "add up to"),
    ],
    ids=range(10),
)
def test_excess_gets_a_short_refusal(text, message):
    with pytest.raises(InputError, match=message) as error:
        parse_protocol(text)
    assert len(str(error.value)) < 500


def test_a_dict_that_would_unfold_without_end():
    values = [1]
    for _ in range(9):
        values = [values] * 100
    for each in (values, range(10**30)):
        with pytest.raises(InputError, match="far longer"):
            as_protocol({"beams": {"gantry": each}})


@settings(derandomize=True, max_examples=100)
@given(st.lists(st.sampled_from([*';;;\n\n"<>=%(', "T", "Dmax", "V20", "CV", "45", " Gy", "x", "# Sheet: "])))
def test_any_table_is_read_or_refused(pieces):
    with contextlib.suppress(InputError):
        assert parse_protocol("ROI;Metric;Goal;Limit\nA;Dmin;> 1 Gy\n" + "".join(pieces), "g.csv").structures


def test_a_dash_stands_for_no_goal_or_no_limit():
    table = "ROI;Metric;Goal;Limit\nPTV;D95%;> 50 Gy;-\nCord;D(max);N/A;< 45 Gy"
    found = criteria(parse_protocol(table, "g.csv"))
    assert found == [("PTV", "goals", "D95% > 50 Gy"), ("Cord", "limits", "D(max) < 45 Gy")]


def test_a_table_with_other_headings_is_still_the_protocol_and_its_encoding_is_named(tmp_path):
    (path := tmp_path / "g.csv").write_bytes("器官,目标\n脊髓,Dmax < 45 Gy\n".encode("gbk"))
    assert protocol_apart([tmp_path, path], None) == ([tmp_path], path)
    with pytest.raises(InputError, match=r"no row names the columns.*gb18030"):
        as_protocol(path)


def test_portpy_criteria_are_the_protocol_unless_there_is_another(tmp_path):
    (path := tmp_path / "c.json").write_text(
        '{"pres_per_fraction_gy": 2, "num_of_fractions": 3, "criteria": []}'
    )
    assert protocol_apart([tmp_path, path], None) == ([tmp_path], path)
    assert protocol_apart([tmp_path, path], other := tmp_path / "p.toml") == ([tmp_path, path], other)
