"""The time to name conflicts, against that to solve the same protocol with limits that can hold.

python -m benchmarks.conflicts CASE [MODEL ...]
"""

from pathlib import Path
from time import process_time
from typing import Annotated

import typer

import rtplugin
from rtplugin.protocol.load import parse_protocol
from rtplugin.results.result import Plan
from rtplugin_converters.case import Case

MODELS = {
    "surprise": """
        structures.OuterTarget.dose = [40, 50, 60]
        structures.Core.dose = [0, 0, 10, 40]
        structures.BODY.dose = [0, 0, 30, 60]
    """,
    "weighted": """
        structures.Core.objectives = { minimize = "Dmean" }
        structures.BODY.objectives = { minimize = "Dmean" }
    """,
    "slpm": """
        method = "slpm"
        safeguards = true
        structures.OuterTarget.goals = ["D95% >= 50 Gy", "D10% <= 55 Gy"]
        structures.Core.goals = "D10% <= 25 Gy"
    """,
}
LIMITS = """
    structures.OuterTarget.limits = ["Dmin >= 47.5 Gy", "Dmax <= 56 Gy"]
    structures.Core.limits = "Dmax <= {core} Gy"
    structures.BODY.limits = ["Dmax <= 56 Gy", "Dmean <= {body} Gy"]
"""
FEASIBLE = {"core": 40, "body": 10}
INFEASIBLE = {
    "Core Dmax 3 Gy": {"core": 3, "body": 10},
    "Core Dmax 30 Gy": {"core": 30, "body": 10},
    "Core Dmax 3 Gy, body Dmean 1 Gy": {"core": 3, "body": 1},
}


def main(
    path: Annotated[Path, typer.Argument(help="A TG-119 case, such as small.mat.")],
    models: Annotated[list[str] | None, typer.Argument(help="Such as surprise; by default, all.")] = None,
) -> None:
    case = rtplugin.load_case(path)
    print("| Model | Limits | Conflicts | Members | Iterations | Processor seconds | Ratio |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for model in models or MODELS:
        unit = 0.0
        for name, bounds in {"Feasible": FEASIBLE, **INFEASIBLE}.items():
            plan, seconds = _timed(case, MODELS[model] + LIMITS.format(**bounds))
            if plan.status != ("optimal" if bounds is FEASIBLE else "infeasible"):
                name += f" ({plan.status})"
            unit = unit or seconds
            counts = len({member.group for member in plan.conflicts}), len(plan.conflicts), plan.iterations
            cells = [model, name, *map(str, counts), f"{seconds:.1f}", f"{seconds / unit:.1f}"]
            print(f"| {' | '.join(cells)} |", flush=True)


def _timed(case: Case, protocol: str) -> tuple[Plan, float]:
    started = process_time()
    plan = rtplugin.optimize(case, parse_protocol(protocol), threads=1)
    return plan, process_time() - started


if __name__ == "__main__":
    typer.run(main)
