"""What the solver needs to know about a smooth function of a vector of rows."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple, Self

import numpy as np

from rtplugin_solver.arrays import Vector


class Derivatives(NamedTuple):
    """The Hessian is `diag(curvature) + coupling * outer(direction, direction)`."""

    gradient: Vector
    curvature: Vector
    coupling: float = 0.0
    direction: Vector | None = None


class RowFunction(ABC):
    """A function that is steep or infinite somewhere may stand in for itself with a tamer one.

    `value` and `derivatives` then describe the stand-in, which is finite everywhere and never above the
    `exact` function, so that a lower bound for one holds for the other.
    """

    is_nonnegative: ClassVar[bool] = True

    @abstractmethod
    def value(self, rows: Vector) -> float: ...

    @abstractmethod
    def derivatives(self, rows: Vector) -> Derivatives: ...

    def with_gradient(self, rows: Vector) -> tuple[float, Vector]:
        """The value too. A function may have a quicker way."""
        return self.value(rows), self.derivatives(rows).gradient

    @property
    def convex(self) -> bool:
        """Once weighted. If not, `derivatives` leaves out the negative curvature, and nothing is proved."""
        return True

    def exact(self, rows: Vector) -> float:
        return self.value(rows)

    def refined(self, rows: Vector) -> Self:
        """A stand-in that is closer to the exact function at these rows; itself if it is exact there."""
        return self

    @property
    def support(self) -> tuple[float, float]:
        """The open interval of each row in which the exact function is finite."""
        return -np.inf, np.inf

    @property
    def aim(self) -> float:
        """The level that the function draws rows up to, if any. It sets the size of the first iterate."""
        return 0.0
