"""What a goals table leaves unsaid: a comparison, or the bound in a variation. Raises `ValueError`."""

import re
from decimal import Decimal

from rtplugin.metrics.base import NUMBER
from rtplugin.metrics.equivalent import Equivalent
from rtplugin.metrics.indices import Index
from rtplugin.protocol.criteria import LONGEST, parse_goal
from rtplugin.protocol.requests import Criterion
from rtplugin.protocol.sheet import SIGNS

ANY_PRESCRIPTION_GY, ANY_ALPHA_BETA_GY = 100.0, 3.0  # to check a row: the real ones may be stated elsewhere
HOT_PERCENT, HOT_CC, COVERED_PERCENT = 5, 2, 90
_UNIT = r"(?i:c?gy|%|cc)"


def any_goal(text: str) -> Criterion:
    return parse_goal(text, ANY_PRESCRIPTION_GY, ANY_ALPHA_BETA_GY)


def with_sign(text: str, is_organ: bool) -> str:
    """Of such as "Mean dose 26 Gy". Text that has a sign, or no bound, stays as it is."""
    if re.search(f"[{SIGNS}=?]", text):
        return text
    fault = None
    for gap in re.finditer(r"[ :]+(?=[\d.])", text[:LONGEST]):
        metric, bound = text[: gap.start()], text[gap.end() :]
        try:
            goal = any_goal(f"{metric} <= {bound}")
        except ValueError as error:
            fault = error
            continue
        if not (sign := _sign(goal, is_organ)):
            raise ValueError(f'"{text}" may be an upper or a lower bound here. Add <= or >=')
        return f"{metric} {sign} {bound}"
    if fault and text.isascii():  # other letters may be what saving made of a sign
        raise fault
    return text


def _sign(goal: Criterion, is_organ: bool) -> str:
    """Empty unless only one makes sense."""
    metric = goal.metric.of if isinstance(goal.metric, Equivalent) else goal.metric
    if isinstance(metric, Index):
        return "" if metric.kind == "conformity_rtog" else "<="
    percent = {"dose_at_percent": metric.parameter, "percent_at_dose": goal.bound}.get(metric.kind)
    if metric.kind == "min":
        return ">="
    if percent is not None and percent >= COVERED_PERCENT:
        return "" if is_organ else ">="
    if is_organ:
        return ">=" if metric.falls else "<="
    is_hot = {"max": True, "dose_at_cc": metric.parameter <= HOT_CC}.get(metric.kind)
    return "<=" if is_hot or (percent is not None and percent <= HOT_PERCENT) else ""


def variation_bound(cell: str, goal_text: str) -> str:
    """The loose end of "<= 50", "45 to 50 Gy", "D0.03cc <= 50 Gy" or "+5 Gy", for `parse_variation`."""
    goal = any_goal(goal_text)
    if re.match(rf"[^\W\d][^{SIGNS}]*[{SIGNS}]", cell):
        return cell
    own = re.search(rf"[{SIGNS}]=? ?({NUMBER}) ?({_UNIT})?", goal_text)
    step = re.fullmatch(rf"(?:±|\+/?-|[+\N{{MINUS SIGN}}-]) ?({NUMBER}) ?({_UNIT})?", cell)
    if own and step:
        if step[2] and step[2].lower() not in (own[2] or goal_text).lower():
            raise ValueError(f'the variation "{cell}" is not in the unit of its goal. Give the bound itself')
        return f"{Decimal(own[1]) + goal.worse * Decimal(step[1])}"
    end = rf"([{SIGNS}]?=?) ?({NUMBER}) ?({_UNIT})?"
    if span := re.fullmatch(rf"(?i){end} ?(?:to|and|but|[&,;\N{{EN DASH}}\N{{EM DASH}}-]) ?{end}", cell):
        ends = [(span[2], span[3] or span[6]), (span[5], span[6] or span[3])]
        number, unit = max(ends, key=lambda each: goal.worse * float(each[0]))
        return f"{number} {unit or ''}".strip()
    return cell
