"""Cubes as providers deliver them. The providers' files here are imitations of their layouts."""

import numpy as np
import pytest

import wholescene as ws
from helpers import read_raster, whole, write_envi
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
