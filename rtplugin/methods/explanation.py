"""Sentences for the planner about a solve that did not end in an optimum."""

from collections.abc import Sequence

from rtplugin.methods.task import Task
from rtplugin.results.result import Conflict
from rtplugin_solver.solution import Solution


def explain(task: Task, solution: Solution, conflicts: Sequence[Conflict]) -> str:
    found = "This is the best plan found." if solution.feasible else "No plan within the limits was found."
    match solution.status:
        case "infeasible":
            return " ".join([*_conflicts(task, conflicts), *_causes(task, conflicts)])
        case "locally_optimal":
            return "No nearby plan is better, but a distant one may be."
        case "unbounded":
            return "The objective falls without end as the dose rises. Add an upper limit, such as a Dmax."
        case "time_limit":
            return f"The time limit came before the proof of optimality. {found} Allow more time."
        case "iteration_limit" | "stalled":
            return (
                f"The solver could get no closer. {found} Loosen the tolerance, or limits that leave no room."
            )
    return ""


def _conflicts(task: Task, conflicts: Sequence[Conflict]) -> list[str]:
    is_late = task.seconds >= task.settings.time_limit
    if not conflicts:
        why = (
            "Allow more time to learn which conflict."
            if is_late
            else "Which of them conflict could not be worked out."
        )
        return ["No plan keeps all the limits and prescriptions.", why]
    groups = Conflict.grouped(conflicts)
    if len(groups) > 1:
        sentences = [f"No plan keeps all the limits. There are {len(groups)} conflicts."]
        sentences += [f"({members[0].group}) {_against(members)}." for members in groups]
    elif len(conflicts) > 1:
        sentences = [f"No plan keeps {_against(conflicts)}."]
    else:
        sentences = [f"No plan keeps {_name(conflicts[0])}: it would have to give {conflicts[0].shortfall}."]
    if changes := [f"{_name(each)} to {each.suggestion}" for each in Conflict.suggested(conflicts)]:
        return [*sentences, f"One way to get a plan is to relax {_listed(changes)}."]
    why = "time ran out" if is_late else "the solver could get no closer"
    return [*sentences, f"There may be more conflicts, as {why}."]


def _against(members: Sequence[Conflict]) -> str:
    first, *others = map(_name, members)
    return f"{first} together with {_listed(others)}" if others else f"{first} by itself"


def _name(conflict: Conflict) -> str:
    return f"{conflict.structure} {conflict.limit}"


def _listed(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def _causes(task: Task, conflicts: Sequence[Conflict]) -> list[str]:
    involved = {conflict.structure for conflict in conflicts}
    causes = [
        f"No beamlet reaches {region.rows.unreached_cc:.3g} cc of {region.label}."
        for region in task.regions
        if region.label in involved and region.is_target and region.rows.unreached_cc
    ]
    if task.protocol.fluence.max is not None:
        causes.append(f"This is with every weight held to {task.protocol.fluence.max:g}.")
    if (beams := task.protocol.beams) and beams.arcs:
        causes.append(
            f"This is proved for {len(beams.aims)} fixed beams along the arcs, and the arcs themselves "
            "may do better. To try them, make the limits goals."
        )
    return causes
