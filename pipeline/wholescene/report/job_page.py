"""A job's `report.html`."""

from collections import defaultdict
from collections.abc import Sequence

from wholescene.io.outputs.records import JobRecord, SceneSummary, StepAreas
from wholescene.report.district_map import MAX_ROWS, DistrictMap
from wholescene.report.job_map import IMAGERY, JobMap
from wholescene.report.pages import templates
from wholescene.wording import first_few


def job_results(districts: DistrictMap | None, maps: Sequence[JobMap], totals: Sequence[StepAreas], scenes: int) -> str:
    """Return the page's section of maps and areas, which is cached until the results change."""
    legends = {title: each.legends.get(title) for each in maps for title in each.pictures if title != IMAGERY}
    page = templates().get_template("job_results.html")
    return page.render(districts=districts, maps=maps, legends=legends, totals=totals, scenes=scenes)


def job_page(record: JobRecord, scenes: Sequence[SceneSummary], results: str) -> str:
    doubtful = record["doubtful"]
    rank = {name: place for place, name in enumerate(doubtful)}
    doubts = {doubt for each in doubtful.values() for doubt in each}
    scenes = sorted(scenes, key=lambda scene: rank.get(scene["scene"], len(rank)))
    noted = defaultdict(list)
    for scene in scenes:
        for note in dict.fromkeys(note for each in scene["steps"].values() for note in each["notes"] or []):
            noted[note].append(scene["scene"])
    notes = [
        note if len(names) == len(scenes) else f"{first_few(names, 3)}: {note}"
        for note, names in noted.items()
        if note not in doubts
    ]
    page = templates().get_template("job.html")
    return page.render(record=record, scenes=scenes, results=results, notes=notes[:20], most=MAX_ROWS)
