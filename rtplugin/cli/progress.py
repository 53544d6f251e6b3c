"""Signs of life on standard error: one live line on a terminal, a few plain lines in a log."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from rich.status import Status

from rtplugin.cli.console import messages, say
from rtplugin_solver.outcome import Progress

LOG_INTERVAL_SECONDS = 5.0


@contextmanager
def stage(name: str) -> Iterator[Status | None]:
    """A spinner that leaves no trace. Logs get none, so that bad input leaves exactly one line there."""
    if messages.is_interactive:
        with messages.status(name, spinner="line") as status:
            yield status
    else:
        yield None


@dataclass
class Display:
    status: Status | None
    next_log_seconds: float = 0.0

    def show(self, line: str, seconds: float) -> None:
        if self.status:
            self.status.update(line)
        elif seconds >= self.next_log_seconds:
            self.next_log_seconds = seconds + LOG_INTERVAL_SECONDS
            say(line)


class SolverDisplay(Display):
    def __call__(self, progress: Progress) -> None:
        line = f"Iteration {progress.iteration}, {progress.seconds:.1f} s"
        from rtplugin.results.result import GoalProgress  # slow to import, and reading needs none of it

        if isinstance(progress, GoalProgress):
            line += f", {progress.goals_met} of {progress.goals} goals met"
        elif math.isfinite(progress.objective):
            line += f", objective {progress.objective:.7g}"
        if math.isfinite(progress.gap):
            line += f", gap {progress.gap:.1e}"
        self.show(line, progress.seconds)


class SearchDisplay(Display):
    def __call__(self, evaluations: int, seconds: float, best: float) -> None:
        estimate = f"best estimate {best:.4g}" if math.isfinite(best) else "no plan yet"
        self.show(f"Set {evaluations}, {seconds:.1f} s, {estimate}", seconds)
