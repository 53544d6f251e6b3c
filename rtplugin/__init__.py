"""Research radiotherapy planning. Not a medical device.

case = rtplugin.load_case("study/", "dij.mat")
plan = rtplugin.optimize(case, "protocol.toml")
print(plan.goals)
plan.save("out/")
"""

from collections.abc import Iterable, Sequence
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from rtplugin.version import __version__

if TYPE_CHECKING:
    from rtplugin.angles.search import search_angles
    from rtplugin.evaluation.evaluation import Evaluation
    from rtplugin.metrics.custom import register_cost
    from rtplugin.pareto.approximate import pareto_surface
    from rtplugin.pareto.surface import load_surface
    from rtplugin.planning.given_dose import evaluate
    from rtplugin.planning.planner import Planner, optimize
    from rtplugin.planning.recompute import compute_dose
    from rtplugin.protocol import Protocol, load_protocol
    from rtplugin.results.result import Plan
    from rtplugin_converters.arrays import make_case
    from rtplugin_converters.case import Case
    from rtplugin_converters.errors import InputError

__all__ = [
    "Case",
    "Evaluation",
    "InputError",
    "Plan",
    "Planner",
    "Protocol",
    "__version__",
    "compute_dose",
    "evaluate",
    "load_case",
    "load_protocol",
    "load_surface",
    "make_case",
    "optimize",
    "pareto_surface",
    "register_cost",
    "search_angles",
]

# Imported on first use, so that `rtplugin --help` does not wait for NumPy and its kin.
_HOMES = {
    "Case": "rtplugin_converters.case",
    "Evaluation": "rtplugin.evaluation.evaluation",
    "InputError": "rtplugin_converters.errors",
    "Plan": "rtplugin.results.result",
    "Planner": "rtplugin.planning.planner",
    "Protocol": "rtplugin.protocol",
    "compute_dose": "rtplugin.planning.recompute",
    "evaluate": "rtplugin.planning.given_dose",
    "load_protocol": "rtplugin.protocol",
    "load_surface": "rtplugin.pareto.surface",
    "make_case": "rtplugin_converters.arrays",
    "optimize": "rtplugin.planning.planner",
    "pareto_surface": "rtplugin.pareto.approximate",
    "register_cost": "rtplugin.metrics.custom",
    "search_angles": "rtplugin.angles.search",
}


def load_case(
    *paths: str | PathLike[str],
    select: str | PathLike[str] | Sequence[str | PathLike[str]] = (),
    sum_plans: bool = False,
) -> "Case":
    """Read one patient from files, folders and zip archives, in any order. Bad input raises `InputError`.

    Among several CT series, structure sets, plans or doses, `select` chooses by file, folder, label or UID.
    With `sum_plans`, the case's dose is the sum of the RTDOSEs of all plans, or of those selected.
    """
    from rtplugin_converters.read import read_case

    for path in paths:
        if not isinstance(path, str | PathLike):
            raise TypeError(
                f"load_case takes paths, each as an argument of its own, not a {type(path).__name__}."
            )
    selectors = list(select) if isinstance(select, Iterable) and not isinstance(select, str) else [select]
    if not all(isinstance(each, str | PathLike) for each in selectors):
        raise TypeError("select takes a path, a label or a UID as text, or a list of them.")
    return read_case([Path(path) for path in paths], [str(each) for each in selectors], sum_plans)


if not TYPE_CHECKING:  # or a misspelt name would pass a type check

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
