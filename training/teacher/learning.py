"""Trains the head on the cached views, and labels the open imagery with it."""

import numpy as np
import torch

from training.fitting import Schedule, as_batch, fit, label_losses
from training.sources import LABELS, WATER
from training.teacher.head import Head
from training.world import kind_of
from wholescene.methods.classifier.networks.backbone import CELL, HEAD_OUTPUTS

_SHARES = {"world": 0.42, "towns": 0.1, "france": 0.04, "herault": 0.18, "dubai": 0.06, "usgs": 0.13, "years": 0.07}
_WEIGHTS = dict(zip(HEAD_OUTPUTS, (1.0, 1.5, 1.0, 1.0, 0.5), strict=True))
_PLANES = [LABELS.index(name) for name in HEAD_OUTPUTS]
_BATCH, _CROP = 16, 12
"""Crops in a step, and their side in patches."""
_MIN_WATER_SHARE = {"beach": 0.2, "harbor": 0.3, "river": 0.1}
"""The minimum share of water in a USGS tile of this kind."""
_FIRST_ROUND = 0.15
"""The share of the steps that go to a first head, which only finds that water."""


def load_view(path):
    with np.load(path) as stored:
        return dict(stored, name=path.name.partition(".")[0])


def logits_of(head, view):
    """Return (y, x, output)."""
    with torch.inference_mode():
        return head(as_batch([view["features"]]), as_batch([view["picture"]]) / 255)[0].permute(1, 2, 0).numpy()


def _batches(views, seed):
    groups = [group for group in _SHARES if views[group]]
    shares = np.array([_SHARES[group] for group in groups])
    # A picture of Hérault or from the USGS with water counts for more than its area.
    sizes = {
        group: np.array([each["picture"].size * (1 + 2 * each["truths"][..., WATER].any()) for each in views[group]])
        for group in groups
    }

    def crop(rng):
        group = groups[rng.choice(len(groups), p=shares / shares.sum())]
        view = views[group][rng.choice(len(views[group]), p=sizes[group] / sizes[group].sum())]
        top, left = (rng.integers(side - _CROP + 1) for side in view["features"].shape[:2])
        part = np.s_[CELL * top : CELL * (top + _CROP), CELL * left : CELL * (left + _CROP)]
        gains = np.exp(rng.normal(0, 0.15) + rng.normal(0, 0.03, 3)).astype(np.float32) / 255
        return (
            view["features"][top : top + _CROP, left : left + _CROP],
            view["picture"][part] * gains,
            view["truths"][part],
        )

    def batch_of(step):
        rng = np.random.default_rng([seed, step])
        features, pictures, truths = map(as_batch, zip(*(crop(rng) for _ in range(_BATCH)), strict=True))
        labels, known = truths[:, _PLANES], truths[:, len(LABELS) :][:, _PLANES]
        return (features, pictures), (labels / known.clamp(min=1)).clamp(max=1), known / 255

    return batch_of


def _mark_water(head, views):
    """In tiles that are named for their water, take the likeliest pixels for it."""
    for view in views:
        if share := _MIN_WATER_SHARE.get(kind_of(view["name"])):
            logits = logits_of(head, view)[..., HEAD_OUTPUTS.index("water")]
            wet = logits > min(np.quantile(logits, 1 - share), 1)
            view["truths"][wet] = [200 * (label == WATER) for label in range(len(LABELS))] + [200] * len(LABELS)


def train_head(cache, seed, steps, left_out=()):
    torch.manual_seed(seed)
    head = Head().to(memory_format=torch.channels_last)
    if (finished := cache / "-".join(["head", *left_out, "finished.pt"])).exists():
        head.load_state_dict(torch.load(finished))
        return head.eval()
    views = {
        group: [
            load_view(path)
            for path in sorted((cache / "views" / group).glob("*.npz"))
            if path.name.partition(".")[0] not in left_out
        ]
        for group in _SHARES
    }
    for stage, count in enumerate((round(_FIRST_ROUND * steps), round((1 - _FIRST_ROUND) * steps))):
        checkpoint = cache / "-".join(["head", *left_out, f"{stage}.pt"])
        rates = [(list(head.parameters()), 4e-3)]
        schedule = Schedule(count, decay_start=round(0.35 * count), freeze_norm=round(0.6 * count))
        batches = _batches(views, seed + stage)
        fit(head, rates, batches, label_losses, _WEIGHTS, schedule=schedule, seed=seed + stage, checkpoint=checkpoint)
        if not stage:
            _mark_water(head, views["usgs"])
    torch.save(head.state_dict(), finished)
    return head
