"""What a planner asks for, once read and checked. Every dose is whole-course Gy."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, NamedTuple

from rtplugin.metrics.base import Metric
from rtplugin.metrics.dose_volume import CcAtDose
from rtplugin.metrics.equivalent import Equivalent
from rtplugin.metrics.indices import Index
from rtplugin.metrics.penalties import ReferenceDeviation
from rtplugin_converters.part import role_of


@dataclass(frozen=True)
class Criterion:
    """A goal or a limit: `metric <= bound` if `upper`, otherwise `metric >= bound`.

    For a metric that `falls` it is the reverse, so that `upper` always holds the dose down.
    """

    text: str  # as typed, and then any prescription that it refers to
    metric: Metric
    upper: bool
    bound: float  # in the metric's unit
    # These serve the goals of `cvar` and `slpm`.
    scale: float = 1.0  # the Gy by which the goal gives for each unit of t
    penalty: float = 0.0  # on the mean dose beyond the threshold
    threshold_gy: float | None = None  # by default the goal's own dose
    prescription_gy: float | None = None  # if a dose in it was typed as a percentage of this
    # These serve `wishlist`.
    priority: int | None = None  # 1 is first, and none is last
    sufficient: float | None = None  # in the metric's unit: it is not improved beyond this
    variation: float | None = None  # a looser bound, up to which a miss is acceptable. It is only checked.
    typed: "Criterion | None" = None  # the one in EQD2 or BED for which this stands

    @property
    def sign(self) -> int:
        return 1 if self.upper else -1

    @property
    def is_convex(self) -> bool:
        return self.metric.is_convex(self.upper)

    @property
    def worse(self) -> int:
        """1 if a higher value is worse, or else -1. Unlike `sign`, it speaks of the value, not the dose."""
        return -self.sign if self.metric.falls else self.sign

    def excess(self, value: float) -> float:
        """By how much the value misses the bound."""
        return (value - self.bound) * self.worse

    @property
    def level(self) -> float:
        """The dose of a bound on a volume, or else the bound itself."""
        return self.metric.parameter if isinstance(self.metric, CcAtDose) else self.bound

    def tightened(self, margin: float) -> "Criterion":
        """By so much of its `level`."""
        if isinstance(self.metric, CcAtDose):
            return replace(self, metric=replace(self.metric, parameter=self.level - self.sign * margin))
        return replace(self, bound=self.level - self.sign * margin)

    def in_fractions(self, fractions: int | None) -> "Criterion":
        """Raises `ValueError` if they are needed and unknown."""
        metric = in_fractions(self.metric, fractions, self.text)
        return self if metric is self.metric else replace(self, metric=metric)

    @property
    def physical(self) -> "Criterion":
        """What a method is given for a criterion in EQD2 or BED."""
        if not isinstance(metric := self.metric, Equivalent):
            return self
        bound, sufficient = self.bound, self.sufficient
        if metric.unit == "Gy":
            bound, sufficient = metric.physical_gy(bound), sufficient and metric.physical_gy(sufficient)
        return replace(
            self, metric=metric.physical(self.upper), bound=bound, sufficient=sufficient, typed=self
        )

    def as_typed(self, value: float) -> float:
        """A value of this criterion's metric, as one of the metric that its text names."""
        metric = self.typed and self.typed.metric
        return metric.converted(value) if isinstance(metric, Equivalent) and metric.unit == "Gy" else value


def in_fractions(metric: Metric, fractions: int | None, text: str) -> Metric:
    if not isinstance(metric, Equivalent):
        return metric
    if not fractions:
        raise ValueError(
            f'"{text}" needs the number of fractions, and the input states none for its whole dose. If they '
            "are all alike, put a line such as `fractions = 25` at the top of a protocol"
        )
    return replace(metric, fractions=fractions)


@dataclass(frozen=True)
class Objective:
    text: str
    metric: Metric
    minimise: bool
    weight: float = 1.0

    @property
    def sign(self) -> int:
        return 1 if self.minimise else -1


class Prescription(NamedTuple):
    """Acceptability rises from 0 at `lowest` to 1 at `low`, and falls from 1 at `high` to 0 at `highest`."""

    lowest: float
    low: float
    high: float
    highest: float


@dataclass(frozen=True)
class Recipe:
    """How a structure is derived from others."""

    operation: Literal["margin", "ring", "union", "difference"]
    parts: tuple[str, ...]
    from_mm: float = 0.0  # outwards from the surface: where a ring begins
    to_mm: float = 0.0  # where a ring or a margin ends
    within: str | None = None
    prefer_input: bool = False  # whether a structure of the input that has its name takes its place

    @property
    def sources(self) -> tuple[str, ...]:
        return (*self.parts, self.within) if self.within else self.parts


@dataclass(frozen=True)
class StructureRequest:
    name: str
    dose: Prescription | None = None
    weight: float = 1.0
    exclude: tuple[str, ...] = ()
    limits: tuple[Criterion, ...] = ()
    goals: tuple[Criterion, ...] = ()
    objectives: tuple[Objective, ...] = ()
    optional: bool = False  # whether a case may lack the structure
    aliases: tuple[str, ...] = ()
    recipe: Recipe | None = None
    # Of electrons, relative to water, in the whole structure; or "ct" or "stated", to choose the input's.
    density: float | str | None = None
    prescription_gy: float | None = None  # a target's own, as typed
    alpha_beta_gy: float | None = None
    normalize: Criterion | None = None  # the finished plan is scaled to just meet it
    flash_mm: float = 0.0  # how far the fields stay open beyond the skin over it

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name, *self.aliases)

    @property
    def pursued(self) -> tuple[Criterion, ...]:
        """The goals that a method of goals does more than check."""
        return tuple(goal for goal in self.goals if goal.metric.is_pursued)

    @property
    def asked_gy(self) -> float:
        """The dose that the protocol asks for here, if any."""
        criteria = [c.physical for c in (*self.limits, *self.pursued)]
        floors = [c for c in criteria if not c.upper]
        penalties = [c for c in criteria if c.upper and c.metric.is_convex(True)]
        metrics = [each.metric for each in (*floors, *penalties)] + [each.metric for each in self.objectives]
        spots = [c.bound for c in floors if c.metric.kind == "max"]  # each asks for one point, and no level
        levels = [c.bound for c in floors if c.metric.unit == "Gy" and c.metric.kind != "max"]
        levels += [metric.parameter for metric in metrics if metric.draws_up]
        return max([self.dose.low if self.dose and self.dose.lowest > 0 else 0.0, *levels]) or max(
            spots, default=0.0
        )

    @property
    def is_target(self) -> bool:
        mimics = any(isinstance(each, ReferenceDeviation) and each.draws_up for each in self.metrics)
        if mimics and (self.prescription_gy or any(role_of(name, None) == "target" for name in self.names)):
            return True
        return self.asked_gy > 0 or any(not objective.minimise for objective in self.objectives)

    @property
    def metrics(self) -> list[Metric]:
        return [each.metric for each in (*self.goals, *self.limits)] + [
            each.metric for each in self.objectives
        ]

    @property
    def may_be_target(self) -> bool:
        """To judge a dose, a protocol need not ask for any: a name, an index or a lone prescription tells."""
        criteria = (*self.goals, *self.limits)
        if self.is_target or any(isinstance(each.metric, Index) for each in criteria):
            return True
        is_bare = not (criteria or self.objectives or self.dose)
        return bool(is_bare and self.prescription_gy) or role_of(self.name, None) == "target"

    def in_fractions(self, fractions: int | None) -> "StructureRequest":
        goals, limits = (tuple(c.in_fractions(fractions) for c in each) for each in (self.goals, self.limits))
        return replace(self, goals=goals, limits=limits)

    @property
    def physical(self) -> "StructureRequest":
        """What a method is given: physical doses, and nothing that is only checked."""
        limits = tuple(limit.physical for limit in self.limits if limit.metric.is_pursued)
        return replace(self, goals=tuple(goal.physical for goal in self.pursued), limits=limits)


@dataclass(frozen=True)
class Fluence:
    """Bounds and costs on beamlet weights, in the unit of the input matrix."""

    max: float | None = None
    cost: float = 0.0  # per unit of summed weight
    smoothness: float = 0.0  # the cost of a unit of roughness
    max_roughness: float | None = None
    spg_cost: float = 0.0  # of a unit of the sum of positive gradients
    max_spg: float | None = None


@dataclass(frozen=True)
class Uncertainty:
    delta: float = 0.0  # the matrix may be off by this multiple of `matrix`, which by default is itself
    matrix: Path | None = None
    gamma: float = 1.0  # the share of entries, chosen at random, that may be off
    seed: int = 0
    scenarios: bool = False  # whether the input's other matrices may occur
    probabilities: tuple[tuple[float, float], ...] = ()  # the least and the most for each; by default 0 and 1
    shift_mm: float = 0.0  # the patient may lie so far off along each axis


@dataclass(frozen=True)
class SuperPixels:
    size: int
    rounds: int | None = None


Point = tuple[float, float, float]


class Aim(NamedTuple):
    """Where a beam shines from, and at what. Without an isocentre, it has the targets' middle."""

    gantry_deg: float
    couch_deg: float = 0.0
    collimator_deg: float = 0.0
    isocentre_mm: Point | None = None

    def __str__(self) -> str:
        turned = f", collimator {self.collimator_deg:g}" if self.collimator_deg else ""
        return f"gantry {self.gantry_deg:g}, couch {self.couch_deg:g}{turned}"


FROM_ABOVE = Aim(0.0)


class Arc(NamedTuple):
    start: Aim
    turn_deg: float  # positive if clockwise

    def at(self, gantry_deg: float) -> Aim:
        return self.start._replace(gantry_deg=round(float(gantry_deg) % 360, 2) % 360)


# Air, water, the densest bone, titanium and steel.
DENSITY_BY_HU = ((-1000.0, 0.0), (0.0, 1.0), (3000.0, 2.5), (8000.0, 3.75), (14000.0, 6.7))


@dataclass(frozen=True)
class BeamSetup:
    """The beams for which a matrix is computed."""

    aims: tuple[Aim, ...] = ()
    unturned: Aim = FROM_ABOVE  # the first but for its gantry angle, which a search may have to find
    # Where these three are not given, they follow the smallest target.
    beamlet_mm: float | None = None
    margin_mm: float | None = None  # round the target's projection, to keep it out of the penumbra
    grid_mm: float | None = None
    kernel: str = "6MV"
    density: tuple[tuple[float, float], ...] = DENSITY_BY_HU
    position: str | None = None  # the patient's, as DICOM names it
    air_outside_body: bool = False
    has_leaves: bool = False  # then two rows of beamlets meet on the axis, as two leaves do
    arcs: tuple[Arc, ...] = ()  # then the aims are those of fixed beams along them, for the ideal dose
    energy_mv: float | None = None  # of the machine's beams; by default the first
    flattened: bool | None = None


@dataclass(frozen=True)
class DeliverySetup:
    """The limits are for one fraction, over all beams."""

    technique: str
    max_mu: float | None = None
    max_segments: int | None = None
    max_seconds: float | None = None
    mu_per_weight: float | None = None  # of the input's matrix
