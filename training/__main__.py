"""Train the network, with a second process to render its examples, and write its weights."""

import argparse
import time
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch.nn import functional

from training.examples import FIRST_CHANCES, LATER_CHANCES, Examples
from training.network import Network
from training.sources import LABELS

SHIPPED = Path(__file__).parents[1] / "pipeline/wholescene/methods/classifier/network.npz"
CREDIT = (
    "Learnt from FLAIR #1 (IGN, labelled by its photo-interpreters; Etalab Open Licence 2.0), from USDA NAIP tiles "
    "in Ventura and others' urban tree data (CC BY 4.0), and from scenes rendered on them."
)
BATCH, POOL = 8, 600
LOSS_WEIGHTS = torch.tensor([1.0, 1.6, 1.0, 0.6, 0.3, 0.3])
WARM_UP = 100


class Stage(NamedTuple):
    steps: int
    chances: tuple
    learning_rate: float
    weight_decay: float
    anneals: bool


STAGES = (Stage(4500, FIRST_CHANCES, 4e-3, 0.05, False), Stage(14_000, LATER_CHANCES, 2.5e-3, 0.0, True))
"""Batch normalisation gets the network started. It is then folded away, since in batches this small it blurs the very
levels that tell shadow from water."""


class Batches(torch.utils.data.IterableDataset):
    def __init__(self, seed, chances):
        self.seed, self.chances = seed, chances

    def __iter__(self):
        return batches(self.seed, self.chances)


def batches(seed, chances):
    """Draw from a pool that one new canvas refreshes at each step, so that each crop is seen about twice."""
    examples, draw, pool = Examples(seed, chances), np.random.default_rng(seed + 1), []
    while True:
        pool += [
            [
                torch.from_numpy(np.moveaxis(part, 0, -1)).to(torch.bfloat16, memory_format=torch.contiguous_format)
                for part in crop
            ]
            for crop in examples.crops()
        ]
        del pool[:-POOL]
        if len(pool) >= POOL // 4:
            chosen = [turned(pool[index], draw.integers(8)) for index in draw.choice(len(pool), BATCH, replace=False)]
            yield [torch.stack(parts) for parts in zip(*chosen, strict=True)]


def turned(crop, way):
    def turn(planes):
        return torch.rot90(planes.flip(1) if way > 3 else planes, int(way % 4))

    return [turn(part) if part.ndim == 3 else part for part in crop]


def train(network, stage, seed, output):
    inner = [layer.weight for name, layer in network.layers.items() if name != "last"]
    others = [each for each in network.parameters() if not any(each is weight for weight in inner)]
    optimisers = (
        torch.optim.Muon(inner, stage.learning_rate, stage.weight_decay, adjust_lr_fn="match_rms_adamw"),
        torch.optim.AdamW(others, stage.learning_rate, weight_decay=0),
    )
    loader = torch.utils.data.DataLoader(
        Batches(seed, stage.chances), batch_size=None, num_workers=1, prefetch_factor=8
    )
    started, recent = time.monotonic(), torch.zeros(len(LABELS))
    for step, (planes, traits, labels, known) in zip(range(1, stage.steps + 1), loader, strict=False):
        with torch.autocast("cpu", torch.bfloat16):
            logits = network(planes, traits)
        losses = (
            functional.binary_cross_entropy_with_logits(
                logits.permute(0, 2, 3, 1).float(), labels.float(), known.float(), reduction="none"
            )
            .view(-1, 32, len(LABELS))
            .mean(dim=0)
            .mean(dim=0)
            * LOSS_WEIGHTS
        )
        losses.sum().backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        for optimiser in optimisers:
            optimiser.param_groups[0]["lr"] = stage.learning_rate * min(
                step / WARM_UP, 1.002 - step / stage.steps if stage.anneals else 1
            )
            optimiser.step()
            optimiser.zero_grad()
        recent += losses.detach()
        if step % 250 == 0:
            shown = ", ".join(f"{name} {loss / 250:.4f}" for name, loss in zip(LABELS, recent, strict=True))
            print(f"step {step}, {time.monotonic() - started:.0f} s: {shown}", flush=True)
            recent.zero_()
            network.export(output, CREDIT)


def main(seed, output, resume):
    torch.manual_seed(seed)
    network = Network()
    if not resume:
        train(network, STAGES[0], seed, output)
    network.resume(resume or output)
    train(network, STAGES[1], seed + 2, output)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=SHIPPED)
    parser.add_argument("--resume", type=Path, help="Skip the first stage, and go on from the weights that it wrote.")
    torch.set_num_threads(1)
    cv2.setNumThreads(1)
    with threadpool_limits(1):
        main(**vars(parser.parse_args()))
