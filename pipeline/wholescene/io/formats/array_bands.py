"""What an array's coordinates and attributes say about its bands."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from wholescene.errors import InputError
from wholescene.io.coordinates import GRID_ATTRIBUTES
from wholescene.io.imagery.band_roles import is_other_band, role_in
from wholescene.io.imagery.provider_tags import sentinel_rescaling
from wholescene.io.spectra.wavelengths import spectral_coordinates
from wholescene.kernels.jit import Array

_NAME_KEYS = ("common_name", "eo:common_name", "long_name", "description")
_NODATA_KEYS = ("_FillValue", "nodata", "missing_value", "fill_value")


def stack_variables(dataset: xr.Dataset, name: str) -> xr.DataArray:
    """Return a Dataset's one image, or its variables as bands under their names."""
    dataset = dataset.set_coords([key for key, variable in dataset.data_vars.items() if variable.ndim < 2])
    images = list(dataset.data_vars.values())
    shared = {key: value for key, value in dataset.attrs.items() if key in GRID_ATTRIBUTES}
    if len(images) == 1:
        return images[0].assign_attrs(shared | images[0].attrs)
    if not images or any(image.sizes != images[0].sizes or "band" in image.squeeze().dims for image in images):
        raise InputError(
            f"{name} holds the variables {list(dataset.data_vars)}, which are not bands of one image. Choose one."
        )
    fills = [stated_nodata(image.attrs) for image in images]
    if len(set(map(str, fills))) > 1:
        images = [_with_nan(image, fill) for image, fill in zip(images, fills, strict=True)]
        dataset = dataset.assign({image.name: image for image in images})
    dataset = dataset.squeeze([key for key in ("band",) if key in dataset.dims], drop=True)
    stacked = dataset.drop_vars("band", errors="ignore").to_dataarray("band")
    stacked.encoding = {key: value for key, value in images[0].encoding.items() if key == "grid_mapping"}
    labels = [_best_name([image.name, *(image.attrs.get(key) for key in _NAME_KEYS)]) for image in images]
    return stacked.assign_coords(band=labels).assign_attrs(
        {
            key: value
            for key, value in images[0].attrs.items()
            if key in (*_NODATA_KEYS, *GRID_ATTRIBUTES, "grid_mapping")
        },
        scale_factor=[image.attrs.get("scale_factor", 1.0) for image in images],
        add_offset=[image.attrs.get("add_offset", 0.0) for image in images],
    )


def _with_nan(image: xr.DataArray, fill: float | None) -> xr.DataArray:
    masked = image.astype(np.float32) if fill is None else image.astype(np.float32).where(image != fill)
    masked.encoding = image.encoding
    return masked.drop_attrs(deep=False).assign_attrs(
        {key: value for key, value in image.attrs.items() if key not in _NODATA_KEYS}
    )


def _best_name(names: list[Any]) -> str:
    """Return the first of a band's names that says what it is, or else the first."""
    return str(next((name for name in names if name and (role_in(name) or is_other_band(name))), names[0]))


def band_labels(array: xr.DataArray, notes: list[str]) -> list[str]:
    count, own = array.sizes["band"], array["band"].to_numpy()
    if own.dtype.kind in "OUST":
        first = [label.decode() if isinstance(label, bytes) else str(label) for label in own]
    elif (described := _by_band_number(array, "long_name")) is not None:
        first = list(map(str, described))
        if first != list(np.atleast_1d(array.attrs["long_name"])):
            notes.append(
                f"The bands were selected, so by their numbers they are {', '.join(first)}. --bands changes that."
            )
    else:
        first = [f"band {i + 1}" for i in range(count)]
    others = [array[key].to_numpy() for key in _NAME_KEYS if key in array.coords and array[key].dims == ("band",)]
    return [_best_name(list(names)) for names in zip(first, *others, strict=True)]


def _by_band_number(array: xr.DataArray, key: str) -> Array | None:
    """Return the entries of a per-band attribute for the array's bands.

    rioxarray keeps the file's whole list after a selection, so it is indexed by the band numbers.
    """
    stated, numbers = np.atleast_1d(array.attrs.get(key, ())), array["band"].to_numpy()
    if "band" in array.coords and numbers.dtype.kind in "iu" and numbers.min() >= 1 and numbers.max() <= len(stated):
        return stated[numbers - 1]
    return stated if len(stated) == len(numbers) else None


def band_rescaling(array: xr.DataArray) -> tuple[Array, Array]:
    """Return each band's scale and offset."""
    count, terms = array.sizes["band"], []
    for key, listed, neutral in (("scale_factor", "scales", 1.0), ("add_offset", "offsets", 0.0)):
        stated = _by_band_number(array, listed)
        term = array.coords.get(key, array.attrs.get(key, neutral) if stated is None else stated)
        terms.append(np.broadcast_to(term, count).astype(np.float64))
    return sentinel_rescaling(terms[0], terms[1], [array.attrs] * count)


def stated_nodata(attributes: Mapping[Any, Any]) -> float | None:
    # xarray has decoded a value that it moved to `encoding`, so only `attrs` count.
    return next((float(np.ravel(attributes[key])[0]) for key in _NODATA_KEYS if attributes.get(key) is not None), None)


def band_coordinates(array: xr.DataArray, notes: list[str]) -> dict[str, Array]:
    def along_bands(*names: str) -> xr.DataArray | None:
        return next((array[name] for name in names if name in array.coords and array[name].dims == ("band",)), None)

    centres, flags = along_bands("wavelength", "wavelengths"), along_bands("usable", "bbl", "good_wavelengths")
    found = (
        {}
        if centres is None
        else spectral_coordinates(centres, along_bands("fwhm"), centres.attrs.get("units", ""), notes)
    )
    return found | ({} if flags is None else {"usable": flags.to_numpy() != 0})
