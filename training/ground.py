"""Train the ground head on the frozen default network: `python -m training.ground`."""

import argparse
import logging
from pathlib import Path

import cv2
import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import nn

from training.export import CACHE, NETWORKS
from training.ground_examples import BARE, BUILDING, GRASS, LAND, PAVED, TREES, WATER, make_examples
from wholescene.kernels.classifying.ground_head import HEAD_CLASSES

CREDIT = (
    "Learnt from FLAIR #1 (IGN, labelled by its photo-interpreters; Etalab Open Licence 2.0); OpenEarthMap (Xia, "
    "Yokoya, Adriano and Broni-Bediako, labelled by its team; CC BY 4.0); MBRSC imagery labelled by Humans in the Loop "
    "(CC0); and USGS imagery cut and named by Yang and Newsam (public domain), whose water is model-labelled."
)
_HIDDEN, _BATCH, _EPOCHS = 32, 1024, 10
_INPUTS = ("features8", "texture8", "features4", "features2", "colours2", "traits")
_TRUE_WATER_WEIGHT = 2.0
"""Losing real water is worse than keeping some that is false."""


def _log_likelihood(logits, labels, sets):
    """Of a softmax over `sets` of classes, given that a pixel is one of those that its label allows."""
    allowed = torch.stack([labels & each > 0 for each in sets], dim=1)
    return torch.logsumexp(logits.log_softmax(dim=1).masked_fill(~allowed, -1e4), dim=1)


def loss_of(outputs, labels, is_wet):
    """Water, vegetation and trees matter where the network finds water, which `is_wet` marks."""
    logits, zero = dict(zip(HEAD_CLASSES, outputs.T, strict=True)), torch.zeros(len(labels))
    ground = torch.stack([logits["paved"], logits["bare"], zero], dim=1)
    total = _log_likelihood(ground, labels, (PAVED, BARE, WATER | GRASS | TREES | BUILDING))
    weights = (0.15 + is_wet) * torch.where(labels == WATER, _TRUE_WATER_WEIGHT, 1.0)
    for name, own, weight in (("water", WATER, 1), ("vegetation", GRASS | TREES, 0.4), ("trees", TREES, 0.4)):
        pair = torch.stack([logits[name], zero], dim=1)
        known = weights if name == "water" else (0.15 + is_wet) * (labels != WATER)
        total = total + weight * known * _log_likelihood(pair, labels, (own, (LAND | WATER) & ~own))
    return -total.mean()


def fit_head(examples, seed):
    torch.manual_seed(seed)
    inputs = torch.from_numpy(np.hstack([examples[name].astype(np.float16) for name in _INPUTS]))
    labels, is_wet = torch.from_numpy(examples["labels"].astype(np.uint8)), torch.from_numpy(examples["water"] > -1)
    mean, deviation = inputs[::10].float().mean(dim=0), inputs[::10].float().std(dim=0)
    deviation = torch.where(deviation > 0.01, deviation + 0.02 * mean.abs(), 1e6)
    first, last = nn.Linear(inputs.shape[1], _HIDDEN), nn.Linear(_HIDDEN, len(HEAD_CLASSES))
    head, steps = nn.Sequential(nn.Dropout(0.05), first, nn.ReLU(), last), _EPOCHS * (len(labels) // _BATCH)
    optimiser = torch.optim.AdamW(head.parameters(), weight_decay=0.1)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 4e-3, total_steps=steps)
    for _ in range(steps):
        batch = torch.randint(len(labels), (_BATCH,))
        optimiser.zero_grad()
        loss_of(head((inputs[batch].float() - mean) / deviation), labels[batch], is_wet[batch]).backward()
        optimiser.step()
        schedule.step()
    with torch.no_grad():
        hidden = first.weight / deviation
        weights = dict(zip(_INPUTS, hidden.split([examples[name].shape[1] for name in _INPUTS], dim=1), strict=True))
        weights |= {"hidden_bias": first.bias - hidden @ mean, "output": last.weight, "output_bias": last.bias}
        return {name: each.detach().numpy() for name, each in weights.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--crops", type=int, default=14_000)
    parser.add_argument("--cache", type=Path, default=CACHE)
    parser.add_argument("--output", type=Path, default=NETWORKS)
    options = parser.parse_args()
    for folder in (options.cache, options.output):
        folder.mkdir(parents=True, exist_ok=True)
    logging.getLogger("wholescene").setLevel(logging.ERROR)
    cv2.setNumThreads(1)
    torch.set_num_threads(1)
    if not (cached := options.cache / f"ground-{options.seed}-{options.crops}.npz").exists():
        with threadpool_limits(1, "blas"):
            np.savez(cached, **make_examples(options.crops, options.seed))
    np.savez(options.output / "ground_head.npz", credit=CREDIT, **fit_head(dict(np.load(cached)), options.seed))


if __name__ == "__main__":
    main()
