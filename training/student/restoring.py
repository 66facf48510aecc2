"""Loads the default network's int8 file into PyTorch, so that training can go on from it."""

import numpy as np
import onnx
import torch
from torch import nn

from training.student.network import FILTER_SIZE
from training.student.rewriting import unfolded


@torch.no_grad()
def restore(student, path):
    """The file has its normalisation folded into the filters, so the student's must stay frozen."""
    graph = onnx.load(path).graph
    stored = {each.name: onnx.numpy_helper.to_array(each).astype(np.float32) for each in graph.initializer}
    nodes = {node.name: node.input for node in graph.node if node.op_type == "QLinearConv" and node.name}
    layers = [(name, each) for name, each in student.named_modules() if isinstance(each, nn.Conv2d | nn.BatchNorm2d)]
    for (name, convolution), (_, following) in zip(layers, [*layers[1:], (None, None)], strict=True):
        if isinstance(convolution, nn.BatchNorm2d) or convolution is student.decoder.features:
            continue
        (inputs,) = (inputs for node, inputs in nodes.items() if f".{name}".endswith(_module_of(node)))
        input_step, filters, steps, bias = (torch.tensor(stored[inputs[place]]) for place in (1, 3, 4, 8))
        filters, bias = unfolded(filters, convolution) * steps[:, None, None, None], bias * steps * input_step
        if convolution.bias is None:
            gains = filters.square().mean(dim=(1, 2, 3)).sqrt().clamp(min=1e-4) / FILTER_SIZE
            following.running_var.copy_(gains**-2 - following.eps)
            following.bias.copy_(bias)
            convolution.weight.copy_(filters / gains[:, None, None, None])
        else:
            convolution.weight.copy_(filters)
            convolution.bias.copy_(bias)


def _module_of(node):
    """Turn /encoder/layer1/layer1.0/conv1/Conv_quant into .encoder.layer1.0.conv1."""
    return "".join(f".{part.rpartition('.')[2]}" for part in node.split("/")[1:-1])
