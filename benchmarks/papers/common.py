"""Solving a protocol, reading its doses and printing a table."""

from collections.abc import Iterable

import rtplugin
from rtplugin.metrics.dose import Distribution
from rtplugin.protocol.load import parse_protocol
from rtplugin.results.result import Plan
from rtplugin_converters.case import Case
from rtplugin_converters.geometry import Floats

Row = dict[str, str]  # cells by heading
TIME_LIMIT_SECONDS = 600


class UnsolvedError(Exception):
    """A solve ended without an optimum."""


def planned(case: Case, protocol: str, tolerance: float = 1e-6) -> Plan:
    """Raises if there is no optimum, so that no table shows a plan that is not one."""
    plan = rtplugin.optimize(
        case, parse_protocol(protocol), tolerance=tolerance, time_limit=TIME_LIMIT_SECONDS
    )
    if plan.status != "optimal":
        raise UnsolvedError(f"{plan.status}: {plan.explanation}\n{protocol}")
    return plan


def dose_in(plan: Plan, name: str) -> Distribution:
    assert plan.assessment
    return next(dose.distribution for dose in plan.assessment.structures if dose.structure.name == name)


def course_weights(plan: Plan) -> Floats:
    assert plan.fluence is not None and plan.fractions
    return plan.fluence * plan.fractions


def print_table(rows: Iterable[Row]) -> None:
    for index, row in enumerate(rows):
        if index == 0:
            print(f"| {' | '.join(row)} |\n{'|---' * len(row)}|")
        print(f"| {' | '.join(row.values())} |", flush=True)
