"""Brightness and colour as integer logarithms, so that every chunking gives the same bits."""

import numpy as np

from wholescene.kernels.jit import Array, kernel

LOG_UNIT = 256
"""Integer planes count logarithms in steps of 1 / LOG_UNIT."""

_WHITE_STEP = 4096
"""The look-up table's steps from black to white."""
_LOG_OFFSET = 0.02
"""A share of white, added before the logarithm so that noise in shade has no colour."""
_LOG_TABLE = np.rint(LOG_UNIT * np.log(np.arange(4 * _WHITE_STEP) / _WHITE_STEP + _LOG_OFFSET)).astype(np.int32)


def log_planes(values: Array, dark: Array, white: Array) -> tuple[Array, Array]:
    """Turn red, green, blue and perhaps NIR into integer planes, and return them with the valid pixels.

    The planes are brightness (R + G) / 2, greenness G − (R + B) / 2, blueness B − R and NIR − R, of the
    logarithms of the bands scaled from `dark` to `white`. Illumination changes only the brightness.
    """
    gain = (_WHITE_STEP / (np.asarray(white) - dark)).astype(np.float32)
    return _log_planes(np.ascontiguousarray(values), np.asarray(dark, np.float32), gain, _LOG_TABLE)


@kernel
def _log_planes(values: Array, dark: Array, gain: Array, table: Array) -> tuple[Array, Array]:
    bands, height, width = values.shape
    planes, valid = np.empty((bands, height, width), np.int32), np.empty((height, width), np.int32)
    logs, steps = np.empty((bands, width), np.int32), np.empty(width, np.int32)
    top = np.float32(len(table) - 1)
    for y in range(height):
        for band in range(bands):
            row, black, factor = values[band, y], dark[band], gain[band]
            # The look-up has a loop of its own, so that the arithmetic is vectorised.
            for x in range(width):
                level = (row[x] - black) * factor + np.float32(0.5)
                steps[x] = np.int32((level if level < top else top) if level > 0 else np.float32(0))
            for x in range(width):
                logs[band, x] = table[np.uint32(steps[x])]
        for x in range(width):
            valid[y, x] = values[0, y, x] == values[0, y, x]
        for x in range(width):
            planes[0, y, x] = valid[y, x] * ((logs[0, x] + logs[1, x]) >> 1)
        for x in range(width):
            planes[1, y, x] = valid[y, x] * (logs[1, x] - ((logs[0, x] + logs[2, x]) >> 1))
        for x in range(width):
            planes[2, y, x] = valid[y, x] * (logs[2, x] - logs[0, x])
        if bands > 3:
            for x in range(width):
                planes[3, y, x] = valid[y, x] * (logs[3, x] - logs[0, x])
    return planes, valid
