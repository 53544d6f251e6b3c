"""Which method a protocol calls for, and whether it gives that method what it needs and nothing else."""

from collections.abc import Iterator, Sequence

from rtplugin.metrics.statistics import Extreme
from rtplugin.protocol.methods import METHODS, Method
from rtplugin.protocol.requests import Criterion, StructureRequest
from rtplugin.protocol.schema import ProtocolTable

Requests = Sequence[StructureRequest]


def default_method(structures: Requests) -> str:
    if any(goal.priority for structure in structures for goal in structure.goals):
        return "wishlist"
    if any(structure.dose for structure in structures):
        return "surprise"
    has_goals = any(structure.pursued for structure in structures)
    return "weighted" if not has_goals and any(s.objectives for s in structures) else "slpm"


def nonconvex_limits(structures: Requests) -> Iterator[str]:
    """They can judge a dose, but no plan can be held to them."""
    for structure in structures:
        for limit in (each for each in structure.limits if not each.is_convex):
            yield (
                f'"{limit.text}" of {structure.name} is not convex, so it cannot be a hard limit of a plan. '
                "Move it to `goals` (in a table, set its Kind to goal), or use Dmax <=, Dmin >=, Dmean, "
                "MOH <=, MOC >=, gEUD(a) <= with a >= 1, or gEUD(a) >= with a <= 1."
            )


def unsuitable(table: ProtocolTable, method: Method, structures: Requests) -> str:
    """The first thing that is wrong, with the remedy. Empty if nothing is."""
    checks = (_unused, _missing, _unsolvable) if structures else (_unused,)  # then the input holds the goals
    physical = [structure.physical for structure in structures]
    return next((fault for check in checks for fault in check(table, method, physical)), "")


def _missing(table: ProtocolTable, method: Method, structures: Requests) -> Iterator[str]:
    name, fluence = method.name, table.fluence
    match None if any(getattr(structure, method.pursues) for structure in structures) else method.pursues:
        case "dose":
            yield f"`{name}` needs a `dose`. Give the target a prescription in Gy, as in dose = [47, 50, 54]."
        case "goals":
            cause = f"`{name}` needs `goals`" if table.method else "there is nothing to optimise"
            yield f'{cause}. Give the target a `dose`, or goals such as goals = ["D95% >= 50 Gy"].'
        case "objectives" if not (fluence.cost or fluence.smoothness or fluence.spg_cost):
            yield f'`{name}` has nothing to optimise. Add, say, objectives = [{{ minimize = "Dmean" }}].'
        case "limits":
            yield f'`{name}` needs `limits` to stretch. Add, say, limits = ["Dmin >= 50 Gy"].'
    if method.pursues == "goals" and not any(s.is_target for s in structures):
        yield 'nothing asks for dose, so the plan would give none. Add a goal such as "D95% >= 50 Gy".'
    if table.super_pixels and not any(isinstance(c.metric, Extreme) for s in structures for c in s.limits):
        yield "`super_pixels` groups the points of Dmin and Dmax `limits`, and there are none. Remove it."


def _unused(table: ProtocolTable, method: Method, structures: Requests) -> Iterator[str]:
    name, typed, by_goals = method.name, table.model_fields_set, method.pursues == "goals"
    for key, user in {key: other.name for other in METHODS.values() for key in other.keys}.items():
        if key in typed and key not in method.keys:
            yield f'`{name}` has no use for `{key}`. Remove it, or set method = "{user}".'
    if table.delivery and table.uncertainty:
        yield "[delivery] fits the leaves to the nominal dose, and would not keep [uncertainty]. Remove one."
    if table.solver == "simplex" and "start" in typed:
        yield 'solver = "simplex" has no use for `start`. Remove one of them.'
    for structure in structures:
        if structure.dose and method.pursues != "dose":
            yield (
                f"`{name}` has no use for `dose`. "
                f'Remove it from {structure.name}, or set method = "surprise".'
            )
        if structure.weight != 1 and not (method.is_weighted and getattr(structure, method.pursues)):
            yield (
                f"the `weight` of {structure.name} has no effect. It weighs a `dose` under surprise and "
                "possibilistic, and `limits` under elastic. Remove it"
                + (", and give the goals that matter more a smaller `scale`." if by_goals else ".")
            )
        if name != "wishlist" and any(g.priority or g.sufficient is not None for g in structure.goals):
            yield (
                f"`{name}` has no use for `priority` or `sufficient`. Remove them from {structure.name}, or "
                'set method = "wishlist".'
            )
        if name == "wishlist" and any(goal.penalty for goal in structure.goals):
            yield f"`{name}` has no use for `penalty`. Remove it from {structure.name}."
        if not by_goals and any(goal.scale != 1 or goal.penalty for goal in structure.goals):
            yield f'`{name}` only checks goals, so `scale` and `penalty` have no effect. Set method = "slpm".'


def _unsolvable(table: ProtocolTable, method: Method, structures: Requests) -> Iterator[str]:
    goals = [g for s in structures for g in s.goals if method.pursues == "goals" and not _has_tail(g)]
    for goal in goals:
        if not goal.is_convex:
            yield f'`{method.name}` cannot pursue the goal "{goal.text}", which is not convex. Remove it.'
        if table.uncertainty or goal.penalty:
            yield f'"{goal.text}" takes no penalty or uncertainty. Use Dmean, Dmin, Dmax, D, V, MOH or MOC.'
    is_ranked = method.name == "wishlist" or (
        method.name == "slpm" and not (table.method or table.uncertainty)
    )
    if table.background and (method.name == "elastic" or (method.pursues == "goals" and not is_ranked)):
        for each in (c for s in structures for c in (*s.goals, *s.limits) if c.typed):
            yield f'`{method.name}` cannot add a background to "{each.text}". Give it in physical dose.'
    metrics = [each.metric for s in structures for each in (*s.limits, *goals)]
    metrics += [objective.metric for s in structures for objective in s.objectives]
    is_curved = table.fluence.smoothness or table.fluence.max_roughness or not method.is_linear
    if table.solver == "simplex" and (is_curved or not all(metric.is_linear for metric in metrics)):
        yield 'solver = "simplex" needs a linear model, and this one is not. Remove that line.'


def _has_tail(goal: Criterion) -> bool:
    return goal.metric.tail(goal.upper, goal.bound, 1.0) is not None
