"""The planning methods that a protocol can name. A new one is a module in `methods/` and a line here."""

from collections.abc import Callable
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any, Literal

Key = Literal["dose", "goals", "limits", "objectives"]


@dataclass(frozen=True)
class Method:
    name: str
    module: str  # holds a function of that name, from a `Task` to an `Outcome`
    pursues: Key  # in a structure's table
    keys: tuple[str, ...] = ()  # those at the top of a protocol that not every method has a use for
    is_weighted: bool = False  # whether a structure's `weight` weighs what the method pursues
    is_linear: bool = True

    @property
    def function(self) -> Callable[[Any], Any]:
        """Imported on first use, so that reading a protocol does not wait for the solver."""
        return resolve_name(f"rtplugin.methods.{self.module}:{self.name}")


# What is reported as `slpm`, where a protocol has goals and names no method.
GOALS_ALONE = Method("goals_alone", "goals.methods", "goals")
METHODS = {
    method.name: method
    for method in (
        Method("surprise", "fuzzy", "dose", ("voxel_sum",), is_weighted=True, is_linear=False),
        Method("flexible", "fuzzy", "dose"),
        Method("possibilistic", "fuzzy", "dose", ("voxel_sum",), is_weighted=True, is_linear=False),
        Method("weighted", "weighted", "objectives", ("super_pixels", "safeguards")),
        Method("elastic", "elastic", "limits", ("analysis",), is_weighted=True),
        Method("wishlist", "goals.methods", "goals", ("safeguards", "steps")),
        Method("cvar", "slpm.methods", "goals", ("safeguards", "uncertainty")),
        Method("slpm", "slpm.methods", "goals", ("safeguards", "uncertainty", "steps")),
    )
}
