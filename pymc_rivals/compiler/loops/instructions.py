"""Emit each operation as LLVM instructions, on scalars or on vectors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from llvmlite import ir

from ...util.private_names import scipy_function
from .layout import LANES
from .operations import IN_C, IN_SCIPY

WORD, DOUBLE, _INT = ir.IntType(64), ir.DoubleType(), ir.IntType(32)
TYPES = {"f": DOUBLE, "i": WORD, "b": ir.IntType(1)}
_SIGNS = {"lt": "<", "le": "<=", "eq": "==", "ne": "!="}
_ON_DOUBLES = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv", "neg": "fneg"}
_ON_INTEGERS = {
    "and": "and_",
    "or": "or_",
    "not": "not_",
    "shift_left": "shl",
    "shift_right": "lshr",
}
_INTRINSICS = {"abs": "fabs", "muladd": "fmuladd"}
_INTRINSICS |= {name: name for name in ("sqrt", "floor", "ceil", "trunc", "rint")}


def is_vector(value: Any) -> bool:
    return isinstance(value.type, ir.VectorType)


def vector_of(scalar: Any) -> Any:
    return ir.VectorType(scalar, LANES)


class Builder(ir.IRBuilder):
    """An LLVM builder with no fast-math flags, as `elementary` relies on the order of rounding."""

    def operation(self, op: str, kind: str, args: Sequence[Any]) -> Any:
        wide = any(map(is_vector, args))
        if wide and (op in IN_C or op in IN_SCIPY):
            return self.of_lanes(
                [self._library(op, lane) for lane in zip(*map(self.lanes, args), strict=True)]
            )
        args = [self.spread(a) for a in args] if wide else args
        result = vector_of(TYPES[kind]) if wide else TYPES[kind]
        first = args[0]
        floating = getattr(first.type, "element", first.type) == DOUBLE
        if op in _SIGNS:
            compare = self.fcmp_unordered if op == "ne" else self.fcmp_ordered
            return (compare if floating else self.icmp_signed)(_SIGNS[op], *args)
        if op in ("min", "max"):
            keep = self.operation("lt", "b", args if op == "min" else args[::-1])
            keep = self.or_(keep, self.fcmp_unordered("uno", first, first)) if floating else keep
            return self.select(keep, *args)
        if op in ("to_f", "to_i", "bits", "from_bits", "single"):
            return self._converted(op, first, result)
        if op == "select":
            return self.select(*args)
        if floating:
            return self._on_doubles(op, args)
        if op == "abs":
            return self.operation("max", kind, [first, self.neg(first)])
        if op == "floordiv":
            return self._floor_divided(*args)
        return getattr(self, _ON_INTEGERS.get(op, op))(*args)

    def spread(self, value: Any) -> Any:
        if is_vector(value):
            return value
        if isinstance(value, ir.Constant):
            return vector_of(value.type)([value] * LANES)
        blank = vector_of(value.type)(ir.Undefined)
        first = self.insert_element(blank, value, _INT(0))
        return self.shuffle_vector(first, blank, vector_of(_INT)(None))

    def lanes(self, value: Any) -> list[Any]:
        if not is_vector(value):
            return [value] * LANES
        return [self.extract_element(value, _INT(lane)) for lane in range(LANES)]

    def of_lanes(self, scalars: Sequence[Any]) -> Any:
        vector = vector_of(scalars[0].type)(ir.Undefined)
        for lane, scalar in enumerate(scalars):
            vector = self.insert_element(vector, scalar, _INT(lane))
        return vector

    def across(self, op: str, kind: str, vector: Any) -> Any:
        """Reduce the lanes of a vector to a scalar, by combining its halves repeatedly."""
        half = LANES
        while half := half // 2:
            order = vector_of(_INT)([(lane + half) % LANES for lane in range(LANES)])
            vector = self.operation(op, kind, [vector, self.shuffle_vector(vector, vector, order)])
        return self.extract_element(vector, _INT(0))

    def any_lane(self, flags: Any) -> Any:
        if not is_vector(flags):
            return flags
        bits = ir.IntType(LANES)
        return self.icmp_unsigned("!=", self.bitcast(flags, bits), bits(0))

    def call_at(self, address: int, result: Any, args: Sequence[Any]) -> Any:
        signature = ir.FunctionType(result, [a.type for a in args])
        return self.call(self.inttoptr(WORD(address), signature.as_pointer()), args)

    def _on_doubles(self, op: str, args: Sequence[Any]) -> Any:
        if op in _ON_DOUBLES:
            return getattr(self, _ON_DOUBLES[op])(*args)
        if op == "residual":
            return self._intrinsic("fma", [*args[:2], self.fneg(args[2])])
        return (
            self._intrinsic(_INTRINSICS[op], args) if op in _INTRINSICS else self._library(op, args)
        )

    def _intrinsic(self, name: str, args: Sequence[Any]) -> Any:
        return self._named(f"llvm.{name}.{f'v{LANES}' * is_vector(args[0])}f64", args)

    def _library(self, op: str, args: Sequence[Any]) -> Any:
        if op in IN_C:
            return self._named(op, args)
        return self.call_at(scipy_function(op, len(args)), DOUBLE, [*args, _INT(0)])

    def _named(self, name: str, args: Sequence[Any]) -> Any:
        if name not in self.module.globals:
            ir.Function(self.module, ir.FunctionType(args[0].type, [a.type for a in args]), name)
        return self.call(self.module.globals[name], args)

    def _converted(self, op: str, x: Any, result: Any) -> Any:
        source = getattr(x.type, "element", x.type)
        if op == "single":
            narrow = vector_of(ir.FloatType()) if is_vector(x) else ir.FloatType()
            return self.fpext(self.fptrunc(x, narrow), result)
        if op in ("bits", "from_bits"):
            return self.bitcast(x, result)
        if source == TYPES["b"]:
            return (self.uitofp if op == "to_f" else self.zext)(x, result)
        if op == "to_f":
            return self.sitofp(x, result)
        fits = self.operation("lt", "b", [self._intrinsic("fabs", [x]), DOUBLE(2.0**63)])
        return self.fptosi(self.operation("select", "f", [fits, x, DOUBLE(0)]), result)

    def _floor_divided(self, a: Any, b: Any) -> Any:
        """Divide integers as NumPy does, without the machine's traps at divisors of 0 and -1."""
        zero, one = (self.spread(WORD(n)) if is_vector(a) else WORD(n) for n in (0, 1))
        traps = self.icmp_unsigned("<=", self.add(b, one), one)
        divisor = self.select(traps, one, b)
        rest = self.srem(a, divisor)
        opposite = self.icmp_signed("<", self.xor(rest, divisor), zero)
        lower = self.select(self.and_(self.icmp_signed("!=", rest, zero), opposite), one, zero)
        return self.select(traps, self.mul(a, b), self.sub(self.sdiv(a, divisor), lower))
