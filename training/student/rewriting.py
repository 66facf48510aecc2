"""Rewrites the default network's int8 graph to give the same bits in less time, and to give its features too."""

import math

import numpy as np
import onnx
import torch
from onnx import helper, numpy_helper
from torch.nn import functional

from wholescene.kernels.classifying.input_planes import PLANES

_UPSAMPLING = ("Resize", "DepthToSpace")
_ENDLESS = 2**30
_FEATURE_LAYERS = ("join0", "join1", "join2")


def rewrite(path):
    model = onnx.load(path)
    fold_input(model.graph)
    crop_halos(model.graph)
    expose_features(model.graph)
    onnx.checker.check_model(model)
    onnx.save(model, path)


def _constant(graph, name, values, dtype=np.int64):
    graph.initializer.append(numpy_helper.from_array(np.asarray(values, dtype), name))
    return name


def _replace_nodes(graph, nodes):
    del graph.node[:]
    graph.node.extend(nodes)


def fold_input(graph):
    """Turn each square of four input pixels into planes (space to depth), so the first layers need no stride.

    ONNX Runtime takes three times as long for a convolution of few planes with a wide filter.
    """
    stored, nodes, folded = {each.name: each for each in graph.initializer}, [], "folded planes"
    one, zero = _constant(graph, "one", 1, np.float32), _constant(graph, "zero", 0, np.int8)
    for node in graph.node:
        if node.op_type == "QLinearConv" and stored[node.input[3]].dims[1] == PLANES:
            if not any(folded in each.output for each in nodes):
                # As a convolution it is exact too, and keeps the runtime's own memory layout.
                picks = _constant(graph, "picks", np.eye(4 * PLANES).reshape(-1, PLANES, 2, 2), np.int8)
                inputs = [*node.input[:3], picks, one, zero, *node.input[1:3]]
                nodes.append(helper.make_node("QLinearConv", inputs, [folded], strides=[2, 2]))
            filters, padding = numpy_helper.to_array(tensor := stored[node.input[3]]), _attribute(node, "pads")
            margins = padding % 2, (filters.shape[2] + padding) % 2
            filters = functional.pixel_unshuffle(functional.pad(torch.tensor(filters), margins * 2), 2).numpy()
            tensor.CopyFrom(numpy_helper.from_array(filters, tensor.name))
            before = math.ceil(padding / 2)
            pads = [before] * 2 + [filters.shape[2] - 1 - before] * 2
            node = helper.make_node("QLinearConv", [folded, *node.input[1:]], node.output, node.name, pads=pads)
        nodes.append(node)
    _replace_nodes(graph, nodes)


def unfolded(filters, convolution):
    """Return the filters that a PyTorch convolution had before `fold_input`."""
    if filters.shape == convolution.weight.shape:
        return filters
    first, side = convolution.padding[0] % 2, convolution.kernel_size[0]
    return functional.pixel_shuffle(filters, 2)[..., first : first + side, first : first + side]


def _attribute(node, name, default=1):
    return next((each.ints[0] for each in node.attribute if each.name == name), default)


def _strides(graph):
    """Return the spacing, in pixels of the input, of each tensor that is an image."""
    strides = {"planes": 1}
    for node in graph.node:
        if inputs := [strides[name] for name in node.input if name in strides]:
            strides[node.output[0]] = (
                inputs[0] // 2 if node.op_type in _UPSAMPLING else inputs[0] * _attribute(node, "strides")
            )
    return strides


def _halos(graph, strides):
    """Return how far around the wanted window each image must be computed, in pixels of the input."""
    needed, halos = {graph.output[0].name: 0}, {}
    for node in reversed(graph.node):
        if images := [name for name in node.input if name in strides]:
            output, stride = node.output[0], strides[images[0]]
            reach, multiple = _attribute(node, "pads", 0) * stride, max(stride, strides[output])
            halos[output] = multiple * math.ceil((needed[output] + reach) / multiple)
            needed |= {name: max(needed.get(name, 0), halos[output]) for name in images}
    return halos | {"planes": _ENDLESS}


def crop_halos(graph):
    """Add the inputs `start` and `stop`, a window's corners, and compute each layer only as far as that window needs.

    They are multiples of the largest stride, and default to the whole input.
    """
    for name, default in (("start", 0), ("stop", _ENDLESS)):
        graph.input.append(
            helper.make_tensor_value_info(_constant(graph, name, [default] * 2), onnx.TensorProto.INT64, [2])
        )
    strides, nodes, made = _strides(graph), [], {}
    halos, axes = _halos(graph, strides), _constant(graph, "spatial axes", [2, 3])

    def apply(operator, *inputs):
        if (key := (operator, *inputs)) not in made:
            made[key] = f"{operator} {len(made)}"
            names = [each if isinstance(each, str) else _constant(graph, f"{made[key]}/by", each) for each in inputs]
            nodes.append(helper.make_node(operator, names, [made[key]]))
        return made[key]

    def origin(halo):
        return apply("Max", apply("Sub", "start", halo), 0)

    for node in graph.node:
        for place, name in enumerate(node.input):
            if name in strides and (halo := halos[node.output[0]]) < halos[name]:
                ends = origin(halo), apply("Add", "stop", halo)
                corners = [apply("Div", apply("Sub", end, origin(halos[name])), strides[name]) for end in ends]
                node.input[place] = apply("Slice", name, *corners, axes)
        nodes.append(node)
    _replace_nodes(graph, nodes)
    del graph.value_info[:]


def expose_features(graph):
    """Add the decoder's layers as uint8 outputs over the wanted window. Each is named for its stride."""
    strides = _strides(graph)
    halos = _halos(graph, strides)
    for layer in _FEATURE_LAYERS:
        (source,) = (node.output[0] for node in graph.node if f"/{layer}/" in node.name)
        name = f"features{strides[source]}"
        halo, zero, stride = (
            _constant(graph, f"{name}/{key}", value)
            for key, value in {"halo": halos[source], "zero": 0, "stride": strides[source]}.items()
        )
        steps = [("Sub", ["start", halo], f"{name}/reach"), ("Max", [f"{name}/reach", zero], f"{name}/origin")]
        for end in ("start", "stop"):
            steps.append(("Sub", [end, f"{name}/origin"], f"{name}/{end} offset"))
            steps.append(("Div", [f"{name}/{end} offset", stride], f"{name}/{end}"))
        steps.append(("Slice", [source, f"{name}/start", f"{name}/stop", "spatial axes"], name))
        graph.node.extend(helper.make_node(operator, inputs, [output]) for operator, inputs, output in steps)
        graph.output.append(helper.make_tensor_value_info(name, onnx.TensorProto.UINT8, [1, None, None, None]))
