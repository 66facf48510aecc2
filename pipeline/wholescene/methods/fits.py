"""Fitted values from an earlier run, so that many scenes can share one model and one set of thresholds."""

import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, cast

import xarray as xr

from wholescene.errors import InputError
from wholescene.io.outputs.dataset import nested_attribute
from wholescene.io.outputs.records import FitRecord, Fitted
from wholescene.io.text import read_text
from wholescene.io.vectors.features import name_of
from wholescene.methods.settings import Settings
from wholescene.version import __version__

FIT_FORMAT = "wholescene fit"
FIT_VERSION = 1


@dataclass(frozen=True)
class EarlierFit:
    """What an earlier run fitted, and that run's `settings`. It is empty if none was given."""

    values: dict[str, Any]
    name: str = ""
    settings: dict[str, Any] = field(default_factory=dict)

    def gain(self, settings: Settings) -> float | None:
        """Return the segmentation's gain, if it was measured as these settings would. A given scale records 1."""

        def basis(own: Mapping[str, Any]) -> tuple[Any, ...]:
            is_in_bits = own.get("published") and own.get("method", "multiresolution") == "multiresolution"
            return own.get("band_weights"), bool(own.get("pan_only")), bool(is_in_bits)

        is_measured = not (self.settings.get("scale") or self.settings.get("range_radius"))
        return self.number("gain") if is_measured and basis(self.settings) == basis(dict(settings)) else None

    def number(self, key: str) -> float | None:
        found = self.numbers(key, 1)
        return None if found is None else found[0]

    def numbers(self, key: str, count: int) -> list[float] | None:
        if self.values.get(key) is None:
            return None
        values = self.values[key] if isinstance(self.values[key], list) else [self.values[key]]
        if len(values) != count or not all(isinstance(value, int | float) and math.isfinite(value) for value in values):
            raise InputError(f"'{key}' in {self.name} is damaged. Fit it again.")
        return values


def fit_record(method: str, settings: Settings, fitted: Mapping[str, Any]) -> FitRecord:
    """Return the content of a file of fitted values."""
    return {
        "format": FIT_FORMAT,
        "version": FIT_VERSION,
        "wholescene": __version__,
        "method": method,
        "settings": settings.record(),
        "fitted": cast(Fitted, dict(fitted)),
    }


def earlier_fit(settings: Settings, method: str) -> EarlierFit:
    """Load the `fitted` setting: a result, a run's folder or record, or a file of fitted values."""
    source, published = (getattr(settings, name, None) for name in ("fitted", "published"))
    if source is None:
        return EarlierFit({})
    name, record = name_of(source, "The earlier fit"), source
    if isinstance(source, xr.Dataset):
        record = source.attrs | {
            key: nested_attribute(source.attrs[key]) for key in {"fitted", "settings"} & {*source.attrs}
        }
    if isinstance(source, str | os.PathLike):
        text = read_text(source if str(source).endswith(".json") else f"{source}/run.json")
        try:
            record = json.loads(text)
        except (ValueError, RecursionError):
            record = None
    if not (isinstance(record, dict) and all(isinstance(record.get(key), dict) for key in ("fitted", "settings"))):
        raise InputError(f"{name} holds no fitted values. Give the folder or the run.json of an earlier run.")
    if record.get("version", FIT_VERSION) != FIT_VERSION:
        raise InputError(f"{name} was written by a later release. Upgrade wholescene.")
    if record.get("method") != method or record["settings"].get("published", False) != bool(published):
        profile = "published" if record["settings"].get("published") else "default"
        raise InputError(
            f"{name} was fitted by the {profile} profile of '{record.get('method')}'. "
            "Give a run of this method, with --paper if it had that."
        )
    return EarlierFit(record["fitted"], name, record["settings"])
