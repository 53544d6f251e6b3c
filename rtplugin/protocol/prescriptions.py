"""The dose to which each target's indices refer."""

import math
from collections.abc import Sequence

from rtplugin.protocol.requests import StructureRequest

COVERAGE, MOST = 0.95, 0.9  # most of a target is to get 95 % of its prescription (ICRU 50)
NEAR = 1.001 - COVERAGE  # of a prescription


def prescriptions_gy(requests: Sequence[StructureRequest], common_gy: float | None) -> dict[str, float]:
    """By name. `common_gy`, the protocol's own, is not forced on the other dose levels of a boost plan."""
    targets = [each for each in requests if each.may_be_target]
    distances = [abs(each.asked_gy - (common_gy or 0)) for each in targets if each.asked_gy]

    def of(target: StructureRequest) -> float:
        floors = [c.prescription_gy or 0.0 for c in (*target.goals, *target.limits) if not c.upper]
        if stated_gy := target.prescription_gy or max(floors, default=0.0):
            return stated_gy
        if common_gy and target.asked_gy:
            is_near = abs(target.asked_gy - common_gy) <= max(NEAR * common_gy, min(distances))
            return common_gy if is_near else _covering_gy(target)
        return common_gy or _covering_gy(target)

    return {target.name: dose_gy for target in targets if (dose_gy := of(target))}


def reference_isodose_gy(target: StructureRequest, prescription_gy: float, volume_cc: float) -> float:
    """The highest dose that its coverage goals name. A Dmin far below the prescription is none of those."""
    coverage = _coverage(target, volume_cc)
    named_gy = [gy for gy, share in coverage if share < 1 or gy >= round(MOST * prescription_gy, 9)]
    return max(named_gy, default=prescription_gy)


def _covering_gy(target: StructureRequest) -> float:
    """The isodose that is to enclose it. A mean or an ideal dose runs through the target, not round it."""
    return max([round(COVERAGE * target.asked_gy, 9), *(dose_gy for dose_gy, _ in _coverage(target))])


def _coverage(target: StructureRequest, volume_cc: float = math.inf) -> list[tuple[float, float]]:
    """The doses that most of it is to get, each with that share."""
    floors = [c.physical for c in (*target.limits, *target.pursued) if not c.upper]
    points = filter(None, (c.metric.on_histogram(c.bound, volume_cc) for c in floors))
    return [(dose_gy, share) for dose_gy, share in points if round(share, 9) >= MOST]
