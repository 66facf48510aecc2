"""Turns the default network's ONNX file into int8."""

import tempfile
from pathlib import Path

import numpy as np
import onnx
from onnxruntime import quantization

from training.student.rounding import round_filters


class _Feeds(quantization.CalibrationDataReader):
    def __init__(self, feeds):
        self.feeds = iter(feeds)

    def get_next(self):
        return next(self.feeds, None)


def quantise(path, feeds, plane_limit, trait_limit):
    """Turn a file's network into int8, with the ranges that it shows on the inputs `feeds`.

    The weights keep seven bits, so that sums cannot saturate on processors without VNNI, and all give the same bits.
    """
    round_filters(path, feeds)
    ranges = _input_ranges(onnx.load(path), plane_limit, trait_limit)
    with tempfile.TemporaryDirectory() as folder:
        quantization.quant_pre_process(path, prepared := Path(folder, "prepared.onnx"), skip_symbolic_shape=True)
        quantization.quantize_static(
            prepared,
            path,
            _Feeds(feeds),
            quant_format=quantization.QuantFormat.QOperator,
            op_types_to_quantize=["Conv", "Add", "Relu", "MaxPool", "Resize"],
            per_channel=True,
            reduce_range=True,
            activation_type=quantization.QuantType.QUInt8,
            weight_type=quantization.QuantType.QInt8,
            extra_options={
                "CalibMovingAverage": True,
                "CalibMovingAverageConstant": 0.1,
                "TensorQuantOverrides": ranges,
            },
        )


def _input_ranges(model, plane_limit, trait_limit):
    """Give the inputs their whole range. A typical crop's range would clip a scene with a strong colour cast."""
    stored = {each.name: onnx.numpy_helper.to_array(each) for each in model.graph.initializer}
    limits = {"traits": trait_limit}
    for node in model.graph.node:
        if node.op_type == "Clip":
            limits[node.output[0]] = plane_limit
        elif "traits" in node.input:
            weights, bias = (np.abs(stored[name]) for name in node.input[1:])
            limits[node.output[0]] = (trait_limit * weights.sum(axis=(1, 2, 3)) + bias).max()
    return {name: [{"rmin": -np.float32(limit), "rmax": np.float32(limit)}] for name, limit in limits.items()}
