"""Bound the means of groups of neighbouring voxels, and split those that hide a violation (Volkov 2005)."""

from dataclasses import dataclass, replace
from itertools import count

import numpy as np
from scipy import sparse

from rtplugin.methods.task import Task
from rtplugin.metrics.dose import DoseRows
from rtplugin.metrics.statistics import Extreme
from rtplugin.model.criteria import Constraint
from rtplugin.protocol.requests import SuperPixels
from rtplugin_converters.geometry import Floats, Integers
from rtplugin_solver.problem import Rows
from rtplugin_solver.solution import Solution

SLACK = 1e-7  # of a bound


@dataclass(eq=False)
class Groups:
    constraint: Constraint
    rows: DoseRows
    starts: Integers  # rows are in spatial order, so a run of them is a compact group

    def limit(self) -> Rows:
        volumes, edges = self.rows.volumes_cc, np.append(self.starts, len(self.rows.volumes_cc))
        shares = volumes / np.repeat(np.add.reduceat(volumes, self.starts), np.diff(edges))
        averaging = sparse.csr_array((shares, np.arange(len(shares)), edges))
        return Rows(
            self.rows.matrix.mixed(averaging),
            self.constraint.sign,
            self.constraint.sign * (averaging @ (self.rows.offset + 0 * shares) - self.constraint.bound),
        )

    def split(self, x: Floats) -> bool:
        """Break up each group that hides a violation. Returns whether there was one."""
        excess = self.constraint.sign * (self.rows.at(x).dose_gy - self.constraint.bound)
        hiding = np.maximum.reduceat(excess, self.starts) > SLACK * max(self.constraint.bound, 1.0)
        before = len(self.starts)
        self.starts = np.union1d(
            self.starts, np.flatnonzero(np.repeat(hiding, np.diff(self.starts, append=len(excess))))
        )
        return len(self.starts) > before


def solve_with_super_pixels(task: Task, plan: SuperPixels) -> tuple[Solution, dict[str, object]]:
    grouped = [
        Groups(constraint, constraint.rows, np.arange(0, len(constraint.rows.volumes_cc), plan.size))
        for constraint in task.constraints
        if isinstance(constraint.metric, Extreme)
    ]
    others = [each for each in task.constraints if all(each is not g.constraint for g in grouped)]
    rest = replace(task, criteria=[*task.costs, *others], margins={})
    rows = []
    for round_ in count(1):
        limits = [groups.limit() for groups in grouped]
        rows.append(sum(len(groups.starts) for groups in grouped))
        solution = task.solve(rest.problem([], limits))
        hidden = solution.feasible and sum(groups.split(solution.x) for groups in grouped)
        if not hidden or solution.status != "optimal" or round_ == plan.rounds:
            break
    if hidden and solution.status != "optimal":
        solution = solution.disowned()
    elif hidden:
        task.warnings.append("Super-pixels hide broken limits. Remove `rounds` to split them until none is.")
    multipliers = {
        groups.constraint.limits[0]: solution.multipliers[limit]
        for groups, limit in zip(grouped, limits, strict=True)
    }
    return replace(solution, multipliers={**solution.multipliers, **multipliers}), {"super_pixel_rows": rows}
