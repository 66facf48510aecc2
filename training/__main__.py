"""Train the large network's head, or the default network that learns from it, or fine-tune the shipped default.

Run it again to resume.
"""

import argparse
import logging
from pathlib import Path

import cv2
import torch
from threadpoolctl import threadpool_limits

from training.export import CACHE, NETWORKS, export, expose_output
from training.fitting import Schedule, fit, label_losses
from training.sources import LABELS
from training.student.examples import SHARES, Examples
from training.student.imagery import labelled
from training.student.network import PLANE_LIMIT, PRETRAINED, Student
from training.student.quantising import quantise
from training.student.restoring import restore
from training.student.rewriting import rewrite
from training.teacher.learning import train_head
from training.teacher.views import make_views
from wholescene.kernels.classifying.input_planes import TRAIT_LIMIT
from wholescene.methods.classifier.networks.backbone import BACKBONE, CELL, LAYERS, WIDTH

CREDIT = (
    "Learnt from FLAIR #1 (IGN, labelled by its photo-interpreters; Etalab Open Licence 2.0); OpenEarthMap (Xia, "
    "Yokoya, Adriano and Broni-Bediako, labelled by its team; CC BY 4.0); MBRSC imagery labelled by Humans in the Loop "
    "(CC0); USDA NAIP with trees marked by Ventura and others (CC BY 4.0); USGS imagery cut and named by Yang and "
    "Newsam (public domain); imagery of GSI Japan (Public Data License 1.0), of Banepa by way of HOT's fAIr "
    f"(CC BY 4.0) and of the Estonian Land Board (its open data licence); and {BACKBONE} (Meta AI; Apache-2.0)."
)
_WEIGHTS = dict(zip(LABELS, (1.0, 2.0, 1.0, 0.9, 1.2, 0.3, 0.5), strict=True)) | {"features": 1.0}
_CALIBRATION_STEPS = 20


def write_head(head, output):
    examples = {"features": torch.zeros(1, WIDTH * len(LAYERS), 4, 4), "picture": torch.zeros(1, 3, *[4 * CELL] * 2)}
    export(head, examples, output / "large_head.onnx", CREDIT)
    expose_output(output / "large_head.onnx", "/Relu_1", "context")


def _losses(outputs, labels, known, target_features):
    logits, features = outputs
    errors = (features - target_features.nan_to_num()).square() * target_features.isfinite()
    return torch.cat([label_losses(logits, labels, known), errors.mean()[None]])


def train_student(head, options):
    """Train from the pretrained encoder on the head's labels. Without a head, go on from the shipped network."""
    cache = options.cache if head else options.cache / "fine-tuning"
    cache.mkdir(parents=True, exist_ok=True)
    examples = Examples({name: labelled(name, head, cache, options.leave_out) for name in SHARES}, options.seed)
    torch.manual_seed(options.seed)
    student = Student()
    if head:
        student.encoder.load_pretrained()
        count, gain = options.steps or 17_000, 1.0
        schedule = Schedule(count, decay_start=round(0.8 * count), freeze_norm=1200, freeze_early=count // 3)
    else:
        restore(student, NETWORKS / "cover.onnx")
        count, gain = options.steps or 3200, 0.6
        schedule = Schedule(count, decay_start=round(0.4 * count), freeze_norm=0, averaging_share=0.5)
    student.to(memory_format=torch.channels_last)
    rates = [(list(student.encoder.parameters()), gain * 3.5e-4), (list(student.decoder.parameters()), gain * 8e-4)]
    checkpoint = cache / "-".join(["student", *options.leave_out, "0.pt"])
    steps = {"schedule": schedule, "seed": options.seed, "checkpoint": checkpoint}
    fit(student, rates, examples.batch_of, _losses, _WEIGHTS, early=student.early_layers(), **steps)
    write_student(student, examples, options.output / "cover.onnx")


def write_student(student, examples, path):
    names, batches = ("planes", "traits"), [examples.batch_of(step)[0] for step in range(_CALIBRATION_STEPS)]
    crops = [
        dict(zip(names, crop, strict=True))
        for batch in batches
        for crop in zip(*(each.split(1) for each in batch), strict=True)
    ]
    export(student, crops[0], path, f"{CREDIT} It started from {PRETRAINED} (Ross Wightman; Apache-2.0).")
    feeds = [{name: each.contiguous().numpy() for name, each in crop.items()} for crop in crops]
    quantise(path, feeds, PLANE_LIMIT, TRAIT_LIMIT)
    rewrite(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("network", choices=("large", "default", "fine-tune"))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cache", type=Path, default=CACHE, help="About 15 GB.")
    parser.add_argument("--output", type=Path, default=NETWORKS)
    parser.add_argument("--head-steps", type=int, default=2400)
    parser.add_argument("--steps", type=int, help="Those of the default network: 17,000, or 3,200 to fine-tune it.")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--leave-out", nargs="*", default=[], metavar="PLACE", help="Places of world/open to test on.")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    logging.getLogger("wholescene").setLevel(logging.ERROR)
    cv2.setNumThreads(1)
    with threadpool_limits(1, "blas"):
        if is_taught := options.network != "fine-tune":
            make_views(options.cache, options.seed, options.threads)
        torch.set_num_threads(options.threads)
        head = train_head(options.cache, options.seed, options.head_steps, options.leave_out) if is_taught else None
        if options.network == "large":
            write_head(head, options.output)
        else:
            train_student(head, options)


if __name__ == "__main__":
    main()
