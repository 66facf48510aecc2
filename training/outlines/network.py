"""The network that outlines buildings."""

from itertools import pairwise

import numpy as np
import torch
from torch import nn
from torch.nn import functional

WIDTHS = (16, 32, 48, 64, 96)
_FILTER_SIZE = 0.15


class Convolution(nn.Module):
    """A side of 3 keeps the size, and one of 2 halves it. The weights are a matrix, as the optimiser needs."""

    def __init__(self, inputs, outputs, side, *, plain=False):
        super().__init__()
        self.side = side
        self.weight = nn.Parameter(torch.randn(outputs, side * side * inputs) / (side * inputs**0.5))
        self.norm = None if plain else nn.BatchNorm2d(outputs, momentum=0.02)
        self.bias = nn.Parameter(torch.zeros(outputs)) if plain else None
        self.rectify, self.gain = not plain, None

    def forward(self, values):
        weight = self.weight if self.gain is None else self.weight * self.gain
        taps = weight.view(len(weight), self.side, self.side, -1).permute(0, 3, 1, 2)
        values = functional.conv2d(values, taps, self.bias, stride=2 if self.side == 2 else 1, padding=self.side // 3)
        values = self.norm(values) if self.norm else values
        return functional.relu(values, inplace=True) if self.rectify else values

    def resume(self, weights, bias):
        """Go on from `folded` weights. A fixed gain leaves all filters one size, so one learning rate suits all."""
        weight = torch.from_numpy(weights).float().flatten(0, 2).T.contiguous()
        self.gain = weight.square().mean(dim=1, keepdim=True).sqrt().clamp(min=1e-3) / _FILTER_SIZE
        self.weight, self.bias, self.norm = (
            nn.Parameter(weight / self.gain),
            nn.Parameter(torch.from_numpy(bias).float()),
            None,
        )

    def folded(self):
        """Return (row, column, input, output) and the bias, with the normalisation taken into them."""
        weight, bias = self.weight if self.gain is None else self.weight * self.gain, self.bias
        if self.norm:
            gain = self.norm.weight / torch.sqrt(self.norm.running_var + self.norm.eps)
            weight, bias = weight * gain[:, None], self.norm.bias - self.norm.running_mean * gain
        return weight.T.reshape(self.side, self.side, -1, len(weight)).detach().numpy(), bias.detach().numpy()


class Network(nn.Module):
    """A U-Net of five levels whose skips are added."""

    def __init__(self, inputs, outputs):
        super().__init__()
        layers = {"first": Convolution(inputs, WIDTHS[0], 3)}
        for level, (fine, coarse) in enumerate(pairwise(WIDTHS)):
            layers[f"halve{level}"] = Convolution(fine, coarse, 2)
            layers[f"down{level}"] = Convolution(coarse, coarse, 3)
            layers[f"narrow{level}"] = Convolution(coarse, fine, 1, plain=True)
            layers[f"up{level}"] = Convolution(fine, fine, 3)
        layers["bottom"] = Convolution(WIDTHS[-1], WIDTHS[-1], 3)
        layers["last"] = Convolution(WIDTHS[0], outputs, 1, plain=True)
        self.layers = nn.ModuleDict(layers)

    def forward(self, planes, traits):
        """Turn (crop, plane, y, x) and (crop, trait, 1, 1) into logits as (crop, label, y, x)."""
        layers, levels = self.layers, range(len(WIDTHS) - 1)
        skips = [layers["first"](torch.cat([planes, traits * planes[:, -1:]], dim=1))]
        for level in levels:
            skips.append(layers[f"down{level}"](layers[f"halve{level}"](skips[-1])))
        values = layers["bottom"](skips.pop())
        for level in reversed(levels):
            enlarged = functional.interpolate(layers[f"narrow{level}"](values), scale_factor=2.0)
            values = layers[f"up{level}"](skips.pop() + enlarged)
        return layers["last"](values)

    def resume(self, path):
        stored = np.load(path)
        for name, layer in self.layers.items():
            layer.resume(stored[f"{name}.weights"], stored[f"{name}.bias"])

    def save(self, path):
        arrays = {
            f"{name}.{part}": values.astype(np.float16)
            for name, layer in self.layers.items()
            for part, values in zip(("weights", "bias"), layer.folded(), strict=True)
        }
        np.savez(path, **arrays)
