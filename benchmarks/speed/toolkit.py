"""`ws.ops` and `districts` against their peers. Each case is a process of its own, timed after a run on a tiny file."""

import json
import sys
import tempfile
import time
from pathlib import Path

import dask
import dask.array as da
import geopandas as gpd
import numpy as np
import rasterio
import rioxarray
import shapely

import wholescene as ws
from benchmarks.common import table
from benchmarks.speed.measuring import NOT_RUN, command_cost, installed, speed_up
from benchmarks.speed.scenes import CACHE, flair_scene, mirrored_cube

MEGAPIXELS, CUBE_GIGABYTES, DISTRICTS, CLUSTERS, COMPONENTS, REPEATS = 100, 2, 10_000, 8, 10, 2


def lazily(path, **options):
    return rioxarray.open_rasterio(path, chunks={"band": -1, "y": 2048, "x": 2048}, **{"lock": False} | options)


def as_rows(path):
    """Each chunk's pixels as (pixel, band), with no shuffle between chunks."""
    blocks = lazily(path).data.blocks[0]
    return da.concatenate([each.reshape(3, -1).T for each in blocks.blocks.ravel()])


def dask_covariance(path):
    return float(da.cov(as_rows(path).T).compute().trace())


def our_covariance(source):
    return float(np.trace(ws.ops.covariance(source).values))


def dask_labels(path):
    from dask_image.ndmeasure import label

    labels, count = label(lazily(path).data[0] == 1)
    with tempfile.TemporaryDirectory() as folder:
        return int(dask.compute(count, labels.to_zarr(folder, compute=False))[0])


def our_labels(path):
    labels = ws.ops.label(path)
    with tempfile.TemporaryDirectory() as folder:
        labels.data.to_zarr(folder)
    return labels.attrs["count"]


def inertia(path, centres):
    with rasterio.open(path) as file:
        pixels = file.read(window=((0, 1024), (0, 1024)))[:, ::4, ::4].reshape(3, -1).T
    return float(np.square(pixels[:, None] - np.asarray(centres)).sum(axis=2).min(axis=1).mean())


def dask_kmeans(path):
    from dask_ml.cluster import KMeans
    from sklearn.cluster import KMeans as InMemory

    rows = as_rows(path).astype("float32").persist()
    start = (
        InMemory(CLUSTERS, n_init=8, random_state=0).fit(rows[:: len(rows) // 20_000 | 1].compute()).cluster_centers_
    )
    return inertia(path, KMeans(CLUSTERS, init=start, tol=CLUSTERS * 0.5).fit(rows).cluster_centers_)


def dask_kmeans_as_it_comes(path):
    from dask_ml.cluster import KMeans

    rows = as_rows(path).astype("float32").persist()
    return inertia(path, KMeans(CLUSTERS, random_state=0, init_max_iter=2, max_iter=10).fit(rows).cluster_centers_)


def our_kmeans(source):
    return inertia(flair_scene(MEGAPIXELS), ws.ops.kmeans(source, CLUSTERS).centres)


def spectral_mnf(path):
    import spectral

    cube = np.asarray(spectral.envi.open(Path(path).with_suffix(".hdr"), path).load())
    found = spectral.mnf(spectral.calc_stats(cube), spectral.noise_from_diffs(cube))
    return float(found.reduce(cube, num=COMPONENTS)[..., 0].var())


def our_mnf(source):
    return float(ws.ops.mnf(source, COMPONENTS).components.values[0].var())


def exact_districts(path, quantiles=(0.1, 0.25, 0.5, 0.75, 0.9)):
    from exactextract import exact_extract

    figures = ["count", "mean", "stdev", "min", "max", *(f"quantile(q={q})" for q in quantiles)]
    found = exact_extract(path, gpd.read_file(districts()), figures, strategy="raster-sequential", output="pandas")
    return float(found["mean"].mean())


def exact_districts_plain(path):
    return exact_districts(path, ())


def our_districts(source):
    return float(ws.districts(source, districts())["mean"].mean())


def our_districts_plain(source):
    return float(ws.districts(source, districts(), quantiles=[])["mean"].mean())


def our_closing(source):
    return int(ws.ops.closing(source, 7).max())


def derived(name, make):
    if not (path := CACHE / f"{name}-{MEGAPIXELS}.tif").exists():
        make(lazily(flair_scene(MEGAPIXELS))).drop_attrs().rio.to_raster(path, tiled=True, compress="DEFLATE")
    return path


def mask():
    return derived("dark", lambda scene: (scene.mean("band") < 80).astype("uint8"))


def heights():
    return derived("values", lambda scene: scene.astype("float32").mean("band") / 7)


def districts():
    if not (path := CACHE / f"districts-{DISTRICTS}.gpkg").exists():
        scene = lazily(flair_scene(MEGAPIXELS))
        box = shapely.box(*scene.rio.bounds())
        seeds = np.random.default_rng(0).uniform(box.bounds[:2], box.bounds[2:], (DISTRICTS, 2))
        cells = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(seeds), extend_to=box))
        gpd.GeoDataFrame(geometry=shapely.intersection(cells, box), crs=scene.rio.crs).to_file(path)
    return path


def corner_of(path):
    if not (corner := path.with_stem(f"{path.stem}-corner")).exists():
        with rasterio.open(path) as file:
            profile, values = file.profile | {"width": 256, "height": 256}, file.read(window=((0, 256), (0, 256)))
        with rasterio.open(corner, "w", **profile) as file:
            file.write(values)
    return corner


def measured(function, path, opening="path"):
    """Return the best seconds of a few, the peak in MB, and the answer."""
    runs = []
    while len(runs) < REPEATS and sum(each[0] for each in runs) < 20:
        with tempfile.NamedTemporaryFile("r") as record:
            cost = command_cost(sys.executable, "-m", __name__, function.__name__, path, opening, record.name)
            seconds, answer = json.load(record)
        runs.append((round(seconds, 1), round(cost.megabytes), f"{answer:.6g}"))
    return min(runs)


def peer_rows():
    scene, cube = flair_scene(MEGAPIXELS), mirrored_cube(CUBE_GIGABYTES)[0]
    districts()
    for name, module, theirs, ours, path in (
        ("covariance, `dask.array.cov`", "dask", dask_covariance, our_covariance, scene),
        ("components written to Zarr, dask-image", "dask_image", dask_labels, our_labels, mask()),
        ("k-means, dask-ml with ten rounds", "dask_ml", dask_kmeans_as_it_comes, our_kmeans, scene),
        ("k-means, dask-ml given a start like ours", "dask_ml", dask_kmeans, our_kmeans, scene),
        ("MNF of 2 GB, Spectral Python", "spectral", spectral_mnf, our_mnf, cube),
        ("10,000 districts, exactextract", "exactextract", exact_districts, our_districts, heights()),
        ("the same without quantiles", "exactextract", exact_districts_plain, our_districts_plain, heights()),
    ):
        own, peer = measured(ours, path), measured(theirs, path) if installed(module) else (None, NOT_RUN, NOT_RUN)
        yield name, *own, *peer, speed_up(peer[0], own[0])


def array_rows():
    for function, path in (
        (our_covariance, flair_scene(MEGAPIXELS)),
        (our_closing, flair_scene(MEGAPIXELS)),
        (our_labels, mask()),
        (our_districts, heights()),
    ):
        by_path, *others = (measured(function, path, opening)[0] for opening in ("path", "unlocked", "locked"))
        yield function.__name__.removeprefix("our_"), by_path, *(round(each / by_path, 2) for each in others)


def main():
    header = ["", "Seconds", "Peak MB", "Answer", "Peer's seconds", "Peer's MB", "Peer's answer", "Faster by"]
    table(f"The toolkit on {MEGAPIXELS} megapixels", header, peer_rows())
    header = ["", "By path, s", "rioxarray, `lock=False`", "rioxarray with its lock"]
    table("A user's Dask array against its file", header, array_rows())


if __name__ == "__main__":
    name, path, opening, record = sys.argv[1:]
    with dask.config.set(num_workers=2):
        globals()[name](str(corner_of(Path(path))))  # loads the libraries and the compiled kernels
        started = time.perf_counter()
        source = path if opening == "path" else lazily(path, **({"lock": None} if opening == "locked" else {}))
        answer = globals()[name](source)
    Path(record).write_text(json.dumps([time.perf_counter() - started, answer]))
