"""Eight float64 lanes as one numba value. LLVM maps it to AVX-512, or to several narrower registers elsewhere.

Buffers are flat float64 arrays; vector `i` of a buffer is its elements `8 i` to `8 i + 7`. Nothing is bounds-checked.
The operators `+ - * /` work on two vectors and round once each; only `fma` and `fnma` fuse.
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

from torchfgp._simd.compile import inlined, njit

LANES = 8
Vector = Any  # a value of the numba type `_vector`
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_SINGLES = ir.VectorType(ir.FloatType(), 2 * LANES)
_INTEGERS = ir.VectorType(ir.IntType(64), LANES)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__("torchfgp_vector")


_vector = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(data, _DOUBLES.as_pointer()), [arguments[1]])


def _load(typing: Any, buffer: Any, index: Any) -> Any:
    return _vector(buffer, types.int64), lambda c, b, s, a: b.load(_address(c, b, s, a), align=8, typ=_DOUBLES)


def _store(typing: Any, buffer: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return types.void(buffer, types.int64, _vector), emit


load: Any = intrinsic(_load)  # load(buffer, index)
store: Any = intrinsic(_store)  # store(buffer, index, vector)


def _operation(signature: Any, emit: Callable[..., Any]) -> Any:
    """An intrinsic of one to three arguments, from `emit(builder, *values)`."""
    typed = signature, lambda context, builder, _, values: emit(builder, *values)
    forms: list[Callable[..., Any]] = [lambda t, a: typed, lambda t, a, b: typed, lambda t, a, b, c: typed]
    return intrinsic(forms[len(signature.args) - 1])


def _call(builder: Any, name: str, *values: Any) -> Any:
    kind = ir.FunctionType(_DOUBLES, [_DOUBLES] * len(values))
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v8f64"), values)


def _splat(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.Constant(_DOUBLES, None), value, ir.Constant(ir.IntType(32), 0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), LANES), [0] * LANES))


def _mask(builder: Any, a: Any, b: Any) -> Any:
    return builder.zext(builder.bitcast(builder.fcmp_ordered("<=", a, b), ir.IntType(LANES)), ir.IntType(64))


def _shift_to_exponent(builder: Any, a: Any) -> Any:
    return builder.bitcast(builder.shl(builder.bitcast(a, _INTEGERS), ir.Constant(_INTEGERS, [52] * LANES)), _DOUBLES)


def _count_below(builder: Any, a: Any, b: Any, total: Any) -> Any:
    more = builder.fadd(total, ir.Constant(_DOUBLES, [1.0] * LANES))
    return builder.select(builder.fcmp_ordered("<", a, b), more, total)


_unary, _binary, _ternary = _vector(_vector), _vector(_vector, _vector), _vector(_vector, _vector, _vector)
splat = _operation(_vector(types.float64), _splat)  # one number in every lane
lane = _operation(types.float64(_vector, types.int64), lambda ir_, a, i: ir_.extract_element(a, i))
sqrt = _operation(_unary, lambda ir_, a: _call(ir_, "sqrt", a))
fma = _operation(_ternary, lambda ir_, a, b, c: _call(ir_, "fmuladd", a, b, c))  # a b + c
fnma = _operation(_ternary, lambda ir_, a, b, c: _call(ir_, "fmuladd", ir_.fneg(a), b, c))  # c - a b
minimum = _operation(_binary, lambda ir_, a, b: ir_.select(ir_.fcmp_ordered("<", a, b), a, b))
maximum = _operation(_binary, lambda ir_, a, b: ir_.select(ir_.fcmp_ordered(">", a, b), a, b))
where_positive = _operation(  # b where a > 0, else c
    _ternary, lambda ir_, a, b, c: ir_.select(ir_.fcmp_ordered(">", a, ir.Constant(_DOUBLES, [0.0] * LANES)), b, c)
)
at_most = _operation(types.int64(_vector, _vector), _mask)  # bit i is set where a <= b in lane i
count_below = _operation(_ternary, _count_below)  # total + 1 where a < b
lowest_bit = _operation(types.int64(types.int64), lambda ir_, a: ir_.cttz(a, ir.Constant(ir.IntType(1), 0)))
bit_count = _operation(types.int64(types.int64), lambda ir_, a: ir_.ctpop(a))
_power_of_two = _operation(_unary, _shift_to_exponent)


def _splat_singles(builder: Any, value: Any) -> Any:
    first = builder.insert_element(
        ir.Constant(_SINGLES, None), builder.fptrunc(value, ir.FloatType()), ir.IntType(32)(0)
    )
    spread = builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), 16), [0] * 16))
    return builder.bitcast(spread, _DOUBLES)


def _add_squared_gaps(builder: Any, *vectors: Any) -> Any:
    a, b, total = (builder.bitcast(vector, _SINGLES) for vector in vectors)
    gap = builder.fsub(a, b)
    return builder.bitcast(
        builder.fadd(builder.fmul(gap, gap, flags=["contract"]), total, flags=["contract"]), _DOUBLES
    )


def _singles_mask(builder: Any, *vectors: Any) -> Any:
    within = builder.fcmp_ordered("<=", *(builder.bitcast(vector, _SINGLES) for vector in vectors))
    return builder.zext(builder.bitcast(within, ir.IntType(16)), ir.IntType(64))


# The same 64 bytes as sixteen float32 lanes; `load` and `store` serve float32 buffers too.
splat_singles = _operation(_vector(types.float64), _splat_singles)
add_squared_gaps_singles = _operation(_ternary, _add_squared_gaps)  # (a - b)^2 + total
at_most_singles = _operation(types.int64(_vector, _vector), _singles_mask)


def _define(python_operator: Any, instruction: str) -> None:
    operation = _operation(_binary, lambda builder, a, b: getattr(builder, instruction)(a, b))
    overload(python_operator)(lambda a, b: (lambda a, b: operation(a, b)) if a == b == _vector else None)


for _pair in ((operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul"), (operator.truediv, "fdiv")):
    _define(*_pair)

_ROUNDER = 1.5 * 2**52 + 1023  # adding it leaves the nearest integer, plus the exponent's bias, in the low bits
_LOG2_HIGH, _LOG2_LOW = 0.693147180369123816490, 1.90821492927058770002e-10
_SERIES = tuple(1 / math.factorial(power) for power in range(12, -1, -1))


@inlined
def exp_negative(x: Vector) -> Vector:
    """exp(-x) for 0 <= x <= 700, to about one unit in the last place."""
    shifted = fnma(x, splat(1 / math.log(2)), splat(_ROUNDER))
    halvings = splat(_ROUNDER) - shifted
    rest = fma(halvings, splat(_LOG2_LOW), fma(halvings, splat(_LOG2_HIGH), splat(0.0) - x))
    total = splat(_SERIES[0])
    for term in range(1, 13):
        total = fma(total, rest, splat(_SERIES[term]))
    return total * _power_of_two(shifted)


@njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)
def scratch(vectors: int) -> np.ndarray:
    """An uninitialised buffer that starts on a cache line."""
    memory = np.empty((vectors + 1) * LANES)
    skip = -(np.int64(memory.ctypes.data) // 8) % LANES
    return memory[skip : skip + vectors * LANES]
