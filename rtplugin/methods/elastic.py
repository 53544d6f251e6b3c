"""Let every limit stretch, as little as possible (Volkov 2005)."""

from dataclasses import replace

from rtplugin.methods.quantities import DoseQuantity
from rtplugin.methods.task import Outcome, Task
from rtplugin.methods.tie_break import finished, tighter
from solver.feasibility import relaxed
from solver.problem import Hinges, Limit, Linear, Rows, Scalar, Term

TYPICAL_STRETCH_GY = 10.0


def elastic(task: Task) -> Outcome:
    weights = {region.label: region.request.weight for region in task.regions}
    giving = [(d, d.quantity.rows) for d in task.demands if isinstance(d.quantity, DoseQuantity)]
    worst = Scalar(TYPICAL_STRETCH_GY, lower=0.0)
    absolute = task.protocol.analysis == "absolute"
    terms: list[Term] = [Linear(scalars={worst: 1.0})] if absolute else []
    limits: list[Limit] = []
    for demand, rows in giving:
        (limit, *ties), weight = demand.limits, weights[demand.structure]
        if absolute:
            limits += [relaxed(limit, worst, 1 / weight), *ties]
        elif isinstance(limit, Rows):
            terms.append(Hinges(limit, weight * rows.shares))
        else:
            stretch = Scalar(TYPICAL_STRETCH_GY, lower=0.0)
            terms.append(Linear(scalars={stretch: weight}))
            limits += [relaxed(limit, stretch), *ties]

    stretching = [demand for demand, _ in giving]
    rest = replace(task, wishes=[wish for wish in task.wishes if wish not in stretching])
    problem = rest.problem(terms, limits, negligible=1.0)
    return finished(task, problem, task.solve(problem, tighter(task)))
