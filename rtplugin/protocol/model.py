"""What a planner asks for, once read and checked. Every dose is whole-course Gy."""

from dataclasses import dataclass
from itertools import cycle
from pathlib import Path
from typing import Literal, NamedTuple

from rtplugin.protocol.names import match_name

MetricKind = Literal[
    "mean",
    "min",
    "max",
    "dose_at_percent",  # D95%
    "dose_at_cc",  # D2cc
    "percent_at_dose",  # V20Gy, in percent
    "cc_at_dose",  # V20Gy, in cc
    "geud",
    "hottest_mean",  # MOH10%
    "coldest_mean",  # MOC5%
    "max_mean",  # MaxMean(0.25)
    "min_mean",
    "absolute_deviation",  # AbsDev(50Gy, 2, 1)
    "squared_deviation",  # SqDev(50Gy)
    "squared_overdose",
    "squared_underdose",
    "ltcp",  # LTCP(46Gy, 0.75)
    # Only stored problems have these.
    "mean_deviation",
    "squared_mean_deviation",
    "squared_geud_deviation",
    "smooth_percent_at_dose",
]
_UNITS = {"percent_at_dose": "%", "smooth_percent_at_dose": "%", "cc_at_dose": "cc", "ltcp": ""}


@dataclass(frozen=True)
class Metric:
    kind: MetricKind
    parameter: float = 0.0  # the first number in the metric's name: percent, cc, Gy, a share or an exponent
    shape: tuple[float, ...] = ()  # the numbers after it
    of_dose: bool = True  # a stored problem can also take the maximum, say, of differences between weights

    @property
    def is_dose_volume(self) -> bool:
        return self.kind in ("dose_at_percent", "dose_at_cc", "percent_at_dose", "cc_at_dose")

    @property
    def draws_up(self) -> bool:
        """Whether `parameter` is a dose that this metric, as a penalty or a lower bound, asks for."""
        if self.kind == "absolute_deviation":
            return self.shape[0] > 0
        return self.kind in (
            "squared_deviation",
            "squared_underdose",
            "ltcp",
            "percent_at_dose",
            "cc_at_dose",
        )

    @property
    def unit(self) -> str:
        if not self.of_dose:
            return ""
        return _UNITS.get(self.kind, "Gy²" if self.kind.startswith("squared") else "Gy")


@dataclass(frozen=True)
class Criterion:
    """A goal or a limit: `metric <= bound` if `upper`, otherwise `metric >= bound`."""

    text: str  # as typed, and then any prescription that it refers to
    metric: Metric
    upper: bool
    bound: float  # in the metric's unit
    # These serve the goals of `cvar` and `slpm`.
    scale: float = 1.0  # the Gy by which the goal gives for each unit of t
    penalty: float = 0.0  # on the mean dose beyond the threshold
    threshold_gy: float | None = None  # by default the goal's own dose
    prescription_gy: float | None = None  # if a dose in it was typed as a percentage of this


@dataclass(frozen=True)
class Objective:
    text: str
    metric: Metric
    minimise: bool
    weight: float = 1.0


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

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name, *self.aliases)

    @property
    def asked_gy(self) -> float:
        """The dose that the protocol asks for here, if any."""
        floors = [c for c in (*self.limits, *self.goals) if not c.upper]
        metrics = [c.metric for c in floors] + [objective.metric for objective in self.objectives]
        levels = [c.bound for c in floors if c.metric.unit == "Gy"]
        levels += [metric.parameter for metric in metrics if metric.draws_up]
        return max([self.dose.low if self.dose and self.dose.lowest > 0 else 0.0, *levels])

    @property
    def is_target(self) -> bool:
        return self.asked_gy > 0 or any(not objective.minimise for objective in self.objectives)


@dataclass(frozen=True)
class Fluence:
    """Bounds and costs on beamlet weights, in the unit of the input matrix."""

    max: float | None = None
    cost: float = 0.0  # per unit of summed weight
    smoothness: float = 0.0  # the cost of a unit of roughness
    max_roughness: float | None = None


@dataclass(frozen=True)
class Uncertainty:
    delta: float = 0.0  # the matrix may be off by this multiple of `matrix`, which by default is itself
    matrix: Path | None = None
    gamma: float = 1.0  # the share of entries, chosen at random, that may be off
    seed: int = 0
    scenarios: bool = False  # whether the input's other matrices may occur
    probabilities: tuple[tuple[float, float], ...] = ()  # the least and the most for each; by default 0 and 1


@dataclass(frozen=True)
class SuperPixels:
    size: int
    rounds: int | None = None


@dataclass(frozen=True)
class BeamSetup:
    """The beams for which a matrix is computed."""

    gantry_deg: tuple[float, ...] = ()
    couch_deg: tuple[float, ...] = (0.0,)  # one for all beams, or one for each
    beamlet_mm: float = 5.0
    margin_mm: float = 5.0  # round the target's projection, to keep it out of the penumbra
    grid_mm: float = 4.0
    isocentre_mm: tuple[float, ...] | None = None
    kernel: str = "6MV"
    density: tuple[tuple[float, float], ...] = ((-1000.0, 0.0), (0.0, 1.0), (3000.0, 2.5))  # by HU

    @property
    def angles_deg(self) -> list[tuple[float, float]]:
        return list(zip(self.gantry_deg, cycle(self.couch_deg)))


@dataclass(frozen=True)
class Protocol:
    source: str  # the file's name, for messages
    text: str  # the file's content, for repeating the run
    method: str
    structures: tuple[StructureRequest, ...]
    fractions: int | None = None
    fluence: Fluence = Fluence()
    voxel_sum: bool = False  # add up over voxels, as the papers do, instead of averaging
    start: str = "even"
    solver: str = "interior_point"
    steps: int = 5
    safeguards: bool = False
    analysis: str = "average"
    uncertainty: Uncertainty | None = None
    super_pixels: SuperPixels | None = None
    beams: BeamSetup | None = None
    searches: bool = False  # whether `slpm` may take a quicker path than the paper's, as it was not named

    def request_for(self, name: str) -> StructureRequest:
        """What is asked of the structure with this name or alias, which may be nothing."""
        return next(
            (each for each in self.structures if match_name(name, each.names)), StructureRequest(name)
        )
