"""Convolutions of (y, x, channel) float32 arrays.

Each output is one chain of multiply-adds in a fixed order, so it does not depend on where a chunk starts. Libraries
choose their order by the array's size.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from wholescene.kernels.jit import Array, kernel

LANES = 16
"""Output channels come in multiples of this."""

_HAS_32_REGISTERS = bool(binding.get_host_cpu_features().get("avx512f"))
_PIXELS = 12 if _HAS_32_REGISTERS else 6
"""Outputs whose sums stay in registers together. It changes the speed alone."""
_SLACK = 24
"""Columns beyond the frame, which the last block of a row may read and write."""

Box = tuple[int, int, int, int]


def framed(height: int, width: int, channels: int) -> Array:
    """Return an array for `convolve`: its pixels start at (1, 1), inside a frame of zeros."""
    values = np.empty((height + 2, width + 2 + _SLACK, channels), np.float32)
    values[0] = values[-1] = values[:, 0] = values[:, width + 1 :] = 0
    return values


def inside(values: Array) -> Array:
    """Return the pixels of a framed array."""
    return values[1:-1, 1 : -1 - _SLACK]


def convolve(values: Array, weights: Array, bias: Array, box: Box, *, rectify: bool) -> Array:
    """Apply (row, column, input, output) weights to a framed array. Sides of 1 and 3 keep its size, and 2 halves it.

    Only the outputs in `box`, which is (top, left, bottom, right), are computed.
    """
    side = len(weights)
    stride = 2 if side == 2 else 1
    height, width = (size // stride for size in inside(values).shape[:2])
    result = framed(height, width, len(bias))
    _convolve(values, weights, bias, result, stride, *box, np.float32(0 if rectify else -np.inf))
    result[:, width + 1] = 0
    return result


@kernel
def add_enlarged(fine: Array, coarse: Array, top: int, left: int, bottom: int, right: int) -> None:
    """Add each pixel of one framed array to the four that it covers in another."""
    for y in range(top, bottom):
        for x in range(left, right):
            target, source = fine[y + 1, x + 1], coarse[y // 2 + 1, x // 2 + 1]
            for channel in range(len(target)):
                target[channel] += source[channel]


@kernel
def _convolve(
    values: Array,
    weights: Array,
    bias: Array,
    result: Array,
    stride: int,
    top: int,
    left: int,
    bottom: int,
    right: int,
    floor: np.float32,
) -> None:
    side, _, inputs, outputs = weights.shape
    first = 0 if side == 3 else 1
    shape = side, side * inputs, values.shape[1] * inputs, stride * inputs, outputs
    for y in range(top, bottom):
        for x in range(left, right, _PIXELS):
            source = values.ctypes.data + 4 * inputs * ((stride * y + first) * values.shape[1] + stride * x + first)
            target = result.ctypes.data + 4 * outputs * ((y + 1) * result.shape[1] + x + 1)
            done = 0
            while done < outputs:
                places = source, weights.ctypes.data + 4 * done, bias.ctypes.data + 4 * done, target + 4 * done
                if _HAS_32_REGISTERS and outputs - done >= 2 * LANES:
                    _double_block(places, shape, floor)
                    done += 2 * LANES
                else:
                    _single_block(places, shape, floor)
                    done += LANES


def _block_of(vectors: int) -> Any:
    """Build the innermost step: `_PIXELS` outputs in a row, for `vectors` times `LANES` channels.

    It is spelt out in vector instructions, since the compiler does not keep that many sums in registers by itself.
    """
    number, vector = ir.FloatType(), ir.VectorType(ir.FloatType(), LANES)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        addresses, shape = (cgutils.unpack_tuple(builder, each) for each in arguments[:2])
        source, weights, bias, target = (builder.inttoptr(address, number.as_pointer()) for address in addresses)
        rows, run, row_step, pixel_step, outputs = shape
        multiply_add = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{LANES}f32"
        )

        def at(start: Any, count: Any, step: Any) -> Any:
            return builder.gep(start, [builder.mul(step.type(count) if isinstance(count, int) else count, step)])

        def lanes(start: Any, index: int) -> Any:
            return builder.bitcast(at(start, index, rows.type(LANES)), vector.as_pointer())

        def spread(value: Any) -> Any:
            one = builder.insert_element(vector(ir.Undefined), value, ir.IntType(32)(0))
            return builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), LANES)(None))

        starts = [builder.load(lanes(bias, index), align=4) for index in range(vectors)]
        sums = [[cgutils.alloca_once_value(builder, start) for start in starts] for _ in range(_PIXELS)]
        with cgutils.for_range(builder, rows) as row, cgutils.for_range(builder, run) as tap:
            own = at(weights, builder.add(builder.mul(row.index, run), tap.index), outputs)
            factors = [builder.load(lanes(own, index), align=4) for index in range(vectors)]
            first = builder.gep(at(source, row.index, row_step), [tap.index])
            for pixel, totals in enumerate(sums):
                value = spread(builder.load(at(first, pixel, pixel_step)))
                for factor, total in zip(factors, totals, strict=True):
                    builder.store(builder.call(multiply_add, [value, factor, builder.load(total)]), total)
        floor = spread(arguments[2])
        for pixel, totals in enumerate(sums):
            for index, total in enumerate(map(builder.load, totals)):
                rectified = builder.select(builder.fcmp_ordered(">", total, floor), total, floor)
                builder.store(rectified, lanes(at(target, pixel, outputs), index), align=4)

    @intrinsic
    def block(context: Any, places: Any, shape: Any, floor: Any) -> Any:
        return types.void(types.UniTuple(types.intp, 4), shape, floor), emit

    return block


_single_block, _double_block = _block_of(1), _block_of(2)
