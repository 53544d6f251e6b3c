"""An optimisation problem as a file states it. Every dose is whole-course Gy."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

from scipy import sparse

from rtplugin_converters.geometry import Floats
from rtplugin_converters.limits import HIGHEST_GY, likely_cgy

# Each kind's value, with `d` its rows and its parameters in brackets.
TermKind = Literal[
    "extreme",  # the maximum of d if it is held down, the minimum if it is held up
    "mean",
    "quadratic",  # x @ matrix @ x / 2 + offset @ x + constant
    "geud",  # [a]
    "ltcp",  # [dose, alpha]
    "smooth_dvh",  # [dose], [dose, steepness] or [dose, steepness, shift]; a share from 0 to 1
    "squared_deviation",  # [dose]; this and the next two are means over the rows
    "squared_overdose",  # [dose]
    "squared_underdose",  # [dose]
    "mean_deviation",  # [dose]: abs(mean - dose)
    "squared_mean_deviation",  # [dose]
    "squared_geud_deviation",  # [dose, a]
    "max_dvh",  # [dose, percent] or [dose, percent as shown, percent]: squared_overdose beyond the hottest
    "min_dvh",  # the same: squared_underdose within the hottest percent
    "percent_at_dose",  # [dose]; only as a limit
    # [scenarios, terms]: the largest of so many sums, each of so many of the inactive terms that follow
    "worst_case",
    "soft_worst_case",  # the same, with log(sum(exp(sums))) for the largest
]
WORST_CASES: tuple[TermKind, ...] = ("worst_case", "soft_worst_case")


@dataclass(frozen=True, eq=False)
class StoredMatrix:
    """The rows `matrix @ weights + offset`, or the parts of a quadratic. Terms may share one."""

    name: str
    matrix: sparse.csr_array
    content: Literal["dose", "fluence", "quadratic"] = "dose"
    offset: Floats | None = None
    constant: float = 0.0
    points_mm: Floats | None = None  # (rows, 3), if each row is the dose at a known point


@dataclass(frozen=True)
class StoredRegion:
    """The dose in a structure without some others, all by number. Masks are read by `nearest_voxels`."""

    structure: int
    exclude: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class StoredTerm:
    name: str
    kind: TermKind
    rows: StoredMatrix | StoredRegion
    parameters: tuple[float, ...] = ()
    minimise: bool = True  # for a limit: whether `bound` is an upper one
    is_limit: bool = False
    bound: float = 0.0  # for an objective, a wish that plays no part in the solve
    weight: float = 1.0  # of an objective
    active: bool = True
    priority: int | None = None  # this and `sufficient` serve the stored wish-list
    sufficient: float | None = None


@dataclass(frozen=True, eq=False)
class StoredProblem:
    terms: tuple[StoredTerm, ...]
    # Why it cannot be solved, if so: whole messages. They must not stop a plan that brings its own protocol.
    obstacles: tuple[str, ...] = ()
    # Structures, by number, and the doses that a least-squares start should give them.
    start_doses_gy: tuple[tuple[int, float], ...] = ()

    def scenarios_of(self, worst_case: StoredTerm) -> list[tuple[StoredTerm, ...]]:
        """The terms that it adds up in each scenario."""
        first, (count, each) = self.terms.index(worst_case) + 1, map(int, worst_case.parameters)
        return [self.terms[start : start + each] for start in range(first, first + count * each, each)]


def checked_for_cgy(
    problem: StoredProblem, warnings: list[str], cause: Callable[[float], str] = likely_cgy
) -> StoredProblem:
    """For objectives that a user typed in matRad or pyRadPlan. An upper bound may be meant as none."""
    obstacles = list(problem.obstacles)
    for term in problem.terms:
        is_bound = term.kind in ("extreme", "mean", "geud")
        dose_gy = term.bound if is_bound else term.parameters[0]
        if isinstance(term.rows, StoredMatrix) and term.rows.offset is not None:  # a dose to mimic
            dose_gy -= term.rows.offset.min()
        if dose_gy > HIGHEST_GY and term.kind not in WORST_CASES:
            fault = f"In a stored term of '{term.name}', {cause(dose_gy)}."
            if term.minimise if term.is_limit else term.kind in ("squared_overdose", "max_dvh"):
                warnings.append(f"{fault} As it is, it holds nothing down.")
            else:
                obstacles.append(fault)
    return replace(problem, obstacles=tuple(obstacles))
