"""Correlation matrices and their Cholesky factors, an independent problem in each lane.

Rows are handled four at a time, as a *strip*: entry (r, k) of a strip that starts at vector `base` is vector
`base + 4 k + r`. A factor is its strips end to end, each as long as its last row, with reciprocals on the diagonal.
Points use the same layout: coordinate k of point `4 s + r` is vector `4 (s d + k) + r`.

A kernel is a *form* of `FORM` vectors, as made by `gp.kernels.forms`: whether it is Gaussian, three coefficients of its
polynomial, and four of its slope's.
"""

import numpy as np

from torchfgp._simd.compile import HAS_AVX512, inlined, routine
from torchfgp._simd.vector import (
    LANES,
    Vector,
    at_most,
    exp_negative,
    fma,
    fnma,
    load,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
    where_positive,
)

FORM = 8
ALL_LANES = 2**LANES - 1
FIRST_JITTER = 1e-10
LAST_JITTER = 1e-2
_UNCORRELATED = 100.0  # a radius beyond which nothing is left
_FAR = 1e6  # an absent neighbour is a point this far from every other
Four = tuple[Vector, Vector, Vector, Vector]


@inlined
def strip_start(strip: int) -> int:
    """Where a strip of a factor begins; also the length of a factor with that many strips."""
    return 8 * strip * (strip + 1)


@inlined
def load4(buffer: np.ndarray, at: int) -> Four:
    return load(buffer, at), load(buffer, at + 1), load(buffer, at + 2), load(buffer, at + 3)


@inlined
def store4(buffer: np.ndarray, at: int, a: Four) -> None:
    store(buffer, at, a[0])
    store(buffer, at + 1, a[1])
    store(buffer, at + 2, a[2])
    store(buffer, at + 3, a[3])


@inlined
def less4(a: Four, b: Four, c: Vector) -> Four:
    """a - b c."""
    return fnma(b[0], c, a[0]), fnma(b[1], c, a[1]), fnma(b[2], c, a[2]), fnma(b[3], c, a[3])


@inlined
def times4(a: Four, c: Vector) -> Four:
    return a[0] * c, a[1] * c, a[2] * c, a[3] * c


@inlined
def radius(squared: Vector, form: np.ndarray) -> Vector:
    """What a kernel decays with: the distance, or for a Gaussian its square."""
    return minimum(where_positive(load(form, 0), squared, sqrt(squared)), splat(_UNCORRELATED))


@inlined
def _polynomial(r: Vector, form: np.ndarray) -> Vector:
    return fma(fma(fma(load(form, 3), r, load(form, 2)), r, load(form, 1)), r, splat(1.0))


@inlined
def correlation_and_slope(r: Vector, form: np.ndarray) -> tuple[Vector, Vector]:
    """The kernel at a `radius`, and its derivative in the squared distance."""
    decay = exp_negative(r)
    slope = fma(fma(load(form, 6), r, load(form, 5)), r, load(form, 4)) + load(form, 7) / maximum(r, splat(1e-15))
    return _polynomial(r, form) * decay, slope * decay


@inlined
def _two_radii(buffer: np.ndarray, at: int, stop: int, form: np.ndarray) -> tuple[Vector, Vector]:
    """Loops take these one turn ahead, so that nothing waits for a square root."""
    at = min(at, stop - 2)
    return radius(load(buffer, at), form), radius(load(buffer, at + 1), form)


@inlined
def all_gaussian(form: np.ndarray) -> bool:
    return at_most(splat(1.0), load(form, 0)) == ALL_LANES


@routine
def gather_points(
    points: np.ndarray, lane: int, size: int, x: np.ndarray, rows: np.ndarray, centre: np.ndarray, scales: np.ndarray
) -> None:
    """Fill one lane with `size` points `(x[row] - centre) * scales`; those past `rows`, or with row -1, are absent."""
    d = x.shape[1]
    for i in range(size):
        at = np.uint64((4 * (i >> 2) * d + (i & 3)) * LANES + lane)
        if i < len(rows) and rows[i] >= 0:
            row = np.uint64(rows[i])
            for k in range(np.uint64(d)):
                points[at + np.uint64(4 * LANES) * k] = (x[row, k] - centre[k]) * scales[k]
        else:
            for k in range(np.uint64(d)):
                points[at + np.uint64(4 * LANES) * k] = _FAR * (i + 1)


@routine
def squared_distances(out: np.ndarray, base: int, points: np.ndarray, d: int, strip: int) -> None:
    """Write the strip of squared distances from points `4 strip` to `4 strip + 3` to all points up to them."""
    for j in range(4 * strip + 4):
        other = 4 * (j >> 2) * d + (j & 3)
        a = b = c = e = splat(0.0)
        for k in range(d):
            p, u = load4(points, 4 * (strip * d + k)), load(points, other + 4 * k)
            s, t, v, w = p[0] - u, p[1] - u, p[2] - u, p[3] - u
            a, b, c, e = fma(s, s, a), fma(t, t, b), fma(v, v, c), fma(w, w, e)
        store4(out, base + 4 * j, (a, b, c, e))


@routine
def correlate(buffer: np.ndarray, start: int, stop: int, form: np.ndarray) -> None:
    """Turn squared distances into correlations in place; the count is a multiple of four."""
    if all_gaussian(form):
        for i in range(start, stop):
            store(buffer, i, exp_negative(minimum(load(buffer, i), splat(_UNCORRELATED))))
    elif stop > start:
        ahead = _two_radii(buffer, start, stop, form)
        for i in range(start, stop, 2):
            r, s = ahead
            ahead = _two_radii(buffer, i + 2, stop, form)
            store(buffer, i, _polynomial(r, form) * exp_negative(r))
            store(buffer, i + 1, _polynomial(s, form) * exp_negative(s))


@inlined
def _reduced_block(rows: np.ndarray, base: int, factor: np.ndarray, strip: int) -> tuple[Four, Four, Four, Four]:
    """Four columns of a strip, less the products of its earlier columns with a strip of the factor."""
    at, other = base + 16 * strip, strip_start(strip)
    a, b, c, e = load4(rows, at), load4(rows, at + 4), load4(rows, at + 8), load4(rows, at + 12)
    if HAS_AVX512:
        for k in range(0, 16 * strip, 4):
            x, u = load4(rows, base + k), load4(factor, other + k)
            a, b, c, e = less4(a, x, u[0]), less4(b, x, u[1]), less4(c, x, u[2]), less4(e, x, u[3])
        return a, b, c, e
    for k in range(0, 16 * strip, 4):  # sixteen registers hold the sums of only two columns
        x = load4(rows, base + k)
        a, b = less4(a, x, load(factor, other + k)), less4(b, x, load(factor, other + k + 1))
    for k in range(0, 16 * strip, 4):
        x = load4(rows, base + k)
        c, e = less4(c, x, load(factor, other + k + 2)), less4(e, x, load(factor, other + k + 3))
    return a, b, c, e


@routine
def forward_solve(rows: np.ndarray, base: int, factor: np.ndarray, strips: int) -> None:
    """Replace the four rows b of a strip by L^-1 b, where L is the factor's first `strips` strips."""
    for strip in range(strips):
        a, b, c, e = _reduced_block(rows, base, factor, strip)
        corner = strip_start(strip) + 16 * strip
        a = times4(a, load(factor, corner))
        b = times4(less4(b, a, load(factor, corner + 1)), load(factor, corner + 5))
        c = less4(less4(c, a, load(factor, corner + 2)), b, load(factor, corner + 6))
        c = times4(c, load(factor, corner + 10))
        e = less4(less4(e, a, load(factor, corner + 3)), b, load(factor, corner + 7))
        e = times4(less4(e, c, load(factor, corner + 11)), load(factor, corner + 15))
        at = base + 16 * strip
        store4(rows, at, a)
        store4(rows, at + 4, b)
        store4(rows, at + 8, c)
        store4(rows, at + 12, e)


@routine
def factor_strip(factor: np.ndarray, strip: int, diagonal: np.ndarray) -> int:
    """Extend a factor by a strip of correlations, adding `diagonal` to it. Returns the bits of the lanes that held."""
    base = strip_start(strip)
    forward_solve(factor, base, factor, strip)
    a, b, c, e = _reduced_block(factor, base, factor, strip)
    extra, one = load4(diagonal, 4 * strip), splat(1.0)
    first = one / sqrt(a[0] + extra[0])
    a = times4(a, first)
    b = less4(b, a, a[1])
    second = one / sqrt(b[1] + extra[1])
    b = times4(b, second)
    c = less4(less4(c, a, a[2]), b, b[2])
    third = one / sqrt(c[2] + extra[2])
    c = times4(c, third)
    fourth = one / sqrt(fnma(c[3], c[3], fnma(b[3], b[3], fnma(a[3], a[3], e[3]))) + extra[3])
    corner, zero = base + 16 * strip, splat(0.0)
    store4(factor, corner, (first, a[1], a[2], a[3]))
    store4(factor, corner + 4, (zero, second, b[2], b[3]))
    store4(factor, corner + 8, (zero, zero, third, c[3]))
    store4(factor, corner + 12, (zero, zero, zero, fourth))
    return at_most(first + second + third + fourth, splat(3e7))  # a pivot at rounding level, or NaN, fails


@routine
def raise_jitter(jitter: np.ndarray, diagonal: np.ndarray, size: int, held: int) -> bool:
    """Add the next jitter to the diagonal of each lane that failed. False if there is nothing left to try."""
    retry = False
    for lane in range(LANES):
        if not (held >> lane) & 1 and jitter[lane] < 0.5 * LAST_JITTER:
            step = max(FIRST_JITTER, 9 * jitter[lane])
            jitter[lane] += step
            for i in range(size):
                diagonal[i * LANES + lane] += step
            retry = True
    return retry


@routine
def factorise(
    factor: np.ndarray,
    points: np.ndarray,
    d: int,
    strips: int,
    form: np.ndarray,
    diagonal: np.ndarray,
    jitter: np.ndarray,
) -> None:
    """Factor the points' correlation matrix plus `diagonal`. `jitter` gets what each lane needed besides."""
    store(jitter, 0, splat(0.0))
    while True:
        held = ALL_LANES
        for strip in range(strips):
            squared_distances(factor, strip_start(strip), points, d, strip)
            correlate(factor, strip_start(strip), strip_start(strip + 1), form)
            held &= factor_strip(factor, strip, diagonal)
        if not raise_jitter(jitter, diagonal, 4 * strips, held):
            return


@routine
def correlate_with_slopes(values: np.ndarray, slopes: np.ndarray, start: int, stop: int, form: np.ndarray) -> None:
    """`correlate`, which also writes the derivatives in the squared distances."""
    if stop == start:
        return
    ahead = _two_radii(values, start, stop, form)
    for i in range(start, stop, 2):
        r, s = ahead
        ahead = _two_radii(values, i + 2, stop, form)
        a = correlation_and_slope(r, form)
        b = correlation_and_slope(s, form)
        store(values, i, a[0])
        store(values, i + 1, b[0])
        store(slopes, i, a[1])
        store(slopes, i + 1, b[1])


@routine
def factorise_with_slopes(buffers: tuple, d: int, strips: int) -> None:
    """`factorise`, which also keeps each correlation's slope, laid out like the factor."""
    points, factor, slopes, form, diagonal, jitter = buffers
    store(jitter, 0, splat(0.0))
    while True:
        held = ALL_LANES
        for strip in range(strips):
            squared_distances(factor, strip_start(strip), points, d, strip)
            correlate_with_slopes(factor, slopes, strip_start(strip), strip_start(strip + 1), form)
            held &= factor_strip(factor, strip, diagonal)
        if not raise_jitter(jitter, diagonal, 4 * strips, held):
            return


@routine
def backward_solve(rows: np.ndarray, at: int, factor: np.ndarray, strips: int) -> None:
    """Replace one row b of a strip, whose entry k is vector `at + 4 k`, by L^-T b."""
    for strip in range(strips - 1, -1, -1):
        base, own = strip_start(strip), at + 16 * strip
        corner = base + 16 * strip
        e = load(rows, own + 12) * load(factor, corner + 15)
        c = fnma(e, load(factor, corner + 11), load(rows, own + 8)) * load(factor, corner + 10)
        b = fnma(c, load(factor, corner + 6), fnma(e, load(factor, corner + 7), load(rows, own + 4)))
        b = b * load(factor, corner + 5)
        a = fnma(c, load(factor, corner + 2), fnma(e, load(factor, corner + 3), load(rows, own)))
        a = fnma(b, load(factor, corner + 1), a) * load(factor, corner)
        store(rows, own, a)
        store(rows, own + 4, b)
        store(rows, own + 8, c)
        store(rows, own + 12, e)
        for k in range(0, 16 * strip, 4):
            u = load4(factor, base + k)
            store(rows, at + k, fnma(a, u[0], fnma(b, u[1], fnma(c, u[2], fnma(e, u[3], load(rows, at + k))))))


@routine
def squared_norms(rows: np.ndarray, at: int, points: np.ndarray, d: int, strips: int) -> None:
    """Write each point's squared distance from the origin, point i to vector `at + i`."""
    for strip in range(strips):
        a = b = c = e = splat(0.0)
        for k in range(d):
            p = load4(points, 4 * (strip * d + k))
            a, b, c, e = fma(p[0], p[0], a), fma(p[1], p[1], b), fma(p[2], p[2], c), fma(p[3], p[3], e)
        store4(rows, at + 4 * strip, (a, b, c, e))
