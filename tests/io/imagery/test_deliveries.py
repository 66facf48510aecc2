"""Imitations of providers' deliveries, and folders that hold more than imagery."""

import json
import shutil
import tarfile

import numpy as np
import pytest
from affine import Affine

import wholescene as ws
from helpers import TRANSFORM, assert_refused, whole, write_envi, write_raster
from wholescene.io.scene import Scene

RGBN, BGRN, EIGHT = [0, 1, 2, 3], [2, 1, 0, 3], [0, 2, 1, 1, 1, 0, 3, 3]
MAXAR = "24JUN12101530-{}2AS{}-012345678010_01_P001"
PLEIADES, NEO = "PHR1A_{}_202406121015301_ORT_7012345-00{}", "PNEO3_202406121015301_{}_ORT_PWOI_000012345_1_1_F_1"
SAFE = (
    "S2B_MSIL{}_20200612T104619_N0214_R051_T31UET_20200612T134500.SAFE"
    "/GRANULE/L2A_T31UET/{}/T31UET_20200612T104619_{}.jp2"
)
LANDSAT = "LC08_L1TP_198024_20240612_20240620_02_T1_{}"


def imd(*bands):
    return "".join(f"BEGIN_GROUP = BAND_{band}\nEND_GROUP = BAND_{band}\n" for band in bands) + "END;\n"


def dimap(*bands):
    tags = zip(("RED", "GREEN", "BLUE", "ALPHA"), bands, strict=False)
    return (
        "<Dimap_Document>"
        + "".join(f"<{tag}_CHANNEL>{band}</{tag}_CHANNEL>" for tag, band in tags)
        + "</Dimap_Document>"
    )


DELIVERIES = {
    "Maxar bundle": {
        f"01_MUL/{MAXAR.format('M', '_R1C1')}.TIF": [3, 0, 1, 2],
        f"01_MUL/{MAXAR.format('M', '')}.IMD": imd("N", "R", "G", "B"),
        f"01_MUL/{MAXAR.format('M', '')}-BROWSE.JPG": [0, 0, 0],
        f"01_PAN/{MAXAR.format('P', '_R1C1')}.TIF": [1],
        "012345678010_01_LAYOUT.JPG": [0, 0, 0],
    },
    "Maxar with eight bands and no metadata": {f"{MAXAR.format('M', '')}.TIF": [2, 2, 1, 1, 0, 0, 3, 1]},
    "Pléiades": {
        f"IMG_PHR1A_MS_002/IMG_{PLEIADES.format('MS', 2)}_R1C1.TIF": RGBN,
        f"IMG_PHR1A_MS_002/DIM_{PLEIADES.format('MS', 2)}.XML": dimap("B2", "B1", "B0", "B3"),
        f"IMG_PHR1A_MS_002/PREVIEW_{PLEIADES.format('MS', 2)}.JPG": [0, 0, 0],
        f"IMG_PHR1A_P_001/IMG_{PLEIADES.format('P', 1)}_R1C1.TIF": [1],
    },
    "Pléiades Neo": {
        f"IMG_01_PNEO3_MS-FS/IMG_{NEO.format('MS-FS')}_RGB_R1C1.TIF": [0, 1, 2],
        f"IMG_01_PNEO3_MS-FS/IMG_{NEO.format('MS-FS')}_NED_R1C1.TIF": [3, 3, 2],
        f"IMG_01_PNEO3_PAN/IMG_{NEO.format('PAN')}_P_R1C1.TIF": [1],
    },
    "PlanetScope": {
        "PSScene/20240612_101530_12_2455_3B_AnalyticMS_SR_8b_clip.tif": EIGHT,
        "PSScene/20240612_101530_12_2455_3B_udm2_clip.tif": [0] * 8,
        "PSScene/20240612_101530_12_2455_3B_Visual_clip.tif": [0, 0, 0],
        "manifest.json": "{}",
    },
    "SkySat": {
        f"20240612_101530_ssc4_u0001_{kind}.tif": bands
        for kind, bands in (
            ("pansharpened", BGRN),
            ("pansharpened_udm", [0]),
            ("analytic", [0] * 4),
            ("panchromatic", [1]),
        )
    },
    "Sentinel-2 level 2A": {
        SAFE.format("2A", f"IMG_DATA/R{size}", f"{name}_{size}"): [band]
        for size in ("10m", "20m")
        for name, band in (("B04", 0), ("B03", 1), ("B02", 2), ("B08", 3), ("TCI", 0), ("SCL", 0))
    },
    "Sentinel-2 level 1C": {
        SAFE.format("1C", folder, name): [band]
        for folder, name, band in (
            ("IMG_DATA", "B04", 0),
            ("IMG_DATA", "B03", 1),
            ("IMG_DATA", "B02", 2),
            ("IMG_DATA", "B08", 3),
            ("QI_DATA", "PVI", 0),
        )
    },
    "Landsat": {
        LANDSAT.format(name): bands
        for name, bands in (
            ("B4.TIF", [0]),
            ("B3.TIF", [1]),
            ("B2.TIF", [2]),
            ("B5.TIF", [3]),
            ("QA_PIXEL.TIF", [0]),
            ("SAA.TIF", [0]),
            ("MTL.txt", "END"),
        )
    },
    "Maxar analysis-ready": {
        f"103001005D31F500-{kind}.tif": BGRN if kind == "ms" else [0]
        for kind in ("ms", "pan", "water", "clouds", "healthy-vegetation", "pan-flare", "ms-saturation")
    },
    "a tile and its mask": {"sheet.tif": [0, 1, 2], "sheet_cloud_mask.tif": [0], "sheet_preview.tif": [0, 0, 0]},
}


@pytest.mark.parametrize("provider", DELIVERIES)
def test_a_delivery_gives_its_imagery_with_the_right_colours(town, tmp_path, provider):
    pixels = town.pixels[:, :64, :64]
    for name, content in DELIVERIES[provider].items():
        (path := tmp_path / "order" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(content) if isinstance(content, str) else write_raster(path, pixels[content])
    shutil.make_archive(tmp_path / "order", "zip", tmp_path / "order")
    with tarfile.open(tmp_path / "order.tar", "w", format=tarfile.GNU_FORMAT) as archive:
        archive.add(tmp_path / "order", ".")
    for source in ("order", "order.zip", "order.tar"):
        scene = ws.open_scene(tmp_path / source)
        roles = Scene.of(scene).colour_roles
        assert len(roles) == 3 + (provider not in ("Pléiades Neo", "a tile and its mask"))
        np.testing.assert_array_equal(scene.sel(band=list(roles)), pixels[: len(roles)])
        job = {"input": tmp_path / source, "output": tmp_path / "out", "steps": ["cover"]}
        assert ws.run(job, dry_run=True)["scenes"] == 1


@pytest.mark.parametrize(
    ("tile", "index", "entry"),
    [
        (MAXAR.format("M", "_R1C{}") + ".TIF", MAXAR.format("M", "") + ".TIL", 'filename = "{}";'),
        (f"IMG_{NEO.format('MS')}_RGB_R1C{{}}.TIF", f"DIM_{NEO.format('MS')}.XML", '<DATA_FILE_PATH href="{}"/>'),
        (MAXAR.format("M", "_R1C{}") + ".TIF", MAXAR.format("M", "_R1C2") + ".TIF.part", "{}"),
    ],
)
def test_a_tile_that_a_delivery_lacks_is_named(town, tmp_path, tile, index, entry):
    (folder := tmp_path / "product").mkdir()
    there = {tile.format(1), tile.format(1).replace("RGB", "NED")}
    for name in there:
        write_raster(folder / name, town.pixels[:3, :64, :64])
    (folder / index).write_text("".join(map(entry.format, [*there, tile.format(2)])))
    for source in (folder, tmp_path):
        assert f"not mapped: {tile.format(2)}." in ws.info(source)["notes"][0]


@pytest.mark.parametrize(("kind", "name"), [("gztar", "a"), ("tar", "a" * 120)])
def test_an_archive_that_cannot_be_read_in_place_is_to_be_unpacked(town, tmp_path, kind, name):
    (tmp_path / "order").mkdir()
    write_raster(tmp_path / f"order/{name}.tif", town.pixels[:3, :64, :64])
    with pytest.raises(ws.InputError, match="Unpack it"):
        ws.info(shutil.make_archive(tmp_path / "order", kind, tmp_path / "order"))


def test_places_are_not_taken_for_masks(town, tmp_path):
    for number, name in enumerate(("alton", "east_st_louis", "saint-cloud")):
        transform = TRANSFORM * Affine.translation(64 * number, 0)
        write_raster(tmp_path / f"{name}.tif", town.pixels[:3, :64, :64], transform=transform)
    assert ws.info(tmp_path)["width"] == 192


@pytest.fixture
def tiles(town, tmp_path):
    (tmp_path / "data/2024").mkdir(parents=True)
    for name, left in (("west", 0), ("east", 64)):
        transform = TRANSFORM * Affine.translation(left, 0)
        write_raster(tmp_path / f"data/2024/{name}.tif", town.pixels[:3, :64, left : left + 64], transform=transform)
    return tmp_path / "data/2024"


def test_our_own_results_are_never_input(cli, tiles, tmp_path):
    pattern, job = tmp_path / "data/**/*.tif", {"input": str(tmp_path / "data/**/*"), "steps": ["shadows"]}
    assert [cli("shadows", pattern, "-o", tmp_path / "data/trial").status for _ in range(2)] == [0, 0]
    assert cli("shadows", tiles, "-o", tiles, "--overwrite").status == 0 and ws.info(tiles)["width"] == 128
    for name in "ab":
        assert ws.run(job | {"output": tmp_path / "data" / name})["done"] == ["2024_east", "2024_west"]
    assert_refused(cli("info", tmp_path / "data/trial"), "own results")
    assert ws.info(tmp_path / "data/a/*/shadows/shadow.tif")["width"] == 128


@pytest.mark.parametrize("mosaic", [False, True])
def test_a_tile_that_has_gone_is_named(tiles, tmp_path, mosaic):
    (tiles / "east.tif").rename(tmp_path / "sheet.tif")
    (tiles / "east.tif").symlink_to(tmp_path / "sheet.tif")
    job = {"input": tiles, "output": tmp_path / "out", "steps": ["shadows"], "mosaic": mosaic}
    first = ws.run(job)
    (tmp_path / "sheet.tif").unlink()
    dangling = ws.run(job)
    assert "east.tif is a link" in json.dumps(dangling["failed"]) and dangling["areas"] == first["areas"]
    (tiles / "east.tif").unlink()
    assert "no longer in the input, and are now left out of the figures: east" in ws.run(job)["notes"][0]


def test_geopackage_sheets_are_a_mosaic_and_districts_beside_them_are_not(town, tmp_path):
    for left in (0, 64):
        transform, pixels = TRANSFORM * Affine.translation(left, 0), town.pixels[:3, :64, left : left + 64]
        write_raster(tmp_path / f"{left}.gpkg", pixels, driver="GPKG", tile_format="PNG", transform=transform)
    town.plan.buildings().to_file(tmp_path / "roofs.gpkg")
    np.testing.assert_array_equal(ws.open_scene(tmp_path), town.pixels[:3, :64, :128])
    assert ws.info(tmp_path)["nodata"] is None


@pytest.mark.parametrize(
    ("kind", "fill", "bands", "part"),
    [
        ("uint16", 65535, 4, np.s_[:5, :5]),
        ("uint16", 65535, 1, np.s_[:, -1:]),
        ("uint16", 4095, 4, np.s_[100:120, :30]),
        ("int16", 32767, 40, np.s_[:2]),
        ("int16", 32767, 40, np.s_[60:140, :20]),
        ("uint32", 2**32 - 1, 4, np.s_[:, -3:]),
        ("int16", -32768, 1, np.s_[20:]),
        ("float32", 9999, 3, np.s_[-1:]),
        ("uint8", 255, 3, np.s_[:5]),
    ],
)
def test_a_flat_extreme_value_along_the_border_is_fill(town, tmp_path, kind, fill, bands, part):
    pixels, empty = (
        (town.pixels[np.arange(bands) % 4, :200, :200].clip(1, 250)).astype(kind),
        np.zeros((200, 200), bool),
    )
    pixels *= 1 if kind == "uint8" else 8
    empty[part] = True
    pixels[:, empty] = fill
    scene = Scene.of(write_raster(tmp_path / "padded.tif", pixels))
    np.testing.assert_array_equal(np.isnan(whole(scene.pixels)[0]), empty)
    assert "--nodata" in " ".join(scene.notes)


def test_a_burnt_out_roof_at_the_border_is_ground(town, tmp_path):
    pixels = (town.pixels[:, :200, :200].astype("uint16") * 12).clip(1, 2047)
    pixels[:, :12, :12] = 2047
    assert not np.isnan(whole(Scene.of(write_raster(tmp_path / "bright.tif", pixels)).pixels)).any()


@pytest.mark.parametrize("sign", ["header", "shape"])
def test_a_cube_in_radiance_is_refused_for_spectra_of_reflectance(tmp_path, sign):
    cube, nanometres = ws.SyntheticCube((20, 60)), {}
    values, spectra = cube.scene().values, cube.spectra()
    air = np.ones(len(values))
    if sign == "shape":
        spectra.index = np.linspace(420, 1000, len(values))
        air, nanometres = (
            1
            - 0.6 * np.exp(-(((spectra.index.values - 761) / 8) ** 2))
            - 0.6 * np.exp(-(((spectra.index.values - 940) / 25) ** 2)),
            {"wavelength": spectra.index},
        )
    fields = nanometres or {"description": "{Calibrated radiance, uW/cm2/nm/sr}"}
    path = write_envi(tmp_path / "cube.img", (60 * air[:, None, None] * values).astype("f4"), **fields)
    with pytest.raises(ws.InputError, match="is in radiance"):
        ws.targets(path, spectra)
    assert ws.targets(path, 60 * spectra.mul(air, axis=0)).score.shape[0] == 5


@pytest.mark.parametrize("seed", range(3))
def test_a_noisy_cube_of_reflectance_is_not_taken_for_radiance(seed):
    cube = ws.SyntheticCube((30, 40), seed, noise=0.15)
    assert not ws.targets(cube.scene(), cube.spectra(), detector="ace").attrs["doubts"]


def test_a_method_doubts_only_the_classes_that_it_uses(town, monkeypatch):
    monkeypatch.setattr("wholescene.methods.classifier.checks._is_weak", lambda odds: True)
    assert "evidence for shadow is weak" in " ".join(ws.shadows(town.pixels[:3, :128, :128]).attrs["doubts"])
