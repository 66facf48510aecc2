"""`--dry-run`: what a job would do, and roughly what it would take."""

import math
from collections.abc import Sequence

from wholescene.errors import InputError
from wholescene.io.imagery.opening import open_scene
from wholescene.methods.registry import METHODS
from wholescene.redaction import redact
from wholescene.runs.jobs.checks import Checks
from wholescene.runs.jobs.job_file import Job
from wholescene.runs.jobs.scene_work import SceneWork, earlier_scenes
from wholescene.runs.results import JobPlan, StepPlan
from wholescene.runs.single.folder import finished_record

_PROCESS_MEGABYTES = 350
"""A worker's libraries and compiled kernels."""


def plan(job: Job, work: Sequence[SceneWork], checks: Checks, *, refit: set[str]) -> JobPlan:
    """Open the scenes that are due, and add up each method's stated costs. Those to `refit` wait for a fit."""
    found = iter(checks.finished([each for each in work if each.entry.name not in refit]))
    outcomes = [None if each.entry.name in refit else next(found) for each in work]
    summaries = [summary if summary and "steps" in summary else None for summary in outcomes]
    due = [each for each, summary in zip(work, summaries, strict=True) if summary is None]
    sizes: dict[str, list[tuple[int, int]]] = {step.name: [] for step in job.steps}
    unreadable = {}
    for each in due:
        try:
            if each.entry.fault:
                raise InputError(each.entry.fault)
            each = each.signed()
            scene = open_scene(each.entry.source, **dict(job.scene_options))
            steps = [
                step
                for step, run in each.runs().items()
                if each.entry.name in refit
                or not finished_record(str(run.output), run.fingerprint(), upgrade=each.upgrade)
            ]
        except InputError as error:
            unreadable[each.entry.name] = redact(error)
            continue
        for name in steps:
            sizes[name].append((math.prod(scene.shape[1:]), scene.data.npartitions))
    rows: list[StepPlan] = []
    for step in job.steps:
        cost, pixels = METHODS[step.method].cost, [count for count, _ in sizes[step.name]]
        rows.append(
            {
                "step": step.name,
                "scenes": len(pixels),
                "megapixels": round(sum(pixels) / 1e6, 1),
                "chunks": sum(chunks for _, chunks in sizes[step.name]),
                "passes": cost.passes,
                "memory_mb_per_worker": _PROCESS_MEGABYTES + cost.task_megabytes,
                "disk_mb": math.ceil(sum(pixels) * cost.output_bytes / 1e6),
                "scratch_mb": math.ceil(max(pixels, default=0) * cost.scratch_bytes / 1e6),
            }
        )
    return {
        "output": redact(job.file.output),
        "scenes": len(work),
        "due": len(due),
        "fit_first": bool(refit),
        "earlier": earlier_scenes(filter(None, summaries)),
        "steps": rows,
        "failed": unreadable,
    }
