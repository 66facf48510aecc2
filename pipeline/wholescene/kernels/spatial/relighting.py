"""Lifts shade to the level of sunlit ground of the same class, through a penumbra that is read from the pixels."""

from functools import reduce

import numpy as np

from wholescene.kernels.jit import Array, kernel
from wholescene.kernels.nodata import MASK_NODATA
from wholescene.kernels.spatial.boxes import box_sum
from wholescene.kernels.spatial.filters import smoothed

_NOISE_POWER, _COLOUR_POWER = 0.6, 0.5
"""Single pixels and colour differences are mostly noise in shade, and get these powers of the gain."""
_SPREAD_LIMIT = 1.5
"""In standard deviations of the sunlit class: the most that a bright spot in shade, such as a fleck of sun, gains."""
_MIN_CONTRAST = np.float32(0.3)
"""A share of the class's step from shade to sun. An edge with less contrast is a gap in the mask, and fades out."""


def shade_share(mask: Array, radius: int) -> Array:
    """Return the mask's share around each pixel, under a tent that reaches twice the radius."""
    shade, known = (box_sum(box_sum(each, radius), radius) for each in (mask == 1, mask != MASK_NODATA))
    return shade.astype(np.float32) / np.maximum(known, 1).astype(np.float32)


@kernel
def class_weights(percent: Array) -> Array:
    """Turn percentages of vegetation, trees, buildings and water into weights of grass, trees, buildings and ground."""
    weights = np.empty(percent.shape, np.float32)
    for y in range(percent.shape[1]):
        for x in range(percent.shape[2]):
            green = np.float32(percent[0, y, x])
            trees = np.float32(percent[1, y, x])
            roofs = np.float32(percent[2, y, x])
            grass, ground = max(green - trees, np.float32(0)), max(np.float32(100) - green - roofs, np.float32(1))
            # Cubes favour the likeliest class, so that a roof's level stays off the ground beside it.
            grass, trees, roofs, ground = grass**3, trees**3, roofs**3, ground**3
            share = np.float32(1) / (grass + trees + roofs + ground)
            weights[0, y, x], weights[1, y, x] = grass * share, trees * share
            weights[2, y, x], weights[3, y, x] = roofs * share, ground * share
    return weights


def class_table(shade: Array, sun: Array, gains: Array, deviations: Array, colours: list[int]) -> Array:
    """Lay out the table that `relit` takes, with a row for each class. `shade` and `sun` are means as (class, band)."""
    level, step = (each[:, colours].mean(axis=1) for each in (shade, sun - shade))
    extra = [gains - 1, gains**_COLOUR_POWER - 1, gains**_NOISE_POWER - 1, _SPREAD_LIMIT * deviations]
    return np.column_stack([level, step, *extra, shade, sun - shade]).astype(np.float32)


def relit(pixels: Array, mask: Array, percent: Array, table: Array, colours: list[int], radius: int) -> Array:
    """Return (band, y, x) with its shade lifted. The halo is four times the radius."""
    if not (mask == 1).any():
        return pixels
    share, known = shade_share(mask, radius), np.nan_to_num(pixels) if np.isnan(pixels[0]).any() else pixels
    inner, outer = _interior_weight(share * (mask == 1)), _interior_weight((1 - share) * (mask == 0))
    brightness = reduce(np.add, (known[band] for band in colours)) / np.float32(len(colours))
    sums = _tent_sums(np.concatenate([[inner, outer, outer * brightness], inner * known]), radius)
    smooth, weights = smoothed(pixels), class_weights(np.ascontiguousarray(percent))
    return _lift(np.ascontiguousarray(pixels), brightness, smooth, share, sums, weights, table, np.array(colours))


def _interior_weight(share: Array) -> Array:
    """Raise a share to the 16th power, to favour the pixels far from the edge, which are clear of the penumbra."""
    for _ in range(4):
        share = share * share
    return share


@kernel
def _tent_sums(planes: Array, radius: int) -> Array:
    count, height, width = planes.shape
    sums, reach = np.zeros_like(planes), 2 * radius
    padded = np.zeros(width + 2 * reach, np.float32)
    columns = padded[reach : reach + width]
    for plane in range(count):
        for y in range(height):
            columns[:] = 0
            for v in range(max(y - reach, 0), min(y + reach + 1, height)):
                weight, line = np.float32(reach + 1 - abs(v - y)), planes[plane, v]
                for x in range(width):
                    columns[x] += weight * line[x]
            target = sums[plane, y]
            for u in range(2 * reach + 1):
                weight, line = np.float32(reach + 1 - abs(u - reach)), padded[u:]
                for x in range(width):
                    target[x] += weight * line[x]
    return sums


@kernel
def _lift(
    pixels: Array,
    brightness: Array,
    smooth: Array,
    share: Array,
    sums: Array,
    weights: Array,
    table: Array,
    colours: Array,
) -> Array:
    bands, zero, one, tiny = len(pixels), np.float32(0), np.float32(1), np.float32(1e-9)
    row, base = np.empty(table.shape[1], np.float32), np.empty(bands, np.float32)
    per_colour, lifted = np.float32(1 / len(colours)), pixels.copy()
    for y in range(share.shape[0]):
        for x in range(share.shape[1]):
            if share[y, x] == 0 or np.isnan(pixels[0, y, x]):
                continue
            grass, trees, roofs, ground = weights[0, y, x], weights[1, y, x], weights[2, y, x], weights[3, y, x]
            for at in range(len(row)):
                row[at] = grass * table[0, at] + trees * table[1, at] + roofs * table[2, at] + ground * table[3, at]
            level, step, gain, colour_gain, noise_gain, limit = row[0], row[1], row[2], row[3], row[4], row[5]
            if step <= 0:
                continue
            # Near the edge a pixel mixes the shade and the sun beside it, and its brightness says in what parts.
            edge, own = min(np.float32(3) * (one - share[y, x]), one), brightness[y, x]
            per_weight, shade, blurred = one / (sums[0, y, x] + tiny), zero, zero
            for band in range(bands):
                base[band] = (sums[3 + band, y, x] + tiny * pixels[band, y, x]) * per_weight
            for index in colours:
                shade += per_colour * base[index]
                blurred += per_colour * smooth[index, y, x]
            sun = (sums[2, y, x] + tiny * own) / (sums[1, y, x] + tiny)
            shaded = min(max((sun - own) / max(sun - shade, _MIN_CONTRAST * step), zero), one)
            shaded = (one - edge + edge * shaded) * min(np.float32(5) * share[y, x], one)
            above = blurred + edge * (shade - blurred) - level
            contrast = gain * above
            if contrast > 0:
                contrast /= np.sqrt(one + (contrast / limit) ** 2)
            # Sun that leaks into the shade's mean would be amplified into a bright rim.
            contrast -= min(np.float32(3) * edge, one) * max(above + contrast - max(sun - level - step, zero), zero)
            colour_gain *= one - edge
            steps = one + (contrast - colour_gain * above + (one - edge) * noise_gain * (own - blurred)) / step
            for band in range(bands):
                own_step, local = row[6 + bands + band], smooth[band, y, x] + edge * (base[band] - smooth[band, y, x])
                colour = colour_gain * (local - row[6 + band]) if own_step else zero
                lifted[band, y, x] += shaded * (steps * own_step + colour)
    return lifted
