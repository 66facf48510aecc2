"""Files past a stated limit are refused, within a small share of the memory that reading them would take."""

import gzip
import subprocess
import sys
import zipfile

import pytest

from helpers import write_raster

MEGABYTE = 2**20
OPENING = b'{"type": "FeatureCollection", "features": ['
CAPPED = """
import resource, sys, psutil
from wholescene.errors import InputError
from wholescene.io.grid import Grid
from wholescene.io.vectors.reading import read_vectors
from wholescene.methods.classifier.model import CoverModel

resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 900 * 2**20, -1))
for path in sys.argv[1:]:
    try:
        CoverModel.load(path) if "model" in path else read_vectors(path, Grid((9, 9)), only_near=True)
    except InputError as error:
        print(error)
"""


def packed(path, start, repeated, megabytes):
    path.write_bytes(gzip.compress(start) + gzip.compress(repeated * (MEGABYTE // len(repeated))) * megabytes)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces the cap.")
def test_huge_files_are_refused_under_a_cap_on_memory(tmp_path):
    for name in ("huge.geojson", "huge.kml", "huge.csv", "model.json"):
        with open(tmp_path / name, "wb") as file:
            file.write(b"x,y\n" if name.endswith("csv") else OPENING)
            file.truncate(2048 * MEGABYTE)
    packed(tmp_path / "rows.csv.gz", b"x,y\n", b"1,2\n", 4096)
    packed(tmp_path / "line.csv.gz", b"x,y\n", b"1", 4096)
    packed(tmp_path / "cells.csv.gz", b"x,y\n", b",", 64)
    packed(tmp_path / "document.geojson.gz", OPENING, b" ", 4096)
    with zipfile.ZipFile(tmp_path / "huge.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("a.geojson", OPENING + b" " * 257 * MEGABYTE)
    names = sorted(each.name for each in tmp_path.iterdir())
    done = subprocess.run([sys.executable, "-c", CAPPED, *names], cwd=tmp_path, capture_output=True, text=True)
    lines = done.stdout.splitlines()
    assert len(lines) == len(names), done.stderr
    assert all(name in line and "the limit" in line for name, line in zip(names, lines, strict=True)), lines


def test_a_names_control_characters_never_reach_the_terminal(cli, town, tmp_path):
    name = "a\x1b]0;title\x07\x9b2J"
    path = write_raster(tmp_path / f"{name}.tif", town.pixels[:, :16, :16], names=["red", "green", "blue", name])
    for done in (cli("info", path), cli("info", tmp_path / name)):
        assert "\\x1b]0;title" in done.out + done.err and not set("\x1b\x07\x9b") & set(done.out + done.err)
