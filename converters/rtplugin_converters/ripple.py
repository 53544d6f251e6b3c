"""Negative values in a dose: the ripple of a spline beside a field's edge, or a difference of doses."""

from dataclasses import replace

import numpy as np

from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Volume

MOST_RIPPLE = 0.1  # of the peak, and of the sum: a cubic spline's beside a sharp edge


def without_ripple(dose: Volume, subject: object, warnings: list[str]) -> Volume:
    values = dose.values_zyx
    if (lowest := float(values.min())) >= 0:
        return dose
    positive = values.clip(min=0)
    total = positive.sum(dtype=float)
    if -lowest > MOST_RIPPLE * positive.max() or total - values.sum(dtype=float) > MOST_RIPPLE * total:
        raise InputError(
            f"{subject} holds negative values, down to {lowest:g}. Give a dose, not a difference."
        )
    count = np.count_nonzero(values < 0)
    warnings.append(
        f"The dose is slightly negative in {count:,} voxels, down to {lowest:.3g} Gy. They count as 0 Gy."
    )
    return replace(dose, values_zyx=positive)
