"""Writes networks as ONNX files, with their credit."""

import tempfile
from pathlib import Path

import onnx
import torch
from onnxruntime import quantization

NETWORKS = Path(__file__).parents[1] / "pipeline/wholescene/networks"
CACHE = Path.home() / ".cache/wholescene-training"
_OPSET = 17


def export(network, inputs, path, credit):
    """`inputs` names an example of each input. Its height and width are left free, unless they are one."""
    free = {name: {2: f"{name}_rows", 3: f"{name}_columns"} for name, each in inputs.items() if each.shape[2] > 1}
    torch.onnx.export(
        network.eval(),
        tuple(inputs.values()),
        path,
        input_names=list(inputs),
        output_names=["logits"],
        dynamic_axes=free | {"logits": {2: "rows", 3: "columns"}},
        opset_version=_OPSET,
        dynamo=False,
    )
    model = onnx.load(path)
    model.doc_string = credit
    onnx.save(model, path)


class _Feeds(quantization.CalibrationDataReader):
    def __init__(self, feeds):
        self.feeds = iter(feeds)

    def get_next(self):
        return next(self.feeds, None)


def quantise(path, feeds):
    """Turn a file's network into int8, with the ranges that it shows on the inputs `feeds`.

    The weights keep seven bits, so that sums cannot saturate on processors without VNNI, and all give the same bits.
    """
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
            extra_options={"CalibMovingAverage": True, "CalibMovingAverageConstant": 0.1},
        )
