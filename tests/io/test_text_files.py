"""Spectra, seeds and job files as users save them."""

import json
import zipfile
from contextlib import suppress
from pathlib import Path

import geopandas as gpd
import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from rasterio.crs import CRS

import wholescene as ws
from helpers import NORTH, TRANSFORM, WEST, write_envi, write_raster
from wholescene.io.documents import parse_document, read_document
from wholescene.io.formats.envi import Header
from wholescene.io.grid import Grid
from wholescene.io.spectra.files import parse_spectra, read_spectra
from wholescene.io.text import decode, split_table
from wholescene.io.vectors.features import in_pixels
from wholescene.io.vectors.points import parse_points
from wholescene.io.vectors.reading import read_vectors
from wholescene.io.vectors.roi import parse_roi
from wholescene.runs.jobs.job_file import Job

GRID = Grid((480, 480), TRANSFORM, CRS.from_epsg(32632))
SPECTRA = "wavelength,بتن,roof\n450.5,0.11,0.5\n550,0.125,0.25\n1650.25,0.3,0.75\n"
SEEDS = f"name,x,y\nبام,{WEST + 3.15},{NORTH - 6.15}\nb,{WEST + 9.15},{NORTH - 0.15}\n"
SAVED_AS = {
    "plain": lambda text: text.encode(),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16 with tabs": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "semicolons, decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "sep line": lambda text: f"sep=;\n{text.replace(',', ';')}".encode(),
    "title": lambda text: f"Survey of 3 May, 2024,,\n\n{text}".encode(),
    "empty rows and columns": lambda text: "".join(f",{line},\n,,,,\n" for line in text.splitlines()).encode(),
    "quoted decimal commas": lambda text: "\n".join(
        ",".join(f'"{cell.replace(".", ",")}"' for cell in line.split(",")) for line in text.splitlines()
    ).encode(),
    "spaces": lambda text: text.replace(",", "   ").encode(),
}


@pytest.mark.parametrize("way", SAVED_AS)
def test_csv_as_spreadsheets_save_it(tmp_path, way):
    (tmp_path / "spectra.csv").write_bytes(SAVED_AS[way](SPECTRA))
    spectra = read_spectra(tmp_path / "spectra.csv", [])
    assert (spectra.names, spectra.wavelengths.tolist()) == (["بتن", "roof"], [450.5, 550, 1650.25])
    assert spectra.values.tolist() == [[0.11, 0.125, 0.3], [0.5, 0.25, 0.75]]
    (tmp_path / "seeds.csv").write_bytes(SAVED_AS[way](SEEDS))
    seeds = read_vectors(tmp_path / "seeds.csv", GRID)
    assert seeds["name"].tolist() == ["بام", "b"]
    np.testing.assert_allclose(shapely.get_coordinates(in_pixels(seeds, GRID)), [[10.5, 20.5], [30.5, 0.5]])


@pytest.mark.parametrize(
    ("text", "names", "values", "full_scale"),
    [
        ("name,450,550,650\na,.1,.2,.3\nb,.4,,.6\n", ["a", "b"], [[0.1, 0.2, 0.3], [0.4, np.nan, 0.6]], None),
        (
            "um,a,a\n0.45,.1,-9999\n0.55,NaN,.5\n0.65,.3,-1.23e34\n",
            ["a", "a (2)"],
            [[0.1, np.nan, 0.3], [np.nan, 0.5, np.nan]],
            None,
        ),
        (
            "ENVI ASCII Plot File [x]\nColumn 1: Wavelength\nColumn 2: Red Roof~~1\n 0.45 1\n 0.55 2\n 0.65 3\n",
            ["Red Roof"],
            [[1, 2, 3]],
            None,
        ),
        (
            "Name: Pale  loam\nX Units: Wavelength (micrometers)\nY Units:Reflectance (percent)\n\n0.45\t "
            "8\n0.55\t 9\n0.65\t 7\n",
            ["Pale loam"],
            [[8, 9, 7]],
            100,
        ),
        ("Wavelength;leaf.asd\n450; 0.5 \n550; 0.6 \n650; 0.7 \n", ["leaf.asd"], [[0.5, 0.6, 0.7]], None),
        (
            " splib07a Record=1: Brick  Dk AREF\n 1.0e-001\n -1.2300000e+034\n 3.0e-001\n",
            ["Brick Dk AREF"],
            [[0.1, np.nan, 0.3]],
            1,
        ),
        ("a,remark,Wavelength (nm)\n.1,dry,450\n.2,,550\n.3,wet,650\n", ["a"], [[0.1, 0.2, 0.3]], None),
        ("band,wavelength,fwhm,a\n1,450,10,.1\n2,550,10,.2\n3,650,10,.3\n", ["a"], [[0.1, 0.2, 0.3]], None),
    ],
    ids=["in rows", "markers", "ENVI plot", "ECOSTRESS", "ASD", "USGS", "other columns", "band table"],
)
def test_library_formats(tmp_path, text, names, values, full_scale):
    (tmp_path / "s07_Wavelengths.txt").write_text(" s07 Record=2: Wavelengths\n 4.5e-001\n 5.5e-001\n 6.5e-001\n")
    (tmp_path / "library.txt").write_text(text)
    spectra = read_spectra(tmp_path / "library.txt", [])
    assert (spectra.names, spectra.full_scale) == (names, full_scale)
    np.testing.assert_allclose(spectra.wavelengths, [450, 550, 650])
    np.testing.assert_array_equal(spectra.values, values)


def test_an_envi_library_with_unsorted_wavelengths_finds_its_target(tmp_path):
    cube = ws.SyntheticCube((20, 60), noise=0.01)
    shuffled = cube.spectra().sample(frac=1, random_state=0)
    header = {"wavelength": shuffled.index / 1e3, "spectra_names": list("abcde"), "reflectance_scale_factor": 10000}
    write_envi(tmp_path / "library.sli", (shuffled.to_numpy().T * 1e4)[None], order=">", **header)
    expected = ws.targets(cube.scene(), cube.spectra().iloc[:, :1], detector="cem").score
    np.testing.assert_allclose(
        ws.targets(cube.scene(), tmp_path / "library.hdr", names="a", detector="cem").score, expected, atol=1e-4
    )


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b'nm,a\n"1,450",1\n"1,550",2\n', "thousands"),
        (b"nm,a\n450,0.1\n550,high\n650,0.2\n", "'high'"),
        (b"nm,a\n55O,0.1\n650,0.2\n750,0.3\n", "'55O'"),
        (bytes(range(256)), "not a text file"),
        ("nm,Müller\n".encode("utf-8-sig") + "450,é\n".encode("cp1252"), "UTF-8"),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, content, words):
    (tmp_path / "spectra.csv").write_bytes(content)
    with pytest.raises(ws.InputError, match=words):
        read_spectra(tmp_path / "spectra.csv", [])


ROI = """; Number of ROIs: 2
; File Dimension: 4 x 3
; ROI name: Shadow
; ROI npts: 2
; ROI name: other
; ROI npts: 1
;  ID  X  Y
 1 1 1
 2 4 3

 1 2 1
"""


def test_envi_regions_count_from_one_as_a_reference_and_as_samples(town, tmp_path):
    (tmp_path / "regions.txt").write_text(ROI)
    mask = write_raster(
        tmp_path / "mask.tif", np.array([[1, 1, 1, 0], [0] * 4, [0, 0, 0, 1]], "uint8"), names=["shadow"]
    )
    scores = ws.evaluate(mask, tmp_path / "regions.txt")
    assert (scores["true_positives"], scores["false_positives"]) == (2, 1)
    with pytest.raises(ws.InputError, match="another image"):
        ws.train(town.path, tmp_path / "regions.txt")
    rows = "".join(f"{n} {x + 1} {y + 1}\n" for n, (y, x) in enumerate(np.argwhere(town.labels == 2)[:300]))
    (tmp_path / "regions.txt").write_text(f"; ROI name: SHADOW\n; ROI npts: 300\n; ID X Y\n{rows}")
    assert ws.train(town.path, tmp_path / "regions.txt").samples["shadow"] == 300


BOW_TIE = shapely.Polygon([(WEST, NORTH, 5), (WEST + 6, NORTH - 6, 5), (WEST + 6, NORTH, 5), (WEST, NORTH - 6, 5)])
TWO_PARTS = shapely.MultiPolygon([shapely.box(WEST + x, NORTH - 33, WEST + x + 3, NORTH - 30) for x in (0, 9)])
FEATURES = gpd.GeoDataFrame({"name": ["پوشش", "b"]}, geometry=[BOW_TIE, TWO_PARTS], crs=32632)


def zipped(folder):
    FEATURES.to_file(folder / "s.shp")
    with zipfile.ZipFile(folder / "s.zip", "w") as archive:
        for part in folder.glob("s.[cdps]*"):
            archive.write(part, f"export/{part.name}")
    return folder / "s.zip"


def two_layers(folder):
    for layer, features in (("roads", FEATURES[:1]), ("samples", FEATURES)):
        features.to_file(folder / "s.gpkg", layer=layer)
    with pytest.raises(ws.InputError, match="#roads"):
        read_vectors(folder / "s.gpkg", GRID)
    return f"{folder}/s.gpkg#samples"


def written(name, features=FEATURES, **options):
    return lambda folder: features.to_file(folder / name, **options) or folder / name


def as_json(encoding, features):
    def write(folder):
        content = {key: value for key, value in json.loads(features.to_json()).items() if key != "crs"}
        (folder / "s.geojson").write_bytes(json.dumps(content, ensure_ascii=False).encode(encoding))
        return folder / "s.geojson"

    return write


VECTORS = {
    "shapefile": written("نمونه [1].shp"),
    "zipped in a folder": zipped,
    "layers": two_layers,
    "KML": written("s.kml", FEATURES.to_crs(4326), driver="KML"),
    "no CRS": written("s.gpkg", FEATURES.set_crs(None, allow_override=True)),
    "UTF-16 GeoJSON": as_json("utf-16", FEATURES.to_crs(4326)),
    "GeoJSON in metres": as_json("utf-8-sig", FEATURES),
}


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
@pytest.mark.parametrize("way", VECTORS)
def test_vector_formats_with_invalid_multi_part_and_3d_geometries(tmp_path, way):
    features = read_vectors(VECTORS[way](tmp_path), GRID)
    assert features.rename(columns=str.lower)["name"].tolist() == ["پوشش", "b"]
    np.testing.assert_allclose(shapely.area(in_pixels(features, GRID)), [200, 200], rtol=1e-3)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_job_files_from_windows(tmp_path, encoding):
    (tmp_path / "job.yaml").write_bytes("input: شهر\r\npixel-size: 0.3\r\n".encode(encoding))
    assert read_document(tmp_path / "job.yaml") == {"input": "شهر", "pixel-size": 0.3}


def mutations(*samples):
    """Valid files with a few stretches replaced, and text made of the signs that matter."""
    junk = st.text(st.sampled_from(list('0123456789 .,;:-+eE\t\n"{}[]=#*&!|xyé۳\x00')), max_size=12)
    edits = st.lists(st.tuples(st.floats(0, 1), st.integers(0, 15), junk), max_size=4)

    def apply(text, changes):
        for place, length, new in changes:
            text = text[: int(place * len(text))] + new + text[int(place * len(text)) + length :]
        return text

    return (
        st.builds(apply, st.sampled_from(samples), edits)
        | st.lists(junk, max_size=8).map("\n".join)
        | st.text(max_size=40)
    )


def _header(text):
    header = Header(text, "header")
    return header.dtype, header.band_coordinates(header.size("bands"), [])


PARSERS = {
    "spectra": (
        lambda text: parse_spectra(text, "file", Path("/absent/folder/file"), []),
        [
            SPECTRA,
            "name,450,550,650\na,.1,.2,.3\n",
            "ENVI ASCII Plot File\nColumn 1: W\nColumn 2: a\n1 2\n3 4\n",
            " s Record=1: a\n1\n2\n",
        ],
    ),
    "points": (
        lambda text: parse_points(split_table(text, "file"), "file", GRID),
        [SEEDS, "row;col\n1;2\n", 'id,wkt\n1,"POINT (1 2)"\n'],
    ),
    "regions": (lambda text: parse_roi(text, "file", Grid((3, 4))), [ROI]),
    "header": (_header, ["ENVI\nbands = 2\ndata type = 4\nwavelength = {0.4,\n 0.5}\nfwhm = {1, 1}\nbbl = {1, 0}\n"]),
    "job": (
        lambda text: Job.parse(parse_document(text, "file"), "", "/absent"),
        ["input: [a]\noutput: b\naoi: [1, 2, 3, 4]\nsteps:\n- cover\n- segment: {scale: 30}\n"],
    ),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", PARSERS)
@settings(max_examples=400)
@given(st.data())
@pytest.mark.slow
def test_any_text_gives_a_result_or_our_own_error(name, data):
    parse, samples = PARSERS[name]
    assert all(parse(each) is not None for each in samples)  # or the parser might refuse everything
    with suppress(ws.InputError):
        assert parse(decode(data.draw(mutations(*samples)).encode(), "file")) is not None


@settings(max_examples=300)
@given(st.binary(max_size=60))
def test_any_bytes_decode_or_give_our_own_error(content):
    with suppress(ws.InputError):
        text = decode(content, "file")
        if content.isascii() and content.decode().isprintable():
            assert text == content.decode()


WORDS = {
    "cp1252": "Café Müller Orléans Åre Straße São Peñón Tromsø Ação Liège µm m² °C é à Œuvre “so” 5€",
    "cp1256": "ونک تجريش بتن",
    "cp1251": "Арбат Крыша лес",
    "cp1253": "Αθήνα Πλάκα",
    "cp1255": "חיפה ירושלים",
}


@pytest.mark.parametrize("page", WORDS)
def test_one_word_shows_a_tables_encoding(page, caplog):
    for word in WORDS[page].split():
        for text in (f"name,x,y\n{word},1,2\n", f"nm;a\n{'450;0,1' * 40_000}\n{word}"):
            for encoding in (page, "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"):
                assert decode(text.encode(encoding), "file") == text, (word, encoding)
    assert f"Windows-{page[2:]}" in caplog.text
