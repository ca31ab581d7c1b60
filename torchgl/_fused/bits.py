"""Three machine operations that numba's loops do not compile to, in LLVM's portable form."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

LANES = 64


@intrinsic
def screen(_: Any, w: Any, z: Any, p: Any, bound: Any, j: Any, own: Any) -> Any:
    """Bit b is `w[p + b] > 0 or own + bound[j + b] > 2 z[p + b]`. It reads LANES of each array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(context.get_value_type(own), LANES)

        def load(array: int, offset: int) -> Any:
            data = context.make_array(signature.args[array])(context, builder, args[array]).data
            address = builder.bitcast(builder.gep(data, [args[offset]]), vector.as_pointer())
            return builder.load(address, typ=vector, align=1)

        zero, lanes = vector(None), ir.IntType(32)
        first = builder.insert_element(zero, args[5], lanes(0))
        owns = builder.shuffle_vector(first, zero, ir.VectorType(lanes, LANES)(None))
        distances = load(1, 2)
        near = builder.fcmp_ordered(
            ">", builder.fadd(owns, load(3, 4)), builder.fadd(distances, distances)
        )
        active = builder.fcmp_ordered(">", load(0, 2), zero)
        return builder.bitcast(builder.or_(near, active), ir.IntType(LANES))

    return types.int64(w, z, types.intp, bound, types.intp, own), generate


@intrinsic
def count_bits(_: Any, word: Any) -> Any:
    """The number of set bits."""
    return word(word), lambda context, builder, signature, args: builder.ctpop(args[0])


@intrinsic
def lowest_bit(_: Any, word: Any) -> Any:
    """The position of the lowest set bit."""
    return word(word), lambda context, builder, signature, args: builder.cttz(
        args[0], ir.IntType(1)(0)
    )
