"""The default's decision, by what casts each shadow."""

import math

import numpy as np

from wholescene.chunked.persistence.checkpoints import checkpoint_cells
from wholescene.chunked.persistence.storage import Summary
from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.seams.merging import component_totals
from wholescene.chunked.window import CHUNK, Window
from wholescene.io.scene import Scene
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA, as_mask
from wholescene.kernels.regions.components import count_by_label
from wholescene.kernels.spatial.boxes import box_sum, radius_in_pixels, tent_mean
from wholescene.kernels.spatial.sun_rays import UNKNOWN, caster_likeness
from wholescene.methods.building_shadows.azimuth import towards_sun
from wholescene.methods.classifier.interface import LIKELY

LONGEST_METRES = 100.0
"""The longest shadow that is followed to its caster, which sets the halo."""
_ROOF_METRES = 4.0
"""How far beyond a shadow its caster is looked at: the depth of a small roof."""
_GAP_METRES = 0.6
"""A lit gap that a ray passes over, such as a railing."""
_POOL_METRES = 0.8
"""The half-width over which neighbouring rays vote together."""
_EDGE_METRES = 1.0
"""How near an oriented edge must be to support a caster."""
_UNSUPPORTED = 80
"""The percentage of its likeness that a caster keeps where no oriented edge is near."""
_BUILT = 76
"""The likeness in percent from which a caster is a building."""
_MOSTLY = 55
"""A shadow with this percentage of such pixels is taken whole."""
_HARDLY = 10
"""One with less than this is dropped whole."""


def walk_reach(scene: Scene) -> int:
    return int(np.clip(LONGEST_METRES / scene.pixel_size, 8, CHUNK // 2))


def cast_by_buildings(
    scene: Scene, scores: Raster, edges: Raster, roofs: Raster | None, azimuth: float
) -> tuple[Raster, Raster | None]:
    """Keep the shadows from which a walk to the sun ends on a wide, sunlit surface that is not vegetation.

    Given the percentages of `roofs`, also return each shaded pixel's percent of being cast by one.
    """
    halo, inputs = walk_reach(scene), [scores, edges, *([] if roofs is None else [roofs])]
    options = {"towards": towards_sun(scene.grid, azimuth)[:2], "pixel_size": scene.pixel_size, "margin": halo}
    (built, shaded, *roofed), _ = checkpoint_cells(
        "Finding casters", _decide, *inputs, outputs=[(np.uint8, None)] * len(inputs), cell=CHUNK, halo=halo, **options
    )
    shares = component_totals(shaded, count_by_label, built, cell=CHUNK)
    decided = map_windows(_by_component, built, shares.paint(np.uint8, _percent_built), dtype=np.uint8)
    return decided, roofed[0] if roofed else None


def _percent_built(counts: Array) -> Array:
    return 100 * counts[:, 1] // counts[:, 0]


def _by_component(built: Array, percent: Array) -> Array:
    """Take or drop a shadow whole where its pixels mostly agree. One that joins a tree's to a house's is split."""
    return as_mask((percent >= _MOSTLY) | ((built == 1) & (percent >= _HARDLY)), built != MASK_NODATA)


def _decide(
    window: Window,
    scores: Array,
    edges: Array,
    *roofs: Array,
    towards: tuple[float, float],
    pixel_size: float,
    margin: int,
) -> tuple[list[Array], Summary]:
    radius, support = (radius_in_pixels(metres, pixel_size, 1) for metres in (_POOL_METRES, _EDGE_METRES))
    given = window.grow(margin)
    near = window.grow(min(2 * radius, margin))
    walked = _sunwards(near, towards, margin, support).clip(given)
    (vegetation, shadow), edges = scores[:2][walked.within(given)], edges[walked.within(given)]
    valid = shadow != MASK_NODATA
    shaded = valid & (shadow >= LIKELY)
    state = np.where(valid, shaded.view(np.uint8), np.uint8(UNKNOWN))
    likeness = (100 - np.minimum(vegetation, 100)) * ~shaded
    unsupported = box_sum(edges == 1, support) == 0
    likeness = np.where(unsupported, (likeness * np.uint16(_UNSUPPORTED) // 100).astype(np.uint8), likeness)
    way = towards, _ROOF_METRES / pixel_size, _GAP_METRES / pixel_size
    part = near.within(walked)
    casters = caster_likeness(state, likeness, *way, _BUILT + 2)[part]
    built = shaded[part] & (tent_mean(casters, shaded[part], radius) >= _BUILT)
    masks = [as_mask(each, valid[part]) for each in (built, shaded[part])]
    roofed = [caster_likeness(state, each[walked.within(given)], *way, LIKELY)[part] for each in roofs]
    return [each[window.within(near)] for each in (*masks, *roofed)], {}


def _sunwards(window: Window, towards: tuple[float, float], reach: int, beside: int) -> Window:
    """Return the box that holds every ray from `window`, and so many pixels `beside` them."""
    moved = window.shift(*(round(reach * part / math.hypot(*towards)) for part in towards))
    return Window(*map(min, window[:2], moved[:2]), *map(max, window[2:], moved[2:])).grow(beside)
