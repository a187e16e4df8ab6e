"""The exact GP's predictions on the CPU fast path; `exact.py` is the reference.

Nearly all the work is z = L^-1 k. It is laid out as a matrix product is: each factor is packed once into *panels* of
six rows, in the order in which they are read, and a panel is applied to several blocks of eight queries while it is in
the cache. That takes half the operations of a product with the inverse factor, and keeps the accuracy of substitution.
Each query has a lane to itself, so its result does not depend on the batch.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from torchfgp._parallel import run_ranges
from torchfgp._simd import vector
from torchfgp._simd.cholesky import correlate, store4
from torchfgp._simd.compile import compiled, inlined, routine
from torchfgp._simd.eights import LANES, load, scratch, splat
from torchfgp._simd.vector import fma, fnma, store
from torchfgp.gp.group import Settings

PANEL = 6  # rows; their sums take 12 of AVX2's 16 registers, and more rows would spill
_PADDING = 12  # runs are padded to whole panels, and to the fours in which correlations are computed
_TILE = 4  # blocks of queries that share one pass over a factor
_REGISTERS = LANES // vector.LANES  # that a block of queries fills
_CORRELATION_COST = 60  # operations


class Packed(NamedTuple):
    """G groups on the same n runs, padded to N, as the compiled code reads them."""

    points: np.ndarray  # (G, N, d) scaled runs
    scales: np.ndarray  # (G, d)
    forms: np.ndarray  # (G, 8 vector.LANES)
    columns: np.ndarray  # (G, 2) the range of each group's weights
    factors: np.ndarray  # (G, panel_start(N / 6)), or (G, 0) where only means are wanted
    weights: np.ndarray  # (panels, 6 N): every group's solved weights, six to a panel
    first_panels: np.ndarray  # (G,) where each group's weights begin


class Results(NamedTuple):
    """What the compiled code writes for Q queries."""

    mean: np.ndarray  # (Q, R)
    share: np.ndarray  # (Q, G) of the prior variance that the runs leave unexplained
    whitened: np.ndarray  # (G, Q, n) L^-1 k, or (G, Q, 0) where it is not wanted


def pack(x: np.ndarray, model: Settings, weights: Sequence[np.ndarray], uppers: Sequence[np.ndarray] = ()) -> Packed:
    """Lay out runs (n, d) with each group's L^-1 W (n, r) and L' (n, n); or, for means alone, with its K^-1 W."""
    n, d = x.shape
    size = n + -n % _PADDING
    points = np.zeros((len(weights), size, d))
    points[:, :n] = x * model.scales[:, None]
    factors = np.zeros((len(weights), size * (size + PANEL) // 2 if uppers else 0))
    for upper, panels in zip(uppers, factors, strict=False):
        _pack_factor(upper, panels)
    panelled = [_as_panels(columns, size) for columns in weights]
    first_panels = np.cumsum([0] + [len(panels) for panels in panelled[:-1]])
    forms = model.forms.repeat(vector.LANES, axis=1)
    return Packed(points, model.scales, forms, model.columns, factors, np.concatenate(panelled), first_panels)


def _as_panels(columns: np.ndarray, size: int) -> np.ndarray:
    """Columns (n, r) as panels (ceil(r / 6), 6 size), padded with zeros."""
    n, width = columns.shape
    padded = np.zeros((size, width + -width % PANEL))
    padded[:n, :width] = columns
    return np.ascontiguousarray(padded.reshape(size, -1, PANEL).swapaxes(0, 1)).reshape(-1, PANEL * size)


def one_group(packed: Packed, index: int) -> Packed:
    """One of the groups, without its weights."""
    own = slice(index, index + 1)
    no_columns = np.zeros((1, 2), np.int64)
    parts = packed.points[own], packed.scales[own], packed.forms[own], no_columns, packed.factors[own]
    return Packed(*parts, packed.weights, packed.first_panels[own])


def predict(packed: Packed, queries: np.ndarray, whitened: int = 0) -> Results:
    """Condition on the runs at queries (Q, d), keeping the first `whitened` entries of each L^-1 k."""
    groups, size, d = packed.points.shape
    if queries.shape[1:] != (d,):
        raise ValueError(f"queries must have shape (queries, {d}), not {queries.shape}")
    queries = np.ascontiguousarray(queries, np.float64)
    count = len(queries)
    width = packed.columns[-1, 1]
    results = Results(np.empty((count, width)), np.empty((count, groups)), np.empty((groups, count, whitened)))
    blocks = -(-count // LANES)
    tile = max(1, min(_TILE, blocks, groups * blocks // torch.get_num_threads()))
    query_cost = 2 * packed.factors.shape[1] + size * (_CORRELATION_COST + 2 * width // groups)
    work = functools.partial(_predict, packed, queries, results, tile)
    run_ranges(work, groups * -(-blocks // tile), tile * LANES * query_cost)
    return results


@inlined
def panel_start(panel: int) -> int:
    """Where a panel of a factor begins. Its entry (r, k) lies 6 k + r further on, and its diagonal is inverted."""
    return PANEL * PANEL * panel * (panel + 1) // 2


@compiled
def _pack_factor(upper: np.ndarray, panels: np.ndarray) -> None:
    n = len(upper)
    for first in range(0, n, PANEL):
        start = panel_start(first // PANEL)
        stop = min(n, first + PANEL)
        for k in range(stop):
            for row in range(max(first, k), stop):
                panels[start + PANEL * k + row - first] = 1 / upper[k, k] if row == k else upper[k, row]


@routine
def _correlations(packed: Packed, group: int, queries: np.ndarray, point: np.ndarray, out: np.ndarray) -> None:
    """Write the correlations of up to eight queries with each run. Spare lanes repeat the last query."""
    runs = packed.points[group]
    size, d = runs.shape
    for k in range(d):
        for lane in range(LANES):
            point[k * LANES + lane] = queries[min(lane, len(queries) - 1), k] * packed.scales[group, k]
    for i in range(np.uint64(size // 4)):
        four = runs[np.int64(4 * i) :]
        a = b = c = e = splat(0.0)
        for k in range(np.uint64(d)):
            own = load(point, k)
            gaps = own - splat(four[0, k]), own - splat(four[1, k]), own - splat(four[2, k]), own - splat(four[3, k])
            a = fma(gaps[0], gaps[0], a)
            b = fma(gaps[1], gaps[1], b)
            c = fma(gaps[2], gaps[2], c)
            e = fma(gaps[3], gaps[3], e)
        store4(out, np.int64(4 * i), (a, b, c, e))
    correlate(out, 0, size * _REGISTERS, packed.forms[group])


@routine
def _panel_products(panel: np.ndarray, vectors: np.ndarray, count: int, sums: np.ndarray) -> None:
    """Write the products of a panel's six rows with the first `count` vectors."""
    a = b = c = d = e = f = splat(0.0)
    for k in range(count):
        z = load(vectors, k)
        at = np.uint64(PANEL * k)
        a = fma(splat(panel[at]), z, a)
        b = fma(splat(panel[at + np.uint64(1)]), z, b)
        c = fma(splat(panel[at + np.uint64(2)]), z, c)
        d = fma(splat(panel[at + np.uint64(3)]), z, d)
        e = fma(splat(panel[at + np.uint64(4)]), z, e)
        f = fma(splat(panel[at + np.uint64(5)]), z, f)
    store4(sums, 0, (a, b, c, d))
    store(sums, 4, e)
    store(sums, 5, f)


@routine
def _substitute(panel: np.ndarray, first: int, vectors: np.ndarray, sums: np.ndarray) -> None:
    """Solve for the six vectors from `first` on, given the solved ones before them."""
    _panel_products(panel, vectors, first, sums)
    corner = panel[PANEL * first :]
    for row in range(PANEL):
        rest = load(vectors, first + row) - load(sums, row)
        for k in range(row):
            rest = fnma(splat(corner[PANEL * k + row]), load(vectors, first + k), rest)
        store(vectors, first + row, rest * splat(corner[PANEL * row + row]))


@routine
def _write_block(packed: Packed, group: int, first: int, solved: np.ndarray, sums: np.ndarray, out: Results) -> None:
    """Write the results of the block of queries that starts at `first`."""
    size = packed.points.shape[1]
    lanes = min(LANES, len(out.mean) - first)
    a = b = c = e = splat(0.0)
    for i in range(0, size, 4):
        z = load(solved, i), load(solved, i + 1), load(solved, i + 2), load(solved, i + 3)
        a = fma(z[0], z[0], a)
        b = fma(z[1], z[1], b)
        c = fma(z[2], z[2], c)
        e = fma(z[3], z[3], e)
    store(sums, 0, (a + b) + (c + e))
    for lane in range(lanes):
        out.share[first + lane, group] = max(0.0, 1 - sums[lane])
        whitened = out.whitened[group, first + lane]
        for i in range(len(whitened)):
            whitened[i] = solved[i * LANES + lane]
    panel = packed.first_panels[group]
    stop = packed.columns[group, 1]
    for column in range(packed.columns[group, 0], stop, PANEL):
        _panel_products(packed.weights[panel], solved, size, sums)
        panel += 1
        for lane in range(lanes):
            for row in range(min(PANEL, stop - column)):
                out.mean[first + lane, column + row] = sums[row * LANES + lane]


@compiled
def _predict(packed: Packed, queries: np.ndarray, out: Results, tile: int, start: int, stop: int) -> None:
    """Work through a range of the pairs of a group and a tile of queries."""
    _, size, d = packed.points.shape
    panels = size // PANEL if packed.factors.shape[1] else 0
    point = scratch(d)
    sums = scratch(PANEL)
    solved = scratch(tile * size)
    length = size * LANES  # of one block's part of `solved`
    for item in range(start, stop):
        group, place = divmod(item, -(-len(queries) // (tile * LANES)))
        first = place * tile * LANES
        blocks = min(tile, -(-(len(queries) - first) // LANES))
        for block in range(blocks):
            _correlations(packed, group, queries[first + block * LANES :], point, solved[block * length :])
        _solve_tile(packed.factors[group], panels, solved, length, blocks, sums)
        for block in range(blocks):
            _write_block(packed, group, first + block * LANES, solved[block * length :], sums, out)


@routine
def _solve_tile(
    factor: np.ndarray, panels: int, solved: np.ndarray, length: int, blocks: int, sums: np.ndarray
) -> None:
    """Replace the correlations k of some blocks, each `length` numbers long, by L^-1 k."""
    for panel in range(panels):
        for block in range(blocks):
            _substitute(factor[panel_start(panel) :], PANEL * panel, solved[block * length :], sums)
