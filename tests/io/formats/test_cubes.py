"""Cubes as providers deliver them. The providers' files here are imitations of their layouts."""

import re

import h5py
import numpy as np
import pytest
import xarray as xr
from affine import Affine
from scipy.io import savemat

import wholescene as ws
from helpers import read_raster, whole, write_envi, write_raster
from wholescene.io.scene import Scene

CUBE = np.random.default_rng(0).integers(100, 5000, (30, 44, 52)).astype("int16")
NANOMETRES = np.linspace(420, 2400, 30)


def measured(source, **options):
    return whole(Scene.of(ws.open_scene(source, **options)).pixels)


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
@pytest.mark.parametrize("minor", [(0, 0), (3, 2)])
def test_envi_frame_offsets_are_skipped(tmp_path, interleave, minor):
    path = write_envi(tmp_path / "c.img", CUBE, interleave, major_frame_offsets=(6, 5), minor_frame_offsets=minor)
    frames = CUBE.transpose({"bsq": (0, 1, 2), "bil": (1, 0, 2), "bip": (1, 2, 0)}[interleave])
    inner = (b"".join(b"<" * minor[0] + run.tobytes() + b">" * minor[1] for run in frame) for frame in frames)
    path.write_bytes(b"".join(b"[" * 6 + frame + b"]" * 5 for frame in inner))
    np.testing.assert_array_equal(ws.open_scene(path, chunk=32), CUBE)
    if interleave != "bsq" and not any(minor):
        np.testing.assert_array_equal(read_raster(path), CUBE)


def test_envi_gains_to_reflectance_go_before_those_to_radiance(tmp_path):
    gains = np.linspace(1e-4, 2e-4, 30)
    fields = {"data_reflectance_gain_values": gains, "data_reflectance_offset_values": [-0.1] * 30}
    path = write_envi(tmp_path / "c.img", CUBE, data_gain_values=[7] * 30, **fields)
    np.testing.assert_allclose(measured(path), CUBE * gains[:, None, None] - 0.1, atol=1e-6)


@pytest.mark.parametrize(("units", "factor"), [("Meters", 1e-9), ("Unknown", 1e-9), ("Centimeters", 1e-7)])
def test_wavelengths_in_metres(tmp_path, units, factor):
    path = write_envi(tmp_path / "c.img", CUBE, wavelength=NANOMETRES * factor, wavelength_units=units)
    np.testing.assert_allclose(ws.open_scene(path).wavelength, NANOMETRES)


@pytest.mark.parametrize("shape", [(44, 52), (90, 20), (20, 24)])
def test_a_plain_cube_shows_which_axis_is_its_bands(shape):
    cube = ws.SyntheticCube(shape).scene().values
    last = ws.open_scene(np.moveaxis(cube, 0, -1))
    np.testing.assert_array_equal(last, cube)
    assert "rows, columns, bands" in " ".join(last.attrs["notes"])
    np.testing.assert_array_equal(ws.open_scene(cube), cube)


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_a_containers_rasters_open_by_every_name_and_the_right_way_up(tmp_path, monkeypatch, engine):
    monkeypatch.chdir(tmp_path)
    xr.Dataset({"cube": (("y", "x", "band"), CUBE.transpose(1, 2, 0)), "quality": (("y", "x"), CUBE[0])}).to_netcdf(
        "p.nc", engine=engine
    )
    with pytest.raises(ws.InputError, match="container") as refusal:
        ws.open_scene("p.nc")
    offered = re.search(r"\S+cube", str(refusal.value))[0]
    for name in (offered, "p.nc#cube", 'NETCDF:"p.nc":cube', "netcdf:p.nc:cube", 'HDF5:"p.nc"://cube'):
        np.testing.assert_array_equal(ws.open_scene(name, chunk=32), CUBE)
    np.testing.assert_array_equal(ws.open_scene("p.nc#quality"), CUBE[:1])


def test_a_damaged_container_is_refused(tmp_path):
    xr.Dataset({"cube": (("band", "y", "x"), CUBE)}).to_netcdf(path := tmp_path / "p.nc", engine="h5netcdf")
    path.write_bytes(path.read_bytes()[:9000])
    with pytest.raises(ws.InputError, match="truncated"):
        ws.open_scene(path)


def test_emit(tmp_path):
    path, good = tmp_path / "EMIT_L2A_RFL.nc", np.arange(30) % 10 > 0
    swath = (CUBE.transpose(1, 2, 0) / 1e4).astype("float32")
    stated = {"geotransform": [12.0, 5e-4, 0, 45.0, 0, -5e-4], "spatial_ref": "EPSG:4326"}
    xr.Dataset({"reflectance": (("downtrack", "crosstrack", "bands"), swath)}, attrs=stated).to_netcdf(
        path, encoding={"reflectance": {"_FillValue": -9999}}
    )
    bands = {"wavelengths": NANOMETRES, "fwhm": np.full(30, 8.5), "good_wavelengths": good.astype("uint8")}
    xr.Dataset({name: ("bands", each) for name, each in bands.items()}).to_netcdf(
        path, "a", group="sensor_band_parameters"
    )
    np.testing.assert_array_equal(ws.open_scene(path), swath.transpose(2, 0, 1))
    rows, columns = (np.pad(np.rot90(each) + 1, 2) for each in np.mgrid[:44, :52])
    xr.Dataset({"glt_y": (("ortho_y", "ortho_x"), rows), "glt_x": (("ortho_y", "ortho_x"), columns)}).to_netcdf(
        path, "a", group="location"
    )
    scene = ws.open_scene(path, chunk=32)
    np.testing.assert_array_equal(
        scene, np.pad(np.rot90(swath).transpose(2, 0, 1), [(0, 0), (2, 2), (2, 2)], constant_values=np.nan)
    )
    assert (scene.rio.crs.to_epsg(), scene.rio.transform()) == (4326, Affine(5e-4, 0, 12, 0, -5e-4, 45))
    np.testing.assert_array_equal([scene.wavelength, scene.usable], [NANOMETRES, good])


def test_neon(tmp_path):
    stored = CUBE.copy()
    stored[:, :4] = -9999
    with h5py.File(path := tmp_path / "NEON_reflectance.h5", "w") as file:
        group = file.create_group("SJER/Reflectance")
        group.attrs.update(Band_Window_1_Nanometers=[1340, 1445], Band_Window_2_Nanometers=[1790, 1955])
        group["Reflectance_Data"] = stored.transpose(1, 2, 0)
        group["Reflectance_Data"].attrs.update(Scale_Factor=10000.0, Data_Ignore_Value=-9999.0)
        group["Metadata/Spectral_Data/Wavelength"] = NANOMETRES
        group["Metadata/Ancillary_Imagery/Weather_Quality_Indicator"] = np.zeros((44, 52, 3))
        group["Metadata/Coordinate_System/EPSG Code"] = b"32611"
        group["Metadata/Coordinate_System/Map_Info"] = b"UTM, 1.000, 1.000, 257000.0, 4112000.0, 1.0, 1.0, 11, North"
    scene = ws.open_scene(path)
    np.testing.assert_allclose(measured(path), np.where(stored < 0, np.nan, stored / 1e4), rtol=1e-6)
    assert (scene.rio.crs.to_epsg(), scene.rio.transform()) == (32611, Affine(1, 0, 257_000, 0, -1, 4_112_000))
    assert np.round(NANOMETRES[~scene.usable]).tolist() == [1376, 1444, 1854, 1922]


@pytest.mark.parametrize("level", ["L1", "L2D"])
def test_prisma(tmp_path, level):
    with h5py.File(path := tmp_path / "PRS.he5", "w") as file:
        swath = file.create_group(f"HDFEOS/SWATHS/PRS_{level}_HCO")
        for part, bands, top in (("Vnir", np.s_[11::-1], 0.8), ("Swir", np.s_[:11:-1], 0.5)):
            swath[f"Data Fields/{part.upper()}_Cube"] = (
                np.pad(CUBE[bands], [(2, 0), (0, 0), (0, 0)]).swapaxes(0, 1).astype("uint16")
            )
            file.attrs[f"List_Cw_{part}"] = file.attrs[f"List_Fwhm_{part}"] = np.pad(NANOMETRES[bands], (2, 0))
            file.attrs.update(
                {f"L2Scale{part}Min": 0.0, f"L2Scale{part}Max": top}
                if level == "L2D"
                else {f"ScaleFactor_{part}": 65535 / top, f"Offset_{part}": 0.0}
            )
        north, east = np.mgrid[:44, :52] * np.reshape([-2.7e-4, 3.8e-4], (2, 1, 1)) + np.reshape([45, 9], (2, 1, 1))
        swath["Geolocation Fields/Latitude_VNIR"], swath["Geolocation Fields/Longitude_VNIR"] = north, east
        file.attrs.update(Epsg_Code=32632, Product_ULcorner_easting=500_015.0, Product_ULcorner_northing=4_999_985.0)
        file.attrs.update(Product_LRcorner_easting=501_545.0, Product_LRcorner_northing=4_998_695.0)
    np.testing.assert_allclose(measured(path), CUBE * np.repeat([0.8, 0.5], [12, 18])[:, None, None] / 65535, rtol=1e-6)
    described = ws.info(path)
    assert described["wavelengths_nm"] == pytest.approx(NANOMETRES, abs=1e-3)
    assert described["pixel_size"] == pytest.approx(30, rel=0.01)
    assert described["bounds"][::3] == pytest.approx([500_000, 5e6] if level == "L2D" else [9 - 1.9e-4, 45 + 1.35e-4])


@pytest.mark.parametrize("version", [5, 7.3])
def test_matlab(tmp_path, version):
    arrays, path = (
        {"data": CUBE.transpose(1, 2, 0), "map": CUBE[0] % 2, "wavelength": NANOMETRES[None]},
        tmp_path / "a.mat",
    )
    if version == 5:
        savemat(path, arrays)
    else:
        with h5py.File(path, "w", userblock_size=512) as file:
            file.update({name: values.T for name, values in arrays.items()})
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file")
    scene = ws.open_scene(path, chunk=32)
    np.testing.assert_array_equal(scene, CUBE)
    np.testing.assert_array_equal(scene.wavelength, NANOMETRES)
    np.testing.assert_array_equal(ws.open_scene(f"{path}#map")[0], CUBE[0] % 2)


def test_enmap(tmp_path):
    write_raster(tmp_path / "ENMAP01-L2A-SPECTRAL_IMAGE.TIF", CUBE)
    write_raster(tmp_path / "ENMAP01-L2A-QL_VNIR.TIF", CUBE[:3])
    fields = "<FWHMOfBand>7</FWHMOfBand><GainOfBand>0.0001</GainOfBand><OffsetOfBand>0</OffsetOfBand>"
    bands = "".join(
        f"<bandID><wavelengthCenterOfBand>{each}</wavelengthCenterOfBand>{fields}</bandID>" for each in NANOMETRES
    )
    text = f"<level_X><specific><bandCharacterisation>{bands}</bandCharacterisation></specific></level_X>"
    (tmp_path / "ENMAP01-L2A-METADATA.XML").write_text(text)
    np.testing.assert_allclose(ws.open_scene(tmp_path).wavelength, NANOMETRES)
    np.testing.assert_allclose(measured(tmp_path), CUBE / 1e4, rtol=1e-6)


@pytest.mark.parametrize("tag", ["BOA_ADD_OFFSET", "RADIO_ADD_OFFSET"])
def test_sentinels_offset_in_a_tag(tmp_path, tag):
    path = write_raster(tmp_path / "a.tif", CUBE[:3], tags={tag: -1000})
    np.testing.assert_allclose(measured(path), (CUBE[:3] - 1000) / 1e4, atol=1e-6)


def test_a_folder_gives_its_cube_and_not_its_picture_or_its_latitudes(tmp_path):
    places = dict.fromkeys(("lat", "lon"), (("y", "x"), CUBE[0] / 1000.0))
    xr.Dataset({"image": (("band", "y", "x"), CUBE)}, places).to_netcdf(tmp_path / "a.nc")
    write_raster(tmp_path / "a.png", CUBE[:3].astype("uint8"), driver="PNG")
    np.testing.assert_array_equal(ws.open_scene(tmp_path), CUBE)


def test_an_enmap_product_hides_only_its_own_other_files(tmp_path):
    for name in ("ENMAP01-L2A-SPECTRAL_IMAGE.TIF", "ENMAP01-L2A-QL_VNIR.TIF", "aviris.tif"):
        write_raster(tmp_path / name, CUBE)
    assert ws.run({"input": tmp_path, "output": tmp_path / "out", "steps": ["segment"]}, dry_run=True)["due"] == 2


@pytest.mark.parametrize("suffix", [".h5", ".hdf5", ".nc4"])
def test_a_folders_cube_is_taken_before_its_picture(tmp_path, suffix):
    with h5py.File(tmp_path / f"cube{suffix}", "w") as file:
        file["reflectance"] = np.random.default_rng(0).random((30, 40, 12))
    write_raster(tmp_path / "plot.png", np.ones((3, 8, 8), "uint8"), driver="PNG")
    assert ws.open_scene(tmp_path).shape == ws.open_scene(tmp_path / f"cube{suffix}").shape
