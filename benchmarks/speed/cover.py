import numpy as np
from scipy.ndimage import correlate1d
from skimage.color import rgb2hsv

import wholescene as ws
from benchmarks.common import table
from benchmarks.speed.measuring import seconds_on_one_core, speed_up
from labelled.catalogue import FLAIR, FLAIR_BANDS
from wholescene.chunked.persistence.checkpoints import checkpoint
from wholescene.chunked.raster import Reader
from wholescene.chunked.window import Window
from wholescene.io.scene import Scene
from wholescene.methods.cover.subspaces import Features


def numpy_features(plane):
    offsets = np.arange(-3.0, 4.0)
    columns = [correlate1d(plane, offsets**p, axis=0, mode="constant") for p in range(4)]
    m = {(p, q): correlate1d(columns[p], offsets**q, axis=1, mode="constant") for p in range(4) for q in range(4 - p)}
    inverse = np.divide(1, m[0, 0], out=np.zeros_like(plane), where=m[0, 0] > 0)
    r, c, second, third = m[1, 0] * inverse, m[0, 1] * inverse, inverse**2, inverse**2.5
    n20, n02, n11 = (m[2, 0] - r * m[1, 0]) * second, (m[0, 2] - c * m[0, 1]) * second, (m[1, 1] - r * m[0, 1]) * second
    n30 = (m[3, 0] - 3 * r * m[2, 0] + 2 * r**2 * m[1, 0]) * third
    n03 = (m[0, 3] - 3 * c * m[0, 2] + 2 * c**2 * m[0, 1]) * third
    n21 = (m[2, 1] - 2 * r * m[1, 1] - c * m[2, 0] + 2 * r**2 * m[0, 1]) * third
    n12 = (m[1, 2] - 2 * c * m[1, 1] - r * m[0, 2] + 2 * c**2 * m[1, 0]) * third
    s, t, u, v = n30 + n12, n21 + n03, n30 - 3 * n12, 3 * n21 - n03
    a, b = s * (s**2 - 3 * t**2), t * (3 * s**2 - t**2)
    hu = (
        n20 + n02,
        (n20 - n02) ** 2 + 4 * n11**2,
        u**2 + v**2,
        s**2 + t**2,
        u * a + v * b,
        (n20 - n02) * (s**2 - t**2) + 4 * n11 * s * t,
        v * a - u * b,
    )
    return [plane, m[0, 0] / 49, *hu]


def numpy_errors(rgb, spaces, q):
    hsv = rgb2hsv(np.moveaxis(rgb, 0, -1) / 255)
    features = np.stack(numpy_features(hsv[..., 0]) + numpy_features(hsv[..., 1]), axis=-1)
    errors = []
    for space in spaces:
        d, axes, deviations = features - space.mean, np.array(space.axes), np.sqrt(space.variances)
        bounded = q * deviations * 2 / np.pi * np.arctan(np.pi / (2 * q * deviations) * (d @ axes.T))
        errors.append(np.linalg.norm(d - bounded @ axes, axis=-1) / np.linalg.norm(space.mean))
    return np.array(errors)


def main():
    scene = ws.open_scene(FLAIR / "mosaic.vrt", bands=FLAIR_BANDS["RGB"])[:, :1000, :1000].compute()
    samples = np.where(ws.excess_green(scene) > 0.1, 1, np.where(scene.mean("band") < 60, 2, 3)).astype(np.uint8)
    model = ws.train(scene, samples, published=True, channel_scale=1, brightness=False)
    spaces, window = list(model.subspaces.values()), Window(0, 0, 1000, 1000)
    pixels = checkpoint("Storing", Scene.of(scene).pixels)
    errors = Features(pixels, model.radius, model.channel_scale, None).errors(spaces, model.bound)
    loaded = Reader()
    loaded.read(pixels, window.grow(3))
    np.testing.assert_allclose(
        errors.compute(window, loaded)[:, 3:-3, 3:-3],
        numpy_errors(scene.values, spaces, model.bound)[:, 3:-3, 3:-3],
        rtol=1e-3,
    )
    ours = seconds_on_one_core(lambda: errors.compute(window, loaded))
    peer = seconds_on_one_core(lambda: numpy_errors(scene.values, spaces, model.bound))
    table(
        "Published features and both errors, seconds per megapixel on one core",
        ["wholescene", "NumPy and SciPy", "Faster by"],
        [[ours, peer, speed_up(peer, ours)]],
    )
