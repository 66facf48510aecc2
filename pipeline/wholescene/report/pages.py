"""`report.html`: one file that works offline, for a run or for a job."""

import re
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache
from typing import Any

import jinja2
import pandas as pd
from markupsafe import Markup, escape

from wholescene.chunked.scheduling.tasks import local_cores
from wholescene.io.imagery.mapped import compared_dates
from wholescene.io.outputs.records import Area, LayerAttributes, StagedRecord
from wholescene.report import numbers
from wholescene.report.charts import Chart, heights_chart, histogram_chart, line_chart, rose_chart
from wholescene.report.chips import Chip, best_of_each
from wholescene.report.district_map import DistrictMap
from wholescene.report.inline import data_url
from wholescene.report.map_figure import MapFigure
from wholescene.report.materials import Material
from wholescene.report.pairs import Pair
from wholescene.report.pictures import Stretch, Style, has_data, styles_of
from wholescene.report.quicklooks import MAX_BANDS, QuickLook

REPORT = "report.html"
_SHORT_LEGEND = 12
_MARKED_PLACES = 40
_CHARTED_PIXELS = 250_000


@cache
def templates() -> jinja2.Environment:
    loader = jinja2.PackageLoader("wholescene.report")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.filters.update(shown=numbers.shown, area=numbers.area, percent=numbers.percent, prose=_prose)
    return environment


def _prose(message: str) -> Markup:
    """Escape a message, and turn its backticks into <code>."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", escape(message)))


def run_page(
    record: StagedRecord,
    attributes_by_layer: Mapping[str, LayerAttributes],
    quicklooks: list[QuickLook],
    tables: Mapping[str, pd.DataFrame],
    chips: Sequence[Chip],
    figure: MapFigure,
    districts: DistrictMap | None,
    pairs: Sequence[Pair],
    materials: Sequence[Material],
) -> str:
    """Render a run's report. `quicklooks` are the overview, then the details."""
    styles, stretch = list(styles_of(attributes_by_layer, quicklooks)), Stretch.of(quicklooks[:1])
    styles = [
        replace(each, imagery=(each.imagery[0], stretch))
        if each.imagery and quicklooks[0].imagery is not None
        else each
        for each in styles
    ]
    places = best_of_each(tables["detections"], _MARKED_PLACES).to_dict("records") if "detections" in tables else []
    drawers: list[Style | Stretch] = [stretch, *styles]
    with ThreadPoolExecutor(local_cores()) as pool:
        drawn = [[pool.submit(style.url, quicklook) for style in drawers] for quicklook in quicklooks]
    views = [
        {
            "window": quicklook.window,
            "step": quicklook.step,
            "imagery": background.result(),
            "overlays": [each.result() for each in rest],
        }
        for quicklook, (background, *rest) in zip(quicklooks, drawn, strict=True)
    ]
    leading = next((style for style in styles if style.imagery), styles[0])
    fitted = {name: value for name, value in record.get("fitted", {}).items() if _is_brief(value)}
    return (
        templates()
        .get_template("run.html")
        .render(
            record=record,
            dates=compared_dates(record),
            figure=figure,
            districts=districts,
            pairs=pairs,
            materials=materials,
            styles=styles,
            shown=[style is leading or style.layer == "height" for style in styles],
            views=views,
            places=places,
            chips=[(chip, data_url(stretch.draw(chip.quicklook), lossy=False)) for chip in chips],
            fitted=fitted,
            areas=_areas(record),
            accuracy=record.get("fitted", {}).get("accuracy"),
            charts=list(_charts(record, attributes_by_layer, quicklooks[0], tables)),
            lists=dict(_result_tables(record, tables)),
        )
    )


def _areas(record: StagedRecord) -> dict[str, Area]:
    """Return the areas to list. Of a long legend, such as that of transitions, only the classes that occur."""
    classes = record.get("classes", {})
    shown = {name: area for name, area in classes.items() if area["share"] or len(classes) <= _SHORT_LEGEND}
    return record.get("masks", {}) | record.get("changes", {}) | shown


def _is_brief(value: Any) -> bool:
    items = value if isinstance(value, list) else [value]
    return len(items) < 8 and not any(isinstance(item, list | dict) for item in items)


def _charts(
    record: StagedRecord,
    attributes_by_layer: Mapping[str, LayerAttributes],
    overview: QuickLook,
    tables: Mapping[str, pd.DataFrame],
) -> Iterator[Chart]:
    for name, attributes in attributes_by_layer.items():
        plane = overview.layers[name][0]
        plane = plane[::2, ::2] if plane.size > _CHARTED_PIXELS else plane
        if "threshold" in attributes and has_data(plane).any():
            yield histogram_chart(attributes["long_name"], plane[has_data(plane)], attributes["threshold"])
    if "buildings" in tables and len(heights := tables["buildings"].height_m.dropna()):
        yield heights_chart(heights.to_numpy())
    if counts := record.get("fitted", {}).get("direction_counts"):
        yield rose_chart(counts)
    if "band_weights" in tables and tables["band_weights"].weight.nunique() > 1:
        bands = tables["band_weights"]
        axis, title = ("wavelength_nm", "Wavelength, nm") if "wavelength_nm" in bands else ("band", "Band")
        bands = bands.sort_values(axis)
        yield line_chart(
            "Band weights, % of the largest", title, {"": (bands[axis], 100 * bands.weight / bands.weight.max())}
        )
    scored = [target for target in record.get("scores", {}).get("targets", []) if target["roc"]][:MAX_BANDS]
    if scored:
        curves = {
            f"{each['target']} (AUC {each['auc']:.3f})": (
                each["roc"]["false_alarm_rate"][1:],
                each["roc"]["detection_rate"][1:],
            )
            for each in scored
        }
        yield line_chart("ROC: detection rate", "False-alarm rate", curves, log_x=True)


def _result_tables(record: StagedRecord, tables: Mapping[str, pd.DataFrame]) -> Iterator[tuple[str, pd.DataFrame]]:
    if scored := record.get("scores", {}).get("targets"):
        headline = ["target", "average_precision", "reference_objects", *(f"found_within_{n}" for n in (1, 10, 100))]
        yield "Against the reference", pd.DataFrame(scored).reindex(columns=[*headline, "auc"])
    if len(tables.get("detections", ())):
        yield "Best detections", best_of_each(tables["detections"], 15).drop(columns="geometry")
    if "transitions" in tables:
        matrix = tables["transitions"]
        yield "The largest transitions", matrix[matrix["from"] != matrix["to"]].nlargest(15, "area_m2")
    if "buildings" in tables:
        yield "Footprints", tables["buildings"].status.value_counts().reset_index()
        measured = tables["buildings"][["footprint", "height_m", "confidence"]].dropna()
        if len(measured):
            yield "Tallest buildings", measured.nlargest(10, "height_m")
    if "outlines" in tables:
        yield "Seeds", tables["outlines"].status.value_counts().reset_index()
        weakest = tables["outlines"].dropna(subset="confidence").nsmallest(10, "confidence")
        yield "Least confident outlines", weakest[["outline", "area_m2", "confidence"]]
