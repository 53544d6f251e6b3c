"""Compiled loops over panels. Entries are stored in single precision; the arithmetic is that of the vectors.

Each call does every `parts`-th panel, which balances threads even when only a few rows have any weight.
"""

import numpy as np

from rtplugin_solver.arrays import Dense, Flags, Indices, Vector
from rtplugin_solver.linalg.compiled import helper, kernel
from rtplugin_solver.linalg.lanes import LANES, add_multiple, dot
from rtplugin_solver.linalg.panels import Panels

STRIPE = 8  # panels, so that threads seldom write to the same cache line
AHEAD = 8  # rows: how early they are fetched from memory


@helper
def _panel(a: Panels, p: int) -> tuple[int, Indices, Dense]:
    """Its first row, its columns and its entries."""
    columns = a.columns[a.starts[p] : a.starts[p + 1]]
    return (
        a.rows[p],
        columns,
        a.values[a.offsets[p] : a.offsets[p + 1]].reshape(a.rows[p + 1] - a.rows[p], len(columns)),
    )


@helper
def _share(a: Panels, part: int, parts: int) -> Indices:
    share, count = np.empty(len(a.rows), np.int64), 0
    for p in range(len(a.rows) - 1):
        share[count] = p
        count += p // STRIPE % parts == part
    return share[:count]


@helper
def _starts(a: Panels, marks: Vector | Flags, share: Indices) -> Indices:
    """Where each marked row of these panels begins in `a.values`. The last is repeated `AHEAD` times."""
    starts, count = np.empty(len(marks) + AHEAD + 1, np.int64), 0
    for p in share:
        width = a.starts[p + 1] - a.starts[p]
        for i in range(a.rows[p + 1] - a.rows[p]):
            starts[count] = a.offsets[p] + i * width
            count += marks[a.rows[p] + i] != 0
    starts[count : count + AHEAD] = starts[count - 1] if count else 0
    return starts


@helper
def _room(like: Vector) -> Vector:
    """For the columns of any panel, from the start of a cache line."""
    room = np.zeros(len(like) + 2 * LANES, like.dtype)
    return room[-np.int64(room.ctypes.data) % (LANES * 4) // room.itemsize :]


@helper
def _gather(x: Vector, columns: Indices, near: Vector) -> None:
    for j in range(len(columns)):
        near[j] = x[columns[j]]
    near[len(columns) : len(columns) + LANES] = 0


@helper
def _scatter(near: Vector, columns: Indices, out: Vector) -> None:
    """And leaves zeros in `near`."""
    for j in range(len(columns)):
        out[columns[j]] += near[j]
    near[: len(columns) + LANES] = 0


@kernel
def add_product(a: Panels, wanted: Flags, x: Vector, out: Vector, part: int, parts: int) -> None:
    """`out += A @ x`, in the rows that are wanted."""
    share, near, k = _share(a, part, parts), _room(x), 0
    starts = _starts(a, wanted, share)
    for p in share:
        first, columns, entries = _panel(a, p)
        if wanted[first : first + len(entries)].any():
            _gather(x, columns, near)
            for row in range(first, first + len(entries)):
                if wanted[row]:
                    out[row] += dot(a.values, starts[k], starts[k + AHEAD], len(columns), near)
                    k += 1


@kernel
def add_transposed(a: Panels, y: Vector, out: Vector, part: int, parts: int) -> None:
    """`out += A.T @ y`."""
    share, total, k = _share(a, part, parts), _room(out), 0
    starts = _starts(a, y, share)
    for p in share:
        first, columns, entries = _panel(a, p)
        if y[first : first + len(entries)].any():
            for factor in y[first : first + len(entries)]:
                if factor != 0:
                    add_multiple(a.values, starts[k], starts[k + AHEAD], len(columns), total, factor)
                    k += 1
            _scatter(total, columns, out)


@kernel
def add_normal(a: Panels, weights: Vector, x: Vector, out: Vector, part: int, parts: int) -> None:
    """`out += A.T @ (weights * (A @ x))`, with one trip to memory."""
    share, near, total, k = _share(a, part, parts), _room(x), _room(x), 0
    starts = _starts(a, weights, share)
    for p in share:
        first, columns, entries = _panel(a, p)
        if weights[first : first + len(entries)].any():
            _gather(x, columns, near)
            for weight in weights[first : first + len(entries)]:
                if weight != 0:
                    factor = weight * dot(a.values, starts[k], starts[k + AHEAD], len(columns), near)
                    add_multiple(a.values, starts[k], starts[k + AHEAD], len(columns), total, factor)
                    k += 1
            _scatter(total, columns, out)


@kernel
def add_squares(a: Panels, y: Vector, out: Vector, part: int, parts: int) -> None:
    """`out += (A**2).T @ y`."""
    near = _room(out)
    for p in _share(a, part, parts):
        first, columns, entries = _panel(a, p)
        if y[first : first + len(entries)].any():
            for i in range(len(entries)):
                line, factor = entries[i], y[first + i]
                for j in range(len(line) if factor != 0 else 0):
                    near[j] += factor * line[j] * line[j]
            _scatter(near, columns, out)


@kernel
def raise_maxima(a: Panels, y: Vector, out: Vector, part: int, parts: int) -> None:
    """`out = maximum(out, largest magnitude in each column of diag(y) @ A)`."""
    near = _room(out)
    for p in _share(a, part, parts):
        first, columns, entries = _panel(a, p)
        _gather(out, columns, near)
        for i in range(len(entries)):
            line, factor = entries[i], y[first + i]
            for j in range(len(line)):
                near[j] = max(near[j], factor * abs(line[j]))
        for j in range(len(columns)):
            out[columns[j]] = near[j]


@kernel
def mark_large(a: Panels, count: int, share: float, large: Flags, part: int, parts: int) -> None:
    """For each of `a.columns` below `count`: whether it has this share of some row's largest entry."""
    for p in _share(a, part, parts):
        _, columns, entries = _panel(a, p)
        marks = large[a.starts[p] : a.starts[p] + np.searchsorted(columns, count)]
        for line in entries:
            top = np.float32(0)
            for j in range(len(marks)):
                top = max(top, abs(line[j]))
            least = np.float32(share * top)
            for j in range(len(marks)):
                marks[j] |= abs(line[j]) > least


@kernel
def mark_columns(a: Panels, counted: Flags, panels: Indices, used: Indices) -> None:
    for p in panels:
        for k in range(a.starts[p], a.starts[p + 1]):
            if counted[k]:
                used[a.columns[k]] = 1


@kernel
def fill_tile(
    a: Panels,
    counted: Flags,
    rows: Indices,
    panels: Indices,
    roots: Vector,
    scale: Vector,
    places: Indices,
    tile: Dense,
) -> None:
    """Write rows from the panels given, scaled on both sides, each column at its place or at none (-1)."""
    sources, targets = np.empty(len(places), np.uint32), np.empty(len(places), np.uint32)
    factors = np.empty(len(places))
    count = 0
    for index, row in enumerate(rows):
        first, columns, entries = _panel(a, panels[index])
        if index == 0 or panels[index] != panels[index - 1]:
            count, marks = 0, counted[a.starts[panels[index]] :]
            for j, column in enumerate(columns):
                if marks[j] and places[column] >= 0:
                    sources[count], targets[count], factors[count] = j, places[column], scale[column]
                    count += 1
        source, line, root = entries[row - first], tile[index], roots[row]
        line[:] = 0
        for j in range(count):
            line[targets[j]] = source[sources[j]] * factors[j] * root


@kernel
def add_mixes(
    a: Panels,
    spread: Panels,
    indptr: Indices,
    rows: Indices,
    panels: Indices,
    factors: Vector,
    scale: Vector,
    out: Dense,
) -> None:
    """`out += P @ A @ vstack([identity, spread]) * scale` for a sparse `P`, in the first columns of `out`."""
    count = len(scale)
    mix = np.zeros(count + spread.rows[-1])
    for index in range(len(out)):
        for k in range(indptr[index], indptr[index + 1]):
            first, columns, entries = _panel(a, panels[k])
            line = entries[rows[k] - first]
            for j in range(len(columns)):
                mix[columns[j]] += factors[k] * line[j]
        add_transposed(spread, mix[count:], mix, np.int64(0), np.int64(1))
        for j in range(count):
            out[index, j] += mix[j] * scale[j]
        mix[:] = 0


@kernel
def add_triangle(piece: Dense, places: Indices, whole: Dense) -> None:
    """`whole[places, places] += piece`, in the upper triangle. Places rise."""
    for i in range(len(places)):
        source, target, onward = piece[i, i:], whole[places[i]], places[i:]
        for j in range(len(onward)):
            target[onward[j]] += source[j]


@kernel
def take_triangle(whole: Dense, places: Indices, piece: Dense) -> None:
    """`piece = whole[places, places]`, likewise."""
    for i in range(len(places)):
        target, source, onward = piece[i, i:], whole[places[i]], places[i:]
        for j in range(len(onward)):
            target[j] = source[onward[j]]


@kernel
def put_columns(part: Dense, places: Indices, whole: Dense) -> None:
    """`whole[:, places] = part`."""
    for i in range(len(part)):
        for j in range(len(places)):
            whole[i, np.uint64(places[j])] = part[i, j]
