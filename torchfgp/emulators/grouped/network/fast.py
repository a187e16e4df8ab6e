"""The networks' fast path: training in float32 and evaluation in float64, each network in one thread.

Every sum runs in a fixed order, so results do not depend on the thread count or on the other queries. Matrices are
flat and row-major, with sides that are multiples of `ALIGNMENT`. Nothing is bounds-checked.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchfgp._simd.compile import HAS_AVX512, compiled, inlined, routine
from torchfgp._simd.vector import spread

ALIGNMENT = 16
BLOCK = 64  # rows that pass through the layers together, and stay in the cache
SOFTNESS = 4.0  # the activation is z (1 + z / sqrt(z^2 + SOFTNESS)) / 2
# What a layer's optimiser holds. The moments are in the rotated frame, whose axes are the rows of LEFT and RIGHT.
WEIGHT, MEAN, SQUARE, LEFT_GRAM, RIGHT_GRAM, LEFT, RIGHT, RIGHT_T, WEIGHT_T, GRADIENT = range(10)
SLOTS = 10
GRAM_SHIFT = 1e-7  # of a Gram matrix's trace, added to its diagonal
TINY = 1e-12
_TILE_BYTES = 64
_TILE_ROWS = 8 if HAS_AVX512 else 4  # enough to keep eight sums in flight, and few enough to stay in registers


def _emit_product(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    a, b, out = (context.make_array(signature.args[i])(context, builder, arguments[i]).data for i in (0, 3, 4))
    row_stride, inner_stride = arguments[1:3]
    rows, inner, columns, adding = arguments[5:]
    bits = signature.args[0].dtype.bitwidth
    lanes = 8 * _TILE_BYTES // bits
    vector = ir.VectorType(context.get_value_type(signature.args[0].dtype), lanes)
    name = f"llvm.fmuladd.v{lanes}f{bits}"
    fused = cgutils.get_or_insert_function(builder.module, ir.FunctionType(vector, [vector] * 3), name)
    whole = ir.IntType(64)
    height = _TILE_ROWS
    sums = [cgutils.alloca_once(builder, vector) for _ in range(height)]

    def vector_at(matrix: Any, row: Any, column: Any) -> Any:
        place = builder.gep(matrix, [builder.add(builder.mul(row, columns), column)])
        return builder.bitcast(place, vector.as_pointer())

    with (
        cgutils.for_range_slice(builder, whole(0), columns, whole(lanes)) as (column, _),
        cgutils.for_range_slice(builder, whole(0), rows, whole(height)) as (top, _),
    ):
        tile = [builder.add(top, whole(i)) for i in range(height)]
        for row, total in zip(tile, sums, strict=True):
            before = builder.load(vector_at(out, row, column), align=4, typ=vector)
            builder.store(builder.select(adding, before, vector(None)), total)
        with cgutils.for_range(builder, inner) as loop:
            right = builder.load(vector_at(b, loop.index, column), align=4, typ=vector)
            for row, total in zip(tile, sums, strict=True):
                place = builder.add(builder.mul(row, row_stride), builder.mul(loop.index, inner_stride))
                left = spread(builder, builder.load(builder.gep(a, [place])), lanes)
                builder.store(builder.call(fused, [left, right, builder.load(total)]), total)
        for row, total in zip(tile, sums, strict=True):
            builder.store(builder.load(total), vector_at(out, row, column), align=4)


def _type_product(
    typing: Any, a: Any, by_row: Any, by_inner: Any, b: Any, out: Any, rows: Any, inner: Any, columns: Any, adding: Any
) -> Any:
    whole = types.int64
    return types.void(a, whole, whole, b, out, whole, whole, whole, types.boolean), _emit_product


_strided_product: Any = intrinsic(_type_product)


@routine
def _product(a: np.ndarray, b: np.ndarray, out: np.ndarray, rows: int, inner: int, columns: int) -> None:
    """out = a b. The rows are rounded up to whole tiles, of eight at most."""
    _strided_product(a, inner, 1, b, out, rows, inner, columns, False)


@routine
def _cross(a: np.ndarray, b: np.ndarray, out: np.ndarray, rows: int, inner: int, columns: int, adding: bool) -> None:
    """out = a' b, or out += a' b."""
    _strided_product(a, 1, rows, b, out, rows, inner, columns, adding)


@routine
def _transpose(matrix: np.ndarray, out: np.ndarray, rows: int, columns: int) -> None:
    for i in range(np.uint64(rows)):
        for j in range(np.uint64(columns)):
            out[j * np.uint64(rows) + i] = matrix[i * np.uint64(columns) + j]


@routine
def _scale(values: np.ndarray, count: int, factor: float) -> None:
    for i in range(count):
        values[i] *= np.float32(factor)


@compiled
def aligned(count: int, like: np.ndarray) -> np.ndarray:
    """Zeros that start on a cache line."""
    memory = np.zeros(count + _TILE_BYTES, like.dtype)
    skip = -np.int64(memory.ctypes.data) % _TILE_BYTES // memory.itemsize
    return memory[skip : skip + count]


@compiled
def evaluate(
    layers: np.ndarray, sizes: np.ndarray, mixing: np.ndarray, x: np.ndarray, out: np.ndarray, start: int, stop: int
) -> None:
    """Blocks `start` to `stop` of `out` (Q, R): the sum of the networks at `x` (Q, d), times `mixing` (P, R padded).

    `layers` (K, parameters) holds each network's matrices in turn, and `sizes` their sides.
    """
    padded = mixing.shape[1]
    room = min(BLOCK, len(x) + 8)
    widest = max(sizes.max(), padded)
    work = aligned(4 * room * widest, x).reshape(4, room * widest)
    inputs, hidden, linear, total = work[0], work[1], work[2], work[3]
    for first in range(start * BLOCK, min(stop * BLOCK, len(x)), BLOCK):
        rows = min(BLOCK, len(x) - first)
        for row in range(rows):
            for j in range(x.shape[1]):
                inputs[row * sizes[0] + j] = x[first + row, j]
            inputs[row * sizes[0] + x.shape[1]] = 1.0
        for i in range(rows * sizes[-1]):
            total[i] = 0.0
        for network in layers:
            offset = 0
            for layer in range(len(sizes) - 1):
                fan_in, fan_out = sizes[layer], sizes[layer + 1]
                _product(hidden if layer else inputs, network[offset:], linear, rows, fan_in, fan_out)
                offset += fan_in * fan_out
                if layer < len(sizes) - 2:
                    for i in range(rows * fan_out):
                        z = linear[i]
                        hidden[i] = 0.5 * z * (1 + z / math.sqrt(z * z + SOFTNESS))
                    for row in range(rows):
                        hidden[(row + 1) * fan_out - 1] = 1.0
            for i in range(rows * sizes[-1]):
                total[i] += linear[i]
        _product(total, mixing.reshape(-1), linear, rows, sizes[-1], padded)
        for row in range(rows):
            for j in range(out.shape[1]):
                out[first + row, j] = linear[row * padded + j]


@routine
def _activate(values: np.ndarray, slopes: np.ndarray, width: int) -> None:
    """Apply the activation to a block in place, and keep its slopes. The last unit is the constant 1."""
    half = np.float32(0.5)
    softness = np.float32(SOFTNESS)
    for i in range(BLOCK * width):
        z = values[i]
        inverse = np.float32(1) / np.sqrt(z * z + softness)
        odd = half * z * inverse
        values[i] = z * (half + odd)
        slopes[i] = half + odd + odd * softness * inverse * inverse
    for row in range(BLOCK):
        values[(row + 1) * width - 1] = 1
        slopes[(row + 1) * width - 1] = 0


@routine
def _backpropagate(state: np.ndarray, sizes: np.ndarray, values: np.ndarray, slopes: np.ndarray, adding: bool) -> None:
    """Turn the output errors in the last row of `values` into gradients, overwriting the other rows."""
    for layer in range(len(state) - 1, -1, -1):
        fan_in, fan_out = sizes[layer], sizes[layer + 1]
        below, slope = values[layer], slopes[layer]
        _cross(below, values[layer + 1], state[layer, GRADIENT], fan_in, BLOCK, fan_out, adding)
        if layer:
            _product(values[layer + 1], state[layer, WEIGHT_T], below, BLOCK, fan_out, fan_in)
            for i in range(BLOCK * fan_in):
                below[i] *= slope[i]


@compiled
def _turn_axes(gram: np.ndarray, axes: np.ndarray, spare: np.ndarray, size: int) -> None:
    """One step of orthogonal iteration, which moves the rows of `axes` towards the eigenvectors of `gram`."""
    _product(axes, gram, spare, size, size, size)
    shift = TINY
    for i in range(size):
        shift += GRAM_SHIFT * gram[i * size + i]
    columns = np.empty((size, size))
    overlaps = np.empty(size)
    for j in range(size):
        for i in range(size):
            columns[i, j] = spare[j * size + i] + shift * axes[j * size + i]
    for j in range(size):  # modified Gram-Schmidt
        first = np.uint64(j - j % ALIGNMENT)
        for k in range(size):
            overlaps[k] = 0.0
        for i in range(size):
            entry = columns[i, j]
            for k in range(first, np.uint64(size)):
                overlaps[k] += entry * columns[i, k]
        inverse = 1 / math.sqrt(overlaps[j])
        for i in range(size):
            entry = columns[i, j] * inverse
            axes[j * size + i] = entry
            entry *= inverse
            for k in range(first, np.uint64(size)):
                columns[i, k] -= entry * overlaps[k]


@inlined
def _rotate(layer: np.ndarray, matrix: np.ndarray, out: np.ndarray, spare: np.ndarray, rows: int, columns: int) -> None:
    _product(layer[LEFT], matrix, spare, rows, rows, columns)
    _product(spare, layer[RIGHT_T], out, rows, columns, columns)


@routine
def _record_gradient(layer: np.ndarray, spare: np.ndarray, rows: int, columns: int, memory: float) -> None:
    _scale(layer[LEFT_GRAM], rows * rows, memory)
    _scale(layer[RIGHT_GRAM], columns * columns, memory)
    _transpose(layer[GRADIENT], spare, rows, columns)
    _cross(spare, spare, layer[LEFT_GRAM], rows, columns, rows, True)
    _cross(layer[GRADIENT], layer[GRADIENT], layer[RIGHT_GRAM], columns, rows, columns, True)


@routine
def _descend(layer: np.ndarray, spare: np.ndarray, rows: int, columns: int, step: np.ndarray) -> None:
    """One step of Adam in the rotated frame."""
    gradient, mean, square = layer[GRADIENT], layer[MEAN], layer[SQUARE]
    rate, share, kept = step[0], step[1], step[2]
    _rotate(layer, gradient, gradient, spare, rows, columns)
    for i in range(rows * columns):
        mean[i] += share * (gradient[i] - mean[i])
        square[i] += share * (gradient[i] * gradient[i] + np.float32(TINY) - square[i])
    for i in range(rows * columns):
        gradient[i] = -rate * mean[i] / np.sqrt(square[i])
    _product(gradient, layer[RIGHT], spare, rows, columns, columns)
    _scale(layer[WEIGHT], rows * columns, kept)
    _cross(layer[LEFT], spare, layer[WEIGHT], rows, rows, columns, True)


@compiled
def train(
    state: np.ndarray,
    sizes: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    batches: np.ndarray,
    importance: np.ndarray,
    schedule: np.ndarray,
    errors: np.ndarray,
) -> None:
    """Advance one network, whose `state` is (layers, SLOTS, largest side squared), by some steps.

    Args:
        state: Its weights and its optimiser's memory.
        sizes: The sides of its layers.
        x: Inputs (n, sizes[0]).
        y: Targets (n, P), for the first P outputs.
        batches: Each step's rows (S, B), in whole blocks.
        importance: The factors (S, B) on their squared errors.
        schedule: Each step's settings (S, 5), as in `training.schedule`.
        errors: Receives the squared error (n,) of each row that is visited.
    """
    depth = len(state)
    widest = sizes.max()
    values = aligned((depth + 1) * BLOCK * widest, x).reshape(depth + 1, BLOCK * widest)
    slopes = aligned(depth * BLOCK * widest, x).reshape(depth, BLOCK * widest)
    spare = aligned(widest * widest, x)
    for count in range(len(batches)):
        step = schedule[count]
        memory, turning = step[3], step[4]
        loss = TINY
        for index in range(1, depth):
            _transpose(state[index, WEIGHT], state[index, WEIGHT_T], sizes[index], sizes[index + 1])
        for first in range(0, batches.shape[1], BLOCK):
            rows = batches[count, first : first + BLOCK]
            for i in range(BLOCK):
                source, target = x[rows[i]], values[0, i * sizes[0] :]
                for j in range(len(source)):
                    target[j] = source[j]
            for index in range(depth):
                _product(values[index], state[index, WEIGHT], values[index + 1], BLOCK, sizes[index], sizes[index + 1])
                if index < depth - 1:
                    _activate(values[index + 1], slopes[index + 1], sizes[index + 1])
            for i in range(BLOCK):
                factor = importance[count, first + i]
                errors[rows[i]] = _compare(values[depth, i * sizes[-1] : (i + 1) * sizes[-1]], y[rows[i]], factor)
                loss += factor * errors[rows[i]]
            _backpropagate(state, sizes, values, slopes, first > 0)
        for index in range(depth):
            layer, fan_in, fan_out = state[index], sizes[index], sizes[index + 1]
            _scale(layer[GRADIENT], fan_in * fan_out, 1 / math.sqrt(loss))
            if memory:
                _record_gradient(layer, spare, fan_in, fan_out, memory)
            if turning:  # the momentum leaves the old frame and enters the new
                _product(layer[MEAN], layer[RIGHT], spare, fan_in, fan_out, fan_out)
                _cross(layer[LEFT], spare, layer[MEAN], fan_in, fan_in, fan_out, False)
                _turn_axes(layer[LEFT_GRAM], layer[LEFT], spare, fan_in)
                _turn_axes(layer[RIGHT_GRAM], layer[RIGHT], spare, fan_out)
                _transpose(layer[RIGHT], layer[RIGHT_T], fan_out, fan_out)
                _rotate(layer, layer[MEAN], layer[MEAN], spare, fan_in, fan_out)
            _descend(layer, spare, fan_in, fan_out, step)


@routine
def _compare(outputs: np.ndarray, targets: np.ndarray, factor: float) -> np.float32:
    """Replace one row's outputs by its weighted errors, and return its squared error."""
    total = np.float32(0)
    for j in range(len(targets)):
        error = outputs[j] - targets[j]
        total += error * error
        outputs[j] = factor * error
    for j in range(len(targets), len(outputs)):
        outputs[j] = 0
    return total
