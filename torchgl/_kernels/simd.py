"""Vectors of LANES numbers for numba kernels, which LLVM maps to whatever the processor has.

Passes that mix minima, masks and short rows do not vectorise by themselves.
Operators work lane by lane, and take a scalar on the right as that value in each lane.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16
_I32 = ir.IntType(32)
_INDICES = ir.VectorType(_I32, LANES)


class Vector(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


_MASK = Vector(types.boolean)


@register_model(Vector)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Vector) -> None:
        lane = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(lane, LANES))


def _convert(context: Any, builder: Any, value: Any, kind: Any, target: Vector) -> Any:
    """Broadcast a scalar, or convert a vector between integers and floats."""
    vector = context.get_value_type(target)
    if not isinstance(kind, Vector):
        lane = context.cast(builder, value, kind, target.dtype)
        first = builder.insert_element(vector(None), lane, _I32(0))
        return builder.shuffle_vector(first, first, _INDICES(None))
    if kind == target:
        return value
    if target.dtype in types.real_domain:
        return builder.sitofp(value, vector)
    return builder.fptosi(value, vector)


def _define(symbol: Any, build: Any, compares: bool = False) -> None:
    def result_type(a: Any, b: Any) -> Any:
        if not isinstance(a, Vector):
            return None
        return _MASK if compares else a

    @type_callable(symbol)
    def _(_: Any) -> Any:
        return result_type

    @lower_builtin(symbol, Vector, types.Any)
    def _(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b = signature.args
        return build(builder, args[0], _convert(context, builder, args[1], b, a))


_define(operator.add, ir.IRBuilder.fadd)
_define(operator.sub, ir.IRBuilder.fsub)
_define(operator.mul, ir.IRBuilder.fmul)
_define(operator.truediv, ir.IRBuilder.fdiv)
_define(operator.or_, ir.IRBuilder.or_)
_define(operator.eq, lambda builder, a, b: builder.fcmp_ordered("==", a, b), compares=True)
_define(operator.lt, lambda builder, a, b: builder.fcmp_ordered("<", a, b), compares=True)
_define(operator.gt, lambda builder, a, b: builder.fcmp_ordered(">", a, b), compares=True)


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """A vector of one value."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _convert(context, builder, args[0], value, signature.return_type)

    return Vector(value)(value), generate


@intrinsic
def where(_: Any, mask: Any, a: Any, b: Any) -> Any:
    """`a` in the lanes of `mask`, and `b` in the others."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(args[0], args[1], _convert(context, builder, args[2], b, a))

    return a(mask, a, b), generate


@intrinsic
def bits(_: Any, mask: Any) -> Any:
    """A mask as an integer, with lane 0 in the lowest bit."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(args[0], ir.IntType(LANES)), ir.IntType(64))

    return types.int64(mask), generate


@intrinsic
def least(_: Any, vector: Any) -> Any:
    """The minimum of the lanes, none of which is NaN."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        name = f"llvm.vector.reduce.fmin.{_suffix(vector.dtype)}"
        return _call(builder, name, args[0].type.element, args, fastmath=("nnan",))

    return vector.dtype(vector), generate


@intrinsic
def lesser(_: Any, a: Any, b: Any) -> Any:
    """The minimum lane by lane, with no NaN. Stored, a `where` would become a slow masked store."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        name = f"llvm.minnum.{_suffix(a.dtype)}"
        return _call(builder, name, args[0].type, args, fastmath=("nnan", "nsz"))

    return a(a, a), generate


@intrinsic
def root(_: Any, vector: Any) -> Any:
    """The square root of each lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, f"llvm.sqrt.{_suffix(vector.dtype)}", args[0].type, args)

    return vector(vector), generate


@intrinsic
def first_lanes(_: Any, size: Any) -> Any:
    """The mask of the lanes below `size`."""
    return _MASK(types.intp), lambda context, builder, _, args: _below(context, builder, args[0])


@intrinsic
def load(_: Any, array: Any, start: Any, size: Any) -> Any:
    """`array[start : start + min(size, LANES)]` of a contiguous array, padded with zeros."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, whole, mask = _span(context, builder, array, *args)
        vector = context.get_value_type(signature.return_type)
        result = cgutils.alloca_once(builder, vector)
        with builder.if_else(whole, likely=True) as (then, otherwise):
            with then:
                builder.store(builder.load(address, typ=vector, align=1), result)
            with otherwise:
                name = f"llvm.masked.load.{_suffix(array.dtype)}.p0"
                part = _call(builder, name, vector, [address, _I32(1), mask, vector(None)])
                builder.store(part, result)
        return builder.load(result)

    return Vector(array.dtype)(array, types.intp, types.intp), generate


@intrinsic
def store(_: Any, array: Any, start: Any, size: Any, vector: Any) -> Any:
    """Write the first `min(size, LANES)` lanes to a contiguous array, from `start`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address, whole, mask = _span(context, builder, array, *args[:3])
        value = _convert(context, builder, args[3], vector, Vector(array.dtype))
        with builder.if_else(whole, likely=True) as (then, otherwise):
            with then:
                builder.store(value, address, align=1)
            with otherwise:
                name = f"llvm.masked.store.{_suffix(array.dtype)}.p0"
                _call(builder, name, ir.VoidType(), [value, address, _I32(1), mask])

    return types.void(array, types.intp, types.intp, vector), generate


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring `array[index]` into the cache. The index may lie beyond the array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = context.make_array(array)(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), ir.IntType(8).as_pointer())
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), [address, _I32(0), _I32(3), _I32(1)])

    return types.void(array, types.intp), generate


@intrinsic
def add_couples(_: Any, out: Any, k: Any, a: Any, i: Any, b: Any, j: Any) -> Any:
    """`out[2k : 2k + 2] = a[2i : 2i + 2] + b[2j : 2j + 2]`, in one addition."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        couple = ir.VectorType(context.get_value_type(out.dtype), 2)

        def address(at: int) -> Any:
            data = context.make_array(out)(context, builder, args[at]).data
            start = builder.gep(data, [builder.add(args[at + 1], args[at + 1])])
            return builder.bitcast(start, couple.as_pointer())

        left, right = (builder.load(address(at), typ=couple, align=1) for at in (2, 4))
        builder.store(builder.fadd(left, right), address(0), align=1)

    return types.void(out, types.intp, out, types.intp, out, types.intp), generate


@intrinsic
def count_bits(_: Any, word: Any) -> Any:
    """The number of set bits."""
    return word(word), lambda context, builder, signature, args: builder.ctpop(args[0])


@intrinsic
def lowest_bit(_: Any, word: Any) -> Any:
    """The position of the lowest set bit."""
    defined_at_zero = ir.IntType(1)(0)
    return word(word), lambda context, builder, _, args: builder.cttz(args[0], defined_at_zero)


def _span(context: Any, builder: Any, kind: Any, array: Any, start: Any, size: Any) -> Any:
    """The address of `array[start]`, whether `size` fills a vector, and the lanes that it fills."""
    data = context.make_array(kind)(context, builder, array).data
    vector = context.get_value_type(Vector(kind.dtype))
    return (
        builder.bitcast(builder.gep(data, [start]), vector.as_pointer()),
        builder.icmp_signed(">=", size, size.type(LANES)),
        _below(context, builder, size),
    )


def _below(context: Any, builder: Any, size: Any) -> Any:
    sizes = _convert(context, builder, size, types.intp, Vector(types.int32))
    return builder.icmp_signed("<", _INDICES(list(range(LANES))), sizes)


def _suffix(dtype: Any) -> str:
    return f"v{LANES}{'f' if dtype in types.real_domain else 'i'}{dtype.bitwidth}"


def _call(builder: Any, name: str, result: Any, args: Any, **flags: Any) -> Any:
    signature = ir.FunctionType(result, [arg.type for arg in args])
    function = cgutils.get_or_insert_function(builder.module, signature, name)
    return builder.call(function, args, **flags)
