"""The clock of time limits and solve times. It stands still while Numba compiles."""

from time import perf_counter

from numba.core import event


class _Clock(event.Listener):
    """Compilations nest, and Numba's lock keeps them to one thread at a time."""

    def __init__(self) -> None:
        self._depth = 0
        self._origin = 0.0
        self._stopped_at: float | None = None

    def __call__(self) -> float:
        """In seconds. Only differences have a meaning."""
        stopped_at = self._stopped_at
        return perf_counter() - self._origin if stopped_at is None else stopped_at

    def on_start(self, _: event.Event) -> None:
        self._stopped_at = self()
        self._depth += 1

    def on_end(self, _: event.Event) -> None:
        self._depth -= 1
        if not self._depth:
            self._origin = perf_counter() - self()
            self._stopped_at = None


clock = _Clock()
event.register("numba:compile", clock)
