"""The training loop of the land-cover networks. Each step's batch has its own seed, so resuming changes nothing."""

import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from dataclasses import dataclass

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from training.muon import Muon

_WARM_UP, _SAVE_EVERY, _PREFETCH = 40, 100, 12
_PIXELS_PER_PRODUCT = 1600
"""Pixels whose patches are multiplied at once."""


@dataclass(frozen=True)
class Schedule:
    steps: int
    decay_start: int
    """The step after which the learning rate decays."""
    freeze_norm: int
    """The step after which batch normalisation is frozen: small batches blur the levels that separate surfaces."""
    freeze_early: int = 0
    """The step after which the early layers are frozen, which saves a third of the time."""
    averaging_share: float = 0.04
    """The moving average of the weights spans this share of the steps so far."""

    def rate_factor(self, step):
        return min(step / _WARM_UP, 1, (1.005 * self.steps - step) / max(self.steps - self.decay_start, 1))


class _Convolution(torch.autograd.Function):
    """Its filters' gradient is a matrix product, which a processor does in two thirds of PyTorch's time."""

    @staticmethod
    def forward(context, values, weight, bias, stride):
        context.save_for_backward(values, weight)
        context.stride = stride
        return functional.conv2d(values, weight, bias, stride, 1)

    @staticmethod
    def backward(context, gradient):
        (values, weight), step = context.saved_tensors, context.stride[0]
        patches = functional.pad(values.permute(0, 2, 3, 1), (0, 0, 1, 1, 1, 1)).unfold(1, 3, step).unfold(2, 3, step)
        total, together = (
            torch.zeros(len(weight), weight[0].numel()),
            max(_PIXELS_PER_PRODUCT // gradient[0, 0].numel(), 1),
        )
        for own, seen in zip(gradient.split(together), patches.split(together), strict=True):
            total.addmm_(own.permute(0, 2, 3, 1).flatten(0, 2).T, seen.movedim(3, 5).reshape(-1, total.shape[1]))
        layout = context.stride, (1, 1), (1, 1), False, (0, 0), 1, (context.needs_input_grad[0], False, False)
        of_values = torch.ops.aten.convolution_backward(gradient, values, weight, None, *layout)[0]
        return of_values, total.view(len(weight), 3, 3, -1).movedim(3, 1), gradient.sum(dim=(0, 2, 3)), None


def normalised(convolution, norm, values):
    """Convolve and normalise. Frozen statistics are folded into the filters, which saves a pass over the values."""
    if norm.training or not torch.is_grad_enabled() or torch.jit.is_tracing():
        return norm(convolution(values))
    gain = norm.weight * torch.rsqrt(norm.running_var + norm.eps)
    weight, bias = convolution.weight * gain[:, None, None, None], norm.bias - gain * norm.running_mean
    if convolution.kernel_size == (3, 3):
        return _Convolution.apply(values, weight, bias, convolution.stride)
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


def _prefetched(batch_of, steps):
    """Yield each step with its batch, while another thread makes the next ones."""
    with ThreadPoolExecutor(1) as pool:
        coming = deque(pool.submit(batch_of, step) for step in steps[:_PREFETCH])
        for step in steps:
            if step + _PREFETCH in steps:
                coming.append(pool.submit(batch_of, step + _PREFETCH))
            yield step, coming.popleft().result()


def label_losses(logits, labels, known):
    return functional.binary_cross_entropy_with_logits(logits, labels, known, reduction="none").mean(dim=(0, 2, 3))


def _optimisers(rates):
    for parameters, rate in rates:
        is_filter = [each.ndim == 4 and min(each.shape[:2]) > 4 for each in parameters]
        filters, others = (
            [each for each, mark in zip(parameters, is_filter, strict=True) if mark == kind] for kind in (1, 0)
        )
        yield from ((Muon(filters, rate, 0.02), rate), (torch.optim.AdamW(others, rate, weight_decay=0), rate))


def fit(network, rates, batch_of, losses_of, weights, *, schedule, seed, checkpoint, early=()):
    """Train from the `checkpoint`, if there is one, and leave the network with a moving average of its weights.

    `rates` pairs lists of parameters with their learning rate. `batch_of(step)` gives the network's inputs and then
    the targets that `losses_of` compares its output with. `weights` names those losses and weighs them.
    """
    optimisers, mean, steps = list(_optimisers(rates)), deepcopy(network), schedule.steps
    parts, done = [network, mean, *(optimiser for optimiser, _ in optimisers)], 0
    if checkpoint.exists():
        done, states = torch.load(checkpoint)
        for part, state in zip(parts, states, strict=True):
            part.load_state_dict(state)
    started, recent, scale = time.monotonic(), [], torch.tensor(list(weights.values()))
    for step, (inputs, *targets) in _prefetched(batch_of, range(done + 1, steps + 1)):
        torch.manual_seed(seed * steps + step)
        network.train()
        for layer in network.modules():
            if isinstance(layer, nn.BatchNorm2d) and step > schedule.freeze_norm:
                layer.eval()
        for layer in early:
            layer.requires_grad_(step <= schedule.freeze_early)
        losses = losses_of(network(*inputs), *targets)
        (losses @ scale).backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        for optimiser, rate in optimisers:
            optimiser.param_groups[0]["lr"] = rate * schedule.rate_factor(step)
            optimiser.step()
            optimiser.zero_grad()
        for kept, latest in zip(mean.state_dict().values(), network.state_dict().values(), strict=True):
            if kept.is_floating_point():
                kept.lerp_(latest, min(1 / (schedule.averaging_share * step), 1))
        recent.append(losses.detach())
        if step % _SAVE_EVERY == 0 or step == steps:
            means = zip(weights, torch.stack(recent).mean(dim=0), strict=True)
            shown = ", ".join(f"{name} {loss:.4f}" for name, loss in means)
            print(f"step {step}, {time.monotonic() - started:.0f} s: {shown}", flush=True)
            recent.clear()
            torch.save((step, [part.state_dict() for part in parts]), partial := checkpoint.with_suffix(".partial"))
            partial.replace(checkpoint)
    network.load_state_dict(mean.state_dict())
    network.eval()
