"""`dvh.csv`, written and read: dose, then the cumulative volume of each structure in percent."""

import csv
import re
from pathlib import Path

import numpy as np

from rtplugin.evaluation.assessment import Assessment
from rtplugin.evaluation.dvh import cumulative_percent, dose_levels_gy, least_percent, most_percent
from rtplugin.metrics.dose import Distribution
from rtplugin.results.record import REMEDY, RESULT, KnownDose, Record, Statistics
from rtplugin_converters.errors import InputError
from rtplugin_converters.geometry import Floats

DOSE_COLUMN = "dose_gy"
AT_LEAST, AT_MOST = " (at least)", " (at most)"  # end the titles of the bounds on an undefined curve
ROUNDING = 3e-6  # of a share, in the file
# Where the list separator is a semicolon, Excel starts a new cell after each one.
_BEFORE_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@])")


def write_dvh_csv(assessment: Assessment, path: Path) -> None:
    levels_gy = dose_levels_gy(assessment)
    names = [column_title(entry.label) for entry in assessment.structures]
    curves = [cumulative_percent(entry.distribution, levels_gy) for entry in assessment.structures]
    for entry in assessment.structures:
        if entry.distribution.unknown_cc:
            names += [column_title(entry.label + bound) for bound in (AT_LEAST, AT_MOST)]
            curves += [percent(entry.distribution, levels_gy) for percent in (least_percent, most_percent)]
    # Excel needs a byte-order mark to see UTF-8, but simple scripts trip over one.
    encoding = "ascii" if "".join(names).isascii() else "utf-8-sig"
    with path.open("w", newline="", encoding=encoding) as file:
        table = csv.writer(file)
        table.writerow([DOSE_COLUMN, *names])
        table.writerows([f"{value:.6g}" for value in row] for row in np.column_stack([levels_gy, *curves]))


def column_title(label: str) -> str:
    name = label.encode(errors="replace").decode()
    return f"'{name}" if name == DOSE_COLUMN else _BEFORE_FORMULA.sub(r"\1'", name)


def read_histograms(path: Path, record: Record) -> dict[str, Distribution]:
    """Each bin's volume, at the bin's middle."""
    if not path.is_file():
        raise InputError(f"{path}: is missing. {REMEDY}")
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            titles, *rows = filter(None, csv.reader(file))
        columns = dict(zip(titles, np.array(rows, float).T, strict=True))
        histograms = {}
        for label, exact in record.structures.items():
            titles = [label + AT_LEAST, label + AT_MOST] if exact.unknown_cc else [label, label]
            least, most = (columns[column_title(title)] / 100 for title in titles)
            if not (histogram := _histogram(columns[DOSE_COLUMN], least, most, exact)):
                raise InputError(f'{path}: does not agree with {RESULT} on the dose in "{label}". {REMEDY}')
            histograms[label] = histogram
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, csv.Error) as error:
        raise InputError(f"{path}: is damaged, or was saved again by another program. {REMEDY}") from error
    return histograms


def _histogram(levels_gy: Floats, least: Floats, most: Floats, exact: Statistics) -> Distribution | None:
    """From the bounds on a curve, as shares. None if they are not those of these statistics."""
    known = exact.known or KnownDose(exact.min_gy or 0.0, exact.mean_gy or 0.0, exact.max_gy or 0.0)
    step_gy, unknown = levels_gy[1] - levels_gy[0], exact.unknown_cc / exact.volume_cc
    # The upper bound is the known part's curve, with all the rest on top of it.
    shares = -np.diff(most, append=most[-1] if unknown else 0.0)
    rest = -np.diff(least - most + unknown, append=0.0)
    middles_gy = levels_gy + step_gy / 2
    is_whole = np.isclose(shares[shares > 0].sum() + unknown, 1)
    if not (is_whole and abs(shares @ middles_gy - (1 - unknown) * known.mean_gy) <= step_gy):
        return None
    doses_gy = np.append(levels_gy, middles_gy.clip(known.min_gy, known.max_gy))
    is_unknown = np.arange(len(doses_gy)) < len(rest)
    shares = np.append(np.where(rest > min(ROUNDING, unknown / 2), rest, 0), shares)
    kept = np.flatnonzero(shares > 0)
    kept = kept[doses_gy[kept].argsort(kind="stable")]
    return Distribution(doses_gy[kept], exact.volume_cc * shares[kept], is_unknown=is_unknown[kept])
