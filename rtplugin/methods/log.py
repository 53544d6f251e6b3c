"""What happens while a task is solved: the time, the iterations and the warnings."""

import math
from dataclasses import asdict, dataclass, field, replace

from rtplugin.results.result import GoalProgress
from rtplugin_solver.clock import clock
from rtplugin_solver.outcome import Progress
from rtplugin_solver.solve import ProgressCallback


@dataclass(eq=False)
class Log:
    on_progress: ProgressCallback | None = None
    warnings: list[str] = field(default_factory=list)
    started: float = field(default_factory=lambda: clock())
    history: list[Progress] = field(default_factory=list)
    goals: tuple[int, int] | None = None  # how many are met, and how many there are

    @property
    def seconds(self) -> float:
        return clock() - self.started

    def count_goals(self, met: int, goals: int) -> None:
        """Progress says so from now on."""
        self.goals = met, goals
        last = self.history[-1] if self.history else Progress(0, 0.0, math.inf, math.inf, math.inf)
        self._tell(replace(last, seconds=self.seconds))

    def recorder(self) -> ProgressCallback:
        """For one solve, whose iterations and time go on from the last."""
        seconds, done = self.seconds, self.history[-1].iteration if self.history else 0
        earlier = len(self.history) if done else 0

        def note(progress: Progress) -> None:
            progress = replace(
                progress, iteration=done + progress.iteration, seconds=seconds + progress.seconds
            )
            if len(self.history) > earlier and self.history[-1].iteration == progress.iteration:
                self.history.pop()
            self.history.append(progress)
            self._tell(progress)

        return note

    def _tell(self, progress: Progress) -> None:
        if self.goals:
            progress = GoalProgress(**asdict(progress), goals_met=self.goals[0], goals=self.goals[1])
        if self.on_progress:
            self.on_progress(progress)
