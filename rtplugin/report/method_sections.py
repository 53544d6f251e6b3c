"""The sections on the problem that was solved: its terms, and the limits that conflict or bind."""

from rtplugin.plan import Conflict, Plan
from rtplugin.report.content import Cell, Paragraph, Section, Table
from rtplugin.report.method_figures import gain, method_figures


def conflicts_section(plan: Plan) -> Section:
    rows = [
        (Cell("" if index else str(c.group)), Cell(c.structure), Cell(c.limit), Cell(c.shortfall, "bad"))
        for members in Conflict.grouped(plan.conflicts)
        for index, c in enumerate(members)
    ]
    table = Table(("Conflict", "Structure", "Limit", "Would have to give"), rows, numeric=(3,))
    note = "A conflict ends if any one of its limits gives that much. Other limits may then ask for more."
    return Section("Limits in conflict", [table, Paragraph(note, "muted")] if rows else [])


def relaxations_section(plan: Plan) -> Section:
    rows = [
        (Cell(c.structure), Cell(c.limit), Cell(c.suggestion)) for c in Conflict.suggested(plan.conflicts)
    ]
    table = Table(("Structure", "Limit", "Relax to"), rows, numeric=(2,))
    note = "With all of these changes, there is a plan that keeps every limit."
    return Section("One way to get a plan", [table, Paragraph(note, "muted")] if rows else [])


def binding_section(plan: Plan) -> Section:
    rows = [(Cell(each.structure), Cell(each.limit), Cell(gain(each))) for each in plan.binding]
    table = Table(("Structure", "Limit", "Objective falls by"), rows, numeric=(2,))
    note = (
        f"What relaxing one limit would gain on the objective, now {shown_objective(plan.objective)}. "
        "These are first-order rates: a whole Gy may gain less."
    )
    return Section("Limits that bind", [table, Paragraph(note, "muted")] if rows else [])


def method_section(plan: Plan) -> Section:
    rows = [
        (Cell(name), Cell(value), Cell(why, "muted")) for name, value, why in method_figures(plan.details)
    ]
    return Section("Figures of the method", [Table(("Figure", "Value", "Meaning"), rows)] if rows else [])


def terms_section(plan: Plan) -> Section:
    header = ["Structure", "Term", "Weight", "This plan", *(["Stored solution"] if plan.reference else [])]
    rows = [
        (
            Cell(term.structure),
            Cell(term.term),
            Cell("limit", "muted") if term.weight is None else Cell(f"{term.weight:g}"),
            *(
                Cell(f"{value:.6g} {term.unit}")
                for value in (term.value, term.reference)
                if value is not None
            ),
        )
        for term in plan.terms
    ]
    if plan.reference and rows:
        totals = (Cell(shown_objective(total)) for total in (plan.objective, plan.reference.objective))
        rows.append((Cell("Objective"), Cell("weighted sum"), Cell(""), *totals))
    return Section("Terms", [Table(header, rows, numeric=(2, 3, 4))] if rows else [])


def shown_objective(objective: float | None) -> str:
    return "none" if objective is None else f"{objective:.7g}"
