"""The folder that the command `districts` writes."""

import datetime
from collections.abc import Sequence

from wholescene.errors import InputError
from wholescene.io.outputs.records import RunRecord, StagedRecord
from wholescene.io.outputs.stored import read_job_record, read_record
from wholescene.io.outputs.tables import export_table
from wholescene.ops.statistics import checked_shares
from wholescene.redaction import redact
from wholescene.report.district_map import DistrictMap, district_map
from wholescene.report.pages import REPORT, templates
from wholescene.runs.areas.boundaries import Districts
from wholescene.runs.areas.districts import DistrictFigures, measure_maps
from wholescene.runs.areas.opening import open_maps
from wholescene.runs.areas.values import QUANTILES
from wholescene.runs.options import DistrictOptions
from wholescene.runs.single.fingerprints import fingerprint, input_state
from wholescene.runs.single.folder import claim_folder
from wholescene.stores import storage
from wholescene.typing import Location
from wholescene.version import __version__


def map_of_districts(figures: DistrictFigures) -> DistrictMap:
    shapes = figures.boundaries.in_crs_of(figures.grid).geometries
    return district_map(list(figures.boundaries.names), shapes, figures.series(), figures.grid, figures.pixel_size)


def save_districts(
    source: Location,
    zones: DistrictOptions,
    output: Location,
    *,
    overwrite: bool,
    classes: str | None = None,
    values: bool = False,
    quantiles: Sequence[float | str] | None = None,
) -> tuple[RunRecord, DistrictFigures]:
    boundaries = Districts.read(zones.districts, zones.district_field, zones.buffer)
    shares = checked_shares(QUANTILES if quantiles is None else quantiles)
    maps = open_maps(source, classes, values=values or None)
    measured = [(list(part.values), shares) for part in maps.parts[:1] if part.values]
    state = input_state(zones.districts), zones.district_field, *filter(None, [zones.buffer]), *measured
    name = fingerprint([(part.version, part.epoch) for part in maps.parts], *state)
    held = read_record(location := storage.absolute(output)) or read_job_record(location)
    if held and held.get("method") != "districts":
        raise InputError(f"{redact(output)} holds maps, which the tables must not replace. Give them a new folder.")
    with claim_folder(output, name, overwrite=overwrite) as folder:
        figures = measure_maps(maps, boundaries, shares)
        files = figures.files()
        record: StagedRecord = {
            "wholescene": __version__,
            "finished": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
            "method": "districts",
            "source": maps.name,
            "settings": {
                "districts": boundaries.name,
                "district_field": boundaries.naming_field,
                "buffer": zones.buffer,
            },
            "outputs": [*files, REPORT],
            "notes": figures.notes,
        }
        for file, content in files.items():
            with folder.new_file(file) as path:
                export_table(content, path)
        page = templates().get_template("districts.html").render(record=record, districts=map_of_districts(figures))
        storage.write_bytes(f"{folder.staged}/{REPORT}", page.encode())
        return folder.publish(record), figures
