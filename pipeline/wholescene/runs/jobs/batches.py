"""Small tiles that lie together are one task, so that the network sees their common halo once."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from wholescene.chunked.scheduling.native import tune_if_worker
from wholescene.chunked.scheduling.tasks import serially
from wholescene.chunked.window import Window
from wholescene.io.outputs.records import SceneOutcome
from wholescene.methods.classifier.interface import working_factor
from wholescene.runs.jobs.scene_work import SceneWork, SharedArea
from wholescene.runs.jobs.surroundings import Area
from wholescene.runs.single.fingerprints import short_name
from wholescene.runs.single.folder import HIDDEN
from wholescene.stores import storage

_SIDES = (1024, 512)
"""A batch's side, in the network's pixels. The second is used where the first would leave threads idle."""
_TASKS_PER_THREAD = 2


class Batch(NamedTuple):
    work: Sequence[SceneWork]
    area: Area | None = None

    def attempt(self) -> list[SceneOutcome | None]:
        """Map the small scenes in this thread. A large one gives None."""
        tune_if_worker()
        name = short_name([each.entry.name for each in self.work])
        workspace = f"{self.work[0].job.file.output}/{HIDDEN}/scenes/.{name}"
        shared_area = self.area and SharedArea(self.area, {}, workspace)
        with serially():
            outcomes = [each.attempt(only_if_small=True, shared_area=shared_area) for each in self.work]
        if shared_area:
            storage.remove(workspace)
        return outcomes


def batches(pending: Sequence[SceneWork], threads: int, order: dict[str, int]) -> list[Batch]:
    """`order` gives each scene's place in the job's list."""
    for side in _SIDES:
        groups = defaultdict(list)
        for each in pending:
            groups[_batch_key(each, side)].append(each)
        if len(groups) >= threads * _TASKS_PER_THREAD or (side == _SIDES[-1] and len(groups) >= threads):
            return [_batch(own, order) for own in sorted(groups.values(), key=len, reverse=True)]
    return [Batch([each]) for each in pending]


def _batch_key(work: SceneWork, side: int) -> object:
    """Return the key of a tile's batch. A large tile, or one with neighbours beyond its frame, is mapped alone."""
    if (place := work.place) is None or work.margin is None:
        return work.entry.name
    frame, window = Window.whole(place.survey.frame.shape), place.own.window
    side *= working_factor(place.survey.pixel_size)
    if max(window.shape) > side // 2 or not all(frame.holds(each.window) for each in place.around):
        return work.entry.name
    return place.survey.number, (window.top + window.bottom) // 2 // side, (window.left + window.right) // 2 // side


def _batch(work: Sequence[SceneWork], order: dict[str, int]) -> Batch:
    places = [each.place for each in work if each.place]
    if len(work) == 1:
        return Batch(work)
    return Batch(work, Area.of(places, work[0].margin or 0, order))
