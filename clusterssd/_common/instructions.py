"""Arithmetic that writes itself out as LLVM instructions, for numba: on one float, or a vector of them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from llvmlite import ir
from numba.core import cgutils

Operand: TypeAlias = "Value | float"


@dataclass(frozen=True)
class Value:
    builder: ir.IRBuilder
    register: ir.Value

    @property
    def single(self) -> bool:
        """Whether its numbers are in single precision."""
        return isinstance(getattr(self.register.type, "element", self.register.type), ir.FloatType)

    def _integers(self, bits: int) -> ir.Type:
        """The type of as many integers as it has numbers."""
        element = ir.IntType(bits)
        kind = self.register.type
        return ir.VectorType(element, kind.count) if isinstance(kind, ir.VectorType) else element

    def _operand(self, other: Operand) -> ir.Value:
        return other.register if isinstance(other, Value) else self.register.type(float(other))

    def _binary(self, instruction: Callable[..., ir.Value], left: Operand, right: Operand) -> "Value":
        return Value(self.builder, instruction(self._operand(left), self._operand(right), flags=["contract"]))

    def __add__(self, other: Operand) -> "Value":
        return self._binary(self.builder.fadd, self, other)

    def __sub__(self, other: Operand) -> "Value":
        return self._binary(self.builder.fsub, self, other)

    def __mul__(self, other: Operand) -> "Value":
        return self._binary(self.builder.fmul, self, other)

    def __truediv__(self, other: Operand) -> "Value":
        return self._binary(self.builder.fdiv, self, other)

    def __rtruediv__(self, other: Operand) -> "Value":
        return self._binary(self.builder.fdiv, other, self)

    def __neg__(self) -> "Value":
        return Value(self.builder, self.builder.fneg(self.register))

    def _intrinsic(self, name: str) -> "Value":
        kind = self.register.type
        shape = f"v{kind.count}" if isinstance(kind, ir.VectorType) else ""
        full_name = f"llvm.{name}.{shape}{'f32' if self.single else 'f64'}"
        function = cgutils.get_or_insert_function(
            self.builder.module, ir.FunctionType(kind, [kind]), full_name
        )
        return Value(self.builder, self.builder.call(function, [self.register]))

    def __abs__(self) -> "Value":
        return self._intrinsic("fabs")

    def sqrt(self) -> "Value":
        return self._intrinsic("sqrt")

    def rint(self) -> "Value":
        return self._intrinsic("rint")

    def _select(self, comparison: str, bound: Operand, then: Operand, otherwise: Operand) -> "Value":
        holds = self.builder.fcmp_ordered(comparison, self.register, self._operand(bound))
        return Value(self.builder, self.builder.select(holds, self._operand(then), self._operand(otherwise)))

    def if_positive(self, then: Operand, otherwise: Operand) -> "Value":
        return self._select(">", 0, then, otherwise)

    def maximum(self, other: Operand) -> "Value":
        """NaN stays NaN, as in Python's `max(self, other)`."""
        return self._select("<", other, other, self)

    def minimum(self, other: Operand) -> "Value":
        return self._select(">", other, other, self)

    @property
    def _format(self) -> tuple[ir.Type, int, int]:
        """Integers of the same width, the bits of the mantissa, and the exponent's bias (IEEE 754)."""
        if self.single:
            return self._integers(32), 23, 127
        return self._integers(64), 52, 1023

    def power_of_two(self) -> "Value":
        """2 to this whole number."""
        builder = self.builder
        integers, bits, bias = self._format
        whole = builder.sext(builder.fptosi(self.register, self._integers(32)), integers)
        pattern = builder.shl(builder.add(whole, integers(bias)), integers(bits))
        return Value(builder, builder.bitcast(pattern, self.register.type))

    def split(self) -> tuple["Value", "Value"]:
        """A positive number's mantissa, from 1 to 2, and its exponent."""
        builder = self.builder
        integers, bits, bias = self._format
        pattern = builder.bitcast(self.register, integers)
        mantissa = builder.or_(builder.and_(pattern, integers(2**bits - 1)), integers(bias << bits))
        biased = builder.trunc(builder.lshr(pattern, integers(bits)), self._integers(32))
        exponent = Value(builder, builder.sitofp(biased, self.register.type)) - bias
        return Value(builder, builder.bitcast(mantissa, self.register.type)), exponent
