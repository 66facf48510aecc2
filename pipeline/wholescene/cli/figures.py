"""The commands that make figures of finished maps."""

import logging
import shlex
from typing import Annotated

import typer

import wholescene as ws
from wholescene.cli.commands import AsJson, Classes, Date, Output, Overwrite, program
from wholescene.cli.printing import print_districts, print_estimate, print_json, say
from wholescene.redaction import redact
from wholescene.runs.options import ComputeOptions, DistrictOptions

log = logging.getLogger(__name__)

Mapped = Annotated[str, typer.Argument(metavar="RUN|JOB|RASTER", help="A run's or a job's folder, or a raster.")]


def districts(
    source: Mapped,
    districts: Annotated[str, typer.Option(metavar="FILE", help="Polygons to sum the areas over, in any CRS.")],
    output: Output,
    zones: DistrictOptions,
    compute: ComputeOptions,
    classes: Classes = None,
    values: Annotated[
        bool, typer.Option("--values", help="Take whole numbers as values, not classes. Describe a run's scores too.")
    ] = False,
    quantiles: Annotated[
        str | None, typer.Option(metavar="N,N,...", help="Those to give of values (default: 0.1,0.25,0.5,0.75,0.9).")
    ] = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Sum masks, classes and changes over districts, or describe values there, as tables and a report."""
    from wholescene.runs.areas.saving import save_districts
    from wholescene.runs.clusters import compute_on

    shares = None if quantiles is None else quantiles.replace(",", " ").split()
    with compute_on(compute):
        record, figures = save_districts(
            source, zones, output, overwrite=overwrite, classes=classes, values=values, quantiles=shares
        )
    for note in record["notes"]:
        log.warning("%s", note)
    if as_json:
        print_json(record)
    else:
        print_districts(list(figures.boundaries.names), figures.series())
        say(f"{redact(output)} holds {', '.join(record['outputs'])} and run.json.")


def sample(
    source: Mapped,
    output: Annotated[str, typer.Option("--output", "-o", help="The GeoPackage or CSV to write.")],
    compute: ComputeOptions,
    layer: Annotated[
        str | None,
        typer.Option(help="A mask such as trees, a change such as trees_change, a class map or one of its classes."),
    ] = None,
    points: Annotated[int, typer.Option(help="Four times as many halve the interval.")] = 300,
    seed: Annotated[int, typer.Option(help="Another seed draws other points.")] = 0,
    date: Date = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Draw random points for a person to check, stratified by the map's probability."""
    from wholescene.runs.areas.answers import CLASSES_VERSION
    from wholescene.runs.areas.sampling import check_points_file, write_points
    from wholescene.runs.clusters import compute_on

    location = check_points_file(output, overwrite=overwrite)
    with compute_on(compute):
        drawn = ws.sample(source, layer, points=points, seed=seed, date=date)
    write_points(drawn, location)
    name, (run, file) = drawn["layer"].iloc[0], (shlex.quote(redact(each)) for each in (source, output))
    if as_json:
        print_json({"output": redact(output), "layer": name, "points": len(drawn), "strata": drawn.stratum.nunique()})
        return
    answers = "0 for no change, 1 for gain and 2 for loss" if name.endswith("_change") else f"1 for {name}, and else 0"
    if drawn["map_id"].iloc[0].endswith(f"-v{CLASSES_VERSION}"):
        answers = "the code or the name of the class that is really there"
    say(f"{redact(output)} holds {len(drawn)} points. Fill in their field 'reference': {answers}.")
    say(f"To answer with a key each: {program()} view {run} --points {file}")
    say(f"Then: {program()} estimate {run} {file}")


def estimate(
    source: Mapped,
    points: Annotated[str, typer.Argument(metavar="POINTS", help="The points from `sample`, with their answers.")],
    zones: DistrictOptions,
    compute: ComputeOptions,
    classes: Classes = None,
    as_json: AsJson = False,
) -> None:
    """Estimate a class's true area with a 95 % interval, and the map's accuracy, from answered points."""
    from wholescene.runs.clusters import compute_on

    with compute_on(compute):
        figures = ws.estimate(source, points, classes=classes, **dict(zones))
    (print_json if as_json else print_estimate)(figures)
