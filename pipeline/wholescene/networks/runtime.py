"""Runs ONNX files on the calling thread."""

import threading
from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from wholescene.kernels.jit import Array

_loading = threading.Lock()


def run_network(
    name: str, package: str = "wholescene.networks", *, window: Sequence[int] | None = None, **inputs: Array
) -> Array:
    """Return the logits of the package's `name`.onnx as (output, y, x). Inputs are (plane, y, x), or (trait,).

    The default network can compute a `window` alone: its top, left, bottom and right, in multiples of the stride.
    """
    with _loading:
        session = _session(package, name)
    shaped = {key: values[:, None, None] if values.ndim == 1 else values for key, values in inputs.items()}
    feeds: dict[str, Array] = {key: np.ascontiguousarray(values[None], np.float32) for key, values in shaped.items()}
    if window is not None:
        feeds["start"], feeds["stop"] = np.array(window, np.int64).reshape(2, 2)
    return session.run(None, feeds)[0][0]


@cache
def _session(package: str, name: str) -> Any:
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    # Dask supplies the parallelism. The arena would keep the memory of the largest window permanently.
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.enable_cpu_mem_arena = options.enable_mem_pattern = False
    options.log_severity_level = 3
    content = files(package).joinpath(f"{name}.onnx").read_bytes()
    return onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
