"""Small dense linear algebra for compiled code.

At under a hundred unknowns these loops are as quick as LAPACK, start no threads, and round the same way in
every process. Each works on the leading block of arrays that may be larger.
"""

import numpy as np
from numba.extending import register_jitable

from mrsx.kernels.jit import Array, borrowing, compiled, integer, truth, unsigned
from mrsx.kernels.lanes import BYTES, lanes_of, load, store, wide_lanes_of, width

_PIVOTS = 4  # that are eliminated in one pass over a matrix
_WIDEST = BYTES // 2  # the singles in a wide vector


@register_jitable
def padded(count: int) -> int:
    """A length for rows that `add_products` may run over. An odd multiple of 16 spreads them over the cache."""
    return (-(-count // _WIDEST) * _WIDEST // 16 | 1) * 16


@borrowing
def add_products(left: Array, rows: int, right: Array, columns: int, depth: int, lower: bool, out: Array) -> None:
    """out[i, j] += left[k, i] * right[k, j] for k below `depth`, in the precision of `right`.

    If `lower`, it is needed only for j <= i. Works in tiles, so both axes of `out` must be `padded`, as must the rows
    of the others.
    """
    like = wide_lanes_of(right)
    for i in range(0, rows, 4):
        for j in range(0, min(i + 4, columns) if lower else columns, width(like)):
            a, b = load(out, i, j, like), load(out, i + 1, j, like)
            c, d = load(out, i + 2, j, like), load(out, i + 3, j, like)
            for k in range(depth):
                across = load(right, k, j, like)
                a = a + load(left, k, i, 0) * across
                b = b + load(left, k, i + 1, 0) * across
                c = c + load(left, k, i + 2, 0) * across
                d = d + load(left, k, i + 3, 0) * across
            store(out, i, j, a)
            store(out, i + 1, j, b)
            store(out, i + 2, j, c)
            store(out, i + 3, j, d)


@compiled
def zeros(rows: int, columns: int) -> Array:
    """As np.zeros, which takes far longer to compile. It is `aligned`."""
    room = np.empty(rows * columns + 8)
    first = -integer(room.ctypes.data) // 8 % 8
    out = room[first : first + rows * columns].reshape(rows, columns)
    out.fill(0.0)
    return out


@borrowing
def cholesky(a: Array, size: int, least_pivot: float) -> float:
    """Overwrite the lower triangle with L, where L L' = a. Returns the smallest pivot before its floor."""
    smallest = np.inf
    for j in range(unsigned(size)):
        pivot = a[j, j]
        for k in range(j):
            pivot -= a[j, k] * a[j, k]
        smallest = min(smallest, pivot)
        a[j, j] = np.sqrt(max(pivot, least_pivot))
        inverse = 1.0 / a[j, j]
        for i in range(j + unsigned(1), unsigned(size)):
            total = a[i, j]
            for k in range(j):
                total -= a[i, k] * a[j, k]
            a[i, j] = total * inverse
    return smallest


@borrowing
def forward(factor: Array, size: int, vector: Array) -> None:
    """vector <- inverse(L) vector."""
    for i in range(unsigned(size)):
        total = vector[i]
        for k in range(i):
            total -= factor[i, k] * vector[k]
        vector[i] = total / factor[i, i]


@borrowing
def backward(factor: Array, size: int, vector: Array) -> None:
    """vector <- inverse(L') vector."""
    for i in range(size - 1, -1, -1):
        value = vector[i] = vector[i] / factor[i, i]
        for k in range(unsigned(i)):
            vector[k] -= factor[i, k] * value


@borrowing
def copy(source: Array, target: Array) -> None:
    """Fill a vector from the start of another. An assignment to a slice takes a second to compile."""
    for k in range(unsigned(len(target))):
        target[k] = source[k]


@borrowing
def dot(a: Array, b: Array, size: int) -> float:
    total = 0.0
    for k in range(unsigned(size)):
        total += a[k] * b[k]
    return total


@borrowing
def multiply(matrix: Array, size: int, vector: Array, out: Array) -> None:
    """The first `size` rows times a vector. Four at a time, which share the loads of the vector."""
    for first in range(0, size, 4):
        i, j, k = min(first + 1, size - 1), min(first + 2, size - 1), min(first + 3, size - 1)
        a = b = c = d = 0.0
        for n in range(matrix.shape[1]):
            value = load(vector, 0, n, 0)
            a += load(matrix, first, n, 0) * value
            b += load(matrix, i, n, 0) * value
            c += load(matrix, j, n, 0) * value
            d += load(matrix, k, n, 0) * value
        out[k], out[j], out[i], out[first] = d, c, b, a


@borrowing
def _sweep(panel: Array, first: int, depth: int, ridge: float, before: Array, scaled: Array) -> None:
    """Eliminate the pivots from `first` on within their own rows. Keeps each row as its turn found it."""
    like = lanes_of(panel)
    for q in range(depth):
        pivot = first + q
        inverse = 1.0 / max(panel[q, pivot], ridge)
        for j in range(0, panel.shape[1], width(like)):
            row = load(panel, q, j, like)
            store(before, q, j, row)
            store(scaled, q, j, row * -inverse)
            store(panel, q, j, row * inverse)
        panel[q, pivot] = -inverse
        for r in range(depth):
            if r != q:
                factor = panel[r, pivot] * inverse
                for j in range(0, panel.shape[1], width(like)):
                    store(panel, r, j, load(panel, r, j, like) - factor * load(before, q, j, like))
                panel[r, pivot] = factor


@compiled
def invert(matrix: Array, scale: Array, ridge: float) -> Array:
    """The inverse of a symmetric matrix that `scale` brings to a unit diagonal, with `ridge` added to that.

    Gauss-Jordan elimination does more arithmetic than Cholesky's method, but all of it on whole rows. What is
    eliminated stays symmetric up to its sign, so only the lower triangle is kept (Goodnight's sweep).
    """
    n, length, pivots = len(matrix), padded(len(matrix)), integer(_PIVOTS)
    a, panel, before, scaled = (
        zeros(length, length),
        zeros(pivots, length),
        zeros(pivots, length),
        zeros(pivots, length),
    )
    for i in range(unsigned(n)):
        for j in range(i):
            a[i, j] = matrix[i, j] * scale[i] * scale[j]
        a[i, i] = 1.0 + ridge
    for first in range(0, n, pivots):
        depth = min(pivots, n - first)
        for q in range(depth):
            for j in range(n):
                store(panel, q, j, load(a, max(j, first + q), min(j, first + q), 0))
        _sweep(panel, first, depth, ridge, before, scaled)
        add_products(scaled, n, before, n, depth, truth(True), a)
        for q in range(depth):
            for j in range(n):
                store(a, max(j, first + q), min(j, first + q), load(panel, q, j, 0))
    out = np.empty((n, n))
    for i in range(unsigned(n)):
        for j in range(i + unsigned(1)):
            out[i, j] = out[j, i] = -a[i, j] * scale[i] * scale[j]
    return out
