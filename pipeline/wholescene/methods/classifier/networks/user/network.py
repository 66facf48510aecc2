"""Completes the manifest of a user's network, and runs the network on windows that are fixed to the scene."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from PIL import Image
from scipy.special import expit, softmax

from wholescene.chunked.persistence.checkpoints import checkpoint
from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.resampling import Coarsened, Resampled
from wholescene.chunked.views import NamedBands
from wholescene.errors import InputError
from wholescene.io.classes.legend import Legend
from wholescene.io.imagery.band_roles import RGB, role_in
from wholescene.io.scene import Scene
from wholescene.kernels.jit import Array
from wholescene.methods.classifier.networks.user.manifest import Manifest, OutputKind
from wholescene.methods.classifier.networks.user.runners import Runner, current_stamp, load_runner
from wholescene.methods.classifier.networks.windows import Axis, Blended, Windows, resized
from wholescene.redaction import redact
from wholescene.wording import counted

_WINDOW, _OVERLAP, _THRESHOLD = 512, 0.2, 0.5
"""The defaults, where a manifest states none."""
_PIXEL_SIZE_TOLERANCE = 0.02
"""Pixel sizes that differ by a smaller share are not worth resampling."""
_MAX_ENLARGEMENT = 8
_STORED_VALUES = 2**23
"""The number of values in one cell of the windows' checkpoint."""


@dataclass(frozen=True)
class UserNetwork:
    """A network whose `manifest` is complete. It takes windows of `shape`, and cuts a `margin` off them."""

    location: str
    stamp: str
    hash: str
    device: str
    manifest: Manifest
    shape: tuple[int, int]
    margin: int = 0

    @classmethod
    def load(cls, location: str, given: Manifest, scene: Scene, wanted_hash: str | None = None) -> Self:
        """Complete what the user has `given` from the file's metadata, and then from a trial of the network."""
        stamp, name = current_stamp(location), redact(location)
        runner = load_runner(location, stamp, wanted_hash)
        stated = runner.stated((given.head or 1) - 1)
        if given.scale is None:
            require_scaling(name, stated, scene)
        manifest = given.over(stated)
        manifest = Manifest(bands=_bands(name, manifest, runner, scene)).over(manifest)
        band_count = len(manifest.bands or ())
        for key, values in (("mean", manifest.mean), ("std", manifest.std)):
            if values and len(values) not in (1, band_count):
                raise InputError(f"{name} takes {counted(band_count, 'band')}, but --{key} has {len(values)} values.")
        if manifest.pixel_size is None:
            scene.note(f"{name} states no pixel size, so it gets the scene's own. --network-pixel-size sets another.")
        if not (runner.shape or manifest.window):
            scene.note(f"{name} states no window, so it gets {_WINDOW} pixels at a time. --window sets another.")
        shape = runner.shape or (manifest.window or _WINDOW,) * 2
        if given.window not in (None, shape[0]):
            raise InputError(f"{name} takes only windows of {shape[1]} × {shape[0]} pixels. Leave out --window.")
        manifest = manifest.over(Manifest(window=shape[0], overlap=_OVERLAP, threshold=_THRESHOLD))
        return cls(location, stamp, runner.hash, runner.device, manifest, (shape[0], shape[1]))._after_trial_run(scene)

    def run(self, values: Array) -> list[Array]:
        return load_runner(self.location, self.stamp, self.hash).run(values)

    def _after_trial_run(self, scene: Scene) -> Self:
        """Run the network on noise, to learn its output's size and kind."""
        name, manifest = redact(self.location), self.manifest
        noise = np.random.default_rng(0).standard_normal((len(manifest.bands or ()), *self.shape), np.float32)
        try:
            trials = [self.run(gain * noise) for gain in (1, 10, -100)]
        except Exception as error:  # whatever its runtime raises
            cause = str(error).strip().partition("\n")[0][:300]
            raise InputError(
                f"{name} fails on {len(noise)} bands of {self.shape[1]} × {self.shape[0]} pixels ({cause}). "
                "Check --network-bands and --window."
            ) from None
        if (head := manifest.head or 1) > len(trials[0]) or trials[0][head - 1].ndim not in (2, 3):
            shapes = ", ".join(str(each.shape) for each in trials[0])
            raise InputError(f"{name} gives {shapes}, so its output {head} is no map. Choose one that is with --head.")
        if len(trials[0]) > 1 and manifest.head is None:
            scene.note(f"{name} has {len(trials[0])} outputs, and the first is used. --head chooses another.")
        outputs = np.array([self.channels_first(each[head - 1]) for each in trials])
        kind = manifest.outputs or _kind_of(outputs)
        kind = "sigmoid_logits" if kind == "logits" and outputs.shape[1] == 1 else kind
        if not manifest.classes:
            if kind == "labels":
                raise InputError(f"{name} gives each pixel a number. Name those from 0, as in --classes other,water.")
            scene.note(f"{name} names no classes, so they are called by their numbers. --classes names them.")
        own = {"head": head, "outputs": kind, "classes": _classes(name, manifest, kind, outputs.shape[1])}
        return replace(self, manifest=manifest.model_copy(update=own), margin=self._margin(outputs.shape[2:]))

    def channels_first(self, output: Array) -> Array:
        if output.ndim == 2:
            return output[None]
        rows, columns = self.shape
        first, last = (
            abs(np.log(down / across * columns / rows)) for down, across in (output.shape[1:], output.shape[:2])
        )
        return np.moveaxis(output, -1, 0) if last < first else output

    def _margin(self, output: Sequence[int]) -> int:
        """Return the border that the output has lost. An output of up to half the window's side is only coarser."""
        lost = {side - own for side, own in zip(self.shape, output, strict=True)}
        if (output[0] <= math.ceil(self.shape[0] / 2) or max(lost) <= 0) and min(output) > 1:
            return 0
        if len(lost) > 1 or max(lost) % 2 or min(output) == 1:
            raise InputError(
                f"{redact(self.location)} turns {self.shape} pixels into {tuple(output)}, which is neither their "
                "middle nor a coarser map of them. Try another --window."
            )
        return max(lost) // 2

    @property
    def legend(self) -> Legend:
        return Legend.of(((code, name, None) for code, name in (self.manifest.classes or {}).items()), "The network")

    def zoom(self, scene: Scene) -> float:
        """Return the side of the network's pixels, in the scene's pixels."""
        zoom = self.manifest.pixel_size / scene.pixel_size if self.manifest.pixel_size else 1.0
        if zoom < 1 / _MAX_ENLARGEMENT:
            raise InputError(
                f"{redact(self.location)} is for pixels of {self.manifest.pixel_size:g} m, and those of {scene.name} "
                f"are {scene.pixel_size:g} m. Check --pixel-size, or give --network-pixel-size."
            )
        return 1.0 if abs(zoom - 1) < _PIXEL_SIZE_TOLERANCE else zoom

    def inputs(self, scene: Scene) -> Raster:
        return scene.measured([_band_number(name, scene) for name in self.manifest.bands or ()])

    def with_confidence(self, probabilities: Raster) -> Raster:
        """Add a plane of confidence if, under a custom threshold, the plane of "none" is no true probability."""
        if not str(self.manifest.outputs).startswith("sigmoid") or self.manifest.threshold in (0, _THRESHOLD):
            return probabilities
        count = len(self.legend)
        rest = 0 if count == 2 else count - 1
        return map_windows(_with_confidence, probabilities, dtype=np.float32, bands=count + 1, rest=rest)

    def probabilities(self, scene: Scene) -> NamedBands:
        """Run the network on the whole scene now. The result is `zoom` times as coarse, from the same corner."""
        source, zoom = self.inputs(scene), self.zoom(scene)
        if (factor := int(zoom + _PIXEL_SIZE_TOLERANCE)) > 1:
            source = Coarsened(source, factor)
        if zoom != factor:
            rows, columns = (math.ceil(size / zoom) for size in scene.grid.shape)
            step = zoom / max(factor, 1)
            source = Resampled(source, (rows, columns), (step, 0, 0, 0, step, 0))
        sides, count = [side - 2 * self.margin for side in self.shape], len(self.legend)
        axes = [
            Axis(max(length, side), side, int((self.manifest.overlap or 0) * side))
            for length, side in zip(source.shape, sides, strict=True)
        ]
        windows: Raster = Windows(source, axes, partial(_predict, self), count, np.float16, margin=self.margin)
        across = int(np.clip(_STORED_VALUES // (count * math.prod(sides)), 1, 4))
        windows = checkpoint("Running the network", windows, (sides[0], across * sides[1]))
        return NamedBands(Blended(windows, axes), tuple(self.legend.names))


def _predict(network: UserNetwork, values: Array, shape: Sequence[int]) -> Array:
    manifest = network.manifest
    mean, std = (np.array(each, np.float32)[:, None, None] for each in (manifest.mean or [0], manifest.std or [1]))
    values = (_fill_nodata(values) * np.float32(manifest.scale or 1) - mean) / std
    output = network.channels_first(network.run(values)[(manifest.head or 1) - 1])
    if manifest.outputs == "labels":
        if len(unnamed := output[~np.isin(output, network.legend.codes)]):
            raise InputError(f"{redact(network.location)} gives the class {unnamed[0]:g}. Name it too, with --classes.")
        output = output == np.array(network.legend.codes)[:, None, None]
    output = output.astype(np.float32, copy=False)
    if not np.isfinite(output).all():
        raise InputError(
            f"{redact(network.location)} gives values that are no numbers. Check --scale, --mean and --std."
        )
    if output.shape[1:] != tuple(shape):
        output = resized(output, shape, Image.Resampling.BILINEAR)
    if manifest.outputs == "logits":
        return softmax(output, axis=0)
    output = expit(output) if manifest.outputs == "sigmoid_logits" else output
    if len(output) == len(network.legend):
        return output
    # The class for pixels that no sigmoid accepts. It wins exactly where all are under the threshold.
    rest = 2 * np.float32(manifest.threshold or 0) - output.max(axis=0, keepdims=True)
    return np.concatenate([rest, output] if len(output) == 1 else [output, rest])


def _with_confidence(planes: Array, rest: int) -> Array:
    best = np.delete(planes, rest, axis=0).max(axis=0)
    return np.concatenate([planes, [np.where(planes[rest] > best, 1 - best, best)]])


def require_scaling(name: str, stated: Manifest, scene: Scene) -> None:
    if stated.scale is None:
        raise InputError(
            f"{name} does not say how its input is scaled. Ask its maker, and give --scale: 0.00392157 if it learnt "
            "from 8-bit values divided by 255, or 1 for the values as they are; with --mean and --std if it needs them."
        )
    if math.isclose(stated.scale, 1 / 255, rel_tol=1e-3) and scene.raw.stored_type != "uint8":
        raise InputError(
            f"{name} is made for 8-bit imagery, and {scene.name} holds {scene.raw.stored_type}. Give the --scale that "
            "brings its white to 1."
        )


def _bands(name: str, manifest: Manifest, runner: Runner, scene: Scene) -> list[str]:
    """Return the network's bands. The default is RGB if it is for 8-bit pictures, or else all bands if as many."""
    count, bands = len(scene.raw.roles), manifest.bands
    if bands is None and runner.channels == 3 and runner.stated(0).scale and set(RGB) <= set(scene.roles):
        bands = list(RGB)
    elif bands is None and runner.channels in (None, count):
        bands = [role or str(number) for number, role in enumerate(scene.raw.roles, 1)]
        scene.note(f"{name} names no bands, so it gets {', '.join(bands[:12])}. --network-bands gives another order.")
    if bands is None or runner.channels not in (None, len(bands)):
        raise InputError(
            f"{name} takes {runner.channels} bands, and {'--network-bands names' if bands else f'{scene.name} has'} "
            f"{len(bands) if bands else count}. Say which it takes, in its order, as in --network-bands red,green,blue."
        )
    for band in bands:
        _band_number(band, scene)
    return bands


def _band_number(band: str, scene: Scene) -> int:
    names = [each.casefold() for each in scene.raw.names]
    if band.isdecimal() and 1 <= int(band) <= len(names):
        return int(band) - 1
    if band.casefold() in names:
        return names.index(band.casefold())
    if (role := role_in(band)) in scene.roles:
        return scene.roles[str(role)]
    raise InputError(
        f"The network takes the band '{band}', and {scene.name} has {', '.join(scene.raw.names[:12])}. Name its "
        "bands with --bands, or give their numbers with --network-bands."
    )


def _kind_of(outputs: Array) -> OutputKind:
    """Infer the kind of output from trial runs, as (trial, channel, y, x)."""
    if outputs.dtype.kind != "f":
        return "labels"
    outputs = outputs[np.isfinite(outputs).all(axis=(1, 2, 3))]  # strong noise may overflow
    if outputs.shape[1] == 1 and (outputs > 1).any() and not (outputs % 1).any():
        return "labels"
    if (outputs < -1e-3).any() or (outputs > 1 + 1e-3).any():
        return "logits"
    return "softmax" if outputs.shape[1] > 1 and np.allclose(outputs.sum(axis=1), 1, atol=0.01) else "sigmoid"


def _classes(name: str, manifest: Manifest, kind: OutputKind, channels: int) -> dict[int, str]:
    """Name the classes by channel number. One sigmoid gives 0 and 1, and several get a further code for "none"."""
    names = dict(sorted((manifest.classes or {}).items()))
    if kind == "labels":
        return names
    if channels == 1:
        names = {0: "background", 1: next(iter(names.values()), "1")} if len(names) < 2 else names
        channels = 2
    elif kind.startswith("sigmoid") and manifest.threshold:
        names = {code: names.get(code, str(code)) for code in range(channels)} | {channels: "none"} | names
        channels += 1
    if not set(names) <= set(range(channels)):
        raise InputError(f"{name} gives {channels} classes, from 0, but {len(names)} are named. Check --classes.")
    return {code: names.get(code, str(code)) for code in range(channels)}


def _fill_nodata(values: Array) -> Array:
    """Mirror the imagery into the rows and columns around it that have no data, and fill any hole with its mean."""
    if not (missing := np.isnan(values[0])).any():
        return values
    down, across = (np.flatnonzero(~missing.all(axis=axis)) for axis in (1, 0))
    inner = values[:, down[0] : down[-1] + 1, across[0] : across[-1] + 1]
    inner = np.where(np.isnan(inner), values[:, ~missing].mean(axis=1)[:, None, None], inner)
    margins = [(own[0], size - 1 - own[-1]) for own, size in zip((down, across), missing.shape, strict=True)]
    return np.pad(inner, [(0, 0), *margins], mode="symmetric")
