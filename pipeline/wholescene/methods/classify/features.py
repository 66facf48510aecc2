"""All the features of one scene, on one grid of blocks, as a model's `Inputs` describe them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.resampling import Coarsened, Resampled
from wholescene.errors import InputError
from wholescene.io.imagery.layers import values_on
from wholescene.io.scene import Scene
from wholescene.io.vectors.features import name_of
from wholescene.kernels.classifying.calibration import Calibration
from wholescene.kernels.classifying.linear import project
from wholescene.kernels.jit import Array
from wholescene.methods.classifier.flights import ANOTHER_FLIGHT, is_of_another_flight
from wholescene.methods.classifier.networks.calibrating import (
    COARSEST_METRES,
    StoredCalibration,
    calibrate,
    is_in_units_of,
    working_colours,
    working_factor,
)
from wholescene.methods.classifier.networks.large import large_features
from wholescene.methods.classifier.networks.shipped import network_with_hash, shipped_network
from wholescene.methods.classifier.networks.user.network import UserNetwork
from wholescene.methods.classify import band_features as bands
from wholescene.methods.classify.model import BandScaling, Inputs
from wholescene.methods.classify.network_features import DefaultFeatures, LargeFeatures
from wholescene.methods.colours import with_colour_roles
from wholescene.wording import counted, first_few

_MAX_COLOUR_BANDS = 16
"""A scene with more is a cube, which its spectra describe better than a network for pictures does."""
_GUIDE_PLANES = 3


class Source(NamedTuple):
    """A scene, with the rasters of `--with`, and the user's own network if there is one."""

    scene: Scene
    rasters: Sequence[Any] = ()
    network: UserNetwork | None = None


class _Group(NamedTuple):
    """`raster(None)` gives the features, and `raster(weights)` their weighted sums."""

    priors: list[float]
    raster: Callable[[Array | None], Raster]


def choose_inputs(sources: Sequence[Source], network: str | None) -> Inputs:
    """Decide what to learn from, by the first scene; and scale the bands by all."""
    scene, own = sources[0].scene, sources[0].network
    inputs = Inputs(network=own.location, network_hash=own.hash, manifest=own.manifest) if own else Inputs()
    if not own and network != "none" and (_suits_a_network(scene) or network):
        shipped, seen = shipped_network(network or "default"), with_network_colours(scene, None)
        inputs = Inputs(network=shipped.name, network_hash=shipped.hash, colours=list(seen.colour_roles))
    if len(scene.raw.roles) != len(inputs.colours):
        usable = np.flatnonzero(scene.raw.band_coordinates.get("usable", np.ones(len(scene.raw.roles)))).tolist()
        names = _band_names(scene)
        values = [_in_blocks(_own_bands(each.scene, names, usable), _factor(each, inputs)) for each in sources]
        inputs = inputs.model_copy(update={"bands": _band_scaling(values, names, usable, scene.name)})
    scalings = []
    for index, raster in enumerate(sources[0].rasters):
        values = [_extra_raster(each, index, _factor(each, inputs)) for each in sources]
        count = values[0].bands or 1
        scalings.append(
            _band_scaling(values, [str(each + 1) for each in range(count)], range(count), name_of(raster, "--with"))
        )
    return inputs.model_copy(update={"rasters": scalings})


def _band_scaling(values: Sequence[Raster], names: list[str], used: Sequence[int], name: str) -> BandScaling:
    if len({each.bands for each in values}) > 1:
        raise InputError(f"{name} has other bands than its like of another scene. Give the same for all.")
    sample = np.concatenate([bands.sample_values(each) for each in values])
    sample = sample[np.isfinite(sample).all(axis=1)]
    if not len(sample):
        raise InputError(f"{name} has no data on the scene. Check its nodata, and that it is meant for this scene.")
    return bands.fit_scaling(sample, names, used)


def _suits_a_network(scene: Scene) -> bool:
    """One band is taken for a grey picture only where its pixels are known to be fine."""
    count, metres = len(scene.raw.roles), scene.stated_pixel_size
    has_colours = set(scene.colour_roles) <= set(scene.roles) and count <= _MAX_COLOUR_BANDS
    return (has_colours or (count == 1 and metres is not None)) and (metres or 0) <= COARSEST_METRES


def with_network_colours(scene: Scene, settled: Sequence[str] | None) -> Scene:
    seen = replace(scene, notes=[]) if len(scene.raw.roles) == 1 else scene
    return with_colour_roles(seen, "the network", settled)


def _band_names(scene: Scene) -> list[str]:
    return [role or "" for role in scene.raw.roles]


def _own_bands(scene: Scene, wanted: Sequence[str], used: Sequence[int]) -> Raster:
    """Return the scene's bands that a model uses. If they all have roles, the scene may have them in any order."""
    if all(wanted) and set(wanted) <= set(scene.roles):
        return scene.measured([scene.roles[wanted[index]] for index in used])
    names = _band_names(scene)
    if len(names) != len(wanted) or any(a and b and a != b for a, b in zip(names, wanted, strict=True)):
        spelt = [
            f"{counted(len(each), 'band')} ({first_few([name or '-' for name in each], 12)})"
            for each in (wanted, names)
        ]
        raise InputError(
            f"The model was made for {spelt[0]}, but {scene.name} has {spelt[1]}. Choose them with --bands."
        )
    return scene.measured(used)


def _factor(source: Source, inputs: Inputs) -> int:
    if source.network:
        return max(round(source.network.zoom(source.scene)), 1)
    return working_factor(source.scene.pixel_size) if inputs.colours else 1


def _in_blocks(values: Raster, factor: int) -> Raster:
    return Coarsened(values, factor) if factor > 1 else values


def _extra_raster(source: Source, index: int, factor: int) -> Raster:
    return _in_blocks(values_on(source.scene.grid, source.rasters[index], "The raster of --with"), factor)


@dataclass(frozen=True)
class SceneFeatures:
    """Features on blocks of `factor` pixels. `pixels` gives the nodata, and `guide` the edges that smoothing keeps."""

    pixels: Raster
    blocks: Raster
    factor: int
    guide: Raster
    groups: Sequence[_Group]
    calibration: StoredCalibration | None = None

    @classmethod
    def of(cls, source: Source, inputs: Inputs, fitted: StoredCalibration | None = None) -> Self:
        """Build the features of the scene and its surroundings, with a `fitted` calibration if that suits it."""
        part, source, used = source.scene, source._replace(scene=source.scene.surroundings()[0]), None
        scene, factor, groups = source.scene, _factor(source, inputs), list[_Group]()
        if len(source.rasters) != len(inputs.rasters):
            remedy = "Give this scene's own, in the same order." if inputs.rasters else "Leave it out."
            raise InputError(
                f"The model was made with {counted(len(inputs.rasters), 'raster')} in --with, "
                f"and {len(source.rasters)} {'is' if len(source.rasters) == 1 else 'are'} given. {remedy}"
            )
        if inputs.bands:
            pixels = _own_bands(scene, inputs.bands.names, inputs.bands.used)
            blocks = _in_blocks(pixels, factor)
            guide = _mapped(
                bands.components,
                blocks,
                min(len(inputs.bands.axes), _GUIDE_PLANES),
                scaling=inputs.bands,
                count=_GUIDE_PLANES,
            )
            groups.append(_band_group(scene, blocks, inputs.bands, scene.name))
        if roles := inputs.colours:
            seen, network = with_network_colours(scene, roles), network_with_hash(inputs.network_hash, "The model")
            calibration, colours = (
                _calibrated(with_network_colours(part, roles), roles, fitted),
                working_colours(seen, roles),
            )
            used = StoredCalibration.of(calibration, seen)
            pixels, blocks = (pixels, blocks) if inputs.bands else (seen.bands(roles, "the model"), colours)
            guide = _mapped(
                bands.colour_planes, colours, _GUIDE_PLANES, calibration=calibration, roles=roles[:_GUIDE_PLANES]
            )
            # The network comes first, so that its wide window of the colours serves the other groups too.
            groups[:0] = [
                _Group(DefaultFeatures.priors(network), partial(DefaultFeatures, network, seen, calibration, roles)),
                _Group(bands.colour_priors(roles), partial(bands.colour_features, colours, calibration, roles)),
            ]
            if "backbone" in network.weights:
                packed = large_features(network, seen, calibration, roles)
                groups.append(_Group(LargeFeatures.PRIORS, partial(LargeFeatures, packed, colours.shape)))
        if not groups:
            raise InputError("The model is damaged, so make it again. It names no bands.")
        if source.network:
            groups.append(_user_network_group(scene, source.network, blocks, factor))
        for index, (raster, scaling) in enumerate(zip(source.rasters, inputs.rasters, strict=True)):
            values, name = _extra_raster(source, index, factor), name_of(raster, "The raster of --with")
            if values.bands != len(scaling.used):
                raise InputError(
                    f"{name} has {counted(values.bands or 1, 'band')}, and the model was made with {len(scaling.used)}."
                )
            groups.append(_band_group(scene, values, scaling, name))
        return cls(pixels, blocks, factor, guide, groups, used)

    @property
    def priors(self) -> Array:
        """How large each feature's weight is expected to be, for features of unit spread."""
        return np.concatenate([group.priors for group in self.groups])

    def components(self) -> Raster:
        """Return the `guide` with the blocks' nodata."""
        return map_windows(_stacked, self.guide, self.blocks, dtype=np.float32, bands=self.guide.bands)

    def raster(self) -> Raster:
        parts = [group.raster(None) for group in self.groups]
        return map_windows(_stacked, *parts, self.blocks, dtype=np.float32, bands=len(self.priors))

    def logits(self, weights: Array, biases: Array) -> Raster:
        if weights.shape[1] != len(self.priors):
            raise InputError("The model is damaged, so make it again. Its weights do not match its features.")
        own = np.split(weights, np.cumsum([len(group.priors) for group in self.groups[:-1]], dtype=int), axis=1)
        parts = [group.raster(each) for group, each in zip(self.groups, own, strict=True)]
        return map_windows(_summed, *parts, self.blocks, dtype=np.float32, bands=len(biases), biases=biases)


def _calibrated(scene: Scene, roles: Sequence[str], fitted: StoredCalibration | None) -> Calibration:
    own = calibrate(scene, roles)
    if fitted is None:
        return own
    is_comparable = fitted.suits(roles) and is_in_units_of(scene, own, fitted)
    if is_comparable and not is_of_another_flight(scene, roles, own, fitted.calibration(), is_built_up=False):
        return fitted.calibration()
    scene.note(ANOTHER_FLIGHT)
    return own


def _mapped(function: Callable[..., Array], source: Raster, planes: int, **options: Any) -> Raster:
    return map_windows(function, source, dtype=np.float32, bands=planes, **options)


def _band_group(scene: Scene, values: Raster, scaling: BandScaling, name: str) -> _Group:
    sample = np.nan_to_num(bands.sample_values(values))
    if not (len(sample) and bands.is_on_scale(sample, scaling)):
        scene.doubt(f"The values of {name} are unlike those that the model learnt from. Check their units and nodata.")
    return _Group(bands.band_priors(scaling), partial(bands.band_features, values, scaling))


def _user_network_group(scene: Scene, network: UserNetwork, blocks: Raster, factor: int) -> _Group:
    step, found = factor / network.zoom(scene), network.probabilities(scene)
    placed = Resampled(found.raster, blocks.shape, (step, 0, 0, 0, step, 0))

    def raster(weights: Array | None) -> Raster:
        return _mapped(_weighted, placed, len(found.names if weights is None else weights), weights=weights)

    return _Group([3.0] * len(found.names), raster)


def _weighted(probabilities: Array, weights: Array | None) -> Array:
    return np.nan_to_num(probabilities) if weights is None else project(np.nan_to_num(probabilities), weights)


def _with_nodata(planes: Array, blocks: Array) -> Array:
    if (missing := np.isnan(blocks[0]) | np.isnan(planes[0])).any():
        planes[:, missing] = np.nan
    return planes


def _stacked(*parts: Array) -> Array:
    return _with_nodata(np.concatenate(parts[:-1]), parts[-1])


def _summed(*parts: Array, biases: Array) -> Array:
    return _with_nodata(sum(parts[:-1], biases.astype(np.float32)[:, None, None]), parts[-1])
