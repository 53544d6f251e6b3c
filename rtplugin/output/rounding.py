"""Round a dose to an RTDOSE's pixels so that the goals and limits that it meets stay met.

An optimum sits exactly on its limits, so rounding to the nearest pixel would break about half of them. The
voxels under a broken one are pushed to its safe side, part of a step at a time, until none is broken.
"""

from dataclasses import dataclass, replace

import numpy as np

from rtplugin.evaluation.assess import ROUNDING, is_met
from rtplugin.evaluation.assessment import Assessment, Check
from rtplugin.metrics.dose import Distribution
from rtplugin.metrics.indices import IsodoseIndex
from rtplugin.protocol.requests import Criterion
from rtplugin_converters.dicom.export import DoseLayout, StoredDose
from rtplugin_converters.geometry import Floats
from rtplugin_converters.sampling import Samples, sample

MARGIN = 3e-7  # of the dose, for a reader that scales the pixels in single precision
PUSH = 0.25  # of a step
FARTHEST = 8  # steps from the true dose
MOST_ROUNDS = 100
BANDS = 16  # of dose, in each of which a metric's slope is found


@dataclass(frozen=True, eq=False)
class Reading:
    """A goal or limit as `rtplugin dvh` checks it."""

    check: Check
    samples: Samples

    def of(self, dose_gy: Floats) -> Distribution:
        return Distribution(self.samples.operator @ dose_gy, self.samples.volumes_cc)

    def value(self, dose_gy: Floats) -> float:
        return self.check.criterion.metric.value(self.of(dose_gy))


def stored_dose(assessment: Assessment, layout: DoseLayout) -> tuple[StoredDose, list[str]]:
    """The pixels, and a warning for each goal or limit that the plan meets and they do not."""
    dose = layout.applied(assessment.dose)
    stored, exact_gy = layout.rounded(dose), dose.values_zyx.ravel().astype(float)
    entries = {entry.label: entry for entry in assessment.structures}
    readings = []
    for check in (*assessment.limits, *assessment.goals):
        entry = entries[check.structure]
        if isinstance(check.criterion.metric, IsodoseIndex):  # one structure's samples do not tell it
            continue
        if check.met and len((samples := sample(entry.structure, dose.grid, entry.excluded)).volumes_cc):
            readings.append(Reading(check, samples))
    # What resampling has broken is beyond the reach of rounding.
    kept = [each for each in readings if is_met(each.check.criterion, each.value(exact_gy))]
    stored = _steered(stored, exact_gy, kept)
    stored_gy = stored.step_gy * stored.pixels_zyx.ravel()
    return stored, [
        f"{each.check.structure} meets {each.check.criterion.text} in the plan, but reads {value:.6g} "
        f"{each.check.criterion.metric.unit} in the RTDOSE."
        for each in readings
        if not is_met(each.check.criterion, value := each.value(stored_gy))
    ]


def _steered(stored: StoredDose, exact_gy: Floats, readings: list[Reading]) -> StoredDose:
    pixels, step_gy = stored.pixels_zyx.ravel().copy(), stored.step_gy
    top = int(pixels.max())
    unit = max(MARGIN * top, 1)  # steps; those of 32 bits are finer than the margin
    pushed = np.zeros(len(pixels))
    for _ in range(MOST_ROUNDS):
        stored_gy = step_gy * pixels
        pushes = [push for each in readings if (push := _push(each, stored_gy, exact_gy)) is not None]
        if not pushes:
            break
        total = np.sum(pushes, axis=0)
        moved = np.flatnonzero(total * exact_gy)  # a voxel with no dose keeps none
        pushed[moved] = np.clip(pushed[moved] + PUSH * total[moved], -FARTHEST, FARTHEST)
        pixels[moved] = np.rint(exact_gy[moved] / step_gy + unit * pushed[moved]).clip(0, top)
    return replace(stored, pixels_zyx=pixels.reshape(stored.pixels_zyx.shape))


def _push(reading: Reading, stored_gy: Floats, exact_gy: Floats) -> Floats | None:
    """From -1 to 1 for each voxel, or None if the criterion holds."""
    criterion, stored = reading.check.criterion, reading.of(stored_gy)
    readers = (replace(stored, dose_gy=stored.dose_gy * (1 + error)) for error in (-MARGIN, MARGIN))
    slack = 1e-12 * abs(criterion.bound)  # sums of volumes are not exact
    if all(criterion.excess(criterion.metric.value(each)) <= slack for each in readers):
        return None
    ways = -criterion.sign * _slopes(criterion, stored, reading.of(exact_gy))
    return np.clip(ways @ reading.samples.operator, -1, 1)


def _slopes(criterion: Criterion, stored: Distribution, exact: Distribution) -> Floats:
    """For each point: 1 if the metric rises with its dose, -1 if it falls, and 0 if it should stay."""
    metric, sign = criterion.metric, criterion.sign
    if point := metric.on_histogram(criterion.bound, exact.volume_cc):
        level_gy = point[0]
        was_safe = sign * (exact.dose_gy - level_gy) <= ROUNDING * max(level_gy, 1)
        return 1.0 * (was_safe & (sign * (stored.dose_gy - level_gy) >= -MARGIN * level_gy))
    bands = np.digitize(exact.dose_gy, np.linspace(exact.min_gy, exact.max_gy, BANDS + 1)[1:-1])
    raised = (replace(exact, dose_gy=exact.dose_gy * (1 + ROUNDING * (bands == n))) for n in range(BANDS))
    return np.sign([metric.value(each) - metric.value(exact) for each in raised])[bands]
