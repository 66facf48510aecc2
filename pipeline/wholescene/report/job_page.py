"""A job's `report.html`."""

from collections.abc import Sequence

from wholescene.io.outputs.records import JobRecord, SceneSummary, StepAreas
from wholescene.report.district_map import MAX_ROWS, DistrictMap
from wholescene.report.job_map import IMAGERY, JobMap
from wholescene.report.pages import templates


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
    notes = (note for scene in scenes for each in scene["steps"].values() for note in each["notes"] or [])
    notes_once = list(dict.fromkeys(note for note in notes if note not in doubts))[:20]
    page = templates().get_template("job.html")
    return page.render(record=record, scenes=scenes, results=results, notes=notes_once, most=MAX_ROWS)
