"""What a search has tried, and how much of its budget is left."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from rtplugin.angles.candidates import Candidates, Choice
from rtplugin_converters.geometry import Floats
from rtplugin_solver.clock import clock

MOST_REPEATS = 2000  # asking this often in a row for sets that are known means that no others are in reach
FEW_SETS = 20


class Spent(Exception):
    """Ends a search, wherever it is."""


@dataclass(eq=False)
class Cache:
    """The function that a search minimises. No set is evaluated twice."""

    candidates: Candidates
    trial: Callable[[Choice, float], float]
    time_limit: float = math.inf
    most_evaluations: float = math.inf
    on_progress: Callable[["Cache"], None] | None = None
    values: dict[Choice, float] = field(default_factory=dict)
    started: float = field(default_factory=lambda: clock())
    _repeats: int = 0

    def __call__(self, angles_deg: Floats) -> float:
        choice = self.candidates.nearest(angles_deg)
        self._repeats = self._repeats + 1 if choice in self.values else 0
        if self.share_spent >= 1 or self._repeats > MOST_REPEATS:
            raise Spent
        if choice not in self.values:
            self.values[choice] = self.trial(choice, self.time_limit - self.seconds)
            if self.on_progress:
                self.on_progress(self)
        return self.values[choice]

    def shortcomings(self, has_time_limit: bool) -> list[str]:
        """Warnings about a search that has just ended. Without a time limit, it ends in its usual time."""
        tried, is_late = len(self.values), self.seconds >= self.time_limit
        ended = f"The time limit ended the search at set {tried}"
        if is_late and tried < FEW_SETS:
            return [
                f"{ended}, so the angles were hardly searched. Allow more time, or use wider beamlets or a "
                "coarser grid."
            ]
        warnings = [f"{ended}. More time may find better angles."] if is_late and has_time_limit else []
        if not any(map(math.isfinite, self.values.values())):
            warnings.append(
                "No set that was tried gave an optimum, so the search had nothing to go by. Allow more time "
                "or more beams, or use a method that always has a plan, such as possibilistic."
            )
        return warnings

    @property
    def seconds(self) -> float:
        return clock() - self.started

    @property
    def share_spent(self) -> float:
        return max(self.seconds / self.time_limit, len(self.values) / self.most_evaluations)

    @property
    def ranking(self) -> list[Choice]:
        """The best first."""
        return sorted(self.values, key=self.values.__getitem__)

    @property
    def resolution_deg(self) -> float:
        return 360 / len(self.candidates.places_deg)
