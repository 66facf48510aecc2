"""Pictures as data URLs."""

import base64
import io
from typing import Any

import numpy as np
from PIL import Image

from wholescene.kernels.jit import Array

_BYTES_PER_PIXEL = 0.22
"""A limit on the encoded size, which keeps a page under 10 MB even if every picture is noise."""


def data_url(picture: Array, *, lossy: bool) -> str:
    """Encode an RGBA picture. WebP is the smallest, and JPEG ten times as quick where nothing is transparent."""
    image, kind = Image.fromarray(picture), "WEBP"
    options: dict[str, Any] = {"lossless": not lossy, "quality": 75 if lossy else 0, "method": 0}
    cap = _BYTES_PER_PIXEL * image.width * image.height + 10_000
    if lossy and picture[..., 3].min() == 255:
        image, kind, options = image.convert("RGB"), "JPEG", {"quality": 70}
    for shrink in (1, 2, 4):
        content = io.BytesIO()
        image.reduce(shrink).save(content, kind, **options)
        if content.tell() < cap:
            break
    return _url(kind, content)


def mask_url(mask: Array, colour: str) -> str:
    """Encode a picture that has the `colour` where `mask` is true, and is clear elsewhere."""
    image, content = Image.fromarray(mask.view(np.uint8)), io.BytesIO()
    image.putpalette(2 * bytes.fromhex(colour[1:]))
    image.save(content, "PNG", bits=1, transparency=0, compress_level=1)
    return _url("PNG", content)


def _url(kind: str, content: io.BytesIO) -> str:
    return f"data:image/{kind.lower()};base64,{base64.b64encode(content.getvalue()).decode()}"
