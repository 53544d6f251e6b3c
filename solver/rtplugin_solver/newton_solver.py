"""Solves with the Newton matrix, by conjugate gradients.

The shortcuts touch only the preconditioner, so they can cost iterations but never accuracy. When they cost
too many, the next plainer recipe takes over. The solves with one matrix share their search directions.
"""

import numpy as np

from rtplugin_solver.arrays import Vector
from rtplugin_solver.linalg.stack import Stack
from rtplugin_solver.newton_matrix import NewtonMatrix
from rtplugin_solver.preconditioner import Preconditioner, Recipe

RECIPES = (
    Recipe(np.float32, 1e-6, np.inf, 0.44, 12.0),
    Recipe(np.float32, 1e-6, 0.1, 0.22),
    Recipe(np.float32, 1e-6, 0.003, 0.4),
    Recipe(np.float64, 1e-14, 1e-3, 0.4),
    Recipe(np.float64, 1e-14, 1e-3, 2.5),
    Recipe(np.float64, 1e-15, 0.0, np.inf),
)
# With no factor but a diagonal; the usual one; the first in double precision; with more of the rows exact.
DIAGONAL, USUAL, DOUBLE, STIFFER = 0, 1, 3, 4
OPERATIONS_PER_ENTRY = 30  # dense operations that take as long as one stored entry in one iteration
FEWEST_ITERATIONS, MOST_ITERATIONS = 15, 120  # before one solve gives up on a factor
ITERATIONS_PER_COLUMN = 0.013  # that a new factor costs in copying, however narrow its band
MOST_KEPT, KEPT_SHARE = 300, 0.25  # of the search directions, and as a share of the order


class NewtonSolver:
    _matrix: NewtonMatrix

    def __init__(self, stack: Stack, shortcuts: bool = True) -> None:
        self.recipe = DIAGONAL if shortcuts else len(RECIPES) - 1
        self.preconditioner = Preconditioner(stack)
        self._shortcuts, self._spent = shortcuts, 0

    def factorise(self, matrix: NewtonMatrix) -> None:
        if self.recipe == DIAGONAL and not matrix.is_proximal:
            self.recipe = USUAL
        last = STIFFER if self.preconditioner.plain_operations else DOUBLE
        if self._spent > FEWEST_ITERATIONS and self._spent > self._worth and self.recipe < last:
            self._take_plainer_recipe()
        self._matrix, self._spent, order = matrix, 0, len(matrix.barrier)
        self._directions, self._products = np.empty((2, min(MOST_KEPT, int(KEPT_SHARE * order)) + 1, order))
        self._kept = 0
        self.preconditioner.update(matrix, RECIPES[self.recipe], afresh=not self._shortcuts)

    def _take_plainer_recipe(self) -> None:
        """Skip one that would only take in more, if nothing is left out."""
        leaves_nothing_out = {
            USUAL: self.preconditioner.is_whole,
            DOUBLE: not self.preconditioner.plain_operations,
        }
        self.recipe = min(self.recipe + 1 + leaves_nothing_out.get(self.recipe, 0), len(RECIPES) - 1)

    @property
    def _worth(self) -> float:
        """The iterations that take as long as building the factor, or the wider one that would replace it."""
        if self.recipe == DIAGONAL:
            return MOST_ITERATIONS
        wider = self.preconditioner.operations_under(RECIPES[USUAL + 1]) if self.recipe == USUAL else 0
        if self.recipe == DOUBLE:
            stiffer = RECIPES[STIFFER].stiff_rows * self.preconditioner.columns**3
            wider = min(stiffer, self.preconditioner.plain_operations)
        copying = min(ITERATIONS_PER_COLUMN * self.preconditioner.columns, MOST_ITERATIONS / 2)
        return max(self._as_iterations(max(self.preconditioner.operations, wider)), copying)

    @property
    def _patience(self) -> int:
        """The iterations that a solve may take. The plainest recipe can cost as much as thousands."""
        usual = int(np.clip(self._worth, FEWEST_ITERATIONS, MOST_ITERATIONS))
        if self.recipe != len(RECIPES) - 2 or not self.preconditioner.is_fresh:
            return usual
        return max(usual, int(self._as_iterations(self.preconditioner.plain_operations)) - self._spent)

    def _as_iterations(self, operations: float) -> float:
        return operations / (OPERATIONS_PER_ENTRY * max(self._matrix.form.stack.entries, 1))

    def solve(self, right: Vector, allowed: Vector) -> Vector:
        """A solution whose residual is within `allowed` in the root mean square, if any recipe finds one."""
        known = self._directions[: self._kept] @ right
        solution = known @ self._directions[: self._kept]
        residual = right - known @ self._products[: self._kept]
        while not self._conjugate_gradients(solution, residual, allowed):
            if self.preconditioner.is_fresh:
                if self.recipe == len(RECIPES) - 1:
                    break
                self._take_plainer_recipe()
            self.preconditioner.update(self._matrix, RECIPES[self.recipe], afresh=True)
            self._kept = 0
        return solution

    def _conjugate_gradients(self, solution: Vector, residual: Vector, allowed: Vector) -> bool:
        """Improve the solution and its residual in place; return whether that is enough."""
        for _ in range(self._patience):
            self._spent += 1
            directions, products = self._directions[: self._kept], self._products[: self._kept]
            # Rounding leaves a little of the residual along the earlier directions.
            known = directions @ residual
            solution += known @ directions
            residual -= known @ products
            search = self.preconditioner.solve(residual)
            search -= (products @ search) @ directions
            product = self._matrix.times(search)
            curvature = float(search @ product)
            if not curvature > 0 and self._kept:  # the earlier directions have left only rounding
                self._kept = 0
                continue
            if not curvature > 0:
                return not residual.any()
            length = float(search @ residual) / curvature
            solution += length * search
            residual -= length * product
            self._kept %= len(self._directions)
            self._directions[self._kept], self._products[self._kept] = (
                np.array([search, product]) / curvature**0.5
            )
            self._kept += 1
            if np.mean((residual / allowed) ** 2) <= 1:
                return True
        return False
