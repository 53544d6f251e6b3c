"""The dose in each row of a matrix, as structures read it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rtplugin.metrics.dose import NO_OTHERS, Distribution, OtherDoses
from rtplugin_converters.geometry import Floats
from rtplugin_converters.sampling import Samples


@dataclass(frozen=True, eq=False)
class RowDoses:
    dose_gy: Floats
    is_partial: NDArray[np.bool_] | None = None  # where a given dose holds only the part that is known
    others: OtherDoses = NO_OTHERS  # the background is added to the dose

    def at(self, *parts: Samples) -> Distribution:
        others = [self.others.at(part) for part in parts]
        return Distribution(
            np.concatenate(
                [p.operator @ self.dose_gy + o.background_gy for p, o in zip(parts, others, strict=True)]
            ),
            np.concatenate([part.volumes_cc for part in parts]),
            is_unknown=np.concatenate([self._is_unknown(part) for part in parts]),
            others=others[0] if len(parts) == 1 else NO_OTHERS,
        )

    def _is_unknown(self, samples: Samples) -> NDArray[np.bool_]:
        if self.is_partial is None:
            return samples.is_outside
        return samples.is_outside | (samples.operator @ self.is_partial > 0)
