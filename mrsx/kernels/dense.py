"""Small dense linear algebra for compiled code.

At under a hundred unknowns these loops are as quick as LAPACK, start no threads, and round the same way in
every process. Each works on the leading block of arrays that may be larger.
"""

from typing import Any

import numpy as np

from mrsx.kernels.jit import Array, compiled, unsigned
from mrsx.kernels.lanes import lanes_of, load, store, width


@compiled
def products(left: Array, rows: int, right: Array, columns: int, lower: bool, zero: Any, out: Array) -> None:
    """out[i, j] += left[i] . right[j], summed in the precision of `zero`; if `lower`, only for j <= i.

    Works in tiles of 4 by 4, so all three arrays must reach the next multiple of four.
    """
    for i in range(0, rows, 4):
        for j in range(0, i + 1 if lower else columns, 4):
            s00 = s01 = s02 = s03 = s10 = s11 = s12 = s13 = zero
            s20 = s21 = s22 = s23 = s30 = s31 = s32 = s33 = zero
            for k in range(left.shape[1]):
                a0, a1 = type(zero)(left[i, k]), type(zero)(left[i + 1, k])
                a2, a3 = type(zero)(left[i + 2, k]), type(zero)(left[i + 3, k])
                b0, b1, b2, b3 = right[j, k], right[j + 1, k], right[j + 2, k], right[j + 3, k]
                s00, s01, s02, s03 = s00 + a0 * b0, s01 + a0 * b1, s02 + a0 * b2, s03 + a0 * b3
                s10, s11, s12, s13 = s10 + a1 * b0, s11 + a1 * b1, s12 + a1 * b2, s13 + a1 * b3
                s20, s21, s22, s23 = s20 + a2 * b0, s21 + a2 * b1, s22 + a2 * b2, s23 + a2 * b3
                s30, s31, s32, s33 = s30 + a3 * b0, s31 + a3 * b1, s32 + a3 * b2, s33 + a3 * b3
            tile = (s00, s01, s02, s03, s10, s11, s12, s13, s20, s21, s22, s23, s30, s31, s32, s33)
            for k in range(16):
                out[i + k // 4, j + k % 4] += tile[k]


@compiled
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


@compiled
def forward(factor: Array, size: int, vector: Array) -> None:
    """vector <- inverse(L) vector."""
    for i in range(unsigned(size)):
        total = vector[i]
        for k in range(i):
            total -= factor[i, k] * vector[k]
        vector[i] = total / factor[i, i]


@compiled
def backward(factor: Array, size: int, vector: Array) -> None:
    """vector <- inverse(L') vector."""
    for i in range(size - 1, -1, -1):
        value = vector[i] = vector[i] / factor[i, i]
        for k in range(unsigned(i)):
            vector[k] -= factor[i, k] * value


@compiled
def copy(source: Array, target: Array) -> None:
    """Fill a vector from the start of another. An assignment to a slice takes a second to compile."""
    for k in range(unsigned(len(target))):
        target[k] = source[k]


@compiled
def dot(a: Array, b: Array, size: int) -> float:
    total = 0.0
    for k in range(unsigned(size)):
        total += a[k] * b[k]
    return total


@compiled
def multiply(matrix: Array, size: int, vector: Array, out: Array) -> None:
    for i in range(unsigned(size)):
        total = 0.0
        for k in range(unsigned(size)):
            total += matrix[i, k] * vector[k]
        out[i] = total


@compiled
def invert(matrix: Array, scale: Array, ridge: float) -> Array:
    """The inverse of a symmetric matrix that `scale` brings to a unit diagonal, with `ridge` added to that.

    Gauss-Jordan elimination does more arithmetic than Cholesky's method, but all of it on whole rows. What is
    eliminated stays symmetric up to its sign, so only the lower triangle is kept (Goodnight's sweep).
    """
    n, like = len(matrix), lanes_of(scale)
    a, row = np.zeros((n, n + width(like))), np.zeros((1, n + width(like)))
    for i in range(unsigned(n)):
        for j in range(i):
            a[i, j] = matrix[i, j] * scale[i] * scale[j]
        a[i, i] = 1.0 + ridge
    for k in range(unsigned(n)):
        inverse = 1.0 / max(a[k, k], ridge)
        for j in range(unsigned(n)):
            row[0, j] = a[k, j] if j < k else a[j, k]
        for i in range(n):
            factor = load(row, 0, i, 0) * inverse
            for j in range(0, i + 1, width(like)):
                store(a, i, j, load(a, i, j, like) - factor * load(row, 0, j, like))
        for j in range(unsigned(n)):
            a[max(j, k), min(j, k)] = row[0, j] * inverse
        a[k, k] = -inverse
    out = np.empty((n, n))
    for i in range(unsigned(n)):
        for j in range(i + unsigned(1)):
            out[i, j] = out[j, i] = -a[i, j] * scale[i] * scale[j]
    return out
