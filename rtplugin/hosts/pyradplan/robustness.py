"""How pyRadPlan's robustness operators combine the scenarios, in stored terms."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from pyRadPlan.optimization import robustness as host
from scipy import sparse

from rtplugin_converters.stored import StoredMatrix, StoredTerm, TermKind

WORST = (host.ObjectiveWorstCase, host.CompositeWorstCase)
HONOURED = (host.NoRobustness, host.ExpectedValue, host.ExpectedQuantity, host.ScenarioStack, *WORST)
MAXIMA: dict[str, TermKind] = {"logsumexp": "soft_worst_case", "none": "worst_case"}


def robustness_fault(name: str, options: host.RobustnessOptions) -> str | None:
    """By exact class: a subclass may compute something else."""
    operator = host.get_robustness_operator_class(name)
    if operator not in HONOURED:
        return f"has the robustness '{name}', which rtplugin cannot solve"
    if operator in WORST and options.max_approximation not in MAXIMA:
        return f"has the max_approximation '{options.max_approximation}', and not 'logsumexp' or 'none'"
    return None


def shares(
    operator: host.RobustnessOperator, name: str, rows: Sequence[StoredMatrix]
) -> list[tuple[StoredMatrix, float]]:
    """The rows on which the operator reads an objective, given those of each scenario, and their weights."""
    weights = operator.weights
    if type(operator) is host.ExpectedValue:
        return list(zip(rows, weights.tolist(), strict=True))
    if type(operator) not in (host.ExpectedQuantity, host.ScenarioStack):
        return [(each, 1.0) for each in rows]
    pairs = list(zip(weights / weights.sum(), (each.matrix.astype(float) for each in rows), strict=True))
    expected = sum(weight * matrix for weight, matrix in pairs)
    if type(operator) is host.ExpectedQuantity:
        return [(replace(rows[0], name=f"{name}, expected", matrix=expected), 1.0)]
    deviations = sparse.vstack([np.sqrt(len(rows) * weight) * (m - expected) for weight, m in pairs], "csr")
    points_mm = np.vstack([each.points_mm for each in rows if each.points_mm is not None])
    return [(StoredMatrix(f"{name}, less its expected dose", deviations, points_mm=points_mm), 1.0)]


def combined(
    operator: host.RobustnessOperator, name: str, by_objective: Sequence[Sequence[StoredTerm]]
) -> list[StoredTerm]:
    """Each objective comes with a term for each of its `shares`."""
    terms = [term for scenario in zip(*by_objective, strict=True) for term in scenario]
    if type(operator) not in WORST or operator.num_scenarios == 1:
        return terms
    kind, counts = MAXIMA[operator.options.max_approximation], (operator.num_scenarios, len(by_objective))
    return [StoredTerm(name, kind, terms[0].rows, counts), *(replace(term, active=False) for term in terms)]
