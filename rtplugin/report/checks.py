"""Goals and limits in words that the report and the terminal share."""

import math

from rtplugin.evaluation.assessment import Assessment, Check
from rtplugin.evaluation.evaluation import Evaluation
from rtplugin.metrics.base import Span
from rtplugin_converters.part import counted


def tally(evaluation: Evaluation) -> list[str]:
    """Such as "2 of 3 goals met (1 not checked)" and "1 of 1 limit kept"."""
    met = "met in the worst case" if evaluation.assessment and is_robust(evaluation.assessment) else "met"
    kinds = (("goal", met, evaluation.goal_tally), ("limit", "kept", evaluation.limit_tally))
    return [
        f"{each.met} of {counted(each.asked, noun)} {verb}{each.caveat}"
        for noun, verb, each in kinds
        if each.asked
    ]


def is_all_met(evaluation: Evaluation) -> bool:
    return all(each.met == each.asked for each in (evaluation.goal_tally, evaluation.limit_tally))


def is_robust(assessment: Assessment) -> bool:
    return any(check.worst is not None for check in assessment.goals)


def margin(check: Check) -> float:
    """Negative for a miss. Like `met`, it refers to the worst case if there is one."""
    return -check.criterion.excess(check.value if check.worst is None else check.worst)


def amount(check: Check, value: float | None, sign: str = "") -> str:
    """With the check's unit, and with enough digits that a near miss is not rounded into a pass."""
    if value is not None and math.isnan(value):
        unit = check.criterion.metric.unit
        return bounds(check.span, unit, check.decided) if check.span and not sign else "undefined"
    digits = next((n for n in range(2, 7) if check.met or round(margin(check), n)), 6)
    return "" if value is None else f"{value:{sign}z.{digits}f} {check.criterion.metric.unit}".strip()


def bounds(span: Span, unit: str, decides: bool) -> str:
    """What is known of a value that unknown dose leaves undefined."""
    text = span.shown(unit)
    return text if decides or text == "undefined" else f"undefined, {text}"


def stretch(check: Check) -> str:
    return f"Stretched by {amount(check, -margin(check))}"
