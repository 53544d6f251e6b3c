"""Let every limit stretch, as little as possible (Volkov 2005)."""

from dataclasses import replace

from rtplugin.methods.task import Outcome, Task
from rtplugin.methods.tie_break import finished, tighter
from rtplugin_solver.feasibility import relaxed
from rtplugin_solver.problem import Hinges, Limit, Linear, Rows, Scalar, Term

TYPICAL_STRETCH_GY = 10.0


def elastic(task: Task) -> Outcome:
    weights = {region.label: region.request.weight for region in task.regions}
    giving = [constraint for constraint in task.constraints if constraint.metric.of_dose]
    worst = Scalar(TYPICAL_STRETCH_GY, lower=0.0)
    absolute = task.protocol.analysis == "absolute"
    terms: list[Term] = [Linear(scalars={worst: 1.0})] if absolute else []
    limits: list[Limit] = []
    for constraint in giving:
        (limit, *ties), weight = constraint.limits, weights[constraint.structure]
        if absolute:
            limits += [relaxed(limit, worst, 1 / weight), *ties]
        elif isinstance(limit, Rows):
            terms.append(Hinges(limit, weight * constraint.rows.shares))
        else:
            stretch = Scalar(TYPICAL_STRETCH_GY, lower=0.0)
            terms.append(Linear(scalars={stretch: weight}))
            limits += [relaxed(limit, stretch), *ties]

    rest = replace(task, criteria=[each for each in task.criteria if each not in task.bounds])
    problem = rest.problem(terms, limits, negligible=1.0)
    return finished(task, problem, task.solve(problem, tighter(task)))
