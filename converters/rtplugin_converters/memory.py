"""Refusing at once what cannot fit in memory."""

from rtplugin_converters.errors import InputError
from rtplugin_converters.resources import free_memory


def require_memory(
    size: float, task: str, remedy: str = "Use a machine or a job with more, or a smaller case."
) -> None:
    """`size` is in bytes. `task` opens the message, as in "Reading case.mat"."""
    free = free_memory()
    if size > free:
        raise InputError(
            f"{task} needs about {size / 1e9:,.1f} GB of memory, and {free / 1e9:.1f} GB is free. {remedy}"
        )
