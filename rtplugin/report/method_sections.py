"""The sections on the problem that was solved: its terms, and the limits that conflict or bind."""

from rtplugin.report.content import Cell, Paragraph, Section, Table
from rtplugin.report.method_figures import gain, method_figures, rank_cells, rank_titles
from rtplugin.results.result import Binding, Conflict, Plan


def wishlist_section(plan: Plan) -> Section:
    has_reference = any(goal.reference is not None for goal in plan.wishlist)
    header = [
        "Priority",
        "Structure",
        "Asked",
        *rank_titles(plan),
        *["Stored solution"] * has_reference,
    ]
    rows = [
        (
            *map(Cell, rank_cells(goal)),
            *[Cell(f"{goal.reference or 0:.2f} {goal.unit}")] * has_reference,
            Cell(
                ""
                if goal.weight is None
                else f"{goal.weight:.3f}"
                if goal.weight < 1e3
                else f"{goal.weight:.0f}"
            ),
            Cell("✓ Met", "good") if goal.met else Cell("✗ Not met", "bad"),
        )
        for goal in plan.wishlist
    ]
    note = (
        "The best is what a goal's own step reached: under the ranks above it if it was missed, and with "
        "every goal held if it was met. Where a dose-volume goal takes part, a better one may exist. "
    )
    if plan.protocol.safeguards:
        note += "Each step also weighed the safeguards' preferences, at whose cost a goal could go further."
    elif plan.is_solved and all(goal.is_convex for each in plan.protocol.structures for goal in each.pursued):
        note += "With these weights, a weighted sum has this plan as an optimum."
    table = Table((*header, "Weight", "Result"), rows, numeric=range(3, len(header) + 1))
    return Section("Goals in rank order", [table, Paragraph(note, "muted")] if rows else [])


def blockers_section(plan: Plan) -> Section:
    ranks = {(goal.structure, goal.goal): str(goal.priority) for goal in plan.wishlist}

    def rank(blocker: Binding) -> str:
        """An index is not among the ranked goals, and blocks by a goal that quotes it."""
        quoted = (f"{g.goal}, as " for g in plan.goals if g.structure == blocker.structure)
        other = "index" if blocker.limit.startswith(tuple(quoted)) else "limit"
        return ranks.get((blocker.structure, blocker.limit), other)

    rows = [
        (
            Cell("" if index else f"{goal.structure} {goal.goal}"),
            Cell(f"{each.structure} {each.limit}"),
            Cell(rank(each)),
            Cell(gain(each)),
        )
        for goal in plan.wishlist
        for index, each in enumerate(goal.blockers)
    ]
    table = Table(("Missed", "Held back by", "Its priority", "The miss falls by"), rows, numeric=(2, 3))
    note = (
        "First-order rates, for the sum of the misses in that rank: a whole Gy may gain less. A goal on a "
        "dose or a volume is missed in physical Gy, so V20Gy <= 30 % by as much as D30% exceeds 20 Gy."
    )
    if plan.protocol.safeguards:
        note += " The rates also count the change in the safeguards' preferences, so they are only a guide."
    return Section("What stood in the way", [table, Paragraph(note, "muted")] if rows else [])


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
    has_reference = any(term.reference is not None for term in plan.terms)
    header = ["Structure", "Term", "Weight", "This plan", *["Stored solution"] * has_reference]
    rows = [
        (
            Cell(term.structure),
            Cell(term.term),
            Cell("limit", "muted") if term.weight is None else Cell(f"{term.weight:g}"),
            *(
                Cell(f"{value:.6g} {term.unit}" + ("" if exact is None else f" (exact: {exact:.6g} %)"))
                for value, exact in ((term.value, term.exact), (term.reference, term.exact_reference))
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
