from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from rtplugin.batch.cache import Stamp
from rtplugin.batch.manifest import Entry
from rtplugin.batch.summary import cohort_of, summary_files
from rtplugin.batch.work import Done, Failure
from rtplugin.metrics.dose import Distribution
from rtplugin.protocol import parse_protocol
from rtplugin.report.compared import Compared, read_result
from rtplugin.results.dvh_csv import write_dvh_csv
from rtplugin.results.record import Statistics, StoredDelivery, record_of, write_record
from tests.rtplugin.batch.cohorts import PROTOCOL, small_case, table_in
from tests.rtplugin.methods.tiny import plan_for

LOW = PROTOCOL.replace("40, 50, 60", "8, 10, 12")  # so that its histogram has finer steps
ODD = "=<b>Zoë $x^$"
LEAVES = {"technique": "vmat", "machine": "TB_2", "mu": 512.5, "seconds": 290.0}
CASES = {
    "a": (small_case(0.2), PROTOCOL, "high.toml"),
    "b": (small_case(0.3, target="Target"), PROTOCOL, "high.toml"),
    "c": (small_case(0.6, organ="CORD"), PROTOCOL, "high.toml"),
    "d": (small_case(0.4), LOW.replace("45 Gy", "4500 cGy"), "low.toml"),
    "stopped": (small_case(0.7), PROTOCOL, "high.toml"),
    "+odd": (small_case(0.4, organ=ODD), LOW.replace("Cord", f'"{ODD}"'), "low.toml"),
}


@pytest.fixture(scope="module")
def summarised(tmp_path_factory):
    folder = tmp_path_factory.mktemp("summary")
    entries, plans = [Entry("@broken", (), (), None, "")], {}
    outcomes = {"@broken": Failure("-x.mat is <i>damaged</i>.")}
    for name, (case, protocol, protocol_name) in CASES.items():
        plans[name] = plan = plan_for(case, protocol, threads=1)
        write_record(record_of(plan, []), folder / "result.json")
        write_dvh_csv(plan.assessment, folder / "dvh.csv")
        entries.append(Entry(name, (), (), parse_protocol(protocol), protocol_name))
        outcomes[name] = Done(read_result(folder, name), Stamp("", ""))
    changes = {"stopped": {"status": "time_limit"}, "b": {"delivery": StoredDelivery(**LEAVES)}}
    for name, change in changes.items():
        result = outcomes[name].result
        outcomes[name] = Done(replace(result, record=replace(result.record, **change)), Stamp("", ""))
    for name, content in summary_files(entries, outcomes).items():
        (folder / name).write_bytes(content)
    return folder, plans


def test_a_structure_has_one_column_whatever_each_case_calls_it(summarised):
    folder, plans = summarised
    rows = {row["name"]: row for row in table_in(folder / "summary.csv")}
    for name in "abc":
        target, organ = np.split((plans[name].case.influence.matrix @ plans[name].fluence)[:5], [3])
        assert float(rows[name]["PTV: Dmin >= 45 Gy [Gy]"]) == pytest.approx(target.min())
        assert float(rows[name]["Cord: mean_gy"]) == pytest.approx(organ.mean())
        assert float(rows[name]["PTV: homogeneity"]) == pytest.approx(np.ptp(target) / np.median(target))
    assert (rows["a"]["goals_met"], rows["d"]["goals_met"], rows["d"]["goals"]) == ("1", "0", "1")


def test_a_goal_typed_in_cgy_says_that_its_value_is_in_gy(summarised):
    [row] = [row for row in table_in(summarised[0] / "summary.csv") if row["name"] == "d"]
    assert float(row["PTV: Dmin >= 4500 cGy [Gy]"]) == pytest.approx(float(row["PTV: min_gy"]))


def test_the_cohort_has_no_finer_steps_than_its_hottest_case():
    """`dvh.csv` goes from steps of 0.01 Gy to 0.1 Gy at 18.98 Gy, above the middle of this last bin."""
    exact = Statistics(volume_cc=1, min_gy=18.91, mean_gy=18.95, max_gy=18.99)
    record = SimpleNamespace(status="optimal", structures={"PTV": exact})
    result = Compared("a", record, {"PTV": Distribution(np.array([18.95]), np.ones(1))})
    assert cohort_of([Entry("a", (), (), None, "")], {"a": Done(result, Stamp("", ""))}).levels_gy[1] == 0.1


@pytest.mark.parametrize(("protocol", "names"), [("high.toml", "abc"), ("(all)", "abcd")])
def test_the_cohort_histogram_is_that_of_the_solved_cases(summarised, protocol, names):
    folder, plans = summarised
    rows = table_in(folder / "cohort_dvh.csv")
    rows = [row for row in rows if (row["protocol"], row["structure"]) == (protocol, "Cord")]
    levels_gy = np.array([float(row["dose_gy"]) for row in rows])
    doses = np.array([(plans[name].case.influence.matrix @ plans[name].fluence)[3:5] for name in names])
    percent = 100 * (doses[:, :, None] >= levels_gy).mean(axis=1)
    assert {row["cases"] for row in rows} == {str(len(names))} and levels_gy[-1] > doses.max()
    for column, statistic in {"mean": np.mean, "min": np.min, "median": np.median, "max": np.max}.items():
        found = [float(row[f"{column}_percent"]) for row in rows]
        np.testing.assert_allclose(found, statistic(percent, axis=0), atol=1e-3)


def test_users_text_stays_text(summarised):
    folder, _ = summarised
    rows = table_in(folder / "summary.csv")
    assert (rows[0]["name"], rows[0]["message"]) == ("'@broken", "'-x.mat is <i>damaged</i>.")
    assert rows[-1]["name"] == "'+odd" and float(rows[-1][f"'{ODD}: volume_cc"]) == 2
    assert f"'{ODD}" in {row["structure"] for row in table_in(folder / "cohort_dvh.csv")}
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "&lt;i&gt;damaged" in page and "7 cases: 5 solved, 1 not optimal, 1 failed" in page


def test_a_cohort_with_no_plan_still_has_a_summary():
    files = summary_files([Entry("a", (), (), None, "")], {"a": Failure("It is damaged.")})
    assert b"It is damaged." in files["summary.csv"] and len(files["cohort_dvh.csv"].splitlines()) == 1


def test_a_plan_with_leaves_gives_its_monitor_units(summarised):
    rows = {row["name"]: row for row in table_in(summarised[0] / "summary.csv")}
    assert [rows["b"][f"delivery_{key}"] for key in LEAVES] == ["vmat", "TB_2", "512.5", "290.0"]
    assert rows["a"]["delivery_mu"] == ""
