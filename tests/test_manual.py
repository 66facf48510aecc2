"""The README's and the manual's examples, and the notebooks, run as they are written."""

import re
import shlex
import shutil
from pathlib import Path

import geopandas as gpd
import nbclient
import nbformat
import numpy as np
import pandas as pd
import pytest
import shapely
from affine import Affine

import wholescene as ws
from helpers import NORTH, PIXEL, ROOT, WEST, write_raster
from wholescene.methods.registry import METHODS
from wholescene.methods.settings import ALIASES
from wholescene.runs.jobs.job_file import JobFile

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
ROLES = ["red", "green", "blue", "nir"]


def examples(page):
    return re.findall(r"```(sh|python|yaml)\n(.*?)```", page.read_text(), re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.fixture(scope="module")
def files(town, tmp_path_factory):
    """The files that the examples name."""
    folder, pixels = tmp_path_factory.mktemp("manual"), town.pixels[:, :240, :240]
    for name in ("city.tif", "tiles/a.tif", "2018/a.tif", "2024/a.tif"):
        (folder / name).parent.mkdir(exist_ok=True)
        write_raster(folder / name, pixels, names=ROLES)
    write_raster(folder / "pan.tif", pixels[1])
    write_raster(
        folder / "bands.tif",
        pixels[:, ::2, ::2],
        names=ROLES,
        transform=Affine(2 * PIXEL, 0, WEST, 0, -2 * PIXEL, NORTH),
    )
    roofs = town.plan.buildings()
    roofs.to_file(folder / "cadastre.gpkg")
    halves = [shapely.box(WEST + left, NORTH - 72, WEST + left + 36, NORTH) for left in (0, 36)]
    gpd.GeoDataFrame({"name": ["West", "East"]}, geometry=halves, crs=roofs.crs).to_file(folder / "districts.gpkg")
    town.plan.strokes().to_file(folder / "seeds.geojson")
    samples = pd.concat(
        [
            roofs.assign(**{"class": "other"}),
            roofs.set_geometry(roofs.buffer(3).difference(roofs)).assign(**{"class": "vegetation"}),
        ]
    )
    gpd.GeoDataFrame(samples).to_file(folder / "samples.gpkg")
    own = {name: each[:240, :240] == 1 for name, each in town.truth.items()}
    write_raster(folder / "height.tif", own["building"].astype("float32") * 6)
    known = np.select([own["building"], own["trees"], own["vegetation"]], ["roof", "tree", "grass"], "road")[
        5::16, 5::16
    ]
    rows, columns = np.indices(known.shape).reshape(2, -1) * 16 + 5.5
    points = shapely.points(WEST + PIXEL * columns, NORTH - PIXEL * rows)
    gpd.GeoDataFrame({"class": known.ravel()}, geometry=points, crs=roofs.crs).to_file(folder / "legend.gpkg")
    cube = ws.SyntheticCube((20, 60))
    write_raster(folder / "cube.tif", cube.scene().values)
    cube.spectra().to_csv(folder / "spectra.csv")
    return folder


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
@pytest.mark.slow
def test_examples_run(cli, files, page, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(files, tmp_path / "work"))
    names = {"__name__": "example"}
    for kind, text in examples(page):
        if kind == "python":
            exec(text, names)
        elif kind == "yaml":
            Path("job.yaml").write_text(text)
        for line in text.splitlines() if kind == "sh" else ():
            if line.startswith("wholescene view "):
                ws.view(shlex.split(line)[2]).close()
            elif line.startswith("wholescene ") and " demo" not in line:
                result = cli(*shlex.split(line, comments=True)[1:])
                assert result.status == 0, result.err


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def test_the_reference_describes_every_public_name_option_and_key(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "docs")
    from generated import commands, keys, python_names

    options = {ALIASES.get(name, name) for method in METHODS.values() for name in method.settings.model_fields}
    options.remove("before")  # an argument
    described = "\n".join([*commands(), *keys()])
    assert not [name for name in options if f"`--{name.replace('_', '-')}`" not in described]
    assert all(f"`{key}`" in described for key in JobFile.model_fields) and "None" not in described
    names = "\n".join(python_names())
    assert not [name for name in ws.__all__ if f" wholescene.{name}" not in names and name != "__version__"]


def test_the_pages_name_only_options_that_exist(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "docs")
    from generated import commands

    known = {*re.findall(r"--[a-z-]+", "\n".join(commands())), "--help", "--prefer-binary"}
    for page in PAGES:
        assert set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", page.read_text())) <= known, page


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_notebooks_run_from_top_to_bottom_and_draw(path, tmp_path):
    executed = nbclient.execute(nbformat.read(path, 4), cwd=tmp_path, timeout=300)
    assert any("image/png" in output.get("data", {}) for cell in executed.cells for output in cell.get("outputs", []))
