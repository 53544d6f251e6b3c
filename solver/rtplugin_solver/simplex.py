"""HiGHS's dual simplex method, to compare a vertex with our interior solution."""

import numpy as np
from scipy import optimize

from rtplugin_solver.clock import clock
from rtplugin_solver.explicit import explicit
from rtplugin_solver.outcome import Progress, Status
from rtplugin_solver.problem import Problem
from rtplugin_solver.settings import Settings
from rtplugin_solver.solution import Solution
from rtplugin_solver.solve import ProgressCallback

DUAL_RESOLUTION = 1e-4  # HiGHS overlooks tiny costs, so they are magnified to suit the tolerance
STATUSES: dict[int, Status] = {0: "optimal", 1: "time_limit", 2: "infeasible", 3: "unbounded", 4: "stalled"}


def simplex(problem: Problem, settings: Settings, on_progress: ProgressCallback) -> Solution:
    """The gap is that between HiGHS's own primal and dual objectives."""
    started, program = clock(), explicit(problem)
    if program is None:
        raise ValueError("the simplex method needs a linear problem")
    magnified = max(DUAL_RESOLUTION / settings.tolerance, 1.0)
    found = optimize.linprog(
        program.costs * magnified,
        program.matrix,
        program.bounds,
        bounds=np.column_stack([program.lower, program.upper]),
        method="highs-ds",
        options={"time_limit": max(settings.time_limit, 0.0)},
    )
    solved, objective, gap = found.status == 0, np.inf, np.inf
    v, multipliers = np.zeros(len(program.costs)), np.zeros(len(program.bounds))
    if solved:
        v, multipliers, objective = (
            found.x,
            -found.ineqlin.marginals / magnified,
            found.fun / magnified + program.constant,
        )
        slack = multipliers @ found.slack
        slack += sum(
            np.abs(side.marginals / magnified * np.nan_to_num(side.residual, posinf=0)).sum()
            for side in (found.lower, found.upper)
        )
        gap = abs(slack) / max(abs(objective), problem.negligible)
    progress = Progress(found.nit, clock() - started, objective, gap, 0.0 if solved else np.inf)
    on_progress(progress)
    return Solution(
        status=STATUSES[found.status],
        feasible=solved,
        x=np.clip(v[: problem.columns], 0, problem.upper),
        scalars=dict(zip(program.scalars, v[problem.columns :].tolist(), strict=False)),
        objective=objective,
        gap=gap,
        multipliers={limit: float(multipliers[span].sum()) for limit, span in program.rows.items()},
        history=(progress,),
    )
