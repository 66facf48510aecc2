"""Whether the scenes that raise a doubt are those with a bad map."""

import wholescene as ws
from benchmarks.accuracy.land_cover import CLASSES, SCENES, scores_of
from benchmarks.common import table
from labelled.catalogue import named

_BAD_IOU, _FALSE_SHARE = 0.3, 0.05


def main():
    rows = []
    for scene in named(*SCENES):
        result = ws.cover(scene.open()).compute()
        scores = scores_of(scene, {name: result[name].values for name in CLASSES})
        worst = min((scores[name] for name in CLASSES if name in scores), default=1.0)
        rows.append((scene.name, worst, scores.get("absent", 0.0), [doubt[:60] for doubt in result.attrs["doubts"]]))
    table("Doubts", ["", "Lowest IoU", "Marked where absent", "Doubts"], rows)
    counts = []
    for title, has_doubt in (("with a doubt", True), ("without", False)):
        own = [
            (worst < _BAD_IOU, absent > _FALSE_SHARE) for _, worst, absent, doubts in rows if bool(doubts) == has_doubt
        ]
        counts.append((title, len(own), sum(each[0] for each in own), sum(map(any, own))))
    table("Scenes", ["", "Scenes", f"A class under an IoU of {_BAD_IOU}", "That, or an absent one on 5 %"], counts)
