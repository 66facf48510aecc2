"""The bytes of a Cloud Optimized GeoTIFF: its directories first, then its tiles from the smallest overview up."""

import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from isal import isal_zlib

from wholescene.chunked.window import Shape
from wholescene.kernels.jit import Array

TILE = 512

# The codes of TIFF tags.
_SUBFILE_KIND = 254
_WIDTH, _HEIGHT = 256, 257
_TILE_OFFSETS, _TILE_SIZES = 324, 325
_LAST_PLAIN_TAG = 339
_NODATA = 42113
_LONG, _LONG8 = 4, 16
_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 11: 4, 12: 8, 16: 8}
_LEADER = _TRAILER = 4
_CLASSIC_BYTES = 2**32 - 2**26
# By this note GDAL knows the layout, and can fetch a tile without its entry in the table of sizes.
_LAYOUT = (
    b"LAYOUT=IFDS_BEFORE_DATA\nBLOCK_ORDER=ROW_MAJOR\nBLOCK_LEADER=SIZE_AS_UINT4\n"
    b"BLOCK_TRAILER=LAST_4_BYTES_REPEATED\nKNOWN_INCOMPATIBLE_EDITION=NO\n "
)


class Tag(NamedTuple):
    type: int
    content: bytes


def encoded_tile(values: Array) -> bytes:
    """Compress up to a tile of (band, y, x), between its leader and its trailer."""
    tile = np.zeros((TILE, TILE, len(values)), values.dtype.newbyteorder("<"))
    for band, plane in enumerate(values):  # NumPy is slow over a short last axis
        tile[: len(plane), : plane.shape[1], band] = plane
    content = isal_zlib.compress(tile.data.cast("B"), 1)
    return b"".join([len(content).to_bytes(_LEADER, "little"), content, content[-_TRAILER:]])


def tags_of(tiff: bytes) -> dict[int, Tag]:
    """Read the first directory of a little-endian classic TIFF."""
    (start,) = struct.unpack_from("<I", tiff, 4)
    (count,) = struct.unpack_from("<H", tiff, start)
    tags = {}
    for entry in range(start + 2, start + 2 + 12 * count, 12):
        code, kind, length, offset = struct.unpack_from("<HHII", tiff, entry)
        size = length * _TYPE_BYTES[kind]
        tags[code] = Tag(kind, tiff[offset if size > 4 else entry + 8 :][:size])
    return tags


def cog_header(tags: dict[int, Tag], shapes: Sequence[Shape], sizes: Sequence[Array]) -> bytes:
    """Return the head of a file with these levels, the full image first. The tiles follow it, the last level first."""
    big = sum(int(level.sum()) for level in sizes) > _CLASSIC_BYTES
    end = len(_head(tags, shapes, sizes, sizes, big))
    starts: list[Array] = []
    for level in reversed(sizes):
        starts.insert(0, end + np.cumsum(level).reshape(level.shape) - level)
        end += int(level.sum())
    return _head(tags, shapes, sizes, starts, big)


def _head(
    tags: dict[int, Tag], shapes: Sequence[Shape], sizes: Sequence[Array], starts: Sequence[Array], big: bool
) -> bytes:
    of_overview = {code: tag for code, tag in tags.items() if code <= _LAST_PLAIN_TAG or code == _NODATA}
    directories = [
        (of_overview | {_SUBFILE_KIND: _numbers(1)} if level else tags)
        | {_HEIGHT: _numbers(height), _WIDTH: _numbers(width)}
        # A tile in a gap has zeros here, and reads as nodata.
        | {_TILE_OFFSETS: _numbers(np.where(size > 0, start + _LEADER, 0), big)}
        | {_TILE_SIZES: _numbers(np.maximum(size - _LEADER - _TRAILER, 0))}
        for level, ((height, width), size, start) in enumerate(zip(shapes, sizes, starts, strict=True))
    ]
    return _packed(directories, big)


def _numbers(values: int | Array, big: bool = False) -> Tag:
    return Tag(_LONG8 if big else _LONG, np.asarray(values).astype("<u8" if big else "<u4").tobytes())


def _packed(directories: Sequence[dict[int, Tag]], big: bool) -> bytes:
    """Write all directories, then their longer values, with the long tables of tiles last."""
    magic, word, counter = (b"II+\0\x08\0\0\0", 8, 8) if big else (b"II*\0", 4, 2)
    note = _padded_to_even(b"GDAL_STRUCTURAL_METADATA_SIZE=%06d bytes\n" % len(_LAYOUT) + _LAYOUT)
    first = len(magic) + word + len(note)
    ends = first + np.cumsum([counter + len(tags) * (4 + 2 * word) + word for tags in directories])

    values, fields = bytearray(), {}
    listed = [(level, code, tag) for level, tags in enumerate(directories) for code, tag in tags.items()]
    for level, code, tag in sorted(listed, key=lambda entry: entry[1] in (_TILE_OFFSETS, _TILE_SIZES)):
        fields[level, code] = tag.content.ljust(word, b"\0")
        if len(tag.content) > word:
            fields[level, code] = int(ends[-1] + len(values)).to_bytes(word, "little")
            values += _padded_to_even(tag.content)

    head = bytearray(magic + first.to_bytes(word, "little") + note)
    for level, (tags, following) in enumerate(zip(directories, [*ends[:-1].tolist(), 0], strict=True)):
        head += len(tags).to_bytes(counter, "little")
        for code, tag in sorted(tags.items()):
            count = len(tag.content) // _TYPE_BYTES[tag.type]
            head += struct.pack("<HH", code, tag.type) + count.to_bytes(word, "little") + fields[level, code]
        head += following.to_bytes(word, "little")
    return bytes(head + values)


def _padded_to_even(content: bytes) -> bytes:
    return content + b"\0" * (len(content) % 2)
