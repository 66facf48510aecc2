"""The gaps that a file states: between a VRT's sources, and a sparse GeoTIFF's blocks that were never written."""

import math
from itertools import product
from typing import Any
from xml.etree import ElementTree

import numpy as np

from wholescene.chunked.coverage import Coverage
from wholescene.chunked.statistics.sampling import patches

_FEWEST_PIXELS = 2**22
"""A smaller file is one chunk."""
_PROBED_BLOCKS = 64


def file_coverage(dataset: Any) -> Coverage | None:
    if math.prod(dataset.shape) <= _FEWEST_PIXELS or dataset.driver not in ("VRT", "GTiff"):
        return None
    found = _of_sources(dataset) if dataset.driver == "VRT" else _of_blocks(dataset)
    return None if found is None or found.cells.all() else found


def _of_sources(dataset: Any) -> Coverage | None:
    root = ElementTree.fromstring(dataset.tags(ns="xml:VRT").get("xml:VRT", "<none/>"))
    places = [each.find("DstRect") for each in root.iter() if each.tag.endswith("Source")]
    is_plain = not any(each.get("subClass") for each in root.iter()) and root.find(".//HideNoDataValue") is None
    if not (is_plain and places) or any(each is None for each in places):
        return None
    keys = "yOff", "xOff", "ySize", "xSize"
    boxes = np.unique([[float(each.attrib[key]) for key in keys] for each in places if each is not None], axis=0)
    ends = np.hstack([np.floor(boxes[:, :2]), np.ceil(boxes[:, :2] + boxes[:, 2:])])
    return Coverage.of_boxes(ends.astype(np.int64), dataset.shape)


def _of_blocks(dataset: Any) -> Coverage | None:
    size = dataset.block_shapes[0]
    counts = -(-dataset.height // size[0]), -(-dataset.width // size[1])
    bands = dataset.indexes if dataset.profile.get("interleave") == "band" else [1]

    def is_written(row: int, column: int) -> bool:
        return any(dataset.get_tag_item(f"BLOCK_OFFSET_{column}_{row}", "TIFF", band) for band in bands)

    # GDAL reads one large strip by rows, which have no offsets of their own.
    if size[0] == 1 or all(is_written(*each[:2]) for each in patches(counts, 1, _PROBED_BLOCKS)):
        return None
    return Coverage(np.reshape([is_written(*each) for each in product(*map(range, counts))], counts), size)
