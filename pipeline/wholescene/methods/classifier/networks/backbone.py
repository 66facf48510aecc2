"""The pretrained transformer of the large network. It is downloaded, so its weights are checked."""

import hashlib
import os
import threading
from functools import cache
from typing import Any

import numpy as np

from wholescene.errors import InputError
from wholescene.kernels.jit import Array

BACKBONE = "facebook/dinov2-small"
PATCH = 14
"""The side of a patch, in the pixels that the backbone takes."""
PATCH_METRES = 4.0
LAYERS = (3, 6, 9, 12)
"""The blocks whose tokens the head reads."""
WIDTH = 384
SIDE = 24
"""The side of a window, in patches."""
CELL = 8
"""The side of a patch, in the pixels of the head's picture and logits."""
HEAD_OUTPUTS = ("vegetation", "water", "trees", "buildings", "core")

_FOLDER_VARIABLE = "WHOLESCENE_BACKBONE"
_MEAN = np.array([0.485, 0.456, 0.406], np.float32)[:, None, None]
_DEVIATION = np.array([0.229, 0.224, 0.225], np.float32)[:, None, None]
_loading = threading.Lock()


def load_backbone(digest: str | None = None) -> Any:
    """Return this process's backbone, from Hugging Face or from the folder that WHOLESCENE_BACKBONE names."""
    source = os.environ.get(_FOLDER_VARIABLE) or BACKBONE
    with _loading:
        model, found = _load(source)
    if digest not in (None, found):
        raise InputError(
            f"{source} holds other weights than those of {BACKBONE} that the large network was trained on. "
            f"Set {_FOLDER_VARIABLE} to a folder with the unchanged files of that model."
        )
    return model


def import_transformers(needed_by: str) -> Any:
    os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
    try:
        import torch  # noqa: F401
        import transformers
    except ImportError:
        raise InputError(
            f'{needed_by} needs PyTorch and Transformers. Install them with: pip install "wholescene[large]"'
        ) from None
    transformers.utils.logging.disable_progress_bar()
    return transformers


def weights_digest(model: Any) -> str:
    """Hash the values alone, since their names and their file's layout change with the release of Transformers."""
    each = sorted(
        hashlib.sha256(tensor.detach().cpu().float().contiguous().numpy()).digest() for tensor in model.parameters()
    )
    return hashlib.sha256(b"".join(each)).hexdigest()


@cache
def _load(source: str) -> tuple[Any, str]:
    transformers = import_transformers("The large network")
    import torch

    remedy = f"Connect to Hugging Face once, or set {_FOLDER_VARIABLE} to a folder with the files of {BACKBONE}."
    try:
        model, report = transformers.Dinov2Model.from_pretrained(source, use_safetensors=True, output_loading_info=True)
    except Exception as error:  # the hub, its HTTP client and safetensors each have their own
        cause = str(error).partition("\n")[0]
        raise InputError(f"The large network's backbone {source} cannot be loaded ({cause}). {remedy}") from None
    if report["missing_keys"] or (model.config.hidden_size, model.config.num_hidden_layers) != (WIDTH, LAYERS[-1]):
        raise InputError(f"{source} is another model than the large network's backbone. {remedy}")
    return model.eval().to("cuda" if torch.cuda.is_available() else "cpu"), weights_digest(model)


def patch_features(picture: Array, digest: str | None = None) -> Array:
    """Turn display RGB from 0 to 1, as (band, y, x) in whole patches, into float32 (feature, row, column)."""
    model = load_backbone(digest)
    import torch

    # OpenMP keeps this for each thread. Dask supplies the parallelism, and one thread sums in a fixed order.
    torch.set_num_threads(1)
    with torch.inference_mode():
        pixels = torch.from_numpy((picture - _MEAN) / _DEVIATION).float()[None].to(model.device)
        states = model(pixels, output_hidden_states=True).hidden_states
        tokens = torch.cat([torch.nn.functional.layer_norm(states[layer][0, 1:], (WIDTH,)) for layer in LAYERS], dim=1)
    return tokens.cpu().numpy().T.reshape(-1, picture.shape[1] // PATCH, picture.shape[2] // PATCH)
