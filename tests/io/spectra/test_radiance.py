"""Radiance is told from reflectance by a cube's header, name and absorptions."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import wholescene as ws
from helpers import write_envi

FULL, VISIBLE = np.arange(400.0, 2450, 20), np.arange(400.0, 720, 16)
AIR = ((762, 5, 0.6), (820, 12, 0.25), (940, 25, 0.6), (1135, 25, 0.65), (2010, 12, 0.6), (2060, 12, 0.35))


def sloping(nanometres, dips=()):
    shares = [1 - depth * np.exp(-(((nanometres - centre) / width) ** 2)) for centre, width, depth in dips]
    return (0.1 + nanometres / 8000) * np.prod(shares, axis=0)


def cube(spectrum):
    return (spectrum[:, None, None] * np.random.default_rng(0).normal(1, 0.05, (len(spectrum), 30, 30))).astype("f4")


def doubts(path, nanometres, dips=()):
    spectra = pd.DataFrame({"target": 2 * sloping(nanometres, dips)}, nanometres)
    return " ".join(ws.targets(path, spectra, detector="ace").attrs["doubts"])


@pytest.mark.parametrize(
    ("nanometres", "fields", "dips"),
    [
        (np.arange(1950.0, 2450, 10), {}, ()),
        (VISIBLE, {"description": "{At-sensor radiance, not converted to reflectance}"}, ()),
        (FULL, {}, ((930, 25, 0.9), (1140, 30, 0.9))),
    ],
)
def test_radiance_is_refused(tmp_path, nanometres, fields, dips):
    path = write_envi(tmp_path / "a.img", cube(200 * sloping(nanometres, AIR)), wavelength=nanometres, **fields)
    with pytest.raises(ws.InputError, match="is in radiance"):
        doubts(path, nanometres, dips)


def test_units_in_netcdf_show_radiance(tmp_path):
    values = ("wavelength", "y", "x"), cube(200 * sloping(VISIBLE)), {"units": "W m-2 sr-1 um-1"}
    xr.Dataset({"toa": values}, {"wavelength": VISIBLE}).to_netcdf(tmp_path / "a.nc")
    with pytest.raises(ws.InputError, match="header says so"):
        doubts(tmp_path / "a.nc", VISIBLE)


@pytest.mark.parametrize(
    ("name", "nanometres", "dips", "description", "is_doubted"),
    [
        ("a", VISIBLE, (), "FLAASH output of scene_radiance.dat", False),
        ("a_rfl", VISIBLE, (), "made from f0807_rdn_img", False),
        ("a", np.arange(900.0, 1300, 20), ((940, 5, 1), (1140, 5, 1)), "", False),
        ("a", np.arange(700.0, 900, 5), ((761, 4, 0.3),), "", True),
        ("a", FULL, AIR, "apparent reflectance", True),
        ("a_rdn", VISIBLE, (), "", True),
    ],
)
def test_reflectance_is_never_refused(tmp_path, name, nanometres, dips, description, is_doubted):
    fields = {"wavelength": nanometres, "description": f"{{{description}}}"}
    path = write_envi(tmp_path / f"{name}.img", cube(sloping(nanometres, dips)), **fields)
    assert ("radiance" in doubts(path, nanometres)) == is_doubted
