"""The list of methods. A method's module is imported only when it runs."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from wholescene.methods.building_shadows.settings import BuildingShadowSettings
from wholescene.methods.cover.settings import CoverSettings
from wholescene.methods.outlines.settings import OutlineSettings
from wholescene.methods.segmentation.settings import SegmentSettings
from wholescene.methods.settings import Settings
from wholescene.methods.shadows.settings import ShadowSettings
from wholescene.methods.targets.settings import TargetSettings


@dataclass(frozen=True)
class Method:
    """A command's name and its settings. The function of that name is in `method.py` beside the settings."""

    name: str
    settings: type[Settings]

    @property
    def function_name(self) -> str:
        return self.name.replace("-", "_")

    @property
    def module(self) -> str:
        return f"{self.settings.__module__.rpartition('.')[0]}.method"

    def load(self) -> Callable[..., Any]:
        return getattr(importlib.import_module(self.module), self.function_name)


METHODS = {
    method.name: method
    for method in (
        Method("cover", CoverSettings),
        Method("segment", SegmentSettings),
        Method("shadows", ShadowSettings),
        Method("building-shadows", BuildingShadowSettings),
        Method("targets", TargetSettings),
        Method("outline", OutlineSettings),
    )
}  # fmt: skip
