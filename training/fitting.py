"""The training loop of the land-cover networks. Each step's batch has its own seed, so a resumed run goes on alike."""

import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from training.muon import Muon

_WARM_UP, _SAVE_EVERY, _AHEAD = 40, 100, 12
_STEADY = 0.35
"""The share of the steps after which the learning rate falls."""


def normalised(convolution, norm, values):
    """Convolve and normalise. Frozen statistics are folded into the filters, which saves a pass over the values."""
    if norm.training or not torch.is_grad_enabled() or torch.jit.is_tracing():
        return norm(convolution(values))
    gain = norm.weight * torch.rsqrt(norm.running_var + norm.eps)
    weight, bias = convolution.weight * gain[:, None, None, None], norm.bias - gain * norm.running_mean
    return functional.conv2d(values, weight, bias, convolution.stride, convolution.padding)


class _Unit(nn.Sequential):
    def forward(self, values):
        return normalised(*self, values)


def unit(inputs, outputs, side, stride=1):
    """A convolution with batch normalisation, which keeps the size or divides it by the stride."""
    convolution = nn.Conv2d(inputs, outputs, side, stride, (side - stride + 1) // 2, bias=False)
    return _Unit(convolution, nn.BatchNorm2d(outputs, momentum=0.03))


def output_layer(inputs, outputs):
    """Logits for the four pixels under each input. They start alike, low, and large enough to become confident."""
    layer = nn.Conv2d(inputs, outputs, 1)
    with torch.no_grad():
        layer.weight.copy_(0.35 * torch.randn(outputs // 4, inputs, 1, 1).repeat_interleave(4, dim=0))
        layer.weight -= layer.weight.mean(dim=1, keepdim=True)
        layer.bias.fill_(-2.0)
    return layer


def as_batch(arrays):
    """Turn arrays of (y, x, plane) into one float tensor of (crop, plane, y, x), with its planes last in memory."""
    return torch.from_numpy(np.stack(arrays)).float().permute(0, 3, 1, 2)


def _made_ahead(batch_of, steps):
    """Yield each step with its batch, while another thread makes the next ones."""
    with ThreadPoolExecutor(1) as pool:
        coming = deque(pool.submit(batch_of, step) for step in steps[:_AHEAD])
        for step in steps:
            if step + _AHEAD in steps:
                coming.append(pool.submit(batch_of, step + _AHEAD))
            yield step, coming.popleft().result()


def fit(network, rates, batch_of, weights, *, steps, frozen_from, seed, checkpoint, early=()):
    """Train from the `checkpoint`, if there is one, up to so many `steps`.

    `rates` pairs lists of parameters with their learning rate. `batch_of(step)` gives the network's inputs, the labels
    and how well each is known, and `weights` names the outputs and weighs them. Batch normalisation is frozen from
    the share `frozen_from` of the steps, since in small batches it blurs the levels that tell surfaces apart.
    The `early` layers stop learning at twice that share, which saves a third of the time.
    """
    optimisers = []
    for parameters, rate in rates:
        is_filter = [each.ndim == 4 and min(each.shape[:2]) > 4 for each in parameters]
        filters, others = (
            [each for each, mark in zip(parameters, is_filter, strict=True) if mark == kind] for kind in (1, 0)
        )
        optimisers += [(Muon(filters, rate, 0.02), rate), (torch.optim.AdamW(others, rate, weight_decay=0), rate)]
    parts, done = [network, *(optimiser for optimiser, _ in optimisers)], 0
    if checkpoint.exists():
        done, states = torch.load(checkpoint)
        for part, state in zip(parts, states, strict=True):
            part.load_state_dict(state)
    started, recent, scale = time.monotonic(), [], torch.tensor(list(weights.values()))
    for step, (inputs, labels, known) in _made_ahead(batch_of, range(done + 1, steps + 1)):
        torch.manual_seed(seed * steps + step)
        network.train()
        for layer in network.modules():
            if isinstance(layer, nn.BatchNorm2d) and step > frozen_from * steps:
                layer.eval()
        for layer in early:
            layer.requires_grad_(step <= 2 * frozen_from * steps)
        errors = functional.binary_cross_entropy_with_logits(network(*inputs), labels, known, reduction="none")
        losses = errors.mean(dim=(0, 2, 3))
        (losses @ scale).backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        for optimiser, rate in optimisers:
            optimiser.param_groups[0]["lr"] = rate * min(step / _WARM_UP, 1, (1.005 - step / steps) / (1 - _STEADY))
            optimiser.step()
            optimiser.zero_grad()
        recent.append(losses.detach())
        if step % _SAVE_EVERY == 0 or step == steps:
            means = zip(weights, torch.stack(recent).mean(dim=0), strict=True)
            shown = ", ".join(f"{name} {loss:.4f}" for name, loss in means)
            print(f"step {step}, {time.monotonic() - started:.0f} s: {shown}", flush=True)
            recent.clear()
            torch.save((step, [part.state_dict() for part in parts]), partial := checkpoint.with_suffix(".partial"))
            partial.replace(checkpoint)
    network.eval()
