"""A register's worth of float64 lanes as one numba value: eight with AVX-512, and four elsewhere.

Buffers are flat float64 arrays; vector `i` of a buffer is its `LANES` elements from `LANES i` on. Nothing is
bounds-checked. The operators `+ - * /` work on two vectors and round once each; only `fma` and `fnma` fuse. Operations
on vectors also take those of `eights`.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from torchfgp._simd.compile import HAS_AVX512, inlined, njit

LANES = 8 if HAS_AVX512 else 4  # more than a register holds would spill sums, and double the problems in the cache
CACHE_LINE = 8  # numbers
Vector = Any  # a value of a `VectorType`


class VectorType(types.Type):
    """The numba type of so many float64 lanes."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(f"torchfgp_vector_{lanes}")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, ir.VectorType(ir.DoubleType(), numba_type.lanes))


def _address(context: Any, builder: Any, signature: Any, arguments: Any, doubles: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(data, doubles.as_pointer()), [arguments[1]])


def loader(lanes: int) -> Any:
    """`load(buffer, index)` for vectors of so many lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        doubles = context.get_value_type(signature.return_type)
        return builder.load(_address(context, builder, signature, arguments, doubles), align=8, typ=doubles)

    return intrinsic(lambda typing, buffer, index: (VectorType(lanes)(buffer, types.int64), emit))


def _store(typing: Any, buffer: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments, arguments[2].type), align=8)

    return types.void(buffer, types.int64, value), emit


def operation(arity: int, signature_of: Callable[[Any], Any], emit: Callable[..., Any]) -> Any:
    """An intrinsic, from its signature given its first argument's type, and `emit(builder, *values)`."""

    def typed(first: Any) -> Any:
        return signature_of(first), lambda context, builder, _, values: emit(builder, *values)

    forms: list[Callable[..., Any]] = [lambda t, a: typed(a), lambda t, a, b: typed(a), lambda t, a, b, c: typed(a)]
    return intrinsic(forms[arity - 1])


def _lanewise(arity: int, emit: Callable[..., Any]) -> Any:
    """An operation whose arguments and result are vectors of one type."""
    return operation(arity, lambda vector: vector(*[vector] * arity), emit)


def spread(builder: Any, value: Any, lanes: int) -> Any:
    """Emit a vector with one number in every lane."""
    first = builder.insert_element(ir.VectorType(value.type, lanes)(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), lanes)([0] * lanes))


def splatter(lanes: int) -> Any:
    """`splat(number)` for vectors of so many lanes."""
    return operation(1, lambda _: VectorType(lanes)(types.float64), lambda ir_, value: spread(ir_, value, lanes))


def emit_at_most(builder: Any, a: Any, b: Any) -> Any:
    """Emit an integer whose bit i is set where a <= b in lane i."""
    bits = builder.bitcast(builder.fcmp_ordered("<=", a, b), ir.IntType(a.type.count))
    return builder.zext(bits, ir.IntType(64))


def _call(builder: Any, name: str, *values: Any) -> Any:
    doubles = values[0].type
    kind = ir.FunctionType(doubles, [doubles] * len(values))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{doubles.count}f64")
    return builder.call(function, values)


def _constant(like: Any, value: float) -> Any:
    return like.type([value] * like.type.count)


def _shift_to_exponent(builder: Any, a: Any) -> Any:
    bits = builder.bitcast(a, ir.VectorType(ir.IntType(64), a.type.count))
    return builder.bitcast(builder.shl(bits, _constant(bits, 52)), a.type)


def _where_positive(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, _constant(a, 0.0)), b, c)


def _count_below(builder: Any, a: Any, b: Any, total: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), builder.fadd(total, _constant(a, 1.0)), total)


load = loader(LANES)
store: Any = intrinsic(_store)  # store(buffer, index, vector)
splat = splatter(LANES)  # one number in every lane
lane = operation(2, lambda vector: types.float64(vector, types.int64), lambda ir_, a, i: ir_.extract_element(a, i))
sqrt = _lanewise(1, lambda ir_, a: _call(ir_, "sqrt", a))
fma = _lanewise(3, lambda ir_, a, b, c: _call(ir_, "fmuladd", a, b, c))  # a b + c
fnma = _lanewise(3, lambda ir_, a, b, c: _call(ir_, "fmuladd", ir_.fneg(a), b, c))  # c - a b
minimum = _lanewise(2, lambda ir_, a, b: ir_.select(ir_.fcmp_ordered("<", a, b), a, b))
maximum = _lanewise(2, lambda ir_, a, b: ir_.select(ir_.fcmp_ordered(">", a, b), a, b))
where_positive = _lanewise(3, _where_positive)  # b where a > 0, else c
count_below = _lanewise(3, _count_below)  # total + 1 where a < b
at_most = operation(2, lambda vector: types.int64(vector, vector), emit_at_most)
lowest_bit = operation(1, lambda _: types.int64(types.int64), lambda ir_, a: ir_.cttz(a, ir.IntType(1)(0)))
bit_count = operation(1, lambda _: types.int64(types.int64), lambda ir_, a: ir_.ctpop(a))
_power_of_two = _lanewise(1, _shift_to_exponent)


def _define(python_operator: Any, instruction: str) -> None:
    apply = _lanewise(2, lambda builder, a, b: getattr(builder, instruction)(a, b))
    overload(python_operator)(lambda a, b: (lambda a, b: apply(a, b)) if isinstance(a, VectorType) and a == b else None)


for _pair in ((operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul"), (operator.truediv, "fdiv")):
    _define(*_pair)

_ROUNDER = 1.5 * 2**52 + 1023  # adding it leaves the nearest integer, plus the exponent's bias, in the low bits
_LOG2_HIGH, _LOG2_LOW = 0.693147180369123816490, 1.90821492927058770002e-10
_SERIES = tuple(1 / math.factorial(power) for power in range(13))


@inlined
def _four_terms(first: int, x: Vector, square: Vector) -> Vector:
    """The exponential's series from the power `first` to `first + 3`, over x^first."""
    low = fma(splat(_SERIES[first + 1]), x, splat(_SERIES[first]))
    high = fma(splat(_SERIES[first + 3]), x, splat(_SERIES[first + 2]))
    return fma(high, square, low)


@inlined
def exp_negative(x: Vector) -> Vector:
    """exp(-x) for 0 <= x <= 700, to about one unit in the last place."""
    shifted = fnma(x, splat(1 / math.log(2)), splat(_ROUNDER))
    halvings = splat(_ROUNDER) - shifted
    rest = fma(halvings, splat(_LOG2_LOW), fma(halvings, splat(_LOG2_HIGH), splat(0.0) - x))
    square = rest * rest  # by Estrin's scheme, few operations wait for one another
    fourth = square * square
    total = fma(_four_terms(9, rest, square), fourth, _four_terms(5, rest, square))
    total = fma(total, fourth, _four_terms(1, rest, square))
    return fma(total, rest, splat(1.0)) * _power_of_two(shifted)


@njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)
def aligned_buffer(size: int) -> np.ndarray:
    """So many uninitialised numbers, which start on a cache line."""
    memory = np.empty(size + CACHE_LINE)
    skip = -(np.int64(memory.ctypes.data) // 8) % CACHE_LINE
    return memory[skip : skip + size]


@njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)
def scratch(vectors: int) -> np.ndarray:
    """An uninitialised buffer of so many vectors."""
    return aligned_buffer(vectors * LANES)
