"""The solver with each heuristic switched off in turn, as a multiple of its time with all of them.

python -m benchmarks.ablation SMALL.mat TG119_WITH_BODY OPENKBP_PATIENT [HEURISTIC...]
"""

import sys
from collections.abc import Iterator
from contextlib import ExitStack
from math import inf
from pathlib import Path
from time import process_time
from unittest.mock import patch

import rtplugin
from benchmarks.cases import Stated, first_problem
from benchmarks.patients import EXAMPLES
from rtplugin.methods.task import Task
from rtplugin_solver.problem import Problem
from rtplugin_solver.settings import Settings
from rtplugin_solver.solve import solve

PATIENCE = 3.0  # times the usual time
SWITCHES: dict[str, dict[str, object]] = {
    "dropped rows": {"kkt.QUIET": 0.0},
    "correctors": {"interior_point.CORRECTORS": 0},
    "correctors' weights": {"interior_point.WEIGHTS": (1.0,)},
    "amending the factor": {"preconditioner.MOST_DRIFTED": -1.0},
    "banded order": {"preconditioner.BANDED_ORDER": inf},
    "Woodbury": {"preconditioner.FEW": 0.0},
    "kept directions": {"newton_solver.MOST_KEPT": 1},
    "cost model": {"newton_solver.NewtonSolver._worth": 40, "newton_solver.NewtonSolver._patience": 60},
}


def problems(small: Path, whole: Path, patient: Path) -> Iterator[tuple[str, Problem]]:
    def intercept(task: Task, problem: Problem, tolerance: float | None = None) -> None:
        raise Stated(problem)

    for model in ("weighted", "flexible", "cvar"):
        yield f"{model}, small", first_problem(small, model)
    for model in ("surprise", "weighted"):
        yield f"{model}, whole body", first_problem(whole, model)
    yield "surprise, patient", first_problem(patient, "surprise")
    with patch.object(Task, "solve", intercept):
        try:
            rtplugin.optimize(rtplugin.load_case(patient), EXAMPLES / "head_and_neck_goals.toml", threads=1)
        except Stated as stated:
            yield "goals, patient", stated.args[0]


def seconds(problem: Problem, limit: float = inf) -> float:
    started = process_time()
    status = solve(problem, Settings(time_limit=limit)).status
    return process_time() - started if status == "optimal" else inf


if __name__ == "__main__":
    cases = dict(problems(*map(Path, sys.argv[1:4])))
    usual = [min(seconds(problem) for _ in range(2)) for problem in cases.values()]
    print(f"| Without | {' | '.join(cases)} |\n|---|{'--:|' * len(cases)}")
    print(f"| (seconds with all) | {' | '.join(f'{each:.1f}' for each in usual)} |", flush=True)
    for name in sys.argv[4:] or SWITCHES:
        with ExitStack() as stack:
            for target, value in SWITCHES[name].items():
                stack.enter_context(patch(f"rtplugin_solver.{target}", value))
            ratios = [seconds(p, PATIENCE * own) / own for p, own in zip(cases.values(), usual, strict=True)]
        print(f"| {name} | {' | '.join(f'{each:.2f}' for each in ratios)} |", flush=True)
