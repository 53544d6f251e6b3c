"""Whatever the time limit ends says so. The clock here hardly moves unless a test moves it."""

from itertools import count
from types import SimpleNamespace

import pytest

import rtplugin
from rtplugin.protocol.load import parse_protocol
from tests.rtplugin.angles.test_search_angles import PROTOCOLS, phantom
from tests.rtplugin.batch.cohorts import PROTOCOL, write_case
from tests.rtplugin.batch.test_rerun import planned_by, work_in
from tests.rtplugin.methods.trial import Trial
from tests.rtplugin.report.test_pareto import TINY

LIMIT = 1000


@pytest.fixture
def time(monkeypatch):
    time, ticks = SimpleNamespace(now=0.0), count(step=1e-6)
    for module in ("methods.log", "angles.cache", "angles.search"):
        monkeypatch.setattr(f"rtplugin.{module}.clock", lambda: time.now + next(ticks))
    return time


def about_time(warnings):
    return [warning for warning in warnings if "time limit" in warning]


def test_an_optimal_plan_whose_tie_break_is_cut_short(time):
    goals = {"T": {"goals": ["D95% >= 48 Gy", "D5% <= 53 Gy"]}, "O": {"goals": "Dmean <= 45 Gy"}}
    case, protocol = Trial(1).case, {"method": "cvar", "structures": goals}
    whole = rtplugin.optimize(case, protocol, time_limit=LIMIT)
    assert not about_time(whole.warnings)

    def progress(step):
        time.now = LIMIT if step.gap <= 2e-7 else time.now

    plan = rtplugin.optimize(case, protocol, time_limit=LIMIT, progress=progress)
    assert plan.status == "optimal" and plan.iterations < whole.iterations and about_time(plan.warnings)


@pytest.mark.parametrize(("plans", "words"), [(200, "after 7 of 200 plans"), (None, "after 7 plans")])
def test_a_surface(time, plans, words):
    def progress(found, seconds, error):
        time.now = LIMIT if found == 7 else 0

    options = {"plans": plans, "error": 1e-3, "time_limit": LIMIT}
    surface = rtplugin.pareto_surface(Trial(1).case, TINY, **options, progress=progress)
    [warning] = about_time(surface.warnings)
    assert len(surface.values) == 7 and words in warning


@pytest.mark.parametrize(("limit", "expected"), [(LIMIT, ["at set 21", "best set"]), (None, [])])
def test_an_angle_search(time, limit, expected):
    def progress(tried, seconds, best):
        time.now = LIMIT if tried == 21 else 0

    protocol = parse_protocol(PROTOCOLS["surprise"])
    plan = rtplugin.search_angles(phantom(), protocol, 2, time_limit=limit, threads=1, progress=progress)
    assert plan.details["evaluations"] == 21
    assert all(words in text for words, text in zip(expected, about_time(plan.warnings), strict=True))


def test_a_case_of_a_batch(tmp_path):
    write_case(tmp_path / "a.h5")
    (tmp_path / "plan.toml").write_text(PROTOCOL)
    (tmp_path / "cases.csv").write_text("name,input,protocol\na,a.h5,plan.toml\n")
    assert str(planned_by(work_in(tmp_path, time_limit=1e-9))) == "stopped at the time limit"
