"""What a planning command says when it ends."""

import json
from collections.abc import Sequence
from pathlib import Path

from rich.text import Text

from rtplugin.cli.console import say, tabulate, warn
from rtplugin.evaluation.assessment import Assessment, Check, Tally
from rtplugin.report.checks import amount, stretch
from rtplugin.report.method_figures import gain, method_figures, rank_cells, rank_titles
from rtplugin.results.result import Binding, Conflict, Plan

_MOST_BINDING = 5
_NOT_CHECKED = Text("not checked", "yellow")
_HEADLINES: dict[str, str] = {
    "mixed": "Mixed from Pareto plans",
    "optimal": "Optimal",
    "locally_optimal": "Locally optimal",
    "infeasible": "Infeasible",
    "unbounded": "Unbounded",
    "time_limit": "Not optimal, stopped at the time limit",
    "iteration_limit": "Not optimal, stopped at the iteration limit",
    "stalled": "Not optimal, the solver stalled",
}


def summarise(plan: Plan, folder: Path) -> None:
    figures = []
    if plan.status != "mixed":
        figures.append(f"{plan.iterations} iterations in {plan.solve_seconds:.1f} s")
    if plan.objective is not None:
        figures.append(f"objective {plan.objective:.7g}")
    if plan.gap is not None:
        figures.append(f"gap {plan.gap:.1e}")
    colour = "green" if plan.is_solved else "red"
    of_what = " ideal fluence" if plan.delivery and not plan.delivery.has_arcs and plan.is_solved else ""
    say(f"{_HEADLINES[plan.status]}{of_what}: {', '.join(figures)}.", f"bold {colour}")
    if plan.delivery:
        say(plan.delivery.sentence, "bold")
    if plan.reference:
        say(plan.reference.sentence)
    for sentences in filter(None, [plan.explanation, plan.unpursued_goals]):
        say(sentences)
    _show_conflicts(plan.conflicts)
    if plan.assessment:
        goals = plan.assessment.goals
        is_plain = not any(check.span or check.within_variation for check in goals)
        if is_plain and len(plan.wishlist) >= max(len(goals), 1):
            _show_wishlist(plan)
        else:
            show_checks("Goal", goals, plan.goal_tally)
        show_checks("Limit", plan.assessment.limits, plan.limit_tally, elastic=plan.method == "elastic")
        show_indices(plan.assessment)
        _show_binding(plan.binding)
        for name, value, _ in method_figures(plan.details):
            say(f"{name}: {value}")
    else:
        say("No RTDOSE was written.")
    warn(json.loads((folder / "result.json").read_bytes())["warnings"])  # saving adds to the plan's own
    say(f"Report: {folder / 'report.html'}", "bold")


def show_checks(kind: str, checks: Sequence[Check], tally: Tally, *, elastic: bool = False) -> None:
    if not tally.asked:
        return
    robust = any(check.worst is not None for check in checks)
    say(f"{kind}s met{' in the worst case' if robust else ''}: {tally}", "bold")
    titles = [">Nominal", ">Worst case"] if robust else [">Value"]
    rows: list[Sequence[str | Text]] = []
    for check in checks:
        padding = " " if len(check.criterion.metric.unit) == 1 else ""  # aligns % with Gy
        values = (check.value, check.worst) if robust else (check.value,)
        amounts = [amount(check, value) + padding for value in values]
        rows.append((check.structure, check.criterion.text, *amounts, _result(check, elastic)))
    rows += [(each.structure, each.criterion, *[""] * len(titles), _NOT_CHECKED) for each in tally.unchecked]
    tabulate(["Structure", kind, *titles, ""], rows)


def show_indices(assessment: Assessment) -> None:
    from rtplugin.report.dose_sections import INDEX_TITLES, index_notes, index_texts  # slow to import

    if rows := [(label, *index_texts(indices)) for label, indices in assessment.indices.items()]:
        tabulate(["Target", *(f">{title}" for title in INDEX_TITLES)], rows)
    for note in index_notes(assessment.indices):
        say(note)


def _result(check: Check, elastic: bool) -> Text:
    if check.met:
        return Text("met", "green")
    if check.within_variation:
        return Text("NOT MET, variation acceptable", "yellow")
    return Text(stretch(check), "yellow") if elastic and not check.span else Text("NOT MET", "bold red")


def _show_wishlist(plan: Plan) -> None:
    goals, tally = plan.wishlist, plan.goal_tally
    met = sum(goal.met for goal in goals)  # those of a stored problem are not in the tally
    say(f"Goals met: {met} of {len(goals) + len(tally.unchecked)}{tally.caveat}", "bold")
    rows: list[Sequence[str | Text]] = [
        (*rank_cells(goal), Text("met", "green") if goal.met else Text("NOT MET", "bold red"))
        for goal in goals
    ]
    rows += [("", each.structure, each.criterion, "", "", _NOT_CHECKED) for each in tally.unchecked]
    tabulate([">Priority", "Structure", "Goal", *(f">{title}" for title in rank_titles(plan)), ""], rows)


def _show_conflicts(conflicts: Sequence[Conflict]) -> None:
    rows = [
        ("" if index else str(each.group), each.structure, each.limit, each.shortfall)
        for members in Conflict.grouped(conflicts)
        for index, each in enumerate(members)
    ]
    if rows:
        tabulate(["Conflict", "Structure", "Limit", ">Shortfall"], rows)


def _show_binding(binding: Sequence[Binding]) -> None:
    if not binding:
        return
    part = f" (the dearest {_MOST_BINDING} of {len(binding)})" if len(binding) > _MOST_BINDING else ""
    say(f"Limits that bind{part}, and the first-order gain from relaxing each", "bold")
    rows = [(each.structure, each.limit, gain(each)) for each in binding[:_MOST_BINDING]]
    tabulate(["Structure", "Limit", ">Objective falls by"], rows)
