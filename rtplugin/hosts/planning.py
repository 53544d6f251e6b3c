"""Planning for a host, which expects a dose or an exception and never looks at a status."""

import warnings
from typing import Any

from rtplugin.planning.planner import optimize
from rtplugin.protocol import Protocol
from rtplugin.results.result import Plan
from rtplugin_converters.case import Case
from rtplugin_converters.errors import InputError


def plan_or_raise(case: Case, protocol: Protocol | None, **settings: Any) -> Plan:
    """A plan that keeps every limit. All that a report would warn of becomes a Python warning."""
    plan = optimize(case, protocol, **settings)
    if plan.fluence is None or plan.status == "unbounded":
        raise InputError(f"{plan.protocol.source}: {plan.explanation}")
    for text in filter(None, dict.fromkeys([*case.warnings, *plan.warnings, plan.explanation])):
        warnings.warn(text, stacklevel=2)
    return plan
