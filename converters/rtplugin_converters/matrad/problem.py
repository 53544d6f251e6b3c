"""The objectives and constraints of `cst`, as a stored problem in physical, whole-course dose."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from rtplugin_converters.case import Case, Structure
from rtplugin_converters.errors import InputError
from rtplugin_converters.matlab import Value
from rtplugin_converters.matrad.patient import OBJECTIVES, PROPERTIES, TYPE, table_rows
from rtplugin_converters.sampling.nearest import nearest_voxels
from rtplugin_converters.stored import StoredProblem, StoredRegion, StoredTerm, TermKind, checked_for_cgy

# An old `type`: the class that replaced it, and its parameters as fields or numbers.
OLD_TYPES: dict[str, tuple[str, tuple[str | float, ...]]] = {
    "square deviation": ("SquaredDeviation", ("dose",)),
    "square overdosing": ("SquaredOverdosing", ("dose",)),
    "square underdosing": ("SquaredUnderdosing", ("dose",)),
    "mean": ("MeanDose", ("dose",)),
    "eud": ("EUD", ("dose", "EUD")),
    "min dvh objective": ("MinDVH", ("dose", "volume")),
    "max dvh objective": ("MaxDVH", ("dose", "volume")),
    "min dvh constraint": ("MinMaxDVH", ("dose", "volume", 100)),
    "max dvh constraint": ("MinMaxDVH", ("dose", 0, "volume")),
    "min dose constraint": ("MinMaxDose", ("dose", math.inf)),
    "max dose constraint": ("MinMaxDose", (0, "dose")),
    "min mean dose constraint": ("MinMaxMeanDose", ("dose", math.inf)),
    "max mean dose constraint": ("MinMaxMeanDose", (0, "dose")),
    "min eud constraint": ("MinMaxEUD", ("EUD", "dose", math.inf)),
    "max eud constraint": ("MinMaxEUD", ("EUD", 0, "dose")),
}
PREFIXES = ("DoseObjectives.matRad_", "DoseConstraints.matRad_")
SQUARED: dict[str, TermKind] = {
    "SquaredDeviation": "squared_deviation",
    "SquaredOverdosing": "squared_overdose",
    "SquaredUnderdosing": "squared_underdose",
}
DOSE_VOLUME: dict[str, TermKind] = {"MaxDVH": "max_dvh", "MinDVH": "min_dvh"}
OPTIMISED = ("TARGET", "OAR", "EXTERNAL")
REMEDY = "Change it in matRad, or give a protocol with -p."


@dataclass(frozen=True)
class Function:
    name: str  # matRad's class without its prefix
    parameters: tuple[float, ...]
    penalty: float
    robustness: str


def read_function(entry: Value) -> Function:
    parameters: list[float]
    if class_name := entry.get("className"):
        name = class_name.text().removeprefix(PREFIXES[0]).removeprefix(PREFIXES[1])
        stored = entry.get("parameters")
        parameters = [number for cell in (stored.elements() if stored else []) for number in _numbers(cell)]
    elif old_type := entry.get("type"):
        name, sources = OLD_TYPES.get(old_type.text().strip().lower(), (old_type.text(), ()))
        parameters = [_field(entry, source) if isinstance(source, str) else source for source in sources]
        if name in ("MeanDose", "EUD") and math.isnan(parameters[0]):  # these once had no reference dose
            parameters[0] = 0.0
    elif not entry.class_name:
        raise entry.error("is no objective or constraint")
    else:
        raise entry.error(
            "is a MATLAB object, whose parameters only MATLAB can read",
            "There, convert each row i with cst{i,6} = cellfun(@struct, cst{i,6}, 'UniformOutput', false) "
            "and save again, or give a protocol with -p.",
        )
    robustness = entry.get("robustness")
    penalty = _field(entry, "penalty") if entry.get("penalty") else 1.0
    return Function(name, tuple(parameters), penalty, robustness.text() if robustness else "none")


def _field(entry: Value, name: str) -> float:
    value = entry.get(name)
    return _numbers(value)[0] if value else math.nan


def _numbers(value: Value) -> list[float]:
    """Unlike `Value.numbers`, lets Inf through, which frees one side of a constraint."""
    if value.is_empty or value.is_text:
        return [math.nan]
    return value.array().astype(float).ravel().tolist()


def read_problem(cst: Value, case: Case, rbe: float, warnings: list[str]) -> StoredProblem | None:
    """Whatever is wrong here becomes an obstacle, since a plan with its own protocol needs none of it."""
    cst = replace(cst, path=Path(cst.path.name))  # obstacles get stored, and a folder may name the patient
    rows = {
        structure: row
        for structure, row in zip(case.structures, table_rows(cst), strict=True)
        if len(row) > OBJECTIVES and not row[OBJECTIVES].is_empty
    }
    if not rows:
        return None
    terms, obstacles = list[StoredTerm](), []
    for structure, row in rows.items():
        for entry in row[OBJECTIVES].elements():
            try:
                above = _outranking(structure, rows)
                if cause := _why_skipped(structure, row[TYPE].text().strip(), above, case):
                    warnings.append(f"As in matRad, the terms of '{structure.name}' are left out: {cause}.")
                    break
                region = StoredRegion(structure.number, tuple(other.number for other in above))
                place = _Place(structure.name, region, case.fractions or 1, rbe)
                terms += [] if entry.is_empty else place.terms(read_function(entry), entry)
            except InputError as fault:
                obstacles.append(f"A term of '{structure.name}' cannot be used. {fault}")
    if case.fractions is None:
        obstacles.append(
            f"{cst.path}: matRad weighs its objectives by fraction, and there is no pln.numOfFractions. "
            "Save pln with cst, or give a protocol with -p."
        )
    return checked_for_cgy(StoredProblem(tuple(terms), tuple(obstacles)), warnings)


def _why_skipped(structure: Structure, kind: str, above: Sequence[Structure], case: Case) -> str:
    if kind.upper() not in OPTIMISED:
        return f"its type is {kind or 'not stated'}"
    if not structure.shape.volume_cc:
        return "it is empty"
    voxels = nearest_voxels(structure, case.influence.grid, above) if case.influence else None
    if voxels is not None and not len(voxels):
        where = " outside the structures that outrank it" if above else ""
        return f"it has no voxel on the dose grid{where}"
    return ""


def _outranking(structure: Structure, rows: dict[Structure, list[Value]]) -> tuple[Structure, ...]:
    """A structure yields its voxels to those with a smaller priority, if they have terms of their own."""
    if len(rows) == 1:
        return ()
    priorities = {other: row[PROPERTIES].field("Priority").number() for other, row in rows.items()}
    return tuple(other for other in rows if priorities[other] < priorities[structure])


@dataclass(frozen=True)
class _Place:
    name: str
    region: StoredRegion
    fractions: int
    rbe: float

    def terms(self, function: Function, entry: Value) -> list[StoredTerm]:
        name = function.name
        if function.robustness.lower() != "none":
            raise entry.error(f"is a robust {name} ({function.robustness}), which is not supported", REMEDY)
        terms = self._translated(name, function.parameters, function.penalty)
        if terms is None:
            raise entry.error(f"is {name} {list(function.parameters)}, which is not supported", REMEDY)
        if function.penalty < 0 or not all(
            math.isfinite(number) for term in terms for number in (*term.parameters, term.bound, term.weight)
        ):
            raise entry.error(f"is {name} with an invalid parameter or penalty", REMEDY)
        return terms

    def _translated(self, name: str, values: tuple[float, ...], penalty: float) -> list[StoredTerm] | None:
        match name, values:
            case _, (dose, *_) if name in SQUARED:
                return self._objective(SQUARED[name], penalty, 2, dose)
            case "MeanDose", () | (_,) | (_, 1):
                return self._objective("mean_deviation", penalty, 1, values[0] if values else 0.0)
            case "MeanDose", (dose, 2):
                return self._objective("squared_mean_deviation", penalty, 2, dose)
            case "EUD", (dose, exponent):
                return self._objective("squared_geud_deviation", penalty, 2, dose, exponent)
            case _, (dose, percent) if name in DOSE_VOLUME and 0 <= percent <= 100:
                return self._objective(DOSE_VOLUME[name], penalty, 2, dose, percent)
            case "MinMaxDVH", (dose, least, most) if dose > 0 and 0 <= least <= most:
                limit = StoredTerm(
                    self.name, "percent_at_dose", self.region, (dose / self.rbe,), is_limit=True
                )
                sides = ((False, least, least == 0), (True, most, most >= 100))
                return [
                    replace(limit, minimise=is_upper, bound=bound)
                    for is_upper, bound, is_free in sides
                    if not is_free
                ]
            case "MinMaxDose", (lowest, highest, *_):  # kept exactly, even where matRad would smooth it
                return self._limits("extreme", lowest, highest)
            case "MinMaxMeanDose", (lowest, highest):
                return self._limits("mean", lowest, highest)
            case "MinMaxEUD", (exponent, lowest, highest):
                return self._limits("geud", lowest, highest, exponent)
        return None

    def _objective(
        self, kind: TermKind, penalty: float, power: int, dose_gy: float, *more: float
    ) -> list[StoredTerm]:
        """matRad's terms are of RBE-weighted dose per fraction. This weight gives ours the same value."""
        weight = penalty * (self.rbe / self.fractions) ** power
        return [StoredTerm(self.name, kind, self.region, (dose_gy / self.rbe, *more), weight=weight)]

    def _limits(self, kind: TermKind, lowest_gy: float, highest_gy: float, *more: float) -> list[StoredTerm]:
        sides = ((False, lowest_gy, lowest_gy <= 0), (True, highest_gy, highest_gy == math.inf))
        return [
            StoredTerm(self.name, kind, self.region, more, is_upper, is_limit=True, bound=bound / self.rbe)
            for is_upper, bound, is_free in sides
            if not is_free
        ]
