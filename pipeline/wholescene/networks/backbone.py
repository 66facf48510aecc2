"""The pretrained transformer of the large network. Only this module uses PyTorch."""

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


def load_backbone() -> Any:
    """Return this process's backbone, from Hugging Face or from the folder that WHOLESCENE_BACKBONE names."""
    with _loading:
        return _load(os.environ.get(_FOLDER_VARIABLE) or BACKBONE)


@cache
def _load(source: str) -> Any:
    os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
    try:
        import torch
        from transformers import Dinov2Model
        from transformers.utils import logging
    except ImportError:
        raise InputError(
            'The large network needs PyTorch and Transformers. Install them with: pip install "wholescene[large]"'
        ) from None
    remedy = f"Connect to Hugging Face once, or set {_FOLDER_VARIABLE} to a folder with the files of {BACKBONE}."
    logging.disable_progress_bar()
    try:
        model, report = Dinov2Model.from_pretrained(source, use_safetensors=True, output_loading_info=True)
    except Exception as error:  # the hub, its HTTP client and safetensors each have their own
        cause = str(error).partition("\n")[0]
        raise InputError(f"The large network's backbone {source} cannot be loaded ({cause}). {remedy}") from None
    if report["missing_keys"] or (model.config.hidden_size, model.config.num_hidden_layers) != (WIDTH, LAYERS[-1]):
        raise InputError(f"{source} is another model than the large network's backbone. {remedy}")
    return model.eval().to("cuda" if torch.cuda.is_available() else "cpu")


def patch_features(picture: Array) -> Array:
    """Turn display RGB from 0 to 1, as (band, y, x) in whole patches, into float32 (feature, row, column)."""
    model = load_backbone()
    import torch

    # OpenMP keeps this for each thread. Dask supplies the parallelism, and one thread sums in a fixed order.
    torch.set_num_threads(1)
    with torch.inference_mode():
        pixels = torch.from_numpy((picture - _MEAN) / _DEVIATION).float()[None].to(model.device)
        states = model(pixels, output_hidden_states=True).hidden_states
        tokens = torch.cat([torch.nn.functional.layer_norm(states[layer][0, 1:], (WIDTH,)) for layer in LAYERS], dim=1)
    return tokens.cpu().numpy().T.reshape(-1, picture.shape[1] // PATCH, picture.shape[2] // PATCH)
