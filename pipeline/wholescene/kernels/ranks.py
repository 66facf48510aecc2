"""Counts for a radix selection, which finds exact quantiles a few bits at a time.

A value's key is an unsigned number of its width that sorts as the value does.
"""

import numpy as np

from wholescene.kernels.jit import Array, kernel


def from_sort_keys(keys: Array, dtype: np.dtype) -> Array:
    keys = keys.astype(f"u{dtype.itemsize}")
    positive, negative = (keys.dtype.type(flip) for flip in _flips(dtype))
    return (keys ^ np.where(keys & positive, positive, negative)).view(dtype)


def _flips(dtype: np.dtype) -> tuple[int, int]:
    """Return the bits that turn a value into its key: for one whose top bit is clear, and for one where it is set."""
    top = 1 << 8 * dtype.itemsize - 1
    return {"u": (0, 0), "i": (top, top), "f": (top, 2 * top - 1)}[dtype.kind]


def count_digits(values: Array, prefixes: Array, shift: int, width: int) -> Array:
    """Among the keys that begin with each prefix, count the next `width` bits, under which `shift` bits remain.

    Return (prefix, digit). NaN is left out.
    """
    values = np.ascontiguousarray(values).ravel()
    distinct, places = np.unique(prefixes, return_inverse=True)
    counts, flips = np.zeros((len(distinct), 2**width), np.int64), np.array(_flips(values.dtype), np.uint64)
    sizes = np.array([8 * values.itemsize - 1, shift, width], np.uint64)
    _count_digits(values, values.view(f"u{values.itemsize}"), flips, distinct, sizes, counts)
    return counts[places]


@kernel
def _count_digits(values: Array, bits: Array, flips: Array, prefixes: Array, sizes: Array, counts: Array) -> None:
    (top, shift, width), last_digit = sizes, np.uint64(counts.shape[1] - 1)
    for index in range(len(values)):
        own = np.uint64(bits[index])
        key = (own ^ flips[own >> top]) >> shift
        prefix, low, size = key >> width, 0, len(prefixes)
        while size > 1:
            half = size // 2
            low += half * (prefixes[low + half] <= prefix)
            size -= half
        if prefixes[low] == prefix and values[index] == values[index]:
            counts[low, key & last_digit] += 1
