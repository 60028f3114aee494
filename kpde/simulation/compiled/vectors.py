"""Sums of short vectors, whose length is a multiple of `LANES`.

A loop of numba's own checks for overlap and has a scalar tail, which take longer than a short vector does.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 8


def _accumulate(
    _: Any, target: types.Array, kept: types.Float, factor: types.Float, source: types.Array
) -> tuple:
    """target = kept · target + factor · source, for contiguous arrays."""
    vector = ir.VectorType(ir.DoubleType(), LANES)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        into, out_of = (context.make_array(signature.args[k])(context, builder, arguments[k]) for k in (0, 3))
        weights = [ir.Constant(vector, ir.Undefined)] * 2
        for k, number in enumerate(arguments[1:3]):
            for lane in range(LANES):
                weights[k] = builder.insert_element(weights[k], number, ir.IntType(32)(lane))
        blocks = builder.udiv(into.nitems, into.nitems.type(LANES))
        with cgutils.for_range(builder, blocks) as loop:
            places = [
                builder.gep(builder.bitcast(array.data, vector.as_pointer()), [loop.index])
                for array in (into, out_of)
            ]
            terms = [builder.fmul(w, builder.load(place, align=8)) for w, place in zip(weights, places)]
            builder.store(builder.fadd(*terms), places[0], align=8)

    return types.void(target, types.float64, types.float64, source), generate


accumulate: Any = intrinsic(_accumulate)
