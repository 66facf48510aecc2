"""Training as a run: from files to a model file."""

from collections.abc import Sequence

from wholescene.errors import InputError
from wholescene.io.imagery.opening import open_scene
from wholescene.methods.classifier.model import CoverModel
from wholescene.methods.cover.settings import TrainSettings
from wholescene.methods.cover.training import train
from wholescene.redaction import redact
from wholescene.runs.clusters import compute_on
from wholescene.runs.options import ComputeOptions, SceneOptions
from wholescene.stores import storage


def train_to_file(
    scenes: Sequence[str],
    samples: Sequence[str],
    output: str,
    settings: TrainSettings,
    options: SceneOptions,
    compute: ComputeOptions,
    *,
    overwrite: bool,
) -> CoverModel:
    """Train, and write the model. A file in its place is replaced only if it is a model, and only on request."""
    opened = [open_scene(scene, **dict(options)) for scene in scenes]
    existing = _existing_model(output)
    with compute_on(compute):
        model = train(opened, list(samples), **dict(settings))
    if existing is not None and existing != model and not overwrite:
        raise InputError(
            f"{redact(output)} holds another model. Choose another name, or pass --overwrite to replace it."
        )
    model.save(output)
    return model


def _existing_model(output: str) -> CoverModel | None:
    if not storage.exists(storage.absolute(output)):
        return None
    try:
        return CoverModel.load(output)
    except InputError:
        raise InputError(
            f"{redact(output)} exists and is not a cover model, so it is left alone. Choose another name."
        ) from None
