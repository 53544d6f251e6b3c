"""What a method found out beside its plan, in words that the report and the terminal share."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rtplugin.metrics.base import Span
from rtplugin.results.result import Binding, Plan, RankedGoal


class Figure(NamedTuple):
    name: str
    meaning: str = ""
    unit: str = ""
    form: str = "z.4g"


_FIGURES = {
    "t": Figure(
        "Worst miss of a goal, t",
        "After each step. No goal is missed by more than t times its scale; at or below 0, all are met.",
        "Gy",
        "z.3f",
    ),
    "upper_slack": Figure(
        "Slack of an upper goal", "What later steps may add to its best value.", form=".1%"
    ),
    "lower_slack": Figure("Slack of a lower goal", "What they may take from its best value.", form=".1%"),
    "normalization": Figure("Normalisation", "The factor by which the plan was scaled.", form=".5g"),
    "shift_mm": Figure("Set-up error", "Along each axis, both ways.", "mm", "g"),
    "shares": Figure("Shares", "Of each plan of the Pareto surface.", form=".3g"),
    "alpha": Figure(
        "Least acceptability, alpha",
        "Of the worst point: 1 is fully acceptable, 0 is the outer end of a prescription.",
    ),
    "zero_beamlet_share": Figure("Unused beamlets", "Those with next to no weight.", form=".1%"),
    "mean_nonzero_weight": Figure("Mean weight of the used beamlets", "In the unit of the input matrix."),
    "total_dose_gy_cc": Figure(
        "Integral dose", "Summed over the structures with a limit or an objective.", "Gy·cc", ",.1f"
    ),
    "target_dose_gy": Figure("Mean target dose", "In the target with the highest prescription.", "Gy", ".2f"),
    "target_deviation_gy": Figure(
        "Target deviation", "Its mean distance from the middle of its Dmin and Dmax limits.", "Gy", ".2f"
    ),
    "gantry": Figure("Gantry angles", "Those of the best set that was found.", "degrees", "g"),
    "couch": Figure("Couch angles", "", "degrees", "g"),
    "equispaced_objective": Figure("Objective with equispaced beams", "Where the search began.", form=".7g"),
    "search": Figure("Search", "It proves nothing about the angles; only the weights are optimal."),
    "seed": Figure("Seed", form="d"),
    "evaluations": Figure("Sets tried", "Each by a loose solve at a sample of the points.", form="d"),
    "search_seconds": Figure("Search time", unit="s", form=".1f"),
    "super_pixel_rows": Figure("Super-pixels", "The groups of voxels that were bounded, by round.", form="d"),
}


def method_figures(details: Mapping[str, object]) -> list[tuple[str, str, str]]:
    """The name, value and meaning of each. One that is not known here keeps its key."""
    rows = []
    for key, value in details.items():
        figure = _FIGURES.get(key, Figure(key))
        rows.append((figure.name, f"{_shown(value, figure.form)} {figure.unit}".strip(), figure.meaning))
    return rows


def rank_titles(plan: Plan) -> tuple[str, str]:
    """Of the last two of `rank_cells`."""
    return ("Best found, ideal", "Delivered") if plan.delivery else ("Best found", "Reached")


def rank_cells(goal: RankedGoal) -> list[str]:
    """The priority, structure and goal, then the best found and what was reached."""
    digits = next((n for n in range(2, 7) if goal.met or round(goal.reached - goal.asked, n)), 6)
    best, reached = (
        "" if v is None else Span(v, v).shown(goal.unit, digits) for v in (goal.best, goal.reached)
    )
    return [str(goal.priority), goal.structure, goal.goal, best or "not sought", reached]


def gain(binding: Binding) -> str:
    return f"{binding.gain:.3g} per {binding.unit or 'unit'}"


def _shown(value: object, form: str) -> str:
    if isinstance(value, list | tuple | np.ndarray):
        return ", ".join(_shown(member, form) for member in value)
    if isinstance(value, int | float | np.number):
        return format(round(float(value)) if form == "d" else value, form)
    return "none" if value is None else str(value)
