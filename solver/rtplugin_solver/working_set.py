"""The rows of the limits that the method works with. It watches the others, and takes them in as they near.

So a step costs what the rows that matter cost, and one product with all the others.
"""

from dataclasses import replace

import numpy as np

from rtplugin_solver.arrays import Vector
from rtplugin_solver.iterate import Iterate, Pairs
from rtplugin_solver.standard_form import StandardForm
from rtplugin_solver.start import Sizes

LOOKAHEAD = 2.0  # steps like the last
LEAST_ROOM = 1e-7  # of a row's size


class WorkingSet:
    def __init__(self, sizes: Sizes) -> None:
        self._least_room = LEAST_ROOM * sizes.inequalities
        self._last: Vector | None = None

    def widened(self, form: StandardForm, iterate: Iterate) -> tuple[StandardForm, Iterate]:
        """With every row that is broken, or soon may be. Each joins on the central path."""
        whole, v = form.whole, iterate.point.v
        if len(form.chosen) == len(whole.chosen):
            return form, iterate
        values = whole.inequalities(whole.point(v, exact=False))
        change = np.zeros_like(values) if self._last is None else values - self._last
        self._last = values
        # Rounding of the entries moves a row by less than the least room, so none is broken unseen.
        joins = values + LOOKAHEAD * np.maximum(change, 0) > -self._least_room
        joins[form.chosen] = False
        if not joins.any():
            return form, iterate

        new = np.flatnonzero(joins)
        slacks = np.maximum(np.abs(values[new]), np.abs(change[new]) / 2 + self._least_room[new])
        among_rows = np.searchsorted(form.chosen, new)
        places = Pairs(form).inequalities.start + among_rows
        form = form.restricted(np.insert(form.chosen, among_rows, new))
        iterate = replace(
            iterate,
            point=form.point(v),
            slacks=np.insert(iterate.slacks, places, slacks),
            multipliers=np.insert(iterate.multipliers, places, iterate.mu / slacks),
        )
        return form, iterate
