"""Vectors of eight float64 lanes on any CPU, for layouts that are built on that number.

LLVM maps each to as many registers as it needs. The operations of `vector` apply to them.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from torchfgp._simd.compile import njit
from torchfgp._simd.vector import VectorType, aligned_buffer, emit_at_most, loader, operation, splatter, spread

LANES = 8
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_SINGLES = ir.VectorType(ir.FloatType(), 2 * LANES)

load = loader(LANES)
splat = splatter(LANES)


@njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)
def scratch(vectors: int) -> np.ndarray:
    """An uninitialised buffer of so many vectors."""
    return aligned_buffer(vectors * LANES)


def _splat_singles(builder: Any, value: Any) -> Any:
    return builder.bitcast(spread(builder, builder.fptrunc(value, ir.FloatType()), 2 * LANES), _DOUBLES)


def _add_squared_gaps(builder: Any, *vectors: Any) -> Any:
    a, b, total = (builder.bitcast(vector, _SINGLES) for vector in vectors)
    gap = builder.fsub(a, b)
    square = builder.fmul(gap, gap, flags=["contract"])
    return builder.bitcast(builder.fadd(square, total, flags=["contract"]), _DOUBLES)


def _at_most_singles(builder: Any, *vectors: Any) -> Any:
    return emit_at_most(builder, *(builder.bitcast(vector, _SINGLES) for vector in vectors))


# The same 64 bytes as sixteen float32 lanes; `load` and `store` serve float32 buffers too.
splat_singles = operation(1, lambda _: VectorType(LANES)(types.float64), _splat_singles)
add_squared_gaps_singles = operation(3, lambda v: v(v, v, v), _add_squared_gaps)  # (a - b)^2 + total
at_most_singles = operation(2, lambda v: types.int64(v, v), _at_most_singles)
