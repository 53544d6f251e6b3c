"""What can be read from a dose, one class each. To add a metric, add its class to `METRICS`."""

import re

from rtplugin.metrics import dose_volume, dose_volume_penalties, indices, penalties, statistics
from rtplugin.metrics.base import NUMBER, Metric

METRICS: dict[str, type[Metric]] = {
    metric.kind: metric
    for metric in (
        statistics.Mean,
        statistics.Max,
        statistics.Min,
        statistics.MaxMean,
        statistics.MinMean,
        statistics.HottestMean,
        statistics.ColdestMean,
        statistics.Geud,
        dose_volume.DoseAtPercent,
        dose_volume.DoseAtCc,
        dose_volume.PercentAtDose,
        dose_volume.CcAtDose,
        dose_volume.DoseAtColdPercent,
        dose_volume.DoseAtColdCc,
        dose_volume.ColdPercent,
        dose_volume.ColdCc,
        indices.PaddickConformity,
        indices.RtogConformity,
        indices.Homogeneity,
        indices.Gradient,
        indices.R50,
        penalties.AbsoluteDeviation,
        penalties.SquaredDeviation,
        penalties.SquaredOverdose,
        penalties.SquaredUnderdose,
        penalties.ReferenceDeviation,
        penalties.ReferenceOverdose,
        penalties.ReferenceUnderdose,
        penalties.Ltcp,
        penalties.SmoothPercentAtDose,
        penalties.MeanDeviation,
        penalties.SquaredMeanDeviation,
        penalties.SquaredGeudDeviation,
        dose_volume_penalties.MaxDvh,
        dose_volume_penalties.MinDvh,
    )
}
_HINTS = {
    rf"dc? ?{NUMBER}": "the volume needs a unit, as in D95% or D2cc",
    rf"c?v ?{NUMBER}": "the dose after V is ambiguous without its unit, as in V20Gy, V2000cGy or V95%",
    rf"c?v ?{NUMBER} ?%": "a V metric can only be a goal",
    rf"mo[hc] ?{NUMBER}": "the volume needs a percent sign, as in MOH10%",
    r"g?eud": "gEUD needs its exponent, as in gEUD(8)",
    r"(absdev|sq|ltcp).*": "write it as AbsDev(50Gy, 2, 1), SqDev(50Gy), SqOver(30Gy), SqUnder(50Gy), "
    "SqDev(reference) or LTCP(46Gy, 0.75)",
    r".*": "the metric is not known. Use Dmean, Dmin, Dmax, D95%, D2cc, V20Gy, gEUD(8), MOH10%, MOC5%, CI, "
    "HI, GI, or another from the manual",
}


def parse_metric(text: str) -> Metric:
    """`text` is in lower case, with single spaces. A `ValueError` says what to type."""
    for kind in METRICS.values():
        if metric := kind.parsed(text):
            return metric
    raise ValueError(next(hint for pattern, hint in _HINTS.items() if re.fullmatch(pattern, text)))
