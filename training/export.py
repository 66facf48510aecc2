"""Writes networks as ONNX files, with their credit."""

from pathlib import Path

import onnx
import torch

NETWORKS = Path(__file__).parents[1] / "pipeline/wholescene/methods/classifier/networks/weights"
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


def expose_output(path, node, name):
    """Give the result of a node as a further output."""
    model = onnx.load(path)
    (source,) = (each.output[0] for each in model.graph.node if each.name == node)
    model.graph.node.append(onnx.helper.make_node("Identity", [source], [name]))
    model.graph.output.append(onnx.helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, [1, None, None, None]))
    onnx.save(model, path)
