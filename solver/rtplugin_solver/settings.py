"""When to stop."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    tolerance: float = 1e-6  # on the relative gap
    feasibility: float = 1e-8  # on each limit, relative to its size
    time_limit: float = math.inf  # seconds, checked after each iteration
    iteration_limit: int = 300
    patience: int = 20  # iterations without progress that make a stall
    suspicion: int = 8  # iterations without nearing the feasible set that call for a test of feasibility
    runaway: float = 1e9  # variables of this many times their natural size mean that there is no optimum
    shortcuts: bool = True  # without them: an even start, and every row and column in double precision
    threads: int = 1

    def __post_init__(self) -> None:
        if not 0 < self.tolerance < 1:
            raise ValueError(f"the tolerance must lie between 0 and 1, not {self.tolerance}")
        if math.isnan(self.time_limit):
            raise ValueError("the time limit must be a number")
        if self.threads < 1:
            raise ValueError(f"there must be at least one thread, not {self.threads}")
