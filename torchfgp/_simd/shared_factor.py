"""Solves with one dense Cholesky factor that all lanes share, for eight right-hand sides at a time."""

import numpy as np

from torchfgp._simd.compile import inlined
from torchfgp._simd.vector import fma, fnma, load, splat, store


@inlined
def eight_products(matrix: np.ndarray, first: int, solved: np.ndarray, count: int, out: np.ndarray) -> None:
    """Rows `first` to `first + 7` of a matrix, times the first `count` vectors."""
    a = b = c = d = e = f = g = h = splat(0.0)
    rows = matrix[first : first + 8]
    for j in range(np.uint64(count)):
        z = load(solved, j)
        a, b = fma(splat(rows[0, j]), z, a), fma(splat(rows[1, j]), z, b)
        c, d = fma(splat(rows[2, j]), z, c), fma(splat(rows[3, j]), z, d)
        e, f = fma(splat(rows[4, j]), z, e), fma(splat(rows[5, j]), z, f)
        g, h = fma(splat(rows[6, j]), z, g), fma(splat(rows[7, j]), z, h)
    for i, total in enumerate((a, b, c, d, e, f, g, h)):
        store(out, i, total)


@inlined
def substitute(matrix: np.ndarray, n: int, solved: np.ndarray, sums: np.ndarray) -> None:
    """Replace n vectors k by L^-1 k."""
    for first in range(0, n, 8):
        eight_products(matrix, first, solved, first, sums)
        for i in range(first, min(n, first + 8)):
            rest = load(solved, i) - load(sums, i - first)
            for j in range(first, i):
                rest = fnma(splat(matrix[i, j]), load(solved, j), rest)
            store(solved, i, rest * splat(1 / matrix[i, i]))
