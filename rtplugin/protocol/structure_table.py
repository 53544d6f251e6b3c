"""The keys under `[structures.NAME]`."""

# ruff: noqa: RUF012  (pydantic copies defaults)
from dataclasses import replace
from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, model_validator

from rtplugin.metrics.equivalent import checked_alpha_beta
from rtplugin.metrics.indices import IsodoseIndex
from rtplugin.protocol.criteria import (
    parse_goal,
    parse_normalisation,
    parse_objective,
    parse_sufficient,
    parse_variation,
)
from rtplugin.protocol.names import name_key
from rtplugin.protocol.requests import Criterion, Objective, Prescription, Recipe, StructureRequest
from rtplugin.protocol.table import Name, NotNegative, Positive, Prescribed, Table, at
from rtplugin_converters.case import DENSEST

WIDEST_MM = 100
Distance = Annotated[float, Field(ge=-WIDEST_MM, le=WIDEST_MM)]


def _two_or_more(names: list[str]) -> list[str]:
    if len(names) < 2:
        raise ValueError('list two structures or more, as in ["Lung_L", "Lung_R"]')
    return names


def _like(example: str) -> BeforeValidator:
    def check(value: object) -> object:
        if not isinstance(value, dict):
            raise ValueError(f"write it as {example}")
        return value

    return BeforeValidator(check)


class MarginTable(Table):
    of: Name
    mm: Distance
    within: Name | None = None


class RingTable(Table):
    of: Name
    from_mm: Distance = 0.0
    to_mm: Distance
    within: Name | None = None

    @model_validator(mode="after")
    def _has_a_width(self) -> Self:
        if self.to_mm <= self.from_mm:
            raise ValueError(f"`to_mm` must be above `from_mm`, which is {self.from_mm:g}")
        return self


class RecipeTable(Table):
    """The keys that derive a structure from others."""

    margin: Annotated[MarginTable, _like('margin = { of = "CTV", mm = 5 }')] | None = None
    ring: Annotated[RingTable, _like('ring = { of = "PTV", from_mm = 5, to_mm = 20 }')] | None = None
    union: Annotated[list[Name], AfterValidator(_two_or_more)] | None = None
    difference: Annotated[list[Name], AfterValidator(_two_or_more)] | None = None
    prefer_input: bool = False

    @model_validator(mode="after")
    def _one_step(self) -> Self:
        typed = [key for key in RecipeTable.model_fields if key != "prefer_input" and getattr(self, key)]
        if self.prefer_input and not typed:
            raise ValueError("`prefer_input` has no effect, as the structure is not derived. Remove it")
        if len(typed) > 1:
            raise ValueError(f"it has both `{typed[0]}` and `{typed[1]}`. Give each step its own structure")
        return self

    def recipe(self) -> Recipe | None:
        step = self._step()
        return step and replace(step, prefer_input=self.prefer_input)

    def _step(self) -> Recipe | None:
        if margin := self.margin:
            return Recipe("margin", (margin.of,), to_mm=margin.mm, within=margin.within)
        if ring := self.ring:
            return Recipe("ring", (ring.of,), ring.from_mm, ring.to_mm, ring.within)
        if self.union:
            return Recipe("union", tuple(self.union))
        return Recipe("difference", tuple(self.difference)) if self.difference else None


def _as_list(value: object) -> object:
    return [value] if isinstance(value, str | dict) else value


def _text(value: object) -> str:
    if not isinstance(value, str):
        raise ValueError('each entry must be text in quotes, such as "Dmax <= 38 Gy"')
    return value


def _priority(value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, int | float) or not (value >= 1 and value % 1 == 0):
        raise ValueError(
            f"must be a whole number, 1 for the first rank or higher for later ones, not {value!r:.60}"
        )
    return int(value)


def _number_or_text(value: object) -> str | float:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError(f'must be a number in the goal\'s unit, or text such as "20 Gy", not {value!r:.60}')
    return value


def _prescription(doses: list[float]) -> Prescription:
    if len(doses) not in (3, 4):
        raise ValueError(
            f"there must be 3 numbers (a triangle) or 4 (a trapezoid), not {len(doses)}, as in [47, 50, 54]"
        )
    if doses != sorted(doses) or doses[0] == doses[-1]:
        typed = ", ".join(f"{dose:g}" for dose in doses)
        raise ValueError(
            f"[{typed}] is out of order. List the doses from lowest to highest, with the last above the first"
        )
    return Prescription(doses[0], doses[1], doses[-2], doses[-1])


def _density(value: object) -> float | str:
    if isinstance(value, str) and (word := value.strip().lower()) in ("ct", "stated"):
        return word
    if isinstance(value, bool) or not (isinstance(value, int | float) and 0 <= value <= DENSEST):
        raise ValueError(
            f"give an electron density relative to water, from 0 for air to {DENSEST:g}, not HU or kg/m3; "
            'or "ct" or "stated", to choose between the CT and the structure set'
        )
    return float(value)


CriterionText = Annotated[str, PlainValidator(_text)]
OneOrMany = BeforeValidator(_as_list)


class ObjectiveTable(Table):
    minimize: str | None = None
    maximize: str | None = None
    weight: Positive = 1.0

    def parsed(self) -> Objective:
        if (self.minimize is None) == (self.maximize is None):
            raise ValueError('each objective needs either minimize or maximize, as in { minimize = "Dmean" }')
        return parse_objective(self.minimize or self.maximize or "", self.maximize is None, self.weight)

    @model_validator(mode="after")
    def _can_be_parsed(self) -> Self:
        self.parsed()
        return self


class GoalTable(Table):
    goal: CriterionText
    scale: Positive = 1.0
    penalty: NotNegative = 0.0
    threshold_gy: NotNegative | None = None
    priority: Annotated[int, PlainValidator(_priority)] | None = None
    sufficient: Annotated[str | float, PlainValidator(_number_or_text)] | None = None
    variation: Annotated[str | float, PlainValidator(_number_or_text)] | None = None

    def parsed(self, prescription_gy: float | None, alpha_beta_gy: float | None) -> Criterion:
        goal = parse_goal(self.goal, prescription_gy, alpha_beta_gy)
        sufficient = None if self.sufficient is None else parse_sufficient(goal, self.sufficient)
        variation = None if self.variation is None else parse_variation(goal, self.variation)
        kept = self.model_dump(include={"scale", "penalty", "threshold_gy", "priority"})
        return replace(goal, **kept, sufficient=sufficient, variation=variation)

    @model_validator(mode="after")
    def _threshold_has_a_use(self) -> Self:
        if self.threshold_gy is not None and not self.penalty:
            raise ValueError("`threshold_gy` has no effect without `penalty`. Add one")
        return self


def _goal_table(value: object) -> object:
    if not isinstance(value, dict):
        return {"goal": value}
    if "goal" not in map(name_key, value):
        raise ValueError('there is no `goal` in the table. Write { goal = "D95% >= 50 Gy", scale = 2 }')
    return value


Goal = Annotated[GoalTable, BeforeValidator(_goal_table)]


class StructureTable(RecipeTable):
    dose: Annotated[list[NotNegative], AfterValidator(_prescription)] | None = None
    weight: Positive = 1.0
    exclude: Annotated[list[str], OneOrMany] = []
    limits: Annotated[list[CriterionText], OneOrMany] = []
    goals: Annotated[list[Goal], OneOrMany] = []
    objectives: Annotated[list[ObjectiveTable], OneOrMany] = []
    optional: bool = False
    aliases: Annotated[list[Name], OneOrMany] = []
    prescription_gy: Prescribed | None = None
    density: Annotated[float | str, BeforeValidator(_density)] | None = None
    alpha_beta_gy: Annotated[float, AfterValidator(checked_alpha_beta)] | None = None
    flash_mm: Annotated[float, Field(ge=0, le=50)] = 0.0
    normalize: CriterionText | None = None

    @classmethod
    def remedy(cls, key: str, value: object) -> str:
        if name_key(key) in GoalTable.model_fields.keys() - {"goal"}:
            return f'It belongs to one goal, as in goals = [{{ goal = "D95% >= 50 Gy", {key} = 2 }}].'
        if isinstance(value, dict) and "of" not in value:
            return 'If a structure\'s name holds a dot, quote it: [structures."PTV 59.4"].'
        return super().remedy(key, value)

    def parsed(self, name: str, prescription_gy: float | None) -> StructureRequest:
        prescription_gy = self.prescription_gy or prescription_gy
        with at(f"structures.{name}.limits"):
            limits = tuple(parse_goal(limit, prescription_gy, self.alpha_beta_gy) for limit in self.limits)
        with at(f"structures.{name}.goals"):
            goals = tuple(goal.parsed(prescription_gy, self.alpha_beta_gy) for goal in self.goals)
        with at(f"structures.{name}.normalize"):
            normalize = (
                None if self.normalize is None else parse_normalisation(self.normalize, prescription_gy)
            )
        aliases = {name_key(alias): alias for alias in self.aliases if name_key(alias) != name_key(name)}
        request = StructureRequest(
            name=name.strip(),
            dose=Prescription(*self.dose) if self.dose else None,
            weight=self.weight,
            exclude=tuple(other.strip() for other in self.exclude),
            limits=limits,
            goals=goals,
            objectives=tuple(objective.parsed() for objective in self.objectives),
            optional=self.optional,
            aliases=tuple(aliases.values()),
            recipe=self.recipe(),
            density=self.density,
            prescription_gy=self.prescription_gy,
            alpha_beta_gy=self.alpha_beta_gy,
            flash_mm=self.flash_mm,
            normalize=normalize,
        )
        if self.flash_mm and not request.is_target:
            raise ValueError(f"`flash_mm` is for a target, and nothing asks for dose in {name}. Move it")
        for each in (*limits, *goals):
            if isinstance(each.metric, IsodoseIndex) and not (prescription_gy or request.asked_gy):
                raise ValueError(f'"{each.text}" of {name} needs a prescription. Add `prescription_gy = 50`')
        return request if request.may_be_target else replace(request, prescription_gy=None)
