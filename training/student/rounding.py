"""Rounds a network's filters so that their errors cancel on real inputs (GPTQ; Frantar and others, 2023).

Rounding each weight to the nearest step shifts the logits of whole surfaces, since neighbouring inputs are alike.
"""

import onnx
import onnxruntime
import torch
from torch.nn import functional

_STEPS = 64
"""On each side of zero, as ONNX Runtime quantises weights to seven bits."""
_DAMPING = 0.01


def round_filters(path, feeds):
    """Put the weights of each convolution in an ONNX file on the steps that quantisation will use."""
    model = onnx.load(path)
    stored = {each.name: each for each in model.graph.initializer}
    convolutions = [node for node in model.graph.node if node.op_type == "Conv"]
    for node, moments in zip(convolutions, _input_moments(onnx.load(path), convolutions, feeds), strict=True):
        tensor = stored[node.input[1]]
        weights = torch.tensor(onnx.numpy_helper.to_array(tensor))
        rounded = _rounded(weights.flatten(1).double(), moments).float().view_as(weights)
        tensor.CopyFrom(onnx.numpy_helper.from_array(rounded.numpy(), tensor.name))
    onnx.save(model, path)


def _input_moments(model, convolutions, feeds):
    """Return the second moments of the patches that each convolution takes."""
    names = list(dict.fromkeys(node.input[0] for node in convolutions))
    model.graph.output.extend(onnx.ValueInfoProto(name=name) for name in names)
    session, moments = onnxruntime.InferenceSession(model.SerializeToString()), [0] * len(convolutions)
    for feed in feeds:
        inputs = dict(zip(names, map(torch.from_numpy, session.run(names, feed)), strict=True))
        for index, node in enumerate(convolutions):
            shape = {each.name: tuple(each.ints) for each in node.attribute}
            patches = functional.unfold(
                inputs[node.input[0]], shape["kernel_shape"], padding=shape["pads"][:2], stride=shape["strides"]
            )[0]
            moments[index] += patches @ patches.T
    return [each.double() for each in moments]


def _rounded(weights, moments):
    """Round (filter, input) one input at a time, and pass each error on to the inputs that remain."""
    damped = moments + _DAMPING * moments.diag().mean() * torch.eye(len(moments))
    factor = torch.linalg.cholesky(torch.linalg.inv(damped), upper=True)
    largest, places = weights.abs().max(dim=1)
    # A dead filter is all zeros.
    step, remaining = largest.clamp(min=1e-30) / _STEPS, weights.clone()
    for column in range(len(moments)):
        # A filter's largest weight stays, since it sets the step.
        nearest = step * (remaining[:, column] / step).round().clamp(-_STEPS, _STEPS)
        chosen = torch.where(places == column, weights[:, column], nearest)
        remaining[:, column:] -= torch.outer(
            remaining[:, column] - chosen, factor[column, column:] / factor[column, column]
        )
    return remaining
