"""Runs ONNX files on the calling thread."""

import threading
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from wholescene.kernels.jit import Array

_loading = threading.Lock()


def run_network(name: str, package: str = "wholescene.networks", **inputs: Array) -> Array:
    """Return the logits of the package's `name`.onnx as (output, y, x). Inputs are (plane, y, x), or (trait,)."""
    with _loading:
        session = _session(package, name)
    shaped = {key: values[:, None, None] if values.ndim == 1 else values for key, values in inputs.items()}
    return session.run(None, {key: np.ascontiguousarray(values[None], np.float32) for key, values in shaped.items()})[
        0
    ][0]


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
