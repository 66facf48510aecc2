"""`classify` from ten discs of each class, and a model on another scene, beside a random forest on colour."""

import numpy as np
import rasterio
from scipy import ndimage
from skimage.color import rgb2lab
from sklearn.ensemble import RandomForestClassifier

import wholescene as ws
from benchmarks.common import table
from labelled.catalogue import DATA, MIN_SHARE

TILES = ("chicago", "paris", "sechura", "pisco", "koeln", "lubuskie")
_DISCS, _RADIUS, _CLEARANCE, _SEEDS = 10, 2.0, 4.0, 3
_BLOCK_METRES = 0.6


def labels_of(folder):
    with rasterio.open(folder / "landcover.tif") as file:
        return file.read(1), file.res[0]


def common_classes(truth):
    return [code for code in np.unique(truth) if code and np.mean(truth == code) >= MIN_SHARE]


def discs(truth, metres, seed):
    """Return samples, each cut to its class, and the pixels that are far enough from all to be scored."""
    rng, samples, near = np.random.default_rng(seed), np.zeros_like(truth), np.zeros(truth.shape, bool)
    rows, columns = np.ogrid[: truth.shape[0], : truth.shape[1]]
    for code in common_classes(truth):
        for row, column in rng.choice(np.argwhere(truth == code), _DISCS):
            distances = np.hypot(rows - row, columns - column) * metres
            samples[(distances <= _RADIUS) & (truth == code)] = code
            near |= distances <= _RADIUS + _CLEARANCE
    return samples, ~near & (truth > 0)


def mean_iou(mapped, truth, scored, codes):
    mapped, truth = np.asarray(mapped)[scored], truth[scored]
    return float(np.mean([np.sum((mapped == c) & (truth == c)) / np.sum((mapped == c) | (truth == c)) for c in codes]))


def colour_features(folder, step):
    """CIELAB with its mean and deviation at four scales, on blocks."""
    with rasterio.open(folder / "scene.tif") as file:
        lab = rgb2lab(np.moveaxis(file.read([1, 2, 3]), 0, -1))
    lab = ndimage.uniform_filter(lab, (step, step, 1))[step // 2 :: step, step // 2 :: step]
    planes = [lab]
    for sigma in (1, 2, 4, 8):
        mean, square = (ndimage.gaussian_filter(each, (sigma, sigma, 0)) for each in (lab, lab**2))
        planes += [mean, np.sqrt(np.maximum(square - mean**2, 0))]
    return np.dstack(planes)


def by_forest(folder, samples, metres, target):
    step = max(round(_BLOCK_METRES / metres), 1)
    features, labels = colour_features(folder, step), samples[step // 2 :: step, step // 2 :: step]
    drawn = tuple(np.random.default_rng(0).permutation(np.argwhere(labels))[:30_000].T)
    forest = RandomForestClassifier(class_weight="balanced", random_state=0, n_jobs=2).fit(
        features[drawn], labels[drawn]
    )
    features, shape = colour_features(target, step), labels_of(target)[0].shape
    mapped = forest.predict(features.reshape(-1, features.shape[2])).reshape(features.shape[:2])
    return np.pad(mapped, (0, 1), "edge").repeat(step, 0).repeat(step, 1)[: shape[0], : shape[1]]


def from_discs(name, networks):
    folder, scores = DATA / "world/scoring" / name, []
    truth, metres = labels_of(folder)
    for seed in range(_SEEDS):
        samples, scored = discs(truth, metres, seed)
        maps = [by_forest(folder, samples, metres, folder)]
        maps += [ws.classify(folder / "scene.tif", samples, network=network).classes for network in networks]
        scores.append([mean_iou(each, truth, scored, common_classes(truth)) for each in maps])
    return np.mean(scores, axis=0).tolist()


def on_another_scene():
    source, target = DATA / "scenes/herault-industry", DATA / "scenes/herault-mall"
    (samples, metres), truth = labels_of(source), labels_of(target)[0]
    codes = [code for code in common_classes(truth) if code in samples]
    yield "A forest on colour", mean_iou(by_forest(source, samples, metres, target), truth, truth > 0, codes)
    for title, bands, heights in (
        ("RGB", "red,green,blue,-", []),
        ("RGB + NIR", None, []),
        ("RGB + NIR, with heights", None, ["height.tif"]),
    ):
        first, second = (
            {"scene": ws.open_scene(each / "scene.tif", bands=bands), "rasters": [each / name for name in heights]}
            for each in (source, target)
        )
        model = ws.ClassModel.load(ws.classify(samples=source / "landcover.tif", **first))
        yield title, mean_iou(ws.classify(model=model, **second).classes, truth, truth > 0, codes)


def measure(networks):
    rows = [(name, *from_discs(name, networks)) for name in TILES]
    rows.append(("Mean", *np.mean([row[1:] for row in rows], axis=0).tolist()))
    table("Mean IoU from ten discs of each class", ["", "A forest on colour", *networks], rows)


def main():
    measure(["none", "default", "large"])
    table("A model of herault-industry on herault-mall", ["", "Mean IoU"], on_another_scene())
