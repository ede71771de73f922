"""A Numba value that holds `WIDTH` numbers, and computes on all of them at once with SIMD instructions.

A kernel that uses it reads as if it were written for one number. Its sums stay in registers, and LLVM has no
loops to vectorize, which is much of what compiling costs. Plain numbers mix with lanes, and take their
precision. Outside a kernel, NumPy arrays stand for them.
"""

import math
import operator
from collections.abc import Callable, Sequence

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, lower_cast, models, register_model
from numpy.typing import DTypeLike

from .instructions import Value

WIDTH = 16


def in_blocks(values: np.ndarray, real: DTypeLike = np.float64) -> np.ndarray:
    """Values by row and point as a new array by block, row and lane. The last point fills the last block."""
    points = values.shape[-1]
    padded = values.take(np.arange(points + -points % WIDTH).reshape(-1, WIDTH), axis=-1, mode="clip")
    return np.ascontiguousarray(padded.swapaxes(-3, -2), real)


def table(array: np.ndarray) -> np.ndarray:
    """A contiguous array as a sequence of lanes. A kernel does not check the indices into it."""
    return array.reshape(-1, WIDTH)


def across(x: np.ndarray) -> float:
    """The sum of the lanes."""
    return float(x.sum())


def single(x: np.ndarray) -> np.ndarray:
    """In single precision, which is twice as fast."""
    return x.astype(np.float32)


def if_positive(
    test: np.ndarray | float, then: np.ndarray | float, otherwise: np.ndarray | float
) -> np.ndarray:
    """Lane by lane. A `test` of NaN is not positive."""
    return np.where(test > 0, then, otherwise)


class Lanes(types.Type):
    def __init__(self, real: types.Float) -> None:
        self.real = real
        self.in_llvm = ir.VectorType(ir.FloatType() if real == types.float32 else ir.DoubleType(), WIDTH)
        super().__init__(f"Lanes({real})")

    def unify(self, context: Context, other: types.Type) -> "Lanes | None":
        """So that a sum can start at 0."""
        return self if isinstance(other, types.Number) else None


class Table(types.Type):
    def __init__(self, real: types.Float) -> None:
        self.lanes = Lanes(real)
        self.in_llvm = self.lanes.in_llvm.as_pointer()
        super().__init__(f"Table({real})")


@register_model(Lanes)
@register_model(Table)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: object, kind: Lanes | Table) -> None:
        super().__init__(manager, kind, kind.in_llvm)


@lower_cast(types.Number, Lanes)
def _broadcast(
    context: BaseContext, builder: ir.IRBuilder, source: types.Type, target: Lanes, value: ir.Value
) -> ir.Value:
    number = context.cast(builder, value, source, target.real)
    first = builder.insert_element(target.in_llvm(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


@lower_cast(Lanes, Lanes)
def _convert(
    context: BaseContext, builder: ir.IRBuilder, source: Lanes, target: Lanes, value: ir.Value
) -> ir.Value:
    convert = builder.fpext if target.real == types.float64 else builder.fptrunc
    return convert(value, target.in_llvm)


def _widest(*kinds: types.Type) -> Signature | None:
    """All the arguments become lanes, in the highest precision of those that are."""
    reals = [kind.real for kind in kinds if isinstance(kind, Lanes)]
    if reals and all(isinstance(kind, Lanes | types.Number) for kind in kinds):
        widest = Lanes(max(reals))
        return widest(*[widest] * len(kinds))
    return None


def lowering(formula: Callable[..., Value]) -> Callable[..., ir.Value]:
    """What writes `formula` out as instructions."""

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        return formula(*(Value(builder, value) for value in values)).register

    return lower


def declare(function: Callable, signature: Callable[..., Signature | None]) -> None:
    """From the types of a call's arguments, `signature` gives those that Numba casts them to, or None."""

    @infer_global(function)
    class Template(AbstractTemplate):
        def generic(self, kinds: Sequence[types.Type], keywords: object) -> Signature | None:
            return signature(*kinds)


def define(function: Callable, formula: Callable[..., Value]) -> None:
    """Let kernels call `function` with lanes for any of its arguments."""
    declare(function, _widest)
    lower_builtin(function, types.VarArg(Lanes))(lowering(formula))


for _name in ("add", "sub", "mul", "truediv"):
    define(getattr(operator, _name), getattr(operator, _name))
    define(getattr(operator, f"i{_name}"), getattr(operator, _name))
define(operator.neg, operator.neg)
define(abs, abs)
define(math.sqrt, Value.sqrt)
define(max, Value.maximum)
define(min, Value.minimum)
define(if_positive, Value.if_positive)
declare(single, lambda x: _widest(Lanes(types.float32)))
declare(across, lambda x: x.real(x) if isinstance(x, Lanes) else None)
declare(table, lambda array: Table(array.dtype)(array) if array.layout == "C" else None)
declare(operator.getitem, lambda rows, at: rows.lanes(rows, types.intp) if isinstance(rows, Table) else None)
declare(
    operator.setitem,
    lambda rows, at, value: types.none(rows, types.intp, rows.lanes) if isinstance(rows, Table) else None,
)
lower_builtin(single, Lanes)(lowering(lambda x: x))


@lower_builtin(across, Lanes)
def _lower_across(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
) -> ir.Value:
    halves = values[0]
    while (count := halves.type.count // 2) > 0:
        places = (ir.VectorType(ir.IntType(32), count)([*range(at, at + count)]) for at in (0, count))
        halves = builder.fadd(*(builder.shuffle_vector(halves, halves, own) for own in places))
    return builder.extract_element(halves, ir.IntType(32)(0))


@lower_builtin(table, types.Array)
def _lower_table(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
) -> ir.Value:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    return builder.bitcast(array.data, context.get_value_type(signature.return_type))


@lower_builtin(operator.getitem, Table, types.Integer)
def _load(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
) -> ir.Value:
    rows, at = values
    # NumPy aligns an array to its numbers, not to whole vectors.
    return builder.load(builder.gep(rows, [at]), align=4)


@lower_builtin(operator.setitem, Table, types.Integer, Lanes)
def _store(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
) -> ir.Value:
    rows, at, value = values
    builder.store(value, builder.gep(rows, [at]), align=4)
    return context.get_dummy_value()
