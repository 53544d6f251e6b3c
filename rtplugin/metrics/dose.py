"""The dose in one structure: as numbers, and as a linear function of the weights."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rtplugin_converters.geometry import Floats, Integers, Volume
from rtplugin_converters.sampling import Samples
from rtplugin_converters.sampling.interpolation import is_within, values_at
from rtplugin_solver.linalg.packed import Sampled
from rtplugin_solver.problem import Rows, Scalar


@dataclass(frozen=True, eq=False)
class OtherDoses:
    """A protocol's `background` and `reference`, in each row of a matrix or at each of some points."""

    background_gy: Floats | float = 0.0
    background_fractions: int | None = None
    reference_gy: Floats | float = math.nan
    background: Volume | None = None  # on its own grid, which may be finer than the matrix's

    def at(self, samples: Samples, order: Integers | slice = slice(None)) -> "OtherDoses":
        operator, background_gy, reference_gy = samples.operator, self.background_gy, self.reference_gy
        if self.background:
            points_mm = samples.points_mm[order]
            background_gy = values_at(self.background, points_mm) * is_within(self.background.grid, points_mm)
        if isinstance(reference_gy, np.ndarray):
            reference_gy = (operator @ reference_gy)[order]
        return OtherDoses(background_gy, self.background_fractions, reference_gy)

    @property
    def has_background(self) -> bool:
        return isinstance(self.background_gy, np.ndarray)

    def __bool__(self) -> bool:
        return self.has_background or isinstance(self.reference_gy, np.ndarray)


NO_OTHERS = OtherDoses()


@dataclass(frozen=True, eq=False, repr=False)
class Distribution:
    """Whole-course dose at a structure's sample points, and the volume that each point stands for.

    A point whose dose is unknown holds the least that it can be, usually 0 Gy. `Metric.span` allows for more.
    """

    dose_gy: Floats
    volumes_cc: Floats
    is_unknown: NDArray[np.bool_] | None = field(default=None, kw_only=True)  # for each point
    others: OtherDoses = field(default=NO_OTHERS, kw_only=True)  # the background is a part of the dose

    def __repr__(self) -> str:
        return f"<Distribution: {self.volume_cc:.4g} cc, {self.min_gy:.4g} to {self.max_gy:.4g} Gy>"

    @property
    def volume_cc(self) -> float:
        return float(self.volumes_cc.sum())

    @property
    def unknown_cc(self) -> float:
        return 0.0 if self.is_unknown is None else float(self.volumes_cc[self.is_unknown].sum())

    @property
    def known(self) -> "Distribution":
        """It may have no points."""
        if self.is_unknown is None:
            return self
        return Distribution(self.dose_gy[~self.is_unknown], self.volumes_cc[~self.is_unknown])

    def filled(self, dose_gy: float) -> "Distribution":
        """With this dose, or what is known to be more, wherever it is unknown."""
        if self.is_unknown is None:
            return self
        filled_gy = np.maximum(self.dose_gy, np.where(self.is_unknown, dose_gy, -np.inf))
        return Distribution(filled_gy, self.volumes_cc, others=self.others)

    @property
    def min_gy(self) -> float:
        return float(self.dose_gy.min())

    @property
    def max_gy(self) -> float:
        return float(self.dose_gy.max())

    @property
    def mean_gy(self) -> float:
        return self.mean_of(self.dose_gy)

    def mean_of(self, values: Floats) -> float:
        return float(values @ self.volumes_cc / self.volume_cc)

    def cumulative_cc(self, levels_gy: Floats) -> Floats:
        """The volume at or above each level."""
        dose, volume_so_far = self._hottest_first
        return np.append(0.0, volume_so_far)[np.searchsorted(-dose, -levels_gy, side="right")]

    def lowest_in_hottest(self, volume_cc: float) -> float:
        dose, volume_so_far = self._hottest_first
        # Rounding in the running sum must not push an exact tie on to the next point.
        index = int(np.searchsorted(volume_so_far, volume_cc * (1 - 1e-10)))
        return float(dose[min(index, len(dose) - 1)])

    def negated(self) -> "Distribution":
        """In which the coldest points are the hottest."""
        return Distribution(-self.dose_gy, self.volumes_cc)

    @cached_property
    def _hottest_first(self) -> tuple[Floats, Floats]:
        order = np.argsort(-self.dose_gy, kind="stable")
        return self.dose_gy[order], np.cumsum(self.volumes_cc[order])


@dataclass(frozen=True, eq=False)
class DoseRows:
    """`matrix @ weights + offset` is the dose at points that each stand for a volume.

    Neighbours in space are neighbours in the matrix. All points that no beamlet reaches share one empty last
    row.
    """

    matrix: Sampled
    volumes_cc: Floats
    offset: Floats | float = 0.0
    fixed_gy: Floats | float = 0.0  # the part of the offset that is no correction: as a rule, the background
    others: OtherDoses = NO_OTHERS

    @classmethod
    def of_weights(cls, columns: int) -> "DoseRows":
        """The weights themselves, for a metric of the fluence."""
        return cls(Sampled.of(sparse.eye_array(columns, format="csr")), np.ones(columns))

    @property
    def shares(self) -> Floats:
        return self.volumes_cc / self.volumes_cc.sum()

    @property
    def unreached_cc(self) -> float:
        starts = self.matrix.operator.indptr
        return float(self.volumes_cc[-1]) if starts[-1] == starts[-2] else 0.0

    @cached_property
    def mean(self) -> Floats:
        """The mean dose that each beamlet gives."""
        return self.matrix.transposed_times(self.shares)

    @property
    def mean_offset(self) -> float:
        return float(np.sum(self.shares * self.offset))

    def corrected(self, correction_gy: Floats) -> "DoseRows":
        return self._moved(correction_gy + self.fixed_gy, self.fixed_gy)

    def with_fixed(self, fixed_gy: Floats | float) -> "DoseRows":
        return (
            self
            if fixed_gy is self.fixed_gy
            else self._moved(self.offset - self.fixed_gy + fixed_gy, fixed_gy)
        )

    def _moved(self, offset: Floats | float, fixed_gy: Floats | float) -> "DoseRows":
        moved = replace(self, offset=offset, fixed_gy=fixed_gy)
        if "mean" in vars(self):  # which is the same
            vars(moved)["mean"] = self.mean
        return moved

    def at(self, x: Floats) -> Distribution:
        return Distribution(self.matrix @ x + self.offset, self.volumes_cc, others=self.others)

    def averaged(self) -> "DoseRows":
        return DoseRows(Sampled.of(sparse.csr_array(self.mean[None])), np.ones(1), self.mean_offset)

    def beyond(self, sign: int, level: float, scalar: Scalar | None = None) -> Rows:
        """`sign * (dose - level - scalar)`."""
        return Rows(self.matrix, sign, sign * (self.offset - level), {scalar: -sign} if scalar else {})
