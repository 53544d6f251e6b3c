import errno
import json
import shutil
from pathlib import Path

import pytest
from typer.testing import CliRunner

from rtplugin.cli import app
from rtplugin.evaluation.gamma import Criteria
from rtplugin.output.comparison import cautions, read_results
from rtplugin.report import files
from rtplugin.report.compared import read_result
from rtplugin.report.compared_checks import check_rows, measured
from rtplugin.report.comparison_report import comparison_report, plan_row
from rtplugin.report.dose_sections import STATISTICS
from rtplugin.results.dvh_csv import write_dvh_csv
from rtplugin.results.record import record_of, write_record
from tests.converters.dicom.export.specimens import run
from tests.end_to_end.command import result_in, snapshot
from tests.rtplugin.output.made_plans import infeasible_plan, made_plan

VERSION_1 = Path(__file__).parents[2] / "release/stored/robust"


def compare(*arguments, status=0):
    result = CliRunner().invoke(app, ["compare", *map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.stderr


def stored(plan, folder):
    folder.mkdir()
    write_record(record_of(plan, []), folder / "result.json")
    if plan.assessment:
        write_dvh_csv(plan.assessment, folder / "dvh.csv")
    return folder


def edit(folder, **changes):
    (folder / "result.json").write_text(json.dumps(result_in(folder) | changes))


@pytest.fixture
def pair(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return [shutil.copytree(VERSION_1, Path(name)) for name in ("a", "b")]


def test_stored_statistics_are_the_plans_to_half_a_bin(tmp_path):
    plan = made_plan(("=Ring, 1", "脊髄", "x"))
    result = read_result(stored(plan, tmp_path / "plan"), "plan")
    for entry in plan.assessment.structures:
        for metric in STATISTICS.values():
            exact = metric.value(entry.distribution)
            assert measured(result, entry.label, metric) == pytest.approx(exact, abs=0.0501)


def test_goals_are_matched_by_meaning_and_are_judged_on_every_plan(pair):
    goal = {"structure": "PTV", "goal": "d95%>=4900 cGy", "value": 48.9996, "unit": "Gy", "met": False}
    edit(pair[1], goals=[goal], a_later_key=1)
    rows = [[cell.text for cell in row] for row in check_rows(read_results(pair, Criteria()), "goals")]
    assert len(rows) == 4
    assert rows[0] == ["PTV", "D95% >= 49 Gy", "✗ 48.31 Gy*", "✗ 48.9996 Gy", "A"]
    assert rows[3] == ["Heart", "Dmean <= 8 Gy", "✗ 8.75 Gy*", "(✗ 8.57 Gy)", "Equal"]


def test_other_patients_and_missing_plans_are_reported_with_names_as_text(pair, tool):
    other = stored(made_plan(("$\\frac{$ <script>", "脊髄", "x")), Path("other"))
    said = compare(pair[0], other, stored(infeasible_plan(), Path("none")))
    folder = Path("rtplugin-comparison")
    assert {path.name for path in folder.iterdir()} == {"report.html", "report.pdf", "comparison.json"}
    html = (folder / "report.html").read_text(encoding="utf-8")
    pdf = " ".join(run(tool("pdftotext"), folder / "report.pdf", "-"))
    for text in (said, html, pdf):
        assert "a and other seem to be plans of different patients" in text
        assert "none holds no plan (infeasible). Two limits contradict each other." in text
    assert "<script>" in pdf and "{$ <script>" not in html


@pytest.mark.parametrize(("factor", "warned"), [(1.03, False), (1.2, True)])
def test_volumes_tell_patients_apart(pair, factor, warned):
    structures = result_in(pair[1])["structures"]
    edit(pair[1], structures={k: v | {"volume_cc": v["volume_cc"] * factor} for k, v in structures.items()})
    assert ["6 of 6 structures differ" in doubt for doubt in cautions(read_results(pair, Criteria()))] == [
        True
    ] * warned


def test_folders_of_one_name_are_told_apart(pair):
    twin = shutil.copytree(pair[0], Path("later/a"))
    assert [result.name for result in read_results([pair[0], twin], Criteria())] == [
        f"{Path.cwd().name}/a",
        "later/a",
    ]


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (shutil.rmtree, "b: does not exist"),
        (lambda b: (b / "result.json").unlink(), "b: holds no result.json"),
        (lambda b: (b / "result.json").write_text("[1]"), "not written by rtplugin"),
        (lambda b: edit(b, format_version=2, goals=None), "format_version 2"),
        (lambda b: edit(b, goals=[{}]), "`goals.0.structure`"),
        (lambda b: (b / "dvh.csv").unlink(), "dvh.csv: is missing"),
        (lambda b: (b / "dvh.csv").write_text(""), "dvh.csv: is damaged"),
        (lambda b: (b / "dvh.csv").write_text("dose_gy,PTV\n0,100\n0.1,0\n"), "does not agree"),
        (lambda b: [edit(each, structures={}) for each in (b, Path("a"))], "no dose to compare"),
    ],
)
def test_bad_folders(pair, spoil, cause):
    spoil(pair[1])
    [message] = compare(*pair, "-o", "out", status=2).splitlines()
    assert cause in message and not Path("out").exists()


def test_one_plan_twice_is_no_comparison(pair):
    assert "not 1" in compare("a", "b/../a", status=2)


def test_only_a_comparison_is_replaced_and_only_by_a_whole_one(pair, tmp_path, monkeypatch):
    def full(report):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(files, "render_pdf", lambda report: b"first")
    compare(*pair, "-o", "out")
    before = snapshot(tmp_path)
    assert "--overwrite" in compare(*pair, "-o", "out", status=2)
    assert "not an rtplugin comparison" in compare(*pair, "-o", "a", "--overwrite", status=2)
    assert "itself a comparison" in compare(*pair, "out", status=2)
    monkeypatch.setattr(files, "render_pdf", full)
    assert "No space" in compare(*pair, "-o", "out", "--overwrite", status=2)
    assert snapshot(tmp_path) == before
    monkeypatch.setattr(files, "render_pdf", lambda report: b"second")
    compare(*pair, "-o", "out", "--overwrite")
    assert Path("out/report.pdf").read_bytes() == b"second"


def test_leaves_are_told_from_an_ideal_fluence(pair):
    edit(pair[1], delivery={"technique": "sliding_window", "machine": "TB_2", "mu": 1106.7, "seconds": 110.7})
    results = read_results(pair, Criteria())
    assert [plan_row(result)[2] for result in results] == ["optimal", "leaves of an optimal fluence"]
    assert cautions(results) == ["a is an ideal fluence, which flatters it beside a plan with leaves."]
    [section] = (
        each for each in comparison_report(results, [], Criteria()).sections if each.title == "Delivery"
    )
    assert [cell.text for cell in section.blocks[0].rows[0]] == [
        "B",
        "sliding window",
        "TB_2",
        "1,107",
        "111",
    ]


def test_goals_that_a_method_did_not_pursue_are_marked(pair):
    edit(pair[0], method="slpm")
    edit(pair[1], method="surprise")
    pursued, checked = (plan_row(result)[3] for result in read_results(pair, Criteria()))
    assert checked == f"{pursued}, only checked"
