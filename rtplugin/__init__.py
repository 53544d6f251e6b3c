"""Research radiotherapy planning. Not a medical device.

case = rtplugin.load_case("study/", "dij.mat")
plan = rtplugin.optimize(case, rtplugin.load_protocol("protocol.toml"))
plan.save("out/")
"""

from collections.abc import Sequence
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from converters.arrays import make_case
    from converters.case import Case
    from converters.errors import InputError
    from rtplugin.angles.search import search_angles
    from rtplugin.plan import Plan
    from rtplugin.planning import Planner, optimize
    from rtplugin.protocol import Protocol, load_protocol

__version__ = "0.1.0"
__all__ = [
    "Case",
    "InputError",
    "Plan",
    "Planner",
    "Protocol",
    "__version__",
    "load_case",
    "load_protocol",
    "make_case",
    "optimize",
    "search_angles",
]

# Imported on first use, so that `rtplugin --help` does not wait for NumPy and its kin.
_HOMES = {
    "Case": "converters.case",
    "InputError": "converters.errors",
    "Plan": "rtplugin.plan",
    "Planner": "rtplugin.planning",
    "Protocol": "rtplugin.protocol",
    "load_protocol": "rtplugin.protocol",
    "make_case": "converters.arrays",
    "optimize": "rtplugin.planning",
    "search_angles": "rtplugin.angles.search",
}


def load_case(*paths: str | PathLike[str], select: str | Sequence[str] = ()) -> "Case":
    """Read one patient from files, folders and zip archives, in any order. Bad input raises `InputError`.

    Among several CT series, structure sets or doses, `select` chooses by file, folder, label or UID.
    """
    from converters.read import read_case

    return read_case([Path(path) for path in paths], [select] if isinstance(select, str) else select)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
