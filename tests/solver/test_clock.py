from itertools import count

from numba import njit
from numba.extending import overload

from rtplugin_solver.clock import clock


def test_the_clock_stands_still_while_numba_compiles(monkeypatch):
    """On a wall clock that goes on by a second whenever it is read."""
    wall, during = count(), []
    monkeypatch.setattr("rtplugin_solver.clock.perf_counter", lambda: next(wall))

    def inner(x): ...

    @overload(inner)
    def compiled_inner(x):
        njit(lambda y: y)(x is None)  # a compilation within a compilation
        during.extend(clock() for _ in range(1000))
        return lambda x: x + 1

    before = clock()
    assert njit(lambda x: inner(x))(1) == 2
    assert len(set(during)) == 1 and before < during[0] < clock() < clock() < before + 10
