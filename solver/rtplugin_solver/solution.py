"""What a solve returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from rtplugin_solver.arrays import Vector
from rtplugin_solver.outcome import Progress, Status
from rtplugin_solver.problem import Estimate, Limit, Scalar


@dataclass(frozen=True, eq=False)
class Solution:
    """The best iterate: the feasible one with the least objective if there was any."""

    status: Status
    feasible: bool  # within every limit, and with a finite objective
    x: Vector
    scalars: Mapping[Scalar, float]
    objective: float
    gap: float  # relative; infinite when nothing is proved
    multipliers: Mapping[Limit, float]  # the fall in the objective for each unit by which a limit is relaxed
    history: tuple[Progress, ...]
    estimate: Estimate | None = None  # from which to start on a similar problem

    def disowned(self) -> "Solution":
        """For a solve that stopped early on a relaxation of the caller's problem, at a point outside that."""
        return replace(self, feasible=False, gap=math.inf)

    @property
    def is_solved(self) -> bool:
        return self.status in ("optimal", "locally_optimal")

    @property
    def iterations(self) -> int:
        return self.history[-1].iteration
