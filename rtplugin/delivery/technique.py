"""What a technique makes of one field: variables within bounds, any values of which a linac can deliver."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from rtplugin.delivery.field import Field
from rtplugin_converters.geometry import Floats
from rtplugin_converters.treatment import ControlPoints

PullBack = Callable[[Floats], Floats]  # from a gradient in the results to that in the variables
ABOVE_LEAST = 1.001  # so that rounding a meterset weight cannot break a machine's least MU


class Modulation(ABC):
    field: Field
    start: Floats
    lower: Floats
    upper: Floats

    def fluence_matrix(self, columns: int) -> sparse.csr_array:
        """From what is `opened` to the MU of each beamlet."""
        return self.field.fluence_matrix(columns)

    def delivered(self, points: ControlPoints) -> Floats:
        return self.field.opened(points).sum(axis=0)

    @abstractmethod
    def opened(self, values: Floats) -> tuple[Floats, PullBack]:
        """About what is `delivered` by the control points."""

    @abstractmethod
    def curvatures(self, values: Floats, of_opened: Floats) -> Floats:
        """Of a function in each variable, given those in what is `opened`."""

    @abstractmethod
    def dimmed(self, values: Floats, factor: float) -> Floats:
        """With that share of the open fluence, as far as the bounds allow."""

    @abstractmethod
    def control_points(self, values: Floats) -> ControlPoints: ...


class Modulated:
    """All fields, as the solver's `Parameters` of the whole-course weights."""

    def __init__(self, parts: Sequence[Modulation], columns: int, mu_per_weight: float) -> None:
        self.parts = parts
        self.values, self.lower, self.upper = (
            np.concatenate([getattr(part, name) for part in parts]) for name in ("start", "lower", "upper")
        )
        blocks = [part.fluence_matrix(columns) / mu_per_weight for part in parts]
        self._matrix = sparse.hstack(blocks, format="csr")
        self._transposed = self._matrix.T.tocsr()
        self._cells = np.cumsum([block.shape[1] for block in blocks])[:-1]
        self._variables = np.cumsum([len(part.start) for part in parts])[:-1]
        self._difference = np.zeros(columns)
        self.mu_cost = 0.0  # of each MU
        sizes = [part.field.may_open.size + 1 for part in parts]
        self._is_mu = np.concatenate(
            [np.arange(b.shape[1]) % n == n - 1 for b, n in zip(blocks, sizes, strict=True)]
        )

    def control_points(self, values: Floats) -> list[ControlPoints]:
        return [part.control_points(own) for part, own in self._each(values)]

    def delivered(self, values: Floats) -> Floats:
        """The weights that the control points give."""
        pairs = zip(self.parts, self.control_points(values), strict=True)
        return self._matrix @ np.concatenate([part.delivered(points) for part, points in pairs])

    def move_to(self, values: Floats) -> Floats:
        """The delivered weights. From now on `weights` adds what it has missed of them."""
        self.values, delivered = values, self.delivered(values)
        self._difference = self._difference + delivered - self.weights(self.values)[0]
        return delivered

    def dimmed(self, values: Floats, factor: float) -> Floats:
        return np.concatenate([part.dimmed(own, factor) for part, own in self._each(values)])

    def weights(self, values: Floats) -> tuple[Floats, PullBack, float]:
        opened, pulls = zip(*(part.opened(own) for part, own in self._each(values)), strict=True)

        def pull(gradient: Floats) -> Floats:
            by_field = np.split(self._transposed @ gradient + self.mu_cost * self._is_mu, self._cells)
            return np.concatenate([each(own) for each, own in zip(pulls, by_field, strict=True)])

        mu = np.concatenate(opened)
        return self._matrix @ mu + self._difference, pull, self.mu_cost * mu[self._is_mu].sum()

    def scales(self, of_weights: Floats) -> Floats:
        by_field = np.split(self._transposed.power(2) @ of_weights**-2, self._cells)
        curvatures = np.concatenate(
            [
                part.curvatures(own, cells)
                for (part, own), cells in zip(self._each(self.values), by_field, strict=True)
            ]
        )
        return np.where(curvatures > 0, curvatures, curvatures.max() or 1.0) ** -0.5

    def _each(self, values: Floats) -> list[tuple[Modulation, Floats]]:
        return list(zip(self.parts, np.split(values, self._variables), strict=True))


def positive_gradients(fluence: Floats) -> Floats:
    """Of each strip."""
    return np.diff(fluence, prepend=0).clip(0).sum(axis=1)


def without_leakage(field: Field, wanted_mu: Floats, all_mu: float) -> Floats:
    """The open fluence that comes nearest to the wanted one, in a field of so many MU."""
    through = field.machine.transmission
    return (wanted_mu - through * all_mu).clip(0) / (1 - through) * field.may_open


def shared(needs_mu: Sequence[float], most_mu: float, least_mu: float = 0.0) -> Floats:
    """Each gets the least, and the rest in proportion."""
    needs = np.maximum(needs_mu, 1e-3)
    return least_mu + needs * (most_mu - least_mu * len(needs)) / needs.sum()


def capped(asked_mu: Floats, least_mu: float, most_mu: float) -> tuple[Floats, PullBack]:
    """What each asks beyond `least_mu` is scaled down, if their sum is over `most_mu`."""
    extra_mu, spare_mu = asked_mu - least_mu, max(most_mu - least_mu * len(asked_mu), 0.0)
    if extra_mu.sum() <= spare_mu:
        return asked_mu, lambda gradient: gradient
    shares, factor = extra_mu / extra_mu.sum(), spare_mu / extra_mu.sum()
    return least_mu + spare_mu * shares, lambda gradient: factor * (gradient - gradient @ shares)
