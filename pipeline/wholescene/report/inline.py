"""Pictures inside a page."""

import base64
import io

import numpy as np
from PIL import Image

from wholescene.kernels.jit import Array

_PREFIX = "data:image/webp;base64,"
_BYTES_PER_PIXEL = 0.22
"""It keeps a page under 10 MB even if every picture is noise."""


def data_url(picture: Array, *, lossy: bool) -> str:
    image = Image.fromarray(picture)
    cap = _BYTES_PER_PIXEL * image.width * image.height + 10_000
    for shrink in (1, 2, 4):
        content = io.BytesIO()
        image.reduce(shrink).save(content, "WEBP", lossless=not lossy, quality=75 if lossy else 0, method=0)
        if content.tell() < cap:
            break
    return _PREFIX + base64.b64encode(content.getvalue()).decode()


def thumbnail(picture: Array, side: int, *, lossy: bool) -> str:
    """Return a picture at most so many pixels a side."""
    image = Image.fromarray(picture)
    image.thumbnail((side, side))
    return data_url(np.asarray(image), lossy=lossy or max(picture.shape) > side)
