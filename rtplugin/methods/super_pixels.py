"""Bound the means of groups of neighbouring voxels, and split those that hide a violation (Volkov 2005)."""

from dataclasses import dataclass, replace
from itertools import count

import numpy as np
from scipy import sparse

from converters.geometry import Floats, Integers
from rtplugin.methods.quantities import DoseQuantity
from rtplugin.methods.task import Task
from rtplugin.methods.wishes import Demand
from rtplugin.model import DoseRows
from rtplugin.protocol.model import SuperPixels
from solver.problem import Rows
from solver.solution import Solution

SLACK = 1e-7  # of a bound


@dataclass(eq=False)
class Groups:
    demand: Demand
    rows: DoseRows
    starts: Integers  # rows are in spatial order, so a run of them is a compact group

    def limit(self) -> Rows:
        volumes, edges = self.rows.volumes_cc, np.append(self.starts, len(self.rows.volumes_cc))
        shares = volumes / np.repeat(np.add.reduceat(volumes, self.starts), np.diff(edges))
        averaging = sparse.csr_array((shares, np.arange(len(shares)), edges))
        return Rows(
            self.rows.matrix.mixed(averaging), self.demand.sign, -self.demand.sign * self.demand.bound
        )

    def split(self, x: Floats) -> bool:
        """Break up each group that hides a violation. Returns whether there was one."""
        excess = self.demand.sign * (self.rows.matrix @ x - self.demand.bound)
        hiding = np.maximum.reduceat(excess, self.starts) > SLACK * max(self.demand.bound, 1.0)
        before = len(self.starts)
        self.starts = np.union1d(
            self.starts, np.flatnonzero(np.repeat(hiding, np.diff(self.starts, append=len(excess))))
        )
        return len(self.starts) > before


def solve_with_super_pixels(task: Task, plan: SuperPixels) -> tuple[Solution, dict[str, object]]:
    grouped = [
        Groups(demand, demand.quantity.rows, np.arange(0, len(demand.quantity.rows.volumes_cc), plan.size))
        for demand in task.demands
        if isinstance(demand.quantity, DoseQuantity) and demand.quantity.metric.kind in ("min", "max")
    ]
    rest = replace(task, wishes=[wish for wish in task.wishes if all(wish is not g.demand for g in grouped)])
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
    prices = {
        groups.demand.limits[0]: solution.prices[limit] for groups, limit in zip(grouped, limits, strict=True)
    }
    return replace(solution, prices={**solution.prices, **prices}), {"super_pixel_rows": rows}
