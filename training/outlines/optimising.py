"""Trains a network in two stages, with a second process to render its examples."""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
import torch
from threadpoolctl import threadpool_limits

from training.export import CACHE, NETWORKS, export
from training.muon import Muon

CREDIT = (
    "Learnt from FLAIR #1 (IGN, labelled by its photo-interpreters; Etalab Open Licence 2.0), from USDA NAIP tiles "
    "in Ventura and others' urban tree data (CC BY 4.0), and from scenes rendered on them."
)
POOL = 600
WARM_UP = 100
HAS_BFLOAT16 = torch.ops.mkldnn._is_mkldnn_bf16_supported()


class Stage(NamedTuple):
    """`examples(seed)` has a method `crops`. Each step adds `fresh` of them or more to the pool, and draws `batch`."""

    examples: Callable
    steps: int
    batch: int
    fresh: int
    learning_rate: float
    weight_decay: float
    anneals: bool


class Batches(torch.utils.data.IterableDataset):
    def __init__(self, seed, stage):
        self.seed, self.stage = seed, stage

    def __iter__(self):
        return batches(self.seed, self.stage)


def batches(seed, stage):
    examples, rng, pool = stage.examples(seed), np.random.default_rng(seed + 1), []
    while True:
        wanted = len(pool) + stage.fresh
        while len(pool) < wanted:
            pool += [[as_tensor(part) for part in crop] for crop in examples.crops()]
        del pool[:-POOL]
        if len(pool) >= POOL // 4:
            drawn = rng.choice(len(pool), stage.batch, replace=False)
            chosen = [augmented(pool[index], rng.integers(8)) for index in drawn]
            yield [torch.stack(parts) for parts in zip(*chosen, strict=True)]


def as_tensor(planes):
    return torch.from_numpy(np.moveaxis(planes, 0, -1)).to(torch.bfloat16, memory_format=torch.contiguous_format)


def augmented(crop, orientation):
    def turn(planes):
        return torch.rot90(planes.flip(1) if orientation > 3 else planes, int(orientation % 4))

    return [turn(part) if part.ndim == 3 else part for part in crop]


def train(network, stage, losses_of, seed, output):
    """`losses_of(logits, labels, weights)` takes (crop, y, x, output), and names the terms of the loss."""
    inner = [layer.weight for name, layer in network.layers.items() if name != "last"]
    others = [each for each in network.parameters() if not any(each is weight for weight in inner)]
    optimisers = (
        Muon(inner, stage.learning_rate, stage.weight_decay),
        torch.optim.AdamW(others, stage.learning_rate, weight_decay=0),
    )
    loader = torch.utils.data.DataLoader(Batches(seed, stage), batch_size=None, num_workers=1, prefetch_factor=8)
    started, recent = time.monotonic(), []
    for step, (planes, traits, labels, known) in zip(range(1, stage.steps + 1), loader, strict=False):
        with torch.autocast("cpu", torch.bfloat16, enabled=HAS_BFLOAT16):
            logits = network(planes.float().permute(0, 3, 1, 2), traits.float()[..., None, None])
        named = losses_of(logits.permute(0, 2, 3, 1).float(), labels.float(), known.float())
        losses = torch.stack(list(named.values()))
        losses.sum().backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        for optimiser in optimisers:
            optimiser.param_groups[0]["lr"] = stage.learning_rate * min(
                step / WARM_UP, 1.002 - step / stage.steps if stage.anneals else 1
            )
            optimiser.step()
            optimiser.zero_grad()
        recent.append(losses.detach())
        if step % 250 == 0:
            means = zip(named, torch.stack(recent).mean(dim=0), strict=True)
            shown = ", ".join(f"{name} {loss:.4f}" for name, loss in means)
            print(f"step {step}, {time.monotonic() - started:.0f} s: {shown}", flush=True)
            recent.clear()
            network.save(output)


def main(new_network, stages, losses_of, inputs):
    """Train with batch normalisation first, then with it folded into the weights.

    In batches this small it blurs the levels that separate one surface from another.
    """
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cache", type=Path, default=CACHE)
    parser.add_argument("--output", type=Path, default=NETWORKS)
    parser.add_argument("--resume", action="store_true", help="Skip the first stage, and go on from the cache.")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    cv2.setNumThreads(1)
    torch.manual_seed(options.seed)
    options.cache.mkdir(parents=True, exist_ok=True)
    network, saved = new_network(), options.cache / "outline.npz"
    with threadpool_limits(1):
        if not options.resume:
            train(network, stages[0], losses_of, options.seed, saved)
        network.resume(saved)
        train(network, stages[1], losses_of, options.seed + 2, saved)
    export(network, inputs, options.output / "outline.onnx", CREDIT)
