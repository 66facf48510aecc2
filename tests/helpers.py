import json
import multiprocessing
import os
import re
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import dask.array as da
import geopandas as gpd
import numpy as np
import rasterio
import xarray as xr
from affine import Affine
from hypothesis import strategies as st

from wholescene.chunked.raster import Reader
from wholescene.chunked.scheduling.graphs import from_dask
from wholescene.chunked.scheduling.tasks import run_tasks
from wholescene.chunked.window import Window

ROOT = Path(__file__).parents[1]
COMMAND = [sys.executable, "-m", "wholescene"]
WEST, NORTH, PIXEL = 500_000, 5_000_000, 0.3
TRANSFORM = Affine(PIXEL, 0, WEST, 0, -PIXEL, NORTH)


def write_raster(path, values, names=None, colours=None, tags=None, **profile):
    values = values.reshape(-1, *values.shape[-2:])
    profile = {"driver": "GTiff", "crs": "EPSG:32632", "transform": TRANSFORM} | profile
    if profile["driver"] == "GTiff":
        profile.setdefault("photometric", "MINISBLACK")
    count, height, width = values.shape
    with rasterio.open(path, "w", count=count, height=height, width=width, dtype=values.dtype, **profile) as dataset:
        if names:
            dataset.descriptions = names
        if colours:
            dataset.colorinterp = [rasterio.enums.ColorInterp[name] for name in colours]
        dataset.update_tags(**tags or {})
        dataset.write(values)
    return path


def read_raster(path):
    with rasterio.open(path) as dataset:
        return dataset.read().squeeze()


def raster_of(values, chunks=-1):
    return from_dask(da.from_array(values, chunks=chunks))


def whole(raster):
    """Compute a raster in one piece."""
    return run_tasks(
        "Reading", lambda reader, window: Reader.read(reader, raster, window), [Window.whole(raster.shape)], [raster]
    )[0]


@st.composite
def chunkings(draw, shape):
    """Ragged chunks, down to one pixel."""
    cuts = (draw(st.sets(st.integers(1, size - 1), max_size=4)) for size in shape)
    return tuple(tuple(np.diff([0, *sorted(at), size]).tolist()) for at, size in zip(cuts, shape, strict=True))


def f_score(mask, truth):
    mask, truth = np.asarray(mask) == 1, np.asarray(truth) == 1
    return 2 * (mask & truth).sum() / (mask.sum() + truth.sum())


def assert_refused(result, *words):
    """Bad input: status 2, and one message with these words."""
    assert result.status == 2, result.err
    assert "Traceback" not in result.err
    assert result.err.count("Error:") == 1
    for word in words:
        assert str(word) in result.err


def write_envi(path, values, interleave="bsq", order="<", **fields):
    axes = {"bsq": (0, 1, 2), "bil": (1, 0, 2), "bip": (1, 2, 0)}[interleave]
    values.transpose(axes).astype(values.dtype.newbyteorder(order)).tofile(path)
    fields = dict(zip(("bands", "lines", "samples"), values.shape, strict=True)) | fields
    fields |= {
        "data_type": {"i2": 2, "f4": 4, "f8": 5}[values.dtype.str[1:]],
        "interleave": interleave,
        "byte_order": int(order == ">"),
    }
    texts = {
        key: "{\n " + ", ".join(map(str, value)) + "}" if np.ndim(value) else value for key, value in fields.items()
    }
    path.with_suffix(".hdr").write_text(
        "ENVI\n" + "".join(f"{key.replace('_', ' ')} = {text}\n" for key, text in texts.items()), "utf-8"
    )
    return path


def same_partition(first, second):
    pairs = np.unique(np.column_stack([first.ravel(), second.ravel()]), axis=0)
    return len(pairs) == len(np.unique(first)) == len(np.unique(second))


def footprint(element):
    """Spell out a structuring element, about its origin."""
    points = {(0, 0)}
    for down, across in element:
        points |= {(y + down, x + across) for y, x in points}
    reach = np.abs(list(points)).max()
    spelt = np.zeros((2 * reach + 1,) * 2, bool)
    spelt[*(np.array(list(points)) + reach).T] = True
    return spelt


def wait_for(condition, seconds=180, pause=0.01):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(pause)


def assert_same_outputs(folder, expected):
    names = json.loads((expected / "run.json").read_text())["outputs"]
    assert json.loads((folder / "run.json").read_text())["outputs"] == names
    assert xr.open_zarr(folder / "result.zarr").equals(xr.open_zarr(expected / "result.zarr"))
    for name in names:
        if name.endswith(".tif"):
            np.testing.assert_array_equal(read_raster(folder / name), read_raster(expected / name))
        elif name.endswith(".gpkg"):
            assert gpd.read_file(folder / name).equals(gpd.read_file(expected / name))


class Ranges(SimpleHTTPRequestHandler):
    def do_GET(self):
        path = Path(self.translate_path(self.path))
        if not path.is_file():
            self.send_error(404)
            return
        content = path.read_bytes()
        start, stop = map(int, re.findall(r"\d+", self.headers.get("Range", f"0-{len(content)}")))
        part = content[start : stop + 1]
        self.send_response(206 if "Range" in self.headers else 200)
        self.send_header("Content-Range", f"bytes {start}-{start + len(part) - 1}/{len(content)}")
        self.send_header("Content-Length", str(len(part)))
        self.end_headers()
        self.wfile.write(part)

    def log_message(self, *_):
        pass


def command(*arguments, **options):
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, **options)


def _serve(folder, handler, ports):
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(handler, directory=folder)) as server:
        ports.put(server.server_port)
        server.serve_forever()


def _serve_s3(ports):
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    ports.put(server.get_host_and_port()[1])
    threading.Event().wait()


@contextmanager
def in_process(target, *arguments):
    # GDAL holds the interpreter's lock while it waits for a server, so a thread could not answer.
    context = multiprocessing.get_context("spawn")
    ports = context.Queue()
    process = context.Process(target=target, args=(*arguments, ports), daemon=True)
    process.start()
    try:
        yield f"http://127.0.0.1:{ports.get(timeout=120)}"
    finally:
        process.kill()
        process.join()


def serving(folder, handler=Ranges):
    """Serve a folder on loopback, and give its address."""
    return in_process(_serve, folder, handler)


def serving_s3():
    return in_process(_serve_s3)


def s3_variables(endpoint):
    """Dummy credentials for a server of our own, with no look-up of any others."""
    return {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "AWS_CONFIG_FILE": os.devnull,
    }
