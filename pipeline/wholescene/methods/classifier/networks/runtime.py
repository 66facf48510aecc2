"""Runs ONNX files on the calling thread."""

import threading
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from wholescene.kernels.jit import Array
from wholescene.methods.classifier.networks.shipped import WEIGHTS

CPU = "CPUExecutionProvider"
_loading = threading.Lock()


def run_shipped(file: str, *, window: Sequence[int] | None = None, **inputs: Array) -> dict[str, Array]:
    """Return the outputs of a shipped file by name, as (plane, y, x). Inputs are (plane, y, x), or (trait,).

    The default network can compute a `window` alone: its top, left, bottom and right, in multiples of the stride.
    """
    with _loading:
        session = _shipped_session(file)
    shaped = {key: values[:, None, None] if values.ndim == 1 else values for key, values in inputs.items()}
    feeds: dict[str, Array] = {key: np.ascontiguousarray(values[None], np.float32) for key, values in shaped.items()}
    if window is not None:
        feeds["start"], feeds["stop"] = np.array(window, np.int64).reshape(2, 2)
    return {each.name: values[0] for each, values in zip(session.get_outputs(), session.run(None, feeds), strict=True)}


@cache
def _shipped_session(file: str) -> Any:
    # The arena would keep the memory of the largest window permanently.
    return new_session((WEIGHTS / file).read_bytes(), [CPU], keeps_memory=False)


def new_session(model: bytes | str, providers: Sequence[str], *, keeps_memory: bool) -> Any:
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1  # Dask supplies the parallelism
    options.enable_cpu_mem_arena = options.enable_mem_pattern = keeps_memory
    options.log_severity_level = 4
    return onnxruntime.InferenceSession(model, options, providers=list(providers))
