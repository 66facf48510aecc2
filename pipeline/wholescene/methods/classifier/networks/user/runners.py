"""Loads an ONNX file or a Hugging Face model, once in each process, and reads its metadata."""

import hashlib
import json
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from wholescene.errors import InputError
from wholescene.io.locations import stamp
from wholescene.kernels.jit import Array
from wholescene.methods.classifier.networks.backbone import import_transformers, weights_digest
from wholescene.methods.classifier.networks.runtime import CPU, new_session
from wholescene.methods.classifier.networks.user.manifest import Manifest
from wholescene.redaction import redact
from wholescene.stores import storage

_CHECKPOINTS = (".pt", ".pth", ".ckpt", ".bin", ".pkl", ".safetensors")
_GPU_PROVIDERS = ("CUDAExecutionProvider", "ROCMExecutionProvider", "DmlExecutionProvider")
_INPUT_TYPES = {"float": np.float32, "float16": np.float16, "double": np.float64, "uint8": np.uint8}
_DEEPNESS_KEYS = {"mean": "standardization_mean", "std": "standardization_std", "threshold": "seg_thresh"}
_loading = threading.Lock()


@dataclass(frozen=True)
class Runner:
    """`run` turns float32 (band, y, x) into each of the outputs, without the batch's axis.

    `channels` and `shape` are those of the input, where it fixes them. `stated` gives the manifest of one output.
    """

    run: Callable[[Array], list[Array]]
    hash: str
    device: str
    channels: int | None
    shape: tuple[int, int] | None
    stated: Callable[[int], Manifest]


def network_location(network: str) -> str:
    """Return a file's or a folder's absolute path, or else the name of a model on Hugging Face."""
    if network.lower().endswith(_CHECKPOINTS):
        raise InputError(
            f"{redact(network)} is a PyTorch checkpoint, which needs its own code to run. Export it beside that code, "
            'with torch.onnx.export(model.eval(), torch.zeros(1, BANDS, 512, 512), "network.onnx"); or give the '
            "folder that a Hugging Face model's save_pretrained wrote."
        )
    if _is_onnx(network) and not storage.exists(storage.absolute(network)):
        raise InputError(f"{redact(network)}: there is no such file. Check the path.")
    return storage.absolute(network) if _is_onnx(network) or os.path.exists(network) else network


def current_stamp(location: str) -> str:
    """Return something that changes with the network's files. A name on Hugging Face has none."""
    if _is_onnx(location):
        return " ".join(stamp(each) for each in (location, *_weights_beside(location)))
    return " ".join(stamp(str(each)) for each in sorted(Path(location).glob("*")) if each.is_file())


def load_runner(location: str, state: str, wanted_hash: str | None = None) -> Runner:
    """Return the cached network, which is reloaded only if its `state`, from `current_stamp`, has changed."""
    with _loading:
        runner = _load(location, state)
    if wanted_hash not in (None, runner.hash):
        raise InputError(
            f"{redact(location)} holds other weights ({runner.hash}) than the model was made for ({wanted_hash}). "
            "Give those with --network, or make the model again."
        )
    return runner


def _weights_beside(location: str) -> list[str]:
    return [each for each in (f"{location}.data", f"{location}_data") if os.path.exists(each)]


def _is_onnx(location: str) -> bool:
    return location.lower().endswith(".onnx") or os.path.isfile(location)


@lru_cache(maxsize=2)
def _load(location: str, state: str) -> Runner:
    return _load_onnx(location) if _is_onnx(location) else _load_hugging_face(location)


def _first_line(error: Exception) -> str:
    return redact(str(error).strip().partition("\n")[0][:300])


def _load_onnx(location: str) -> Runner:
    import onnxruntime

    name, content = redact(location), storage.read_bytes(location)
    providers = [*(each for each in _GPU_PROVIDERS if each in onnxruntime.get_available_providers()), CPU]
    try:
        # By its path, a file finds the weights that lie beside it.
        session = new_session(content if storage.is_remote(location) else location, providers, keeps_memory=True)
    except Exception as error:  # ONNX Runtime's errors have no base of their own
        raise InputError(f"{name} cannot be loaded as an ONNX file ({_first_line(error)}). Export it again.") from None
    first, *others = session.get_inputs()
    dtype = _INPUT_TYPES.get(first.type.removeprefix("tensor(").removesuffix(")"))
    if others or len(first.shape) != 4 or dtype is None:
        inputs = ", ".join(f"{each.name} {each.shape}" for each in session.get_inputs())
        raise InputError(
            f"{name} takes {inputs}, but a network for `classify` takes one batch of images. Export it so."
        )
    batch, *sizes = (size if isinstance(size, int) and size > 0 else None for size in first.shape)
    is_channels_last = (sizes[2] or np.inf) < (sizes[0] or np.inf) and not (sizes[0] is None and sizes[1] == sizes[2])
    channels, rows, columns = (sizes[2], *sizes[:2]) if is_channels_last else sizes

    def run(values: Array) -> list[Array]:
        values = np.moveaxis(values, 0, -1) if is_channels_last else values
        values = values.round().clip(0, 255) if dtype is np.uint8 else values
        feed = np.ascontiguousarray(np.broadcast_to(values, (batch or 1, *values.shape)), dtype)
        return [each[0] for each in session.run(None, {first.name: feed})]

    digest, metadata = hashlib.sha256(content), session.get_modelmeta().custom_metadata_map
    for beside in _weights_beside(location):
        digest.update(storage.read_bytes(beside))
    device = "CPU" if session.get_providers()[0] == CPU else "GPU"
    shape = (rows, columns) if rows and columns else None
    return Runner(
        run, digest.hexdigest()[:16], device, channels, shape, lambda head: _deepness_manifest(metadata, head, name)
    )


def _deepness_manifest(metadata: dict[str, str], head: int, name: str) -> Manifest:
    """Read the metadata of QGIS's plug-in Deepness, whose values are JSON."""
    stated: dict[str, Any] = dict(metadata)
    for key, text in metadata.items():
        with suppress(ValueError):
            stated[key] = json.loads(text)
    if (kind := stated.get("model_type")) not in (None, "Segmentor", "segmenter"):
        raise InputError(f"{name} says that it is a {kind}. `classify` runs networks that give each pixel a class.")
    if kind is None and "class_names" not in stated:
        return Manifest()
    names = stated.get("class_names")
    if isinstance(names, list) and names and all(isinstance(each, dict) for each in names):
        names = names[head] if head < len(names) else None
    own = {key: stated.get(theirs) for key, theirs in _DEEPNESS_KEYS.items()}
    own |= {"scale": 1 / 255, "classes": names, "window": stated.get("tile_size", stated.get("tiles_size"))}
    for key, theirs in (("pixel_size", "resolution"), ("overlap", "tiles_overlap")):  # centimetres and percent
        own[key] = value / 100 if isinstance(value := stated.get(theirs), int | float) else value
    return Manifest.parse(own, f"The metadata of {name}: ")


def _load_hugging_face(location: str) -> Runner:
    transformers, name = import_transformers("A Hugging Face model"), redact(location)
    import torch

    kinds = transformers.AutoModelForSemanticSegmentation, transformers.AutoModelForUniversalSegmentation
    try:
        config = transformers.AutoConfig.from_pretrained(location, trust_remote_code=False)
        kind = next((each for each in kinds if type(config) in each._model_mapping), kinds[0])
        model, report = kind.from_pretrained(
            location, trust_remote_code=False, weights_only=True, output_loading_info=True
        )
    except Exception as error:  # the hub, its HTTP client and safetensors each have their own
        raise InputError(
            f"{name} is no ONNX file, and cannot be loaded as a segmentation model of Hugging Face that needs no code "
            f"of its own ({_first_line(error)}). Check the name, or export the model to ONNX."
        ) from None
    if report["missing_keys"]:
        raise InputError(f"{name} has no trained head for segmentation. Give a model that was fine-tuned for it.")
    model = model.float().eval().to("cuda" if torch.cuda.is_available() else "cpu")
    processor: dict[str, Any] = {}
    with suppress(OSError):
        processor = transformers.ImageProcessingMixin.get_image_processor_dict(location)[0]

    def run(values: Array) -> list[Array]:
        torch.set_num_threads(1)
        with torch.inference_mode():
            found = model(pixel_values=torch.from_numpy(values)[None].to(model.device))
            if kind is kinds[0]:
                return [found.logits[0].cpu().numpy()]
            # Each query is a mask with a class. The last class is "no object".
            classes, masks = found.class_queries_logits[0].softmax(-1)[:, :-1], found.masks_queries_logits[0].sigmoid()
            return [torch.einsum("qc,qyx->cyx", classes, masks).clamp(min=1e-12).log().cpu().numpy()]

    channels = getattr(config, "num_channels", 3)
    stated = Manifest.parse(_manifest_from_processor(processor, channels) | {"classes": config.id2label}, f"{name}: ")
    device = "CPU" if model.device.type == "cpu" else "GPU"
    return Runner(run, weights_digest(model)[:16], device, channels, None, lambda head: stated)


def _manifest_from_processor(processor: dict[str, Any], channels: int) -> dict[str, Any]:
    if not processor:
        return {"outputs": "logits"}
    size = processor.get("crop_size") if processor.get("do_center_crop") else processor.get("size")
    is_normalised = processor.get("do_normalize", True)
    colours = ["blue", "green", "red"] if processor.get("do_flip_channel_order") else None
    return {
        "outputs": "logits",
        "bands": colours if channels == 3 else None,
        "scale": processor.get("rescale_factor", 1 / 255) if processor.get("do_rescale", True) else 1,
        "mean": processor.get("image_mean") if is_normalised else None,
        "std": processor.get("image_std") if is_normalised else None,
        "window": size.get("height", size.get("shortest_edge")) if isinstance(size, dict) else size,
    }
