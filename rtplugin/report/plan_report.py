"""The report of a plan. To add a section to both HTML and PDF, add it to `plan_report`."""

import math
from datetime import datetime

from rtplugin.report.checks import is_all_met, tally
from rtplugin.report.content import Block, Cell, Paragraph, Picture, Report, Section, Table
from rtplugin.report.delivery_section import delivery_section
from rtplugin.report.dose_sections import dose_sections, goals_section, provenance_sections, warnings_section
from rtplugin.report.figures.convergence import draw_convergence, solves
from rtplugin.report.figures.fluence import draw_fluence
from rtplugin.report.method_sections import (
    binding_section,
    blockers_section,
    conflicts_section,
    method_section,
    relaxations_section,
    shown_objective,
    terms_section,
    wishlist_section,
)
from rtplugin.report.scene import Scene, scene_of
from rtplugin.results.result import Plan
from rtplugin_converters.part import counted

_OUTCOMES: dict[str, str] = {
    "mixed": "mixed from Pareto plans",
    "optimal": "optimal",
    "locally_optimal": "locally optimal, which proves nothing",
    "infeasible": "the limits cannot all be kept",
    "unbounded": "the objective has no lower bound",
    "time_limit": "stopped at the time limit",
    "iteration_limit": "stopped at the iteration limit",
    "stalled": "the solver stalled",
}


def plan_report(plan: Plan, scene: Scene | None = None) -> Report:
    assessment, elastic = plan.assessment, plan.method == "elastic"
    scene = scene or (scene_of(assessment, plan.case) if assessment else None)
    sections = [
        conflicts_section(plan),
        relaxations_section(plan),
        *([goals_section(assessment, plan.unchecked, elastic=elastic)] if assessment and tally(plan) else []),
        wishlist_section(plan),
        blockers_section(plan),
        terms_section(plan),
        warnings_section(plan.warnings),
        binding_section(plan),
        method_section(plan),
        *(dose_sections(assessment, scene) if assessment and scene else []),
        delivery_section(plan, scene),
        _fluence(plan),
        _convergence(plan),
        *provenance_sections(plan),
    ]
    return Report("Plan report", _subtitle(plan), _verdict(plan), _summary(plan), sections)


def _subtitle(plan: Plan) -> str:
    counts = {
        "fraction": plan.fractions,
        "beam": len(plan.case.beams),
        "beamlet": plan.case.influence.factors.shape[1] if plan.case.influence else 0,
    }
    if plan.delivery and plan.delivery.has_arcs:
        counts = {"fraction": plan.fractions, "arc": len(plan.case.beams)}
    parts = [counted(count, noun) for noun, count in counts.items() if count]
    if plan.has_generic_beam:
        parts.append("generic research beam")
    return " · ".join([f"Method {plan.method}", *parts, f"{datetime.now():%Y-%m-%d %H:%M}"])


def _verdict(plan: Plan) -> Paragraph:
    assessment, outcome = plan.assessment, _OUTCOMES[plan.status]
    if assessment is None:
        return Paragraph(f"No plan: {outcome}", "bad")
    optimal = plan.status == "optimal"
    headline = f"Not optimal: {outcome}"
    if plan.is_solved:
        headline = f"{plan.status.replace('_', ' ').capitalize()} plan"
    if plan.is_solved and plan.delivery and not plan.delivery.has_arcs:
        headline = f"Leaves fitted to {'an' if optimal else 'a'} {plan.status.replace('_', ' ')} fluence"
    elif plan.delivery and plan.status == "stalled":
        headline = "Not optimal: the solver or the leaves could get no closer"
    text = " · ".join([headline, *tally(plan)])
    if not all(check.met for check in assessment.limits):
        return (
            Paragraph(f"{text}, the rest stretched", "warn")
            if plan.method == "elastic" and not plan.limit_tally.caveat
            else Paragraph(text, "bad")
        )
    return Paragraph(text, "good" if optimal and is_all_met(plan) else "warn")


def _summary(plan: Plan) -> str:
    sentences = [plan.delivery.sentence if plan.delivery else "", plan.explanation, plan.unpursued_goals]
    if plan.assessment is None:
        sentences.append("No dose was written.")
    elif plan.gap is not None and math.isfinite(plan.gap):
        sentences.append(
            f"The objective is proved to lie within a relative gap of {plan.gap:.1e} of its optimum."
        )
    if plan.reference:
        sentences.append(plan.reference.sentence)
    return " ".join(filter(None, sentences))


def _fluence(plan: Plan) -> Section:
    if plan.fluence is None or (plan.delivery and plan.delivery.has_arcs):
        return Section("Fluence", [])
    caption = (
        "What the leaves deliver, with their leakage, in the unit of the matrix. Maps show the isocentre "
        "plane, in mm."
        if plan.delivery
        else "Weights in the unit of the matrix. Maps show the isocentre plane, in mm, and add up spots "
        "that share a position. They are ideal fluences: [delivery] in the protocol adds leaves and MU."
    )
    return Section("Fluence", [Picture(draw_fluence(plan.fluence, plan.case.beams), caption)])


def _convergence(plan: Plan) -> Section:
    if plan.status == "mixed":
        return Section("Convergence", [])
    facts = {
        "Status": plan.status.replace("_", " "),
        "Objective": shown_objective(plan.objective),
        "Relative gap": "not proved" if plan.gap is None else f"{plan.gap:.1e}",
        "Tolerance": f"{plan.tolerance:g}",
        "Iterations": str(plan.iterations),
        "Time": f"{plan.solve_seconds:.1f} s",
        "Threads": str(plan.threads),
    }
    blocks: list[Block] = [Table(list(facts), [[Cell(text) for text in facts.values()]])]
    if plan.history:
        caption = "The gap bounds how far the objective can lie above its optimum."
        if len(solves(plan.history)) > 1:
            caption += (
                " This plan took several solves in a row, shaded in turn. Each ends in a dot, and the "
                "objective is shown near those only."
            )
        blocks.append(Picture([draw_convergence(plan.history, plan.tolerance)], caption))
    return Section("Convergence", blocks)
