"""Each target's prescription, for the safeguards and the indices alike."""

from collections.abc import Sequence
from typing import NamedTuple

from rtplugin.protocol.requests import StructureRequest

COVERAGE = 0.95  # nearly all of a target is to get this share of its prescription (ICRU 50)
MOST, NEARLY_ALL = 0.9, 0.98  # of its volume
NEAR = 1.001 - COVERAGE  # of a prescription


class Prescribed(NamedTuple):
    dose_gy: float = 0.0  # its 100 %
    isodose_gy: float = 0.0  # that is to cover it
    is_stated: bool = False  # or else inferred from what is asked
    covered: float = COVERAGE  # the share of its volume that is to get the isodose


def prescribed(
    target: StructureRequest, volume_cc: float, requests: Sequence[StructureRequest], common_gy: float | None
) -> Prescribed:
    """`common_gy`, the protocol's own, is not forced on the other dose levels of a boost plan."""
    if not target.may_be_target:
        return Prescribed()
    floors = [c for c in (*target.limits, *target.pursued) if not c.upper]
    points = filter(None, (c.physical.metric.on_histogram(c.physical.bound, volume_cc) for c in floors))
    coverage = [(dose_gy, round(share, 9)) for dose_gy, share in points if round(share, 9) >= MOST]
    stated_gy = target.prescription_gy or max((c.prescription_gy or 0.0 for c in floors), default=0.0)
    if common_gy and not stated_gy:
        nearest_gy = min((abs(each.asked_gy - common_gy) for each in requests if each.asked_gy), default=0)
        is_near = abs(target.asked_gy - common_gy) <= max(NEAR * common_gy, nearest_gy)
        stated_gy = common_gy if is_near or not target.asked_gy else 0.0
    if stated_gy:  # a Dmin far below it is no coverage goal
        named = [(gy, share) for gy, share in coverage if share < 1 or gy >= round(MOST * stated_gy, 9)]
        isodose_gy, covered = max(named, default=(stated_gy, COVERAGE))
        return Prescribed(stated_gy, isodose_gy, True, covered)
    # A D95 is often the prescription itself. A mean or an ideal dose runs through the target, not round it.
    isodose_gy, covered = max(coverage, default=(0.0, 0.0))
    if isodose_gy < (enclosing_gy := round(COVERAGE * target.asked_gy, 9)):
        isodose_gy, covered = enclosing_gy, COVERAGE
    whole_gy = [round(gy / COVERAGE, 9) for gy, share in coverage if share >= NEARLY_ALL]
    return Prescribed(max([target.asked_gy, *whole_gy]), isodose_gy, False, covered)
