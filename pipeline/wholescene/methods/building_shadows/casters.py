"""Classifies shadows by what casts them, for the default profile."""

import math

import numpy as np

from wholescene.chunked.persistence.checkpoints import checkpoint_cells
from wholescene.chunked.persistence.summary_files import Summary
from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.seams.merging import component_totals
from wholescene.chunked.window import CHUNK, Window
from wholescene.io.scene import Scene
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA, as_mask
from wholescene.kernels.regions.components import count_by_label
from wholescene.kernels.spatial.boxes import box_sum, radius_in_pixels, tent_mean
from wholescene.kernels.spatial.sun_rays import UNKNOWN, caster_scores
from wholescene.methods.building_shadows.azimuth import towards_sun
from wholescene.methods.classifier.interface import THRESHOLD_PERCENT

MAX_SHADOW_METRES = 100.0
"""The longest shadow that is followed to its caster, which sets the halo."""
_CASTER_DEPTH_METRES = 4.0
"""How far beyond a shadow its caster is sampled: the depth of a small roof."""
_GAP_METRES = 0.6
"""A lit gap that a ray passes over, such as a railing."""
_POOL_METRES = 0.8
"""The half-width over which neighbouring rays are averaged."""
_EDGE_METRES = 1.0
"""How near an oriented edge must be to support a caster."""
_UNSUPPORTED_PERCENT = 80
"""The percentage of its score that a caster keeps where no oriented edge is near."""
_BUILDING_THRESHOLD = 76
"""The score in percent from which a caster is a building."""
_KEEP_PERCENT = 55
"""A shadow is kept whole if this percentage of its pixels is cast by buildings."""
_DROP_PERCENT = 10
"""A shadow with a lower percentage than this is dropped whole."""


def max_ray_pixels(scene: Scene) -> int:
    return int(np.clip(MAX_SHADOW_METRES / scene.pixel_size, 8, CHUNK // 2))


def cast_by_buildings(
    scene: Scene, scores: Raster, edges: Raster, roofs: Raster | None, azimuth: float
) -> tuple[Raster, Raster | None]:
    """Keep the shadows whose rays towards the sun end on a wide, sunlit surface that is not vegetation.

    `scores` are the percentages of vegetation and of shadow.
    Given the probability of `roofs` in percent, also return each shaded pixel's probability of being cast by one.
    """
    halo, inputs = max_ray_pixels(scene), [scores, edges, *([] if roofs is None else [roofs])]
    options = {"towards": towards_sun(scene.grid, azimuth)[:2], "pixel_size": scene.pixel_size, "margin": halo}
    (built, shaded, *roof_probability), _ = checkpoint_cells(
        "Finding casters",
        _classify_casters,
        *inputs,
        outputs=[(np.uint8, None)] * len(inputs),
        cell=CHUNK,
        halo=halo,
        **options,
    )
    shares = component_totals(shaded, count_by_label, built, cell=CHUNK)
    decided = map_windows(_by_component, built, shares.paint(np.uint8, _percent_built), dtype=np.uint8)
    return decided, roof_probability[0] if roof_probability else None


def _percent_built(counts: Array) -> Array:
    return 100 * counts[:, 1] // counts[:, 0]


def _by_component(built: Array, percent: Array) -> Array:
    """Take or drop a shadow whole where its pixels mostly agree. One that joins a tree's to a house's is split."""
    return as_mask((percent >= _KEEP_PERCENT) | ((built == 1) & (percent >= _DROP_PERCENT)), built != MASK_NODATA)


def _classify_casters(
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
    traced = _sunwards(near, towards, margin, support).clip(given)
    (vegetation, shadow), edges = scores[traced.within(given)], edges[traced.within(given)]
    valid = shadow != MASK_NODATA
    shaded = valid & (shadow >= THRESHOLD_PERCENT)
    state = np.where(valid, shaded.view(np.uint8), np.uint8(UNKNOWN))
    building_score = (100 - np.minimum(vegetation, 100)) * ~shaded
    unsupported = box_sum(edges == 1, support) == 0
    building_score = np.where(
        unsupported, (building_score * np.uint16(_UNSUPPORTED_PERCENT) // 100).astype(np.uint8), building_score
    )
    ray_options = towards, _CASTER_DEPTH_METRES / pixel_size, _GAP_METRES / pixel_size
    part = near.within(traced)
    casters = caster_scores(state, building_score, *ray_options, _BUILDING_THRESHOLD + 2)[part]
    built = shaded[part] & (tent_mean(casters, shaded[part], radius) >= _BUILDING_THRESHOLD)
    masks = [as_mask(each, valid[part]) for each in (built, shaded[part])]
    roof_probability = [
        caster_scores(state, each[traced.within(given)], *ray_options, THRESHOLD_PERCENT)[part] for each in roofs
    ]
    return [each[window.within(near)] for each in (*masks, *roof_probability)], {}


def _sunwards(window: Window, towards: tuple[float, float], reach: int, beside: int) -> Window:
    """Return the box that holds every ray from `window`, with a margin of `beside` pixels."""
    moved = window.shift(*(round(reach * part / math.hypot(*towards)) for part in towards))
    return Window(*map(min, window[:2], moved[:2]), *map(max, window[2:], moved[2:])).grow(beside)
