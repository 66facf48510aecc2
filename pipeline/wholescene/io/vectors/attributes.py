"""Keeps the values and types of a user's fields."""

from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio

from wholescene.io.text import encoding_of


def read_features(source: Any, **options: Any) -> gpd.GeoDataFrame:
    """Read features with their fields' types intact.

    By itself, pyogrio makes floats of integers or booleans with a NULL, and dates of some text.
    """
    features = pyogrio.read_dataframe(source, on_invalid="fix", DATE_AS_STRING="YES", **options)
    if not (with_nulls := [name for name, own in features.items() if own.dtype.kind == "f" and own.hasnans]):
        return features
    stated = pyogrio.read_info(source, layer=options.get("layer"))
    for name, dtype in zip(stated["fields"], stated["dtypes"], strict=True):
        if name in with_nulls and dtype.startswith(("int", "bool")):
            is_given = features[name].notna().to_numpy()
            values = features[name].to_numpy()[is_given]
            if np.abs(values).max(initial=0) >= 2**53:  # floats have lost their last digits
                quoted = name.replace('"', '""')
                given = (
                    {"fids": options["fids"][is_given]} if "fids" in options else {"where": f'"{quoted}" IS NOT NULL'}
                )
                values = pyogrio.read_dataframe(source, **options | given, columns=[name])[name].to_numpy()
            features[name] = nullable(pd.DataFrame({name: values.astype(dtype)}, features.index[is_given]))[name]
    return features


def nullable(table: Any) -> Any:
    """Let integers and booleans keep their type in rows that lack them."""
    return table.assign(**{name: own.convert_dtypes() for name, own in table.items() if own.dtype.kind in "iub"})


def as_texts(values: Any) -> Any:
    """Return a column or a table as text, which is empty where there is no value."""
    return values.astype(object).where(values.notna(), "").map(str)


def redecode_attributes(features: gpd.GeoDataFrame, name: str) -> gpd.GeoDataFrame:
    """Decode again what was read as Latin-1 for want of a .cpg file."""
    fields = [field for field in features.columns if features[field].dtype.kind == "O" and field != "geometry"]
    texts = {value for field in fields for value in features[field] if isinstance(value, str)} | set(features.columns)
    joined = " ".join(sorted(texts))
    if max(joined) > "\xff":
        return features  # the table's own header named its code page
    encoding = encoding_of(joined.encode("latin-1"), f"{name}, which has no .cpg file,")

    def decoded(value: object) -> object:
        return value.encode("latin-1").decode(encoding, "replace") if isinstance(value, str) else value

    return features.assign(**{field: features[field].map(decoded) for field in fields}).rename(columns=decoded)
