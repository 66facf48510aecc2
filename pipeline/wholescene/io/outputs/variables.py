"""A result's variables that are not layers, such as eigenvalues and loadings."""

import json
from typing import Any

import pandas as pd
import xarray as xr

from wholescene.errors import InputError
from wholescene.io.outputs.stored import is_plain_name, newer_version_error
from wholescene.redaction import redact
from wholescene.stores import storage
from wholescene.typing import Location

_NAME, _FORMAT, _VERSION = "variables", "wholescene variables", 1


def split_variables(result: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """Return the layers, and the rest."""
    others = [name for name, each in result.items() if not {"y", "x"} & set(each.dims)]
    return result.drop_vars(others), result[others]


def variable_tables(variables: xr.Dataset) -> dict[str, Any]:
    """Return a table of each, and one document of all, which `saved_variables` reads."""
    if not variables:
        return {}
    variables, tables = variables.drop_vars([key for key in variables.coords if not variables[key].ndim]), {}
    for name, each in variables.items():
        if not is_plain_name(str(name)) or name == _NAME:
            raise InputError(f"'{name}' cannot be saved under that name. Rename it.")
        table: Any = each.T.to_pandas() if each.ndim in (1, 2) else each.to_series() if each.ndim else None
        tables[str(name)] = pd.DataFrame({name: [each.item()]}) if table is None else table.reset_index()
    content = json.loads(json.dumps(variables.drop_attrs().to_dict(), default=str))
    return tables | {_NAME: {"format": _FORMAT, "version": _VERSION, **content}}


def saved_variables(folder: Location) -> xr.Dataset:
    content = storage.read_json(f"{storage.absolute(folder)}/{_NAME}.json") or {}
    if content.get("format") != _FORMAT:
        raise InputError(f"{redact(folder)} holds no {_NAME}.json. Give the folder that ws.save made of the fit.")
    if content.get("version") != _VERSION:
        raise newer_version_error(str(folder))
    return xr.Dataset.from_dict(content)
