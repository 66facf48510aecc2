"""Land cover, shadows, heights, outlines, change and sub-pixel targets in scenes far larger than memory."""

import importlib
from typing import TYPE_CHECKING, Any

from wholescene.errors import InputError, RunError
from wholescene.version import __version__

if TYPE_CHECKING:
    from wholescene import ops
    from wholescene.evaluation.cube import SyntheticCube
    from wholescene.evaluation.scoring import evaluate
    from wholescene.evaluation.town import SyntheticTown
    from wholescene.io.imagery.info import info
    from wholescene.io.imagery.opening import open_scene
    from wholescene.io.outputs.tables import table
    from wholescene.methods.building_shadows.method import building_shadows
    from wholescene.methods.change.method import change
    from wholescene.methods.classifier.model import CoverModel
    from wholescene.methods.classify.method import classify
    from wholescene.methods.classify.model import ClassModel
    from wholescene.methods.cover.method import cover
    from wholescene.methods.cover.training import train
    from wholescene.methods.indices import excess_green, ndvi, vari
    from wholescene.methods.outlines.method import outline
    from wholescene.methods.pansharpening.method import pansharpen
    from wholescene.methods.segmentation.method import segment
    from wholescene.methods.shadows.method import shadows
    from wholescene.methods.targets.method import targets
    from wholescene.methods.unmixing.method import unmix
    from wholescene.report.plotting import plot
    from wholescene.runs.areas.districts import districts
    from wholescene.runs.areas.estimation import estimate
    from wholescene.runs.areas.sampling import sample
    from wholescene.runs.areas.shares import share
    from wholescene.runs.jobs.running import run
    from wholescene.runs.single.saving import save
    from wholescene.viewer.viewing import view

__all__ = [
    "ClassModel",
    "CoverModel",
    "InputError",
    "RunError",
    "SyntheticCube",
    "SyntheticTown",
    "__version__",
    "building_shadows",
    "change",
    "classify",
    "cover",
    "districts",
    "estimate",
    "evaluate",
    "excess_green",
    "info",
    "ndvi",
    "open_scene",
    "ops",
    "outline",
    "pansharpen",
    "plot",
    "run",
    "sample",
    "save",
    "segment",
    "shadows",
    "share",
    "table",
    "targets",
    "train",
    "unmix",
    "vari",
    "view",
]

# Names load on first use, so that the command line starts without Dask, GDAL or numba.
_MODULES = {
    "ClassModel": "methods.classify.model",
    "CoverModel": "methods.classifier.model",
    "SyntheticCube": "evaluation.cube",
    "SyntheticTown": "evaluation.town",
    "building_shadows": "methods.building_shadows.method",
    "change": "methods.change.method",
    "classify": "methods.classify.method",
    "districts": "runs.areas.districts",
    "estimate": "runs.areas.estimation",
    "sample": "runs.areas.sampling",
    "cover": "methods.cover.method",
    "evaluate": "evaluation.scoring",
    "excess_green": "methods.indices",
    "info": "io.imagery.info",
    "ndvi": "methods.indices",
    "open_scene": "io.imagery.opening",
    "outline": "methods.outlines.method",
    "pansharpen": "methods.pansharpening.method",
    "plot": "report.plotting",
    "run": "runs.jobs.running",
    "save": "runs.single.saving",
    "segment": "methods.segmentation.method",
    "shadows": "methods.shadows.method",
    "share": "runs.areas.shares",
    "table": "io.outputs.tables",
    "targets": "methods.targets.method",
    "unmix": "methods.unmixing.method",
    "train": "methods.cover.training",
    "vari": "methods.indices",
    "view": "viewer.viewing",
}


def __getattr__(name: str) -> Any:
    if name == "ops":
        return importlib.import_module("wholescene.ops")
    if name not in _MODULES:
        raise AttributeError(f"module 'wholescene' has no attribute {name!r}")
    return getattr(importlib.import_module(f"wholescene.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
