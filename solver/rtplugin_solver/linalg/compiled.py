"""How loops are compiled: cached on disk, free of the interpreter lock, and free to reorder sums."""

from collections.abc import Callable
from functools import partial
from typing import Any

from numba import njit

_compiled = partial(
    njit, nogil=True, fastmath={"reassoc", "contract", "nsz"}, error_model="numpy", no_cfunc_wrapper=True
)


def helper(function: Callable[..., Any]) -> Any:
    """For kernels alone to call, which spares compiling a way in from Python."""
    return _compiled(no_cpython_wrapper=True)(function)


def kernel(function: Callable[..., Any]) -> Any:
    try:
        return _compiled(cache=True)(function)
    except RuntimeError:
        # Numba can write to none of its folders. A cache is code, so it stays out of the shared TMPDIR.
        return _compiled(cache=False)(function)
