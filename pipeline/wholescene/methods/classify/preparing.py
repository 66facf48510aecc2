"""Turns `classify`'s settings into a model, and into what that needs of a scene."""

import os
from collections.abc import Sequence
from typing import Any

from wholescene.errors import InputError, OutsideScene
from wholescene.io.classes.names import parse_mapping
from wholescene.io.classes.reading import read_classes
from wholescene.io.documents import read_document
from wholescene.io.scene import Scene
from wholescene.io.vectors.features import name_of
from wholescene.methods.classifier.networks.user.manifest import Manifest
from wholescene.methods.classifier.networks.user.network import UserNetwork, require_scaling
from wholescene.methods.classifier.networks.user.runners import network_location
from wholescene.methods.classify.features import SceneFeatures, Source
from wholescene.methods.classify.learning import learn
from wholescene.methods.classify.model import ClassModel, Inputs
from wholescene.methods.classify.settings import BUILT_IN, MANIFEST_KEYS, ClassifySettings
from wholescene.redaction import redact

_PER_SCENE_KEYS = ("bands", "scale", "mean", "std")


def source_of(scene: Scene, settings: ClassifySettings, model: ClassModel | None = None) -> Source:
    """Return the scene with its rasters and network. A model fixes the network, but `--network` may relocate it."""
    rasters = [] if settings.rasters is None else settings.rasters
    rasters = list(rasters) if isinstance(rasters, list | tuple) else [rasters]
    named, inputs = settings.network, model and model.inputs
    if inputs and named not in (None, inputs.network) and (named in BUILT_IN or not inputs.manifest):
        raise InputError(f"The model was made for the network '{inputs.network}'. Leave out --network.")
    if inputs and inputs.manifest:
        location = network_location(named or _locate_network(inputs.network, settings.model))
        manifest = _manifest_for_scene(inputs.manifest, _given_manifest(settings), location, scene)
        return Source(scene, rasters, UserNetwork.load(location, manifest, scene, inputs.network_hash))
    if named is None or named in BUILT_IN:
        if given := [name for name in ("manifest", *MANIFEST_KEYS) if getattr(settings, name) is not None]:
            scene.note(f"--{given[0].replace('_', '-')} has no effect without a network of your own.")
        return Source(scene, rasters)
    return Source(scene, rasters, UserNetwork.load(network_location(named), _given_manifest(settings), scene))


def _manifest_for_scene(stored: Manifest, given: Manifest, location: str, scene: Scene) -> Manifest:
    """Return a model's manifest with the `given` bands and scaling. Nothing else may differ between scenes."""
    for name, key in MANIFEST_KEYS.items():
        if key not in _PER_SCENE_KEYS and getattr(given, key) not in (None, getattr(stored, key)):
            raise InputError(
                f"The model was made with another --{name.replace('_', '-')}. Leave that out, or make a new model."
            )
    if given.scale is None:
        require_scaling(redact(location), stored, scene)
    return Manifest(**{key: getattr(given, key) for key in _PER_SCENE_KEYS}).over(stored)


def _locate_network(network: str, model: Any) -> str:
    """Find a model's network. If both were moved, it may lie beside the model or beside its run."""
    if os.path.isabs(network) and not os.path.exists(network):
        folder = os.path.abspath(model) if isinstance(model, str | os.PathLike) else os.getcwd()
        for steps in range(3):
            if os.path.exists(near := os.path.normpath(f"{folder}/{'../' * steps}{os.path.basename(network)}")):
                return near
        raise InputError(f"The model's network, {network}, is not there. Say where it is with --network.")
    return network


def _given_manifest(settings: ClassifySettings) -> Manifest:
    options = {key: getattr(settings, name) for name, key in MANIFEST_KEYS.items()}
    names = {} if settings.samples is not None else parse_mapping(settings.classes)
    stated = settings.manifest or {}
    content = stated if isinstance(stated, dict) else read_document(stated)
    in_file = Manifest.parse(
        {key.replace("-", "_"): value for key, value in content.items()}, f"{name_of(stated, 'The manifest')}: "
    )
    # Names that are all distinct and by code are the network's own. Any others rename or merge its classes later.
    is_renaming = isinstance(settings.classes, str) and "=" in settings.classes
    is_naming = names and all(map(str.isdecimal, names)) and not is_renaming
    return Manifest.parse(options | {"classes": names if is_naming else None}).over(in_file)


def model_of_network(network: UserNetwork) -> ClassModel:
    inputs = Inputs(network=network.location, network_hash=network.hash, manifest=network.manifest)
    return ClassModel(classes=list(network.legend), inputs=inputs)


def model_of_samples(scenes: Sequence[tuple[Scene, ClassifySettings]]) -> tuple[ClassModel, SceneFeatures]:
    """Learn from those of the scenes that their samples touch."""
    sources, samples, miss = [], [], None
    for scene, own in scenes:
        try:
            samples.append(read_classes(own.samples, scene.grid, "The samples", own.field, own.classes, thinned=True))
        except OutsideScene as error:
            miss = error
        else:
            sources.append(source_of(scene, own))
    if miss and not sources:
        raise miss
    return learn(sources, samples, scenes[0][1].network)
