"""The weights of an earlier plan, as a guess at this one's."""

from os import PathLike
from pathlib import Path

import numpy as np

from rtplugin.results.result import Plan
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Floats

Earlier = Plan | str | PathLike[str]


def earlier_weights(earlier: Earlier, columns: int) -> Floats:
    """In the unit of the input matrix."""
    if isinstance(earlier, Plan):
        name, weights = "The plan given as a warm start", earlier.fluence
    elif not isinstance(earlier, str | PathLike):
        raise TypeError(f"warm_start is a {type(earlier).__name__}. Give a Plan, or its result folder.")
    else:
        path = Path(earlier) / "fluence.npy"
        name, weights = str(path), _read(path)
    if weights is None:
        raise InputError(f"{name} has no weights. Start from a plan that was solved.")
    if weights.shape != (columns,):
        raise InputError(
            f"{name} has {weights.size:,} weights, and this matrix {columns:,} beamlets. Start from a plan "
            "made "
            "with the same matrix."
        )
    if weights.dtype.kind != "f" or not (np.isfinite(weights).all() and weights.min() >= 0):
        raise InputError(f"{name} holds weights that are negative or no numbers. Start from another plan.")
    return np.array(weights, float)


def _read(path: Path) -> Floats:
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except (OSError, ValueError):
        raise InputError(
            f"{path} is missing or damaged. Give the result folder of a plan that was solved."
        ) from None
