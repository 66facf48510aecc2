"""The open imagery with every label filled in, as mosaics that are large enough to calibrate and to paint on.

Where people gave no label, it is model-labelled: land cover by the large network's head, and shadow by the network of
model version 2, whose best class that is. Without a head, the shipped default labels land cover (self-training).
"""

import pickle
from itertools import groupby

import numpy as np
import xarray as xr
from scipy.special import expit

import wholescene as ws
from training.sources import LABELS, SHADOW, WATER, pack, resized
from training.student.features import components_of
from training.teacher.learning import load_view, logits_of
from training.world import GROUPS
from wholescene.io.scene import Scene
from wholescene.kernels.classifying.input_planes import ROLES, conditioning_vector, input_planes
from wholescene.methods.classifier.networks.backbone import HEAD_OUTPUTS
from wholescene.methods.classifier.networks.calibrating import calibrate
from wholescene.methods.classifier.networks.default import STRIDE
from wholescene.methods.classifier.networks.runtime import run_shipped

_WHOLE = ("world", "towns", "dubai")
"""The groups whose pictures are large enough as they are."""
_TILES, _FINEST_METRES = 16, 0.36
"""Tiles in a mosaic, and its minimum pixel size."""
_TEACHER_SHARE, _TEACHER_WEIGHT, _LOGIT_GAIN = 0.25, 0.75, 1.3
"""The teacher's weight against a known label, the loss's weight where there is none, and a gain on its logits."""
_OWN_YEAR_WEIGHT = 0.5
"""The share of a flight's logits that are its own, and not the mean of the place's three."""
_SELF_TRAINING_METRES = 0.55


def _teacher_logits(head, cache, group):
    paths = sorted((cache / "views" / group).glob("*.0.npz"))
    logits = {view["name"]: logits_of(head, view).clip(-6, 6) for view in map(load_view, paths)}
    for _, place in groupby(list(logits) if group == "years" else [], key=lambda name: name.rpartition("-")[0]):
        names = list(place)
        mean = np.mean([logits[name] for name in names], axis=0)
        logits |= {name: _OWN_YEAR_WEIGHT * logits[name] + (1 - _OWN_YEAR_WEIGHT) * mean for name in names}
    return logits


def _add_features(tiles, cache, group):
    for tile in tiles:
        if (path := cache / "views" / group / f"{tile.name}.0.npz").exists():
            tile.features = components_of(load_view(path), cache / "views")


def _fill_in(labels, known, logits):
    """Blend the `HEAD_OUTPUTS`' logits into the labels and their weights."""
    own = [LABELS.index(name) for name in HEAD_OUTPUTS]
    predicted = expit(_LOGIT_GAIN * resized(logits, labels.shape[:2]))
    labels[..., own] += (predicted - labels[..., own]) * _TEACHER_SHARE / (known[..., own] + _TEACHER_SHARE)
    known[..., own] = np.maximum(known[..., own], _TEACHER_WEIGHT)


def _filled_in(source, logits, shape):
    """Return bands, labels and their weights, as one array of this shape."""
    bands, weighted, known = (resized(each, shape) for each in (source.bands, source.labels, source.known))
    labels, known = weighted / np.maximum(known, 1).astype(np.float32), known / np.float32(255)
    if logits is not None:
        _fill_in(labels, known, logits)
    return np.dstack([bands, np.rint(255 * labels.clip(0, 1)), np.rint(255 * known)]).astype(np.uint8)


def _as_scene(bands, metres):
    coordinates = {"band": list(ROLES[: bands.shape[2]])}
    array = xr.DataArray(bands.transpose(2, 0, 1), dims=("band", "y", "x"), coords=coordinates)
    return ws.open_scene(array, pixel_size=metres)


def _shipped_logits(bands, metres):
    """Return the `HEAD_OUTPUTS` as (y, x, output), at about the resolution that the default network works at."""
    zoom, roles = min(metres / _SELF_TRAINING_METRES, 1), ROLES[: bands.shape[2]]
    calibration = calibrate(Scene.of(_as_scene(bands, metres)), roles)
    coarse = resized(bands, tuple(STRIDE * round(zoom * side / STRIDE) for side in bands.shape[:2]))
    planes = input_planes(coarse.transpose(2, 0, 1).astype(np.float32), calibration, roles)
    logits = run_shipped("cover.onnx", planes=planes, traits=conditioning_vector(calibration, roles))["logits"]
    return logits[[LABELS.index(name) for name in HEAD_OUTPUTS]].transpose(1, 2, 0)


def _as_source(name, planes, metres, like, features, *, has_teacher, heights=None):
    """Label the shadows, and the land cover too if no teacher has."""
    bands, labels, known = np.dsplit(planes, [4, 4 + len(LABELS)])
    bands, labels, known = bands[..., : 3 + like.has_nir], labels / np.float32(255), known / np.float32(255)
    if not has_teacher:
        _fill_in(labels, known, _shipped_logits(bands, metres))
    model = ws.CoverModel(version=2, profile="default", bands=list(ROLES[: bands.shape[2]]))
    found = ws.cover(_as_scene(bands, metres), model).compute()
    shade = found.shadow_score.values.clip(0, 100) / 100
    is_missed = (found.water.values == 1) & (labels[..., WATER] < 0.5)
    labels[..., SHADOW] += (shade - labels[..., SHADOW]) * (1 - 0.6 * known[..., SHADOW])
    labels[..., SHADOW] *= 1 - labels[..., WATER]
    known[..., SHADOW] = np.maximum(known[..., SHADOW], ~is_missed * (0.4 if name.startswith("usgs") else 0.8))
    truths = {index: (labels[..., index], known[..., index]) for index in range(len(LABELS))}
    source = pack(name, metres, bands, truths, np.zeros(shade.shape), like.sun_azimuth)
    source.features = features
    if heights is not None:
        source.shape[..., 0] = heights
    return source


def _mosaics(group, tiles, logits):
    """Tiles that lie together are of one flight, or at least of one haze."""
    if group == "years":
        tiles.sort(key=lambda tile: (tile.name[-4:], tile.name))
    else:
        tiles.sort(key=lambda tile: np.percentile(tile.bands[::4, ::4, 1], 1) * (group in ("usgs", "japan")))
    metres = max(tiles[0].pixel_size, _FINEST_METRES)
    shape = (round(len(tiles[0].bands) * tiles[0].pixel_size / metres),) * 2
    for kind in {tile.has_nir for tile in tiles}:
        alike = [tile for tile in tiles if tile.has_nir == kind]
        for start in range(0, len(alike), _TILES):
            side = int(np.ceil(min(len(alike) - start, _TILES) ** 0.5))
            chosen = [alike[(start + index) % len(alike)] for index in range(side**2)]
            parts = [_filled_in(tile, logits.get(tile.name), shape) for tile in chosen]
            features = None
            if logits:
                features = _laid_out([resized(tile.features, chosen[0].features.shape[:2]) for tile in chosen], side)
            yield _as_source(
                f"{group}-{start}", _laid_out(parts, side), metres, alike[0], features, has_teacher=bool(logits)
            )


def _laid_out(parts, side):
    return np.vstack([np.hstack(parts[row * side : (row + 1) * side]) for row in range(side)])


def _synthetic_town(seed):
    town = ws.SyntheticTown(1024, seed, sun_azimuth=180, sun_elevation=30 + seed % 5 * 8)
    truth, names = town.truth().compute(), ("vegetation", "shadow", "water", "trees", "building")
    truths = {index: (truth[name].values, True) for index, name in enumerate(names)}
    return pack("town", town.pixel_size, town.scene().values.transpose(1, 2, 0), truths, np.zeros((1024, 1024)), 180)


def labelled(group, head, cache, left_out):
    """Return a group's mosaics, which are kept in the cache."""
    if group == "synthetic":
        return [_synthetic_town(seed) for seed in range(1000, 1005)]
    if not (path := cache / "-".join([group, *left_out, "labelled.pickle"])).exists():
        tiles = [tile for tile in GROUPS[group]() if tile.name not in left_out]
        logits = {}
        if head:
            logits = _teacher_logits(head, cache, group)
            _add_features(tiles, cache, group)
        if group in _WHOLE:
            filled = ((tile, _filled_in(tile, logits.get(tile.name), tile.bands.shape[:2])) for tile in tiles)
            found = [
                _as_source(
                    tile.name,
                    planes,
                    tile.pixel_size,
                    tile,
                    tile.features,
                    has_teacher=bool(logits),
                    heights=tile.shape[..., 0],
                )
                for tile, planes in filled
            ]
        else:
            found = list(_mosaics(group, tiles, logits))
        (partial := path.with_suffix(".partial")).write_bytes(pickle.dumps(found))
        partial.rename(path)
    return pickle.loads(path.read_bytes())
