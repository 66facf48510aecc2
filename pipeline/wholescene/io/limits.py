"""Limits far above real use, which keep a wrong header from exhausting memory."""

import math

from wholescene.chunked.window import Shape
from wholescene.errors import InputError

MAX_BANDS = 4096
LONGEST_SIDE = 4_000_000
MAX_PIXELS = 10**12
MAX_CHUNKS = 1_000_000
LARGEST_BLOCK_BYTES = 2**31
PIXEL_SIZES = (0.002, 100_000.0)


def check_size(name: str, bands: int, shape: Shape, block_bytes: int = 0) -> None:
    if bands > MAX_BANDS:
        raise InputError(
            f"{name} claims {bands:,} bands, and the limit is {MAX_BANDS:,}. Check its header, "
            "or the order of its dimensions."
        )
    if max(shape) > LONGEST_SIDE or math.prod(shape) > MAX_PIXELS:
        raise InputError(
            f"{name} claims {shape[1]:,} × {shape[0]:,} pixels, and the limit is {LONGEST_SIDE:,} a side and a "
            "terapixel in all. Check its header, or split it."
        )
    if block_bytes > LARGEST_BLOCK_BYTES:
        raise InputError(
            f"{name} is stored in blocks of {block_bytes / 1e9:,.0f} GB, too large to read. Check its header, "
            "or tile it with gdal_translate."
        )


def check_chunk(chunk: int, shape: Shape) -> None:
    if chunk < 1 or math.prod(math.ceil(size / chunk) for size in shape) > MAX_CHUNKS:
        raise InputError(
            f"--chunk must be above zero and give at most {MAX_CHUNKS:,} chunks, so it cannot be {chunk}. "
            "Choose a larger one."
        )


def check_pixel_size(name: str, metres: float) -> None:
    if not PIXEL_SIZES[0] <= metres <= PIXEL_SIZES[1]:
        raise InputError(
            f"{name} would have pixels of {metres:g} m, outside the limits of 2 mm and 100 km. "
            "Give the true size with --pixel-size."
        )
