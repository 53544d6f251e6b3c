"""A sparse matrix as a run of small dense panels.

Rows that are neighbours in space use nearly the same columns. Stored densely on the union of those columns,
they need no index for each entry, and the processor's vector units can work on them.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from rtplugin_solver.arrays import Indices, Vector
from rtplugin_solver.linalg.compiled import kernel
from rtplugin_solver.linalg.lanes import LANES
from rtplugin_solver.linalg.threads import Threads

MOST_ROWS = 32
GATHER_ROWS = 3  # fetching a panel's columns costs as much as this many of its rows
RUN_ROWS = 2048  # that one thread groups at a time


class Panels(NamedTuple):
    """Panel `p` holds rows `rows[p]:rows[p + 1]`, one after the other, from `values[offsets[p]]`."""

    rows: Indices
    starts: Indices  # of each panel in `columns`
    columns: Indices  # rising within a panel
    offsets: Indices
    values: Vector  # single precision, and `LANES` zeros at the end


def as_panels(matrix: sparse.csr_array, order: Indices, threads: Threads) -> tuple[Panels, Panels | None]:
    """These rows, rounded to single precision, and what that rounding took away, if anything."""
    count, indptr = matrix.shape[1], matrix.indptr.astype(np.uint64)
    spans = np.column_stack([indptr[order], indptr[order + 1]])
    indices = matrix.indices.astype(np.int32, copy=False).view(np.uint32)
    data = matrix.data if matrix.dtype == np.float32 else matrix.data.astype(float, copy=False)
    runs = threads.map(
        lambda run: _group_rows(run, indices, count, int(np.diff(run).sum())),
        [spans[first : first + RUN_ROWS] for first in range(0, max(len(order), 1), RUN_ROWS)],
    )
    heights, widths, columns = map(np.concatenate, zip(*runs, strict=True))
    rows, starts, offsets = (np.append(0, np.cumsum(each)) for each in (heights, widths, heights * widths))
    parts = threads.parts_for(int(offsets[-1]))

    def filled(rest: bool) -> tuple[Panels, bool]:
        panels = Panels(rows, starts, columns, offsets, np.zeros(offsets[-1] + LANES, np.float32))
        return panels, any(
            threads.run(lambda part: _fill(panels, spans, indices, data, count, rest, part, parts), parts)
        )

    rounded, changed = filled(rest=False)
    return rounded, filled(rest=True)[0] if changed else None


@kernel
def _group_rows(
    spans: Indices, indices: Indices, count: int, all_entries: int
) -> tuple[Indices, Indices, Indices]:
    """Add rows to a panel for as long as that lowers its cost for each entry."""
    total = len(spans)
    heights, widths = np.zeros(total, np.int64), np.zeros(total, np.int64)
    columns = np.empty(all_entries + count + 1, np.uint32)
    used = np.zeros(count, np.uint8)
    panel = row = end = 0
    while row < total:
        start, first, cost, entries = end, row, np.inf, 1.0
        while row < min(total, first + MOST_ROWS):
            wider = end
            for k in range(spans[row, 0], spans[row, 1]):
                if not used[indices[k]]:
                    used[indices[k]] = 1
                    columns[wider] = indices[k]
                    wider += 1
            entries += spans[row, 1] - spans[row, 0]
            with_row = (wider - start) * (row + 1 - first + GATHER_ROWS) / entries
            if with_row > 1.05 * cost:
                for k in range(end, wider):
                    used[columns[k]] = 0
                break
            end, row, cost = wider, row + 1, min(with_row, cost)
        low, high = count, 0  # sorted by a scan, which among a million columns must keep to the panel's own
        for k in range(start, end):
            low, high = min(low, int(columns[k])), max(high, int(columns[k]))
        place = start
        for column in range(low, high + 1):
            columns[place], place, used[column] = column, place + used[column], 0
        heights[panel], widths[panel] = row - first, end - start
        panel += 1
    return heights[:panel], widths[:panel], columns[:end].copy()


@kernel
def _fill(
    panels: Panels,
    spans: Indices,
    indices: Indices,
    data: Vector,
    count: int,
    rest: bool,
    part: int,
    parts: int,
) -> bool:
    """Returns whether rounding changed any entry."""
    places = np.empty(count, np.uint32)
    changed, total = False, len(panels.rows) - 1
    for p in range(total * part // parts, total * (part + 1) // parts):
        columns = panels.columns[panels.starts[p] : panels.starts[p + 1]]
        for place, column in enumerate(columns):
            places[column] = place
        for i, row in enumerate(range(panels.rows[p], panels.rows[p + 1])):
            line = panels.values[panels.offsets[p] + i * len(columns) :]
            for k in range(spans[row, 0], spans[row, 1]):
                rounded = np.float32(data[k])
                changed |= rounded != data[k]
                line[places[indices[k]]] = data[k] - rounded if rest else rounded
    return changed
