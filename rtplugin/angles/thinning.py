"""A few of a region's points, which stand for all of them."""

import numpy as np
from scipy.spatial import KDTree

from converters.geometry import Floats
from converters.sampling import Samples
from rtplugin.model import spatial_order

NEAR_MM = 15.0  # dose is high and steep within this of a target, so points are kept more densely there


def thinned(samples: Samples, targets: KDTree, most: int) -> Samples:
    """Evenly spread, and with the volume of those that are left out, so that means stay unbiased."""
    order = spatial_order(samples.points_mm)
    away_mm = targets.query(samples.points_mm[order], eps=0.2)[0]
    chances = _adding_up_to(most, 1 / (1 + away_mm / NEAR_MM) ** 2)
    is_kept = np.diff(np.floor(np.append(0, chances.cumsum()) + 0.5)) > 0
    kept = order[is_kept]
    volumes_cc = samples.volumes_cc[kept] / chances[is_kept]
    volumes_cc *= samples.volumes_cc.sum() / volumes_cc.sum()
    return Samples(samples.operator[kept], volumes_cc, samples.points_mm[kept], 0.0)


def _adding_up_to(total: int, importance: Floats) -> Floats:
    """Chances in proportion to `importance`, except that none is above 1."""
    if len(importance) <= total:
        return np.ones(len(importance))
    falling = np.sort(importance)[::-1]
    factors = (total - np.arange(total)) / falling[::-1].cumsum()[::-1][:total]  # if so many are certain
    return np.minimum(importance * factors[np.argmax(factors * falling[:total] <= 1)], 1)
