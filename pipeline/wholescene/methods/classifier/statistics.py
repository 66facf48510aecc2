"""A scene's calibration, the network's logits under it, and a sample of those."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from wholescene.chunked.persistence.checkpoints import checkpoint
from wholescene.chunked.persistence.window_cache import cached
from wholescene.chunked.persistence.workspace import is_durable
from wholescene.chunked.raster import Raster
from wholescene.chunked.statistics.sampling import sample_patches
from wholescene.chunked.views import NamedBands, restricted
from wholescene.io.scene import Scene
from wholescene.kernels.classifying.calibration import Calibration
from wholescene.kernels.jit import Array
from wholescene.methods.classifier.features import features_of
from wholescene.methods.classifier.flights import ANOTHER_FLIGHT, is_of_another_flight
from wholescene.methods.classifier.networks.calibrating import (
    StoredCalibration,
    calibrate,
    is_in_units_of,
    own_blocks,
    working_factor,
)
from wholescene.methods.classifier.networks.default import DefaultLogits
from wholescene.methods.classifier.networks.large import large_logits
from wholescene.methods.classifier.networks.shipped import ShippedNetwork

MAX_CLOUD_SHARE = 0.01
"""The share of confident cloud that is worth a note, and a second calibration without it."""
CONFIDENT_LOGIT = 2.0

_STORED_MARGIN = 8
"""Blocks: the halos of the steps that read the logits."""
_SAMPLE_PIXELS = 16_000
"""Enough for the statistics of a class that covers a few percent."""
_SAMPLE_PATCHES = 24
"""Each costs a forward pass of the network with its halo, which bounds their number."""
_SAMPLE_PATCH_SIDE = 128
"""In blocks."""
_SAMPLE_HALO = 16
"""In blocks. The network is trained on crops no larger than a patch with this, and it takes a quarter of the time."""
_SMALL_SCENE_BLOCKS, _SMALL_SCENE_CELL = 2**22, 1024
"""For a scene this small, a run computes and stores the logits once, for the sample and for the map."""
_BUILT_UP_SHARE = 0.03


@dataclass(frozen=True)
class SceneStatistics:
    """A scene's logits and features, a sample of those as (pixel, plane), the calibration in use, and its own."""

    logits: NamedBands
    features: Raster
    sample: Array
    calibration: Calibration
    own_calibration: Calibration
    is_rural: bool = False

    def sampled(self, name: str) -> Array:
        """Return the sample's logits of a class."""
        return self.sample[:, self.logits.names.index(name)]

    def share_of(self, name: str, min_logit: float = 0.0) -> float:
        return float(np.mean(self.sampled(name) > min_logit)) if len(self.sample) else 0.0


def is_another_flight(scene: Scene, statistics: SceneStatistics, roles: Sequence[str]) -> bool:
    is_built_up = statistics.share_of("buildings") > _BUILT_UP_SHARE
    return is_of_another_flight(
        scene, roles, statistics.own_calibration, statistics.calibration, is_built_up=is_built_up
    )


def _is_small(raster: Raster) -> bool:
    return math.prod(raster.shape) <= _SMALL_SCENE_BLOCKS


def stored_if_small(raster: Raster) -> Raster:
    return checkpoint("Classifying", raster, _SMALL_SCENE_CELL) if is_durable() and _is_small(raster) else raster


def sample_of(features: Raster) -> Array:
    return sample_patches(
        "Sampling features", features, _SAMPLE_PIXELS, side=_SAMPLE_PATCH_SIDE, patch_count=_SAMPLE_PATCHES
    )["values"]


def with_fitted_calibration(
    scene: Scene,
    fitted: StoredCalibration | None,
    own: Calibration,
    statistics_with: Callable[[Calibration, Calibration], SceneStatistics],
) -> SceneStatistics | None:
    """Sample a scene with the calibration of an earlier fit, if there is one in its units."""
    if fitted is None:
        return None
    if is_in_units_of(scene, own, fitted):
        return statistics_with(fitted.calibration(), own)
    scene.note("The scene's values are on another scale than those of the earlier fit, and are calibrated anew.")
    return None


def with_own_calibration(
    scene: Scene,
    roles: Sequence[str],
    own: Calibration,
    statistics_with: Callable[[Calibration, Calibration], SceneStatistics],
) -> SceneStatistics:
    """Sample a scene with its own calibration. If that finds cloud, calibrate again without the cloud."""
    first = statistics_with(own, own)
    if first.share_of("cloud", CONFIDENT_LOGIT) <= MAX_CLOUD_SHARE:
        return first
    clear = calibrate(scene, roles, leave_out=first.logits["cloud"])
    return statistics_with(clear, clear) if clear.confidence == 1 else first


def scene_statistics(
    scene: Scene, network: ShippedNetwork, roles: Sequence[str], fitted: StoredCalibration | None, *, is_mapped: bool
) -> SceneStatistics:
    """Calibrate a scene, or take the `fitted` calibration if that suits it, and sample the logits and features.

    Where the whole scene `is_mapped`, the large network runs now, and once.
    """
    statistics = default_statistics(scene, network, roles, fitted)
    if "backbone" not in network.weights:
        return statistics
    wide = scene.surroundings()[0]
    default = statistics.logits
    if wide is not scene:  # its windows need all of the surroundings
        whole = DefaultLogits(network, wide, statistics.calibration, roles, is_rural=statistics.is_rural)
        default = replace(default, raster=whole)
    logits = large_logits(network, wide, statistics.calibration, roles, default, stored=is_mapped)
    features = features_of(logits.raster, wide, roles, statistics.calibration)
    return replace(statistics, logits=logits, features=features, sample=sample_of(own_blocks(scene, features)))


def default_statistics(
    scene: Scene, network: ShippedNetwork, roles: Sequence[str], fitted: StoredCalibration | None
) -> SceneStatistics:
    """Return the statistics under the default network, which is also a part of the large one."""
    own, statistics_with = calibrate(scene, roles), partial(_statistics_with, network, scene, roles)
    as_fitted = partial(statistics_with, is_rural=bool(fitted and fitted.is_rural), is_fitted=True)
    statistics = with_fitted_calibration(scene, fitted, own, as_fitted)
    if statistics and is_another_flight(scene, statistics, roles):
        scene.note(ANOTHER_FLIGHT)
        statistics = None
    if statistics:
        return statistics
    statistics = with_own_calibration(scene, roles, own, statistics_with)
    if "head" in network.weights and statistics.share_of("buildings") <= _BUILT_UP_SHARE:
        return statistics_with(statistics.calibration, statistics.own_calibration, is_rural=True)
    return statistics


def _statistics_with(
    network: ShippedNetwork,
    scene: Scene,
    roles: Sequence[str],
    calibration: Calibration,
    own: Calibration,
    *,
    is_rural: bool = False,
    is_fitted: bool = False,
) -> SceneStatistics:
    """Sample the scene under a `calibration`. The logits cover its surroundings, and tiles of one fit share them."""
    wide, _, extents = scene.surroundings()
    default = partial(DefaultLogits, network, wide, calibration, roles, is_rural=is_rural)
    used = (extents.shared if is_fitted else extents.needed).coarsened(working_factor(scene.pixel_size))
    logits = cached(restricted(default(), used.grow(_STORED_MARGIN), stored_if_small))
    sampled = logits if math.prod(used.shape) <= _SMALL_SCENE_BLOCKS else default(_SAMPLE_HALO)
    features, sampled = (features_of(each, wide, roles, calibration) for each in (logits, sampled))
    sample = sample_of(own_blocks(scene, sampled))
    return SceneStatistics(NamedBands(logits, network.classes), features, sample, calibration, own, is_rural)
