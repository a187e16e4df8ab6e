"""The compiled parts of `joint.py`: inner products of an exact GP's L^-1 k, and passes through a factor."""

import numpy as np

from torchfgp._parallel import run_ranges
from torchfgp._simd.cholesky import ALL_LANES
from torchfgp._simd.compile import compiled, inlined, routine
from torchfgp._simd.vector import LANES, Vector, at_most, fma, lane, load, scratch, splat, store

_NEGLIGIBLE = 1e-22  # a squared dependence below this share of the variance is not passed on


def set_products(vectors: np.ndarray, sets: np.ndarray) -> np.ndarray:
    """The inner products (T, s, s) within sets (T, s) of vectors (Q, size), and zero for row -1.

    A set takes from the one before it the products of the rows that they share, so list alike sets together.
    """
    out = np.empty((*sets.shape, sets.shape[1]))
    run_ranges(lambda a, b: _set_products(vectors, sets, out, a, b), len(sets), vectors.shape[1] * sets.shape[1])
    return out


@inlined
def _total(value: Vector) -> float:
    total = 0.0
    for i in range(LANES):
        total += lane(value, i)
    return total


@routine
def _new_products(vectors: np.ndarray, rows: np.ndarray, places: np.ndarray, known: int, out: np.ndarray) -> None:
    """Products of `rows[places]`, except those among the first `known`: two by four at a time, read where they lie."""
    length = vectors.shape[1] // LANES
    for i in range(known & ~1, len(places), 2):
        first, second = length * max(0, rows[places[i]]), length * max(0, rows[places[i + 1]])
        for j in range(0, i + 2, 4):
            p, q = length * max(0, rows[places[j]]), length * max(0, rows[places[j + 1]])
            r, s = length * max(0, rows[places[j + 2]]), length * max(0, rows[places[j + 3]])
            a = b = c = d = e = f = g = h = splat(0.0)
            for k in range(length):
                u, v = load(vectors, first + k), load(vectors, second + k)
                w, x, y, z = load(vectors, p + k), load(vectors, q + k), load(vectors, r + k), load(vectors, s + k)
                a, b, c, d = fma(w, u, a), fma(x, u, b), fma(y, u, c), fma(z, u, d)
                e, f, g, h = fma(w, v, e), fma(x, v, f), fma(y, v, g), fma(z, v, h)
            for k, value in enumerate((a, b, c, d, e, f, g, h)):
                one, other = places[i + k // 4], places[j + k % 4]
                out[one, other] = out[other, one] = _total(value) if min(rows[one], rows[other]) >= 0 else 0.0


@compiled
def _set_products(vectors: np.ndarray, sets: np.ndarray, out: np.ndarray, start: int, stop: int) -> None:
    size = sets.shape[1]
    places, before = np.empty(size, np.int64), np.empty(size, np.int64)
    for t in range(start, stop):
        known, new = 0, size  # `places` lists the shared rows first, and `before` has their places in the last set
        for i in range(size):
            found = -1
            for j in range(size if t > start else 0):
                found = j if sets[t - 1, j] == sets[t, i] else found
            if found >= 0:
                places[known], before[known] = i, found
                known += 1
            else:
                new -= 1
                places[new] = i
        for i in range(known):
            for j in range(known):
                out[t, places[i], places[j]] = out[t - 1, before[i], before[j]]
        _new_products(vectors, sets[t], places, known, out[t])


@compiled
def substitute(earlier: np.ndarray, coefficients: np.ndarray, values: np.ndarray, start: int, stop: int) -> None:
    """Forward substitution in columns `start` to `stop - 1`."""
    for i in range(len(values)):
        own = values[i, start:stop]
        for k in range(earlier.shape[1]):
            if earlier[i, k] >= 0:
                other, coefficient = values[earlier[i, k], start:stop], coefficients[i, k]
                for c in range(len(own)):
                    own[c] += coefficient * other[c]


@compiled
def variances(
    earlier: np.ndarray,
    coefficients: np.ndarray,
    deviations: np.ndarray,
    places: np.ndarray,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """One query in each lane: pass its dependence back through the order, summing its squared share of each z."""
    dependence, reached = scratch(len(places)), np.zeros(len(places), np.bool_)
    for i in range(len(places)):
        store(dependence, i, splat(0.0))
    for block in range(start, stop):
        total, last = splat(0.0), 0
        for item in range(LANES * block, min(len(places), LANES * (block + 1))):
            dependence[places[item] * LANES + item % LANES], reached[places[item]] = 1.0, True
            last = max(last, places[item])
        for i in range(last, -1, -1):
            if reached[i]:
                own, reached[i] = load(dependence, i), False
                store(dependence, i, splat(0.0))
                if at_most(own * own, total * splat(_NEGLIGIBLE)) == ALL_LANES:
                    continue
                total = fma(own * own, splat(deviations[i] ** 2), total)
                for k in range(earlier.shape[1]):
                    j = earlier[i, k]
                    if j >= 0:
                        store(dependence, j, fma(splat(coefficients[i, k]), own, load(dependence, j)))
                        reached[j] = True
        store(out, block, total)
